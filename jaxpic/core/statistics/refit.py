"""Drops in deviance for families that are fitted by iteration (Lysen 2009, section 5.2).

A real or permuted term z joins the real model as it stands, and

    drop = deviance(model) - min deviance(model + z).

A term that has entered, or that the model spans, is left out of both copies of X. Of the pairs of a
term and a permutation, only those that can matter are fitted, the most promising first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block, has_extremes
from jaxpic.core.design.candidates import CandidateNorms, measure, projected_length
from jaxpic.core.design.qr import QRFactor, orthonormalise, project
from jaxpic.core.device import by_device, scratch
from jaxpic.core.families.model import ActiveSet, Fit, Model, Refit, Response, linear_predictor
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import epsilon, inner, power_of_two, shuffle, unit
from jaxpic.core.statistics.bound import bounder, bracket, working_fit
from jaxpic.core.statistics.statistic import (
    Candidates,
    NullMaxima,
    Statistic,
    StepTest,
    best_score,
    distinct_ranks,
    over_chunks,
)
from jaxpic.core.statistics.steps import ROUNDS, stepping_bracket

# (terms, permutations, floors, goals) -> (drops, failed), for a batch of pairs
FitPairs = Callable[[Array, Array, Array, Array], tuple[Array, Array]]

_LARGE = 2**17  # Entries of a block from which `bracket` is worth its compilation.
_FEW = 64  # Real terms that cost less to fit than `stepping_bracket` does to compile.
_LOT = 16  # Batches between two looks at all pairs.


class DropRange(NamedTuple):
    """Which drops in deviance matter, for each rank (m + 1,) that a term can have."""

    floor: Array  # A drop below this is of no interest.
    goal: Array  # A drop of this much settles its permutation.
    tie: Array  # Drops this close are equal.

    def floors(self, best: Array) -> Array:
        """The same for each permutation, whose `best` drops (m + 1, c) are known."""
        return jnp.maximum(best - self.tie, self.floor[:, None])

    def settled(self, best: Array) -> Array:
        return jnp.any(best >= self.goal[:, None], axis=0)


class PairFits(NamedTuple):
    drops: Array  # (terms, c) exact where it matters, and understated elsewhere
    best: Array  # (m + 1, c) the greatest drop of each rank
    fits: Array  # (c,)
    failures: Array  # (c,)


class Refitting(Statistic):
    def real_scores(self, candidates: Candidates) -> tuple[Array, Array]:
        response, block, norms, active, _ = candidates
        fit = active.fit
        limits = _any_drop(block, self.tie(jnp.abs(fit.deviance), fit, block))
        found = self._searcher(response, block, norms, active, limits)(None, ~fit.exact[None])
        return self.block_scores(found.drops[:, 0], candidates), found.failures[0]

    def null_maxima(
        self, test: StepTest, block: Block, norms: CandidateNorms, maxima: NullMaxima, wanted: Array
    ) -> NullMaxima:
        terms, m, n = block.values.shape
        fit, count = test.active.fit, len(wanted)
        score = partial(self.score, active=test.active)
        tie = self.tie(test.threshold, fit, block)  # Ties go to the fake.
        limits = _any_drop(block, tie)
        occurring = distinct_ranks(norms.rank, m)
        if not test.exhaustive:
            ends = (jnp.full(2, test.threshold - tie),) * 2
            if self.restates(m):
                ends = _drops_around(score, test.threshold - tie, occurring, m, fit.deviance)
            limits = DropRange(ends[0], ends[1], tie)
        run = self._searcher(test.response, block, norms, test.active, limits, test)

        def work(numbers: Array) -> NullMaxima:
            found = run(jax.vmap(partial(test.reference.order, n=n))(numbers), numbers < count)
            best = found.best[1]
            if self.restates(m):
                best = best_score(found.best[occurring], occurring, m, score)
            return NullMaxima(best + tie, found.fits, found.failures)

        pairs = scratch(2**20) / 4 if self._is_bounded(m) else 2**14
        most = by_device(64, 1024)
        size = power_of_two(min(pairs / terms, scratch(2**23) / 4 / n, 2 * count - 1), 8, most)
        return over_chunks(work, maxima, wanted, [size])

    def tie(self, score: Array, fit: Fit, block: Block) -> Array:
        return 4 * fit.precision + 32 * epsilon(block.values.dtype) * score

    @property
    def fits_most(self) -> bool:
        return not self._is_bounded(1)

    def first_capacity(self, n: int) -> int:
        # Most paths pass 16, and growing compiles all again.
        return 32 if n <= 2**13 and self.model.width == 1 else 16

    def cost(self, n: int, m: int) -> float:
        if self._is_bounded(m):
            return 40 * n
        return n * (3000 * self.model.width if self.model.curved else 300_000)

    def _is_bounded(self, m: int) -> bool:
        model = self.model
        return (
            m == 1 and model.self_concordant and model.sums_over_rows and not model.predictor_shape
        )

    def _searcher(
        self,
        response: Response,
        block: Block,
        norms: CandidateNorms,
        active: ActiveSet,
        limits: DropRange,
        test: StepTest | None = None,
    ) -> Callable[[Array | None, Array], PairFits]:
        """What searches the block under some permutations (c, n), or with None as it is."""
        (terms, m, n), (qr, fit, _) = block.values.shape, active
        has_goal = test is not None and not test.exhaustive
        refit, bound, width = self.model.refitter(response, qr, fit), None, self.model.width
        narrow: Callable[..., tuple[Array, Array]] | None = None
        is_tame = jnp.ones(terms, bool)
        if self._is_bounded(m):
            eta = linear_predictor(response, qr, fit.coef)
            working = working_fit(qr, *self.model.derivatives(response, eta), fit.extra)
            bound = bounder(working, block.values[:, 0], test is not None and test.bfloat16)
            if has_goal and block.values.size >= _LARGE:
                narrow = bracket(self.model, response, eta, working)
        elif self.model.curved and (test is not None or terms > _FEW):
            narrow = stepping_bracket(self.model, response, active)
            # Beside a few huge values, or a model that nearly spans it, a column's drop may hide.
            is_tame = ~has_extremes(jnp, block.values, 300).any(axis=1)
            is_tame &= jnp.max(jnp.abs(norms.whitener), axis=(1, 2)) < 1e3
        adds = jnp.diagonal(norms.whitener, axis1=1, axis2=2) != 0
        # A CPU pays for a batch's padding, and after the brackets few pairs are left.
        most = by_device(8 if narrow or (not has_goal and bound) else 32, 128)
        batch = min(scratch(2**15) / (n * m), scratch(2**22) / (n * len(qr.basis) * width**2))
        batch = power_of_two(batch, 2, most)

        def run(orders: Array | None, wanted: Array) -> PairFits:
            inverses = None if orders is None else jax.vmap(_inverse)(orders)

            def move(vector: Array) -> Array:
                return vector[..., None, :] if orders is None else shuffle(vector, orders)

            def columns(term: Array, number: Array) -> Array:
                z = jnp.where(adds[term, :, None], block.values[term], 0)
                return z if inverses is None else shuffle(z, inverses[number])

            def fit_pair(term: Array, number: Array, *ends: Array) -> tuple[Array, Array]:
                return _drop(refit, qr, columns(term, number), block.floor[term], *ends)

            if bound is None:
                residuals = unit(fit.residual.ravel()).reshape(-1, n).astype(block.values.dtype)
                products = jnp.moveaxis(inner(block.values, move(residuals)), 2, 0)
                priority = jnp.sum(jax.vmap(partial(projected_length, norms))(products) ** 2, 0)
                upper = jnp.full(priority.shape, jnp.inf, limits.goal.dtype)
            else:
                priority, upper = bound(move)
            priority = jnp.clip(jnp.nan_to_num(priority.astype(jnp.float32)), 0, 1e30)
            pending = (norms.rank > 0)[:, None] & wanted
            best = jnp.zeros((m + 1, len(wanted)), limits.goal.dtype)
            if narrow:
                size = power_of_two(scratch(2**17 if bound else 2**16) / (n * m * width), 8, 8192)

                def narrow_all(ends: tuple[Array, Array], most: Array) -> tuple[Any, None]:
                    def bracket_pair(term: Array, number: Array, *range_: Array) -> Any:
                        z = columns(term, number)
                        return narrow(z if bound else z.astype(qr.basis.dtype), *range_, most)

                    pairs = priority, ends[1], norms.rank, pending & is_tame[:, None], ends[0]
                    return _narrow(jax.vmap(bracket_pair), *pairs, limits, size), None

                rounds = jnp.array(ROUNDS[: 1 if bound else None], jnp.int32)
                (best, upper), _ = lax.scan(narrow_all, (best, upper), rounds)
            pairs = priority, upper, norms.rank, pending, best
            return _search(jax.vmap(fit_pair), *pairs, limits, batch)

        return run


@kernel(0)
def every_score(
    model: Model, response: Response, active: ActiveSet, block: Block
) -> tuple[Array, Array, Array]:
    """Each term's exact score, which of its columns add anything, and whether its fit failed."""
    qr, fit, _ = active
    norms, products = measure(block, qr, qr.basis[0])
    adds, refit = (
        jnp.diagonal(norms.whitener, axis1=1, axis2=2) != 0,
        model.refitter(response, qr, fit),
    )
    ends = jnp.full_like(fit.deviance, -jnp.inf), jnp.full_like(fit.deviance, jnp.inf)
    terms = jnp.where(adds[..., None], block.values, 0), block.floor
    batch = by_device(None, power_of_two(scratch(0) / qr.basis.size / model.width**2, 2, 1024))
    drops, failed = lax.map(lambda term: _drop(refit, qr, *term, *ends), terms, batch_size=batch)
    candidates = Candidates(response, block, norms, active, products)
    return Refitting(model).block_scores(drops, candidates), adds, failed


def _drop(refit: Refit, qr: QRFactor, z: Array, floor: Array, *ends: Array) -> tuple[Array, Array]:
    z = z.astype(qr.basis.dtype)
    drop, failed = refit(orthonormalise(project(qr, z)[0], floor.astype(z.dtype))[0], *ends)
    return jnp.where(drop > 0, drop, 0), failed


def _any_drop(block: Block, tie: Array) -> DropRange:
    """For a search for the best drop, however small or large."""
    ranks = block.values.shape[1] + 1
    return DropRange(jnp.zeros(ranks, tie.dtype), jnp.full(ranks, jnp.inf, tie.dtype), tie)


def _drops_around(
    score: Callable[[Array, Array], Array], threshold: Array, ranks: Array, m: int, deviance: Array
) -> tuple[Array, Array]:
    """For each rank up to m, drops just below and just above the one that scores `threshold`.

    Only the `ranks` that occur are worked out. The others get zero and infinity.
    """
    below = jnp.zeros(m + 1, threshold.dtype)
    above = jnp.full(m + 1, jnp.inf, threshold.dtype)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + jnp.minimum(ends[1], jnp.abs(deviance))) / 2
        reaches = score(middle, ranks) >= threshold
        return jnp.where(reaches, ends[0], middle), jnp.where(reaches, middle, ends[1])

    low, high = lax.fori_loop(0, 20, halve, (below[ranks], above[ranks]))
    return below.at[ranks].set(low), above.at[ranks].set(high)


def _inverse(order: Array) -> Array:
    return (
        jnp.zeros_like(order)
        .at[order]
        .set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
    )


def _narrow(
    brackets: FitPairs,
    priority: Array,
    upper: Array,
    ranks: Array,
    pending: Array,
    best: Array,
    limits: DropRange,
    size: int,
) -> tuple[Array, Array]:
    """A higher `best` and a lower `upper`, from each pair's bracket. The rest is as below."""
    c = priority.shape[1]

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pending, best, upper = state
        top, pairs = lax.top_k(jnp.where(pending, priority, -1).ravel(), min(size, pending.size))
        lot, rank = (pairs // c, pairs % c), ranks[pairs // c]
        goals = jnp.where(top >= 0, limits.goal[rank], -jnp.inf)  # So padding ends at once.
        low, high = brackets(*lot, limits.floors(best)[rank, lot[1]], goals)
        best = best.at[rank, lot[1]].max(jnp.where(top >= 0, low, 0).astype(best.dtype))
        pending = pending.at[lot].set(False) & ~limits.settled(best)
        return pending, best, upper.at[lot].min(high.astype(upper.dtype))

    first = pending & ~limits.settled(best) & ~(upper < limits.floors(best)[ranks]), best, upper
    return lax.while_loop(lambda state: jnp.any(state[0]), narrow, first)[1:]


def _search(
    fit_pairs: FitPairs,
    priority: Array,
    upper: Array,
    ranks: Array,
    pending: Array,
    best: Array,
    limits: DropRange,
    batch: int,
) -> PairFits:
    """Search the `pending` pairs (terms, c), whose terms have `ranks`, for more than `best`.

    `priority` orders the pairs, and `upper` bounds their drops.
    """
    terms, c = priority.shape
    batch = min(batch, terms * c)

    def matters(best: Array, bound: Array, rank: Array, number: Array) -> Array:
        is_below = bound < limits.floors(best)[rank, number]  # A NaN bound prunes nothing.
        return ~limits.settled(best)[number] & ~is_below

    def prune(pending: Array, best: Array) -> Array:
        return pending & matters(best, upper, ranks[:, None], jnp.arange(c))

    def fit_lot(pending: Array, found: PairFits) -> tuple[Array, PairFits]:
        """Looking over all pairs costs as much as a batch of fits, so it is done once a lot."""
        top, pairs = lax.top_k(
            jnp.where(pending, priority, -1).ravel(), min(_LOT * batch, terms * c)
        )
        lot = pairs // c, pairs % c

        def fit_batch(waiting: Array, found: PairFits) -> tuple[Array, PairFits]:
            places = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, batch)
            # Padding repeats a pair, so it ends no later.
            picks = jnp.full(batch, jnp.argmax(waiting))
            picks = picks.at[places].set(jnp.arange(len(waiting)), mode="drop")
            real = jnp.arange(batch) < jnp.sum(waiting)
            term, number = lot[0][picks], lot[1][picks]
            rank = ranks[term]
            floor = limits.floors(found.best)[rank, number]
            drops, failed = fit_pairs(term, number, floor, limits.goal[rank])
            found = PairFits(
                found.drops.at[term, number].max(drops),
                found.best.at[rank, number].max(drops),
                found.fits.at[number].add(real.astype(jnp.int32)),
                found.failures.at[number].add((real & failed).astype(jnp.int32)),
            )
            waiting &= places >= batch
            return waiting & matters(found.best, upper[lot], ranks[lot[0]], lot[1]), found

        found = _while_any(fit_batch, top >= 0, found)
        return prune(pending.at[lot].set(False), found.best), found

    counts = jnp.zeros(c, jnp.int32)
    nothing = PairFits(jnp.zeros((terms, c), best.dtype), best, counts, counts)
    return _while_any(fit_lot, prune(pending, best), nothing)


def _while_any(
    work: Callable[[Array, PairFits], tuple[Array, PairFits]], left: Array, found: PairFits
) -> PairFits:
    return lax.while_loop(lambda s: jnp.any(s[0]), lambda s: work(*s), (left, found))[1]
