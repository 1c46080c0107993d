"""Rao's (1948) score statistic, which estimates a term's drop in deviance without fitting it.

With the rows' scores r and information W at the present fit, and a W-orthonormal basis B of the
model, a column z has

    U = z'r        V = z'Wz - |B W z|^2        statistic = U^2 / V.

That is its drop in the residual sum of squares in the working linear model, whose residual is
Pearson's, r / sqrt(W), and whose columns are sqrt(W) z. So real terms and sign flips go through
`Projection`. With several classes, the statistics of their whitened residuals add up.

A permutation moves the columns against r, W and the model, which stay together. That holds its
level where permuting Pearson's residuals does not. U, z'Wz and the part of V that the intercept
takes are three matrix products, and each kept column adds one. A permuted column meets the entered
ones only by chance, so they take their expected share of V. Within blocks it is not by chance, and
each takes a product too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms, measure
from jaxpic.core.design.qr import orthogonalise, orthonormalise
from jaxpic.core.device import by_device, loop_over, scratch
from jaxpic.core.families.gaussian import Gaussian
from jaxpic.core.families.model import ActiveSet, Fit, Model, Response
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import (
    epsilon,
    inner,
    power_of_two,
    rank_tolerance,
    shuffle,
    sum_squares,
    unit,
)
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import PARTS, Structured
from jaxpic.core.statistics.projection import Projection
from jaxpic.core.statistics.statistic import (
    Candidates,
    NullMaxima,
    Statistic,
    StepTest,
    over_chunks,
    unfitted,
)
from jaxpic.core.statistics.strips import best_by_rank, over_cosets, over_strips

# From columns (..., n) and vectors (..., n) to (draws, *vectors, *columns).
Products = Callable[[Array, Array], Array]


class Working(NamedTuple):
    """A working linear model, as the fakes meet it."""

    basis: Array  # (capacity, n) orthonormal rows, of which the first `rank` count
    rank: Array
    residual: Array  # (classes, n) of length one in all
    root: Array  # (n,) sqrt(W), with a mean square of one


@kernel(0, if_small=0)
def working_model(model: Model, response: Response, active: ActiveSet) -> tuple[ActiveSet, Array]:
    """The working linear model at this fit, and sqrt(W). Least squares is its own."""
    qr, fit, _ = active
    if model.least_squares:
        return active, jnp.ones_like(fit.residual)
    information, fit = model.working(response, qr, fit)
    root = jnp.sqrt(jnp.maximum(information, 1e-12 * jnp.mean(information) + 1e-30))
    vectors = qr.basis * root
    basis = orthonormalise(
        vectors, rank_tolerance(root.dtype) * jnp.sqrt(sum_squares(vectors)), qr.rank
    )[0]
    residuals = (fit.residual / root).reshape(-1, len(root))
    residual = jax.vmap(partial(orthogonalise, basis))(residuals)[0].reshape(fit.residual.shape)
    fit = fit._replace(residual=residual, deviance=jnp.maximum(jnp.sum(residual**2), 1e-30))
    return ActiveSet(qr._replace(basis=basis), fit), root


def _working_terms(
    response: Response, working: ActiveSet, root: Array, block: Block, is_open: Array | bool
) -> Candidates:
    block = block._replace(
        values=unit(block.values * (root / root.max()).astype(block.values.dtype))
    )
    residual = unit(working.fit.residual.ravel()).reshape(-1, len(root))
    norms, products = measure(block, working.qr, residual[0], is_open)
    if len(residual) > 1:
        products = inner(block.values, residual.astype(block.values.dtype))
    return Candidates(response, block, norms, working, products)


class Score(Statistic):
    takes_cosets = True

    @property
    def _linear(self) -> Projection:
        """Its tests allow for a dispersion, unless the family rules that out."""
        return Projection(self.model if self.model.known_variance else Gaussian())

    def real_scores(self, candidates: Candidates) -> tuple[Array, Array]:
        response, block, norms, active, _ = candidates
        working = working_model(self.model, response, active)
        return self._linear.real_scores(_working_terms(response, *working, block, norms.rank > 0))

    def entry_score(
        self, response: Response, before: ActiveSet, after: ActiveSet, term: Block
    ) -> Array:
        block = jax.tree.map(lambda field: field[None], term)
        block = block._replace(values=block.values.astype(before.qr.basis.dtype))
        working = working_model(self.model, response, before)
        return self._linear.real_scores(_working_terms(response, *working, block, True))[0][0]

    def null_maxima(
        self, test: StepTest, block: Block, norms: CandidateNorms, maxima: NullMaxima, wanted: Array
    ) -> NullMaxima:
        working, root = working_model(self.model, test.response, test.active)
        test = replace(test, active=working)
        if not test.reference.permutes_rows:
            _, block, norms, _, _ = _working_terms(
                test.response, working, root, block, norms.rank > 0
            )
            return self._linear.null_maxima(test, block, norms, maxima, wanted)
        terms, m, n = block.values.shape
        adds = jnp.diagonal(norms.whitener, axis1=1, axis2=2) != 0
        z = jnp.where(adds[..., None], block.values, 0)
        qr, fit, _ = working
        residual = unit(fit.residual.ravel()).reshape(-1, n)
        whole = Working(qr.basis, qr.rank, residual, root / jnp.sqrt(jnp.mean(root**2)))
        reference = test.reference
        met = meeting_only(whole, test.kept_rank if reference.strata is None else qr.rank)

        def best(products: Products, terms: tuple[Array, Array]) -> Array:
            return best_by_rank(permuted_shares(terms[0], products, *met), terms[1], m)

        def in_orders(numbers: Array) -> NullMaxima:
            shares = best(permuted_products(reference, numbers, n), (z, norms.rank))
            return unfitted(self._linear.best_of_ranks(shares, working))

        def in_cosets(cosets: Array) -> Array:
            work = partial(best, permuted_products(reference, cosets, n))
            shares = over_strips(work, (z, norms.rank), 2 * m * m * PARTS * len(cosets))
            return self._linear.best_of_ranks(shares, working)

        if isinstance(reference, Structured):
            return over_cosets(reference, in_cosets, maxima, wanted)
        most = min(scratch(2**20) / (terms * m * m), scratch(2**21) / (n * self.model.width))
        size = power_of_two(min(most, 2 * len(wanted) - 1), 8, by_device(128, 1024))
        return over_chunks(in_orders, maxima, wanted, [size])

    def is_sure(self, test: StepTest) -> Array:
        """A permuted column's V has no lower bound, so only flips have sure steps."""
        if test.reference.permutes_rows:
            return jnp.asarray(False)
        working, _ = working_model(self.model, test.response, test.active)
        return self._linear.is_sure(replace(test, active=working))

    def tie(self, score: Array, fit: Fit, block: Block) -> Array:
        return self._linear.tie(score, fit, block)

    def first_capacity(self, n: int) -> int:
        return 32 if n <= 2**13 and self.model.width == 1 else 16

    def cost(self, n: int, m: int) -> float:
        return 2 * n * (2 * m + self.model.width)


def meeting_only(working: Working, rank: Array | int) -> tuple[Working, Array]:
    """The model's first `rank` directions, and the share of V that its others should leave."""
    left = jnp.sum(working.root**2) - jnp.cumsum(sum_squares(working.basis * working.root))
    return working._replace(rank=jnp.int32(rank)), jnp.maximum(left[-1] / left[rank - 1], 1e-3)


def permuted_products(reference: Reference, numbers: Array, n: int) -> Products:
    """Products with vectors that these draws permute. For structured draws, they number cosets."""
    if isinstance(reference, Structured):
        return lambda z, vectors: reference.products(z, reference.move(vectors, numbers))
    orders = jax.vmap(partial(reference.order, n=n))(numbers)
    return lambda z, vectors: inner(jnp.moveaxis(shuffle(vectors, orders), -2, 0), z)


def permuted_shares(
    z: Array, products: Products, working: Working, expected: Array | float = 1.0
) -> Array:
    """U' V^-1 U as (draws, terms), for the terms z (terms, m, n).

    `expected` is the share of V that the rest of the model leaves, if `working` has only a part.
    """
    _, m, n = z.shape
    rounding = score_rounding(z.dtype, n)
    by_slot = z.swapaxes(0, 1)
    # The last axis should be long, for the sake of vector instructions, and wide terms are few.
    draws_axis = -2 if m == 1 else -1

    def multiply(columns: Array, vectors: Array) -> Array:
        found = products(columns, (vectors * working.root).astype(z.dtype))
        return jnp.moveaxis(found, 0, draws_axis)

    def less(information: Array, loadings: Array) -> Array:
        return information - loadings[:, None] * loadings

    def adjust(slot: Array, information: Array) -> Array:
        return less(information, multiply(by_slot, working.basis[slot]))

    whole = multiply(by_slot[:, None] * by_slot, working.root)  # (m, m, ...)
    first = multiply(by_slot, jnp.concatenate([working.basis[:1], working.residual]))
    scores = first[1:]  # (classes, m, ...)
    information = less(whole, first[0])
    if len(working.basis) > 1:
        information = loop_over(working.rank, len(working.basis), adjust, information, start=1)
    information *= jnp.asarray(expected, z.dtype)

    def eliminate(i: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Adds column i's part to U' V^-1 U. Ties go to the fake, so it gets the rounding error."""
        information, scores, total = carry
        pivot = information[i, i]
        inverse = jnp.where(pivot > 4 * rounding * whole[i, i], 1 / pivot, 0)
        row = information[i] * inverse
        total += jnp.sum((jnp.abs(scores[:, i]) + rounding) ** 2, axis=0) * inverse
        return information - information[:, i, None] * row, scores - scores[:, i, None] * row, total

    start = information, scores, jnp.zeros_like(whole[0, 0])
    _, _, shares = eliminate(0, start) if m == 1 else lax.fori_loop(0, m, eliminate, start)
    return jnp.moveaxis(shares, draws_axis, 0)


def score_rounding(dtype: DTypeLike, n: int) -> float:
    """A bound on the error of a product of two unit vectors of n rows."""
    return epsilon(dtype) * (16 + n**0.5)
