"""Drops in the residual sum of squares, where a PIC step is one matrix product (Lysen 2009, 3.5).

The permuted copy is adjusted for its own entered columns, so it is always the adjusted X with its
rows permuted. Moving the residual r the other way, to r_b, gives the same inner products:

    real drop   (x_j' r / d_j)^2
    fake drop   (x_j' v / d_j)^2,    v = (I - Q'Q) r_b

where the rows of Q span the model and d_j is the length of column j adjusted for Q.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms, projected_length
from jaxpic.core.design.qr import project
from jaxpic.core.device import accelerator_memory, scratch
from jaxpic.core.families.model import ActiveSet, Fit
from jaxpic.core.numerics import (
    dot,
    epsilon,
    inner,
    power_of_two,
    product_error,
    sum_squares,
    tie_tolerance,
    unit,
)
from jaxpic.core.references.reference import sure_share
from jaxpic.core.references.structured import Structured
from jaxpic.core.statistics.statistic import (
    Candidates,
    NullMaxima,
    Statistic,
    StepTest,
    best_score,
    over_chunks,
    unfitted,
)
from jaxpic.core.statistics.strips import move_classes, moved_shares, over_cosets, over_strips

_LARGE = 2**18  # Entries of a block from which speed is worth a longer compilation.


class Projection(Statistic):
    takes_cosets = True

    def real_scores(self, candidates: Candidates) -> tuple[Array, Array]:
        _, _, norms, active, products = candidates
        shares = sum_squares(projected_length(norms, products.reshape(*products.shape[:2], -1)))
        return self.block_scores(active.fit.deviance * shares, candidates), jnp.int32(0)

    def null_maxima(
        self, test: StepTest, block: Block, norms: CandidateNorms, maxima: NullMaxima, wanted: Array
    ) -> NullMaxima:
        terms, m, n = block.values.shape
        is_single = m == 1 and not self.model.predictor_shape
        if is_single and not test.exhaustive and test.reference.keeps_rows:
            wanted &= ~is_sure(test, block, norms)
        if isinstance(test.reference, Structured):
            work = partial(self._best_in_cosets, test.reference, test, block, norms)
            return over_cosets(test.reference, work, maxima, wanted)
        sizes = _chunk_sizes(terms * m, n, len(wanted), test.exhaustive)
        if self.model.predictor_shape:
            for_classes = partial(self._best_for_classes, test, block, norms)
            return over_chunks(for_classes, maxima, wanted, sizes[:2])
        return over_chunks(partial(self._best_fakes, test, block, norms), maxima, wanted, sizes)

    def _best_fakes(
        self, test: StepTest, block: Block, norms: CandidateNorms, numbers: Array
    ) -> NullMaxima:
        """Each draw's greatest score."""
        lengths, factor = _fake_lengths(test, block, norms, numbers)
        scale, m = test.active.fit.deviance * factor**2, block.values.shape[1]
        if m == 1:
            return unfitted(scale * jnp.max(lengths, axis=0) ** 2)
        score = partial(self.score, active=test.active)
        return unfitted(best_score(scale * lengths**2, norms.rank, m, score))

    def _best_for_classes(
        self, test: StepTest, block: Block, norms: CandidateNorms, numbers: Array
    ) -> NullMaxima:
        """The same for a working model with a residual per class, which one draw moves alike."""
        active, (terms, m, _) = test.active, block.values.shape

        def add(drops: Array, residual: Array) -> tuple[Array, None]:
            own = replace(test, active=active._replace(fit=active.fit._replace(residual=residual)))
            lengths, factor = _fake_lengths(own, block, norms, numbers)
            return drops + sum_squares(residual).astype(drops.dtype) * (factor * lengths) ** 2, None

        zeros = jnp.zeros((terms, len(numbers)), block.values.dtype)
        drops, score = (
            lax.scan(add, zeros, active.fit.residual)[0],
            partial(self.score, active=active),
        )
        return unfitted(best_score(drops, norms.rank, m, score))

    def _best_in_cosets(
        self,
        reference: Structured,
        test: StepTest,
        block: Block,
        norms: CandidateNorms,
        cosets: Array,
    ) -> Array:
        """The greatest score in each slot of these cosets."""
        qr, fit, _ = test.active
        _, m, n = block.values.shape
        residual = unit(fit.residual.ravel()).reshape(-1, n)
        basis = qr.basis.astype(block.values.dtype)
        moved = move_classes(reference, cosets, residual, basis, test.rescaled_for)

        def best(terms: tuple[Array, Array, Array]) -> Array:
            values, whitener, ranks = terms
            rest = project(qr, values)[0]
            whitened = rest * whitener if m == 1 else dot(whitener, rest)
            slack = product_error(jnp.sqrt(sum_squares(whitener).sum(-1)))
            return moved_shares(reference, moved, whitened, ranks, slack, jnp.ones_like(slack))

        shares = over_strips(
            best, (block.values, norms.whitener, norms.rank), m * moved.scales.size
        )
        return self.best_of_ranks(shares, test.active)

    def best_of_ranks(self, shares: Array, active: ActiveSet) -> Array:
        """The greatest score (draws,), from the best `shares` (m, draws) of each rank from 1."""
        m = len(shares)
        drops = active.fit.deviance * shares
        if not self.restates(m):
            return drops[0]
        ranks = jnp.where(shares.any(axis=1), jnp.arange(1, m + 1), 0)
        return best_score(drops, ranks, m, partial(self.score, active=active))

    def is_sure(self, test: StepTest) -> Array:
        return jnp.asarray(False) if self.model.predictor_shape else is_sure(test)

    def tie(self, score: Array, fit: Fit, block: Block) -> Array:
        return score * tie_tolerance(block.values.dtype, fit.residual.shape[-1])

    def first_capacity(self, n: int) -> int:
        return power_of_two(2**20 / n, 8, 128 if n <= 1024 else 64)

    def cost(self, n: int, m: int) -> float:
        return 2 * n


def is_sure(test: StepTest, block: Block | None = None, norms: Any = None) -> Array:
    """By the reference's tail bound. One with a variance w per row is tighter for a given `block`.

    For a unit column x with the part x - d z in the model, the triangle inequality gives

        d |sqrt(w) z| <= |sqrt(w) x| + sqrt(1 - d^2) * (the greatest |sqrt(w) q| in the model).
    """
    (qr, fit, _), weighted = test.active, test.response.weights is not None
    source = test.reference.source(fit.residual, qr.basis)
    if (rows := test.reference.tail_variance(source, weighted)) is None:
        return jnp.asarray(False)
    variance = in_model = jnp.max(rows)
    if block is not None and rows.ndim:
        spread = jnp.sum(jnp.abs(inner(qr.basis * rows, qr.basis)), axis=1)  # Gershgorin's bound.
        in_model = jnp.minimum(in_model, jnp.max(spread))
        own = jnp.sum(block.values[:, 0] ** 2 * rows.astype(block.values.dtype), axis=1)
        lengths = jnp.sqrt(own) + jnp.sqrt(in_model * jnp.maximum(1.001 - norms.square, 0))
        variance = jnp.minimum(variance, 1.01 * jnp.max(lengths * norms.whitener[:, 0, 0]) ** 2)
    share = sure_share(variance, in_model, test.n_singles, test.rescaled_for - 1)
    return test.threshold > fit.deviance * share


def _fake_lengths(
    test: StepTest, block: Block, norms: CandidateNorms, numbers: Array
) -> tuple[Array, Array]:
    """|x_j' v| / d_j as (terms, draws), and each draw's factor for them.

    Ties go to the fake, so it gets the rounding error.
    """
    adjusted, factor = jax.vmap(partial(fake_residual, test, block.values.dtype))(numbers)
    slack = product_error(jnp.sqrt(sum_squares(norms.whitener).sum(-1)))
    return projected_length(norms, inner(block.values, adjusted)) + slack[:, None], factor


def fake_residual(test: StepTest, dtype: DTypeLike, number: Array) -> tuple[Array, Array]:
    """v for one draw of the unit residual, and the factor for its products."""
    qr, fit, _ = test.active
    residual = test.reference.source(fit.residual, qr.basis).astype(dtype)
    intercept = qr.basis[0].astype(dtype)
    moved = test.reference.draw(test.reference_state, number, residual, intercept)
    adjusted, loadings = project(qr, moved)
    # Adjustment shortens the moved residual but not the real one. The factor gives the length
    # back (Freedman and Lane 1983).
    lost = sum_squares(jnp.where(jnp.arange(len(loadings)) < test.rescaled_for, loadings, 0))
    return adjusted, lax.rsqrt(jnp.maximum(1 - lost, 64 * epsilon(dtype)))


def _chunk_sizes(width: int, n: int, count: int, exhaustive: bool) -> list[int]:
    """Chunks of draws whose residuals and products stay small beside the block."""
    most = power_of_two(min(scratch(2**21) / n, scratch(2**22) / width), 8, 1024)
    if exhaustive:  # No draw drops out, so nothing is gained by a small chunk.
        return [min(count, most)]
    if accelerator_memory():
        return [min(count, most), 32] if min(count, most) > 64 else [min(count, most)]
    large = power_of_two(min(2**21 / n, max(2**20 / width, n / 4), 2 * count - 1), 8, 256)
    if width * n < _LARGE or large <= 64:
        return [min(large, 64)]
    return [large, large // 4, large // 16]
