"""PIC for models that are fitted by iteration (Lysen 2009, section 5.2).

A permuted term joins the real model as it stands, and its exact drop in deviance decides. A term
that has entered, or that the model spans, is dropped from both copies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.pool import Pool, projected_length
from jaxpic.core.design.span import Span, orthonormalise, project
from jaxpic.core.fakes.permutations import shuffle
from jaxpic.core.models.bound import Bound
from jaxpic.core.models.contest import Contest, Score, best_merit, over_chunks
from jaxpic.core.models.fit import Fit, Response
from jaxpic.core.models.pairs import Fitted, Stakes, search
from jaxpic.core.models.tails import equivalent_chi_square
from jaxpic.core.numerics import dot, epsilon, inner, power_of_two, unit

# (orthonormal columns (m, n), floor, goal) -> (drop in deviance, whether the fit failed)
Gain = Callable[[Array, Array, Array], tuple[Array, Array]]


def linear_predictor(response: Response, span: Span, coef: Array) -> Array:
    eta = response.centre + dot(coef, span.basis)
    return eta if response.offset is None else eta + response.offset


def plain_response(
    y: Array, weights: Array | None, offset: Array | None, centre: Array, in_range: Array
) -> Response:
    """A response that is fitted in its own units, from the linear predictor `centre`."""
    one = jnp.ones_like(centre)
    constant = jnp.all(y == y[0]).astype(one.dtype)
    return Response(y, weights, offset, jnp.full(len(y), one), centre, one, constant, in_range)


class Iterative(ABC):
    """What the `Model`s for a family and for a loss share."""

    @property
    def bounded(self) -> bool:
        """Whether `bounder` spares most fits of single columns."""
        return False

    @abstractmethod
    def gainer(self, response: Response, span: Span, fit: Fit) -> Gain:
        """Fits `span` and some more columns, starting from `fit`."""

    def bounder(self, response: Response, span: Span, fit: Fit, columns: Array) -> Bound | None:
        return None

    def column_weights(self, response: Response) -> None:
        return None

    def opened(self, fit: Fit) -> Fit:
        return fit

    def merit(self, drop: Array, rank: Array, span: Span, fit: Fit) -> Array:
        return equivalent_chi_square(drop, rank)

    def tie(self, merit: Array, fit: Fit, block: Block) -> Array:
        return 4 * fit.precision + 32 * epsilon(block.values.dtype) * merit

    def is_sure(self, contest: Contest, n_columns: int) -> Array:
        return jnp.asarray(False)

    def real_drops(
        self, response: Response, block: Block, pool: Pool, span: Span, fit: Fit, products: Array
    ) -> tuple[Array, Array]:
        stakes = _open_stakes(block, self.tie(jnp.abs(fit.deviance), fit, block))
        found = self._searcher(response, block, pool, span, fit, stakes)(None, ~fit.exact[None])
        return found.drops[:, 0], found.failures[0]

    def challenge(
        self, contest: Contest, block: Block, pool: Pool, score: Score, wanted: Array
    ) -> Score:
        terms, m, n = block.values.shape
        span, fit, count = contest.span, contest.fit, len(wanted)
        merit = partial(self.merit, span=span, fit=fit)
        tie = self.tie(contest.bar, fit, block)  # Ties go to the fake.
        stakes = _open_stakes(block, tie)
        if not contest.scheme.exhaustive:
            stakes = Stakes(*_bracket(merit, contest.bar - tie, m, fit.deviance), tie)
        run = self._searcher(contest.response, block, pool, span, fit, stakes)

        def work(numbers: Array) -> Score:
            found = run(jax.vmap(partial(contest.scheme.order, n=n))(numbers), numbers < count)
            best = found.best[1]
            if m > 1:
                best = best_merit(found.best, jnp.arange(m + 1)[:, None], m, merit)
            return Score(best + tie, found.fits, found.failures)

        pairs = 2**18 if self.bounded and m == 1 else 2**14
        size = power_of_two(min(pairs / terms, 2**21 / n, 2 * count - 1), 8, 128)
        return over_chunks(work, score, wanted, [size])

    def _searcher(
        self, response: Response, block: Block, pool: Pool, span: Span, fit: Fit, stakes: Stakes
    ) -> Callable[[Array | None, Array], Fitted]:
        """Searches the block under some permutations (c, n), or with None as it is."""
        _, m, n = block.values.shape
        gain = self.gainer(response, span, fit)
        bound = self.bounder(response, span, fit, block.values[:, 0]) if m == 1 else None
        adds = jnp.diagonal(pool.whitener, axis1=1, axis2=2) != 0
        most = 64 if jax.default_backend() == "cpu" else 256  # A CPU pays for a batch's padding.
        batch = power_of_two(min(2**15 / (n * m), 2**22 / (n * len(span.basis))), 2, most)

        def run(orders: Array | None, wanted: Array) -> Fitted:
            def move(vector: Array) -> Array:
                return vector[None] if orders is None else shuffle(vector, orders)

            def fit_pair(term: Array, number: Array, *limits: Array) -> tuple[Array, Array]:
                z = jnp.where(adds[term, :, None], block.values[term], 0).astype(span.basis.dtype)
                if orders is not None:
                    z = z.at[:, orders[number]].set(z, unique_indices=True)
                z = orthonormalise(project(span, z)[0], block.floor[term].astype(z.dtype))[0]
                drop, failed = gain(z, *limits)
                return jnp.where(drop > 0, drop, 0), failed

            if bound is None:
                residual = move(unit(fit.residual).astype(block.values.dtype))
                promise = projected_length(pool, inner(block.values, residual))
                upper = jnp.full_like(promise, jnp.inf)
            else:
                promise, upper = bound(move)
            return search(jax.vmap(fit_pair), promise, upper, pool.rank, wanted, stakes, batch)

        return run

    def slots(self, n: int) -> int:
        return 32 if n <= 2**13 else 16  # Most paths pass 16, and growing compiles all again.

    def cost(self, n: int, m: int) -> float:
        return n * (40 if self.bounded and m == 1 else 10_000)


def _open_stakes(block: Block, tie: Array) -> Stakes:
    """Those of a search for the best drop, however small or large."""
    ranks = block.values.shape[1] + 1
    return Stakes(jnp.zeros(ranks, tie.dtype), jnp.full(ranks, jnp.inf, tie.dtype), tie)


def _bracket(
    merit: Callable[[Array, Array], Array], bar: Array, m: int, deviance: Array
) -> tuple[Array, Array]:
    """For each rank up to m, drops just below and just above the one whose merit is `bar`."""
    low = jnp.full(m + 1, bar)
    if m == 1:
        return low, low
    ranks = jnp.arange(m + 1)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + jnp.minimum(ends[1], jnp.abs(deviance))) / 2
        reaches = merit(middle, ranks) >= bar
        return jnp.where(reaches, ends[0], middle), jnp.where(reaches, middle, ends[1])

    return lax.fori_loop(0, 20, halve, (jnp.zeros_like(low), jnp.full_like(low, jnp.inf)))
