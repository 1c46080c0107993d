"""Random permutations that need neither a sort nor storage.

The rows are laid on an a x b grid. Each round of a Feistel network shifts one coordinate by a keyed
hash of the other, which is a bijection of the grid and is elementwise in the rows. Cells past the
last row are skipped by cycle walking (Black and Rogaway 2002).
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_SPARE = 64  # Among so many grids, one always fits this closely.


class Grid(NamedTuple):
    """The a x b cells on which n rows are laid, and the rounds that mix them."""

    n: Any
    a: Any
    b: Any
    rounds: Any


def permutation(key: Array, n: int, strata: Array | None = None) -> Array:
    """A uniform order of `range(n)` that depends on `key` and `n` alone.

    With `strata`, (n,) integer codes below n, every row is sent to a row with the same code.
    """
    cells = grid(n)
    spare = int(cells.a * cells.b) - n
    mix = partial(_feistel, _round_keys(key, int(cells.rounds)), cells)
    order = mix(jnp.arange(n, dtype=jnp.uint32))
    exits = _exits(mix, cells, spare)
    for i in range(spare):
        order = jnp.where(order == n + i, exits[i], order)
    return order if strata is None else _within(order, strata)


def padded_permutation(key: Array, size: int, cells: Grid) -> Array:
    """`permutation(key, cells.n)` for a traced n, padded with 0 to `size` <= max(4 n, 64)."""
    rounds = _rounds(4 if size <= 64 else max(math.isqrt(size // 4) // 2, 4))
    mix = partial(_feistel, _round_keys(key, rounds), cells)
    rows = jnp.arange(size, dtype=jnp.uint32)
    order = jnp.where(rows < cells.n, mix(rows), 0)
    exits = _exits(mix, cells, _MOST_SPARE)
    return jnp.where(order < cells.n, order, exits.at[order - cells.n].get(mode="clip"))


def shuffle(values: Array, order: Array) -> Array:
    """`values[..., order]`, without the cost of checking the indices."""
    return values.at[..., order].get(mode="promise_in_bounds")


@cache
def grid(n: int) -> Grid:
    """The near-square grid, a <= b, with the fewest cells to spare.

    One side is even, or every round would be an even permutation.
    """
    cells = max(n, 16)
    root = math.isqrt(cells)
    grids = [(a, -(-cells // a)) for a in range(max(4, root // 2), root + 1)]
    grids = [(a, b + a * b % 2) for a, b in grids]
    a, b = min(grids, key=lambda sides: (sides[0] * sides[1], -sides[0]))
    assert a * b - n <= _MOST_SPARE
    return Grid(*np.array([n, a, b, _rounds(a)], np.uint32))


def _rounds(a: int) -> int:
    """Two rows keep their distance through a pair of rounds with probability about 1 / a."""
    return 2 * max(3, math.ceil(20 / math.log2(a)))


def _exits(mix: Callable[[Array], Array], cells: Grid, room: int) -> Array:
    """The row that each spare cell leads to. Walking from these few spares every row a loop.

    A walk that a row can reach passes each spare cell at most once.
    """
    return lax.fori_loop(
        np.uint32(0),
        cells.a * cells.b - cells.n,
        lambda _, at: jnp.where(at >= cells.n, mix(at), at),
        cells.n + jnp.arange(room, dtype=jnp.uint32),
    )


def _round_keys(key: Array, rounds: int) -> Array:
    """A hash of the key's words and the round. It compiles far faster than `jax.random.bits`."""
    mixed = jnp.arange(1, rounds + 1, dtype=jnp.uint32) * np.uint32(0x9E3779B1)
    for word in jax.random.key_data(key):
        mixed += word
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 15)) * np.uint32(factor)
    return mixed ^ (mixed >> 16)


def _feistel(round_keys: Array, cells: Grid, at: Array) -> Array:
    """Keys past `cells.rounds` shift nothing."""
    rows, columns = cells.a, cells.b
    row, column = at // columns, at % columns
    for i in range(len(round_keys)):
        mixed = (column ^ round_keys[i]) * np.uint32(0x9E3779B1)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
        moved = row + (((mixed >> 16) * (rows * (i < cells.rounds))) >> 16)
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
