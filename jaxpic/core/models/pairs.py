"""Fits only those (term, permutation) pairs that can matter, the most promising first."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# (terms, permutations, floors, goals) -> (drops, failed), for a batch of pairs. A fit may end as
# soon as its drop reaches the goal or cannot reach the floor.
FitPairs = Callable[[Array, Array, Array, Array], tuple[Array, Array]]

_LOT = 16  # Batches.


class Stakes(NamedTuple):
    """Which drops in deviance matter, for each rank (m + 1,) that a term can have."""

    floor: Array  # A drop below this is of no interest.
    goal: Array  # A drop of this much settles its permutation.
    tie: Array  # Drops this close are equal.


class Fitted(NamedTuple):
    drops: Array  # (terms, c) exact where it matters, and understated elsewhere
    best: Array  # (m + 1, c) the greatest drop of each rank
    fits: Array  # (c,)
    failures: Array  # (c,)


def search(
    fit_pairs: FitPairs,
    promise: Array,
    upper: Array,
    ranks: Array,
    wanted: Array,
    stakes: Stakes,
    batch: int,
) -> Fitted:
    """Search the `wanted` (c,) permutations of terms with `ranks` (terms,).

    `promise` (terms, c) orders the pairs, and `upper` bounds their drops.
    """
    terms, c = promise.shape
    batch = min(batch, terms * c)
    promise = jnp.clip(jnp.nan_to_num(promise.astype(jnp.float32)), 0, 1e30)

    def floors(best: Array) -> Array:
        return jnp.maximum(best - stakes.tie, stakes.floor[:, None])

    def matters(best: Array, bound: Array, rank: Array, number: Array) -> Array:
        settled = jnp.any(best >= stakes.goal[:, None], axis=0)[number]
        return ~settled & ~(bound < floors(best)[rank, number])  # A NaN bound prunes nothing.

    def prune(pending: Array, best: Array) -> Array:
        return pending & matters(best, upper, ranks[:, None], jnp.arange(c))

    def fit_lot(pending: Array, found: Fitted) -> tuple[Array, Fitted]:
        """Looking over all pairs costs as much as a batch of fits, so it is done once a lot."""
        top, pairs = lax.top_k(
            jnp.where(pending, promise, -1).ravel(), min(_LOT * batch, terms * c)
        )
        lot = pairs // c, pairs % c

        def fit_batch(waiting: Array, found: Fitted) -> tuple[Array, Fitted]:
            places = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, batch)
            # Padding repeats a pair, so it ends no later.
            picks = jnp.full(batch, jnp.argmax(waiting))
            picks = picks.at[places].set(jnp.arange(len(waiting)), mode="drop")
            real = jnp.arange(batch) < jnp.sum(waiting)
            term, number = lot[0][picks], lot[1][picks]
            rank = ranks[term]
            floor = floors(found.best)[rank, number]
            drops, failed = fit_pairs(term, number, floor, stakes.goal[rank])
            found = Fitted(
                found.drops.at[term, number].max(drops),
                found.best.at[rank, number].max(drops),
                found.fits.at[number].add(real.astype(jnp.int32)),
                found.failures.at[number].add((real & failed).astype(jnp.int32)),
            )
            waiting &= places >= batch
            return waiting & matters(found.best, upper[lot], ranks[lot[0]], lot[1]), found

        found = _while_any(fit_batch, top >= 0, found)
        return prune(pending.at[lot].set(False), found.best), found

    best, counts = jnp.zeros((len(stakes.goal), c), stakes.goal.dtype), jnp.zeros(c, jnp.int32)
    nothing = Fitted(jnp.zeros((terms, c), best.dtype), best, counts, counts)
    return _while_any(fit_lot, prune((ranks > 0)[:, None] & wanted, best), nothing)


def _while_any(
    work: Callable[[Array, Fitted], tuple[Array, Fitted]], left: Array, found: Fitted
) -> Fitted:
    return lax.while_loop(lambda s: jnp.any(s[0]), lambda s: work(*s), (left, found))[1]
