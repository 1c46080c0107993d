"""The best split of a node's permuted columns, for many permutations (Lysen 2009, section 7.1).

For each permutation it is the greatest drop in impurity (`impurity.py`) over all columns and cuts.
Permuting y instead of X leaves each column's sort in place. One scan down the sorted rows then
keeps a running sum for every column and permutation. Nodes are padded to a few sizes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, power_of_two, shuffle
from jaxpic.core.references.permutation import Grid, padded_permutation
from jaxpic.core.statistics.statistic import NullMaxima, no_maxima, over_chunks, unfitted
from jaxpic.core.trees.impurity import Criterion, Totals, subsets

SMALL_SIZES = (32, 128, 512)  # Of padded nodes. Larger ones are padded to a power of two.
_ROWS_PER_STEP = 8


class PaddedNode(NamedTuple):
    """A node's data, padded to a fixed size. The first `totals.n` rows are real."""

    y: AnyArray  # (size,) centred values or class codes
    order: AnyArray  # (size, numeric columns) the rows by increasing value
    cuts: AnyArray  # (size, numeric columns) whether the next value is larger
    codes: tuple[AnyArray, ...]  # (factors, size) per group of factors; padding has no level
    totals: Totals
    grid: Grid
    label: AnyArray  # sets this node's permutations apart from other nodes'


@kernel(0, 1, if_small=1)
def best_fakes(
    criterion: Criterion, levels: tuple[int, ...], key: Array, node: PaddedNode, wanted: AnyArray
) -> Array:
    """The greatest gain (N,) of a permuted column, under each `wanted` permutation.

    `levels` holds the most levels of a factor in each group of `node.codes`.
    """
    size, p = node.order.shape
    key = jax.random.fold_in(key, node.label)

    def draw(number: Array) -> Array:
        return padded_permutation(
            jax.random.fold_in(key, number), size, node.grid, size > SMALL_SIZES[-1]
        )

    def work(numbers: Array) -> NullMaxima:
        y = shuffle(jnp.asarray(node.y), jax.vmap(draw, out_axes=1)(numbers))
        gains = [_best_cuts(criterion, node, y)] if p else []
        for count, codes in zip(levels, node.codes, strict=True):
            search = partial(_best_subset, criterion, node.totals, count, criterion.channels(y))
            gains.append(lax.map(search, codes).max(axis=0))
        return unfitted(jnp.max(jnp.stack(gains), axis=0))

    widest = max(size, 8 * p, *(16 * count * criterion.n_classes for count in levels), 0)
    large = power_of_two(min(2**22 / widest / max(criterion.n_classes - 1, 1), len(wanted)), 4, 128)
    sizes = [large, large // 8] if large >= 64 else [large]
    return over_chunks(
        work, no_maxima(len(wanted), jnp.zeros(())), jnp.asarray(wanted), sizes
    ).score


def _best_cuts(criterion: Criterion, node: PaddedNode, y: Array) -> Array:
    """The greatest gain of a numeric column, for each of the permuted responses y (size, c)."""

    def scan(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, best = carry
        first = step * _ROWS_PER_STEP
        order = lax.dynamic_slice_in_dim(node.order, first, _ROWS_PER_STEP)
        cuts = lax.dynamic_slice_in_dim(node.cuts, first, _ROWS_PER_STEP)
        rows = y.at[order].get(mode="promise_in_bounds")
        for i in range(_ROWS_PER_STEP):
            left += criterion.channels(rows[i])
            gain = criterion.gain(jnp, left, first + i + 1, node.totals)
            best = jnp.where(cuts[i, :, None] & (gain > best), gain, best)
        return left, best

    left = jnp.zeros_like(criterion.channels(y[node.order[0]]))
    steps = -(-node.totals.n // _ROWS_PER_STEP)
    return lax.fori_loop(0, steps, scan, (left, jnp.full(left.shape[1:], -1.0)))[1].max(axis=0)


def _best_subset(
    criterion: Criterion, totals: Totals, levels: int, channels: Array, codes: Array
) -> Array:
    sums = jax.vmap(lambda channel: jax.ops.segment_sum(channel, codes, levels))(channels)
    sizes = jax.ops.segment_sum(jnp.ones_like(codes, int), codes, levels)
    left, n_left, _ = subsets(jnp, sums, sizes, criterion.n_classes > 0)
    return criterion.gain(jnp, left, n_left, totals).max(axis=0)
