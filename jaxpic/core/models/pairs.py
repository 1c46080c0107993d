"""Fits only those (term, permutation) pairs that can matter, the most promising first."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# (terms, permutations, floors, goals) -> (drops, failed), for a batch of pairs. A fit may end as
# soon as its drop reaches the goal or cannot reach the floor.
FitPairs = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


class Stakes(NamedTuple):
    """Which drops in deviance matter, for each rank (m + 1,) that a term can have."""

    floor: Array  # A drop below this is of no interest.
    goal: Array  # A drop of this much settles its permutation.
    tie: Array  # Drops this close are equal.


class Fitted(NamedTuple):
    drops: Array  # (terms, c) exact where it matters, and understated elsewhere
    best: Array  # (m + 1, c) the greatest drop of each rank
    pending: Array  # (terms, c)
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
    promise = jnp.clip(jnp.nan_to_num(promise.astype(jnp.float32)), 0, 1e30)

    def floors(best: Array) -> Array:
        return jnp.maximum(best - stakes.tie, stakes.floor[:, None])

    def prune(pending: Array, best: Array) -> Array:
        settled = jnp.any(best >= stakes.goal[:, None], axis=0)
        return pending & ~settled & ~(upper < floors(best)[ranks])  # A NaN bound prunes nothing.

    def fit_batch(state: Fitted) -> Fitted:
        waiting = jnp.where(state.pending, promise, -1).ravel()
        top, pairs = lax.top_k(waiting, min(batch, terms * c))
        real = top >= 0
        # Padding repeats a pair, so it ends no later. With pairs[0], XLA would sort every pair.
        pairs = jnp.where(real, pairs, jnp.max(jnp.where(real, pairs, 0)))
        term, number = pairs // c, pairs % c
        rank = ranks[term]
        drops, failed = fit_pairs(term, number, floors(state.best)[rank, number], stakes.goal[rank])
        best = state.best.at[rank, number].max(drops)
        return Fitted(
            state.drops.at[term, number].max(drops),
            best,
            prune(state.pending.at[term, number].set(False), best),
            state.fits.at[number].add(real.astype(jnp.int32)),
            state.failures.at[number].add((real & failed).astype(jnp.int32)),
        )

    best, counts = jnp.zeros((len(stakes.goal), c), stakes.goal.dtype), jnp.zeros(c, jnp.int32)
    pending = prune((ranks > 0)[:, None] & wanted, best)
    first = Fitted(jnp.zeros((terms, c), best.dtype), best, pending, counts, counts)
    return lax.while_loop(lambda state: jnp.any(state.pending), fit_batch, first)
