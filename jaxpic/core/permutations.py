"""Random permutations that need neither a sort nor storage.

The rows are laid on an a x b grid. Each round of a Feistel network shifts one coordinate by a keyed
hash of the other, which is a bijection of the grid and is elementwise in the rows. Cells past the
last row are skipped by cycle walking (Black and Rogaway 2002).
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def permutation(key: Array, n: int, strata: Array | None = None) -> Array:
    """A uniform order of `range(n)` that depends on `key` and `n` alone.

    With `strata`, (n,) integer codes below n, every row is sent to a row with the same code.
    """
    a, b = _grid(n)
    # Two rows keep their distance through a pair of rounds with probability about 1 / a.
    rounds = 2 * max(3, math.ceil(20 / math.log2(a)))
    round_keys = _round_keys(key, rounds)
    order = _feistel(round_keys, jnp.arange(n, dtype=jnp.uint32), a, b)
    if a * b > n:
        # Walking from the few spare cells spares every row a loop. A walk that a row can reach
        # passes each spare cell at most once.
        exits = lax.fori_loop(
            0,
            a * b - n,
            lambda _, cells: jnp.where(cells >= n, _feistel(round_keys, cells, a, b), cells),
            jnp.arange(n, a * b, dtype=jnp.uint32),
        )
        for i in range(a * b - n):
            order = jnp.where(order == n + i, exits[i], order)
    return order if strata is None else _within(order, strata)


def shuffle(values: Array, order: Array) -> Array:
    """`values[..., order]`, without the cost of checking the indices."""
    return values.at[..., order].get(mode="promise_in_bounds")


@cache
def _grid(n: int) -> tuple[int, int]:
    """Sides a <= b of a near-square grid with the fewest cells to spare.

    One side is even, or every round would be an even permutation.
    """
    cells = max(n, 16)
    root = math.isqrt(cells)
    grids = [(a, -(-cells // a)) for a in range(max(4, root // 2), root + 1)]
    grids = [(a, b + a * b % 2) for a, b in grids]
    return min(grids, key=lambda sides: (sides[0] * sides[1], -sides[0]))


def _round_keys(key: Array, rounds: int) -> Array:
    """A hash of the key's words and the round. It compiles far faster than `jax.random.bits`."""
    mixed = jnp.arange(1, rounds + 1, dtype=jnp.uint32) * np.uint32(0x9E3779B1)
    for word in jax.random.key_data(key):
        mixed += word
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 15)) * np.uint32(factor)
    return mixed ^ (mixed >> 16)


def _feistel(round_keys: Array, cells: Array, a: int, b: int) -> Array:
    rows, columns = np.uint32(a), np.uint32(b)
    row, column = cells // columns, cells % columns
    for i in range(len(round_keys)):
        mixed = (column ^ round_keys[i]) * np.uint32(0x9E3779B1)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
        moved = row + (((mixed >> 16) * rows) >> 16)
        # Unsigned subtraction wraps, so the minimum is `moved % rows` without a division.
        row, column = column, jnp.minimum(moved, moved - rows)
        rows, columns = columns, rows
    return row * columns + column


def _within(order: Array, strata: Array) -> Array:
    """A stratum's members appear in a uniform `order` in uniform order: deal them back to it."""
    dealt = shuffle(order, _stable_order(shuffle(strata, order)))
    return jnp.zeros_like(order).at[_stable_order(strata)].set(dealt, unique_indices=True)


def _stable_order(codes: Array) -> Array:
    n = len(codes)
    if n >= 2**16:
        return jnp.argsort(codes, stable=True)
    # Sorting one packed array is several times faster on a CPU than sorting pairs.
    packed = (codes.astype(jnp.uint32) << 16) | jnp.arange(n, dtype=jnp.uint32)
    return jnp.sort(packed, stable=False) & 0xFFFF
