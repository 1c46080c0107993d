"""The permutation reference (Lysen 2009): draw b is the residual with its rows in a random order.

    r_b = r[order_b]

If mean(exp(t r)) <= exp(t^2 s / 2) for all t, the permanent inequality of Carlen, Lieb and Loss
(2006) makes x' r_b sub-Gaussian with variance 2 s for every unit vector x. That is its tail bound.

The orders need neither a sort nor storage. The rows are laid on an a x b grid. Each round of a
Feistel network shifts one coordinate by a keyed hash of the other, which is a bijection of the grid
and is elementwise in the rows. Cells past the last row are skipped by cycle walking (Black and
Rogaway 2002).
"""

import math
from dataclasses import replace
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, shuffle
from jaxpic.core.references.reference import Reference, keyed_hash

_TABLE_BYTES = 2**26  # Beyond this, a permutation is drawn again whenever it is needed.
_GRID = 24  # Values of t at which the tail bound's variance is measured.


class Permutation(Reference):
    table: Array | None = None  # (N, n) every order, if they are few enough to keep
    cells: Any = None  # the `Grid` of the real rows, if there are padded ones

    name = "permutation"
    permutes_rows = takes_padding = True

    def order(self, number: Array, n: int) -> Array:
        if self.table is not None:
            return lax.dynamic_index_in_dim(self.table, number, keepdims=False)
        if self.cells is None:
            return permutation(self.key_of(number), n, self.strata)
        order = padded_permutation(self.key_of(number), n, self.cells, unroll=False)
        return order if self.strata is None else within(order, self.strata)

    def draw(self, state: None, number: Array, residual: Array, intercept: Array) -> Array:
        return shuffle(residual, self.order(number, len(residual)))

    def tail_variance(self, residual: Array, weighted: bool) -> Array | None:
        """The proof needs a centred residual that is permuted freely."""
        if weighted or self.strata is not None:
            return None
        return 2 * subgaussian_variance(residual.astype(jnp.float32), self.n_rows)

    def prepared(self, n: int, count: int) -> Self:
        own: Any = self
        if self.n_rows is not None:
            own = replace(own, cells=grid(int(self.n_rows)))
        if count * n * np.min_scalar_type(n).itemsize > _TABLE_BYTES:
            return own.with_steady_key("unsafe_rbg")
        return replace(own, table=_table(own, n, count), cells=None)


@kernel(1, 2, if_small=1)
def _table(reference: Permutation, n: int, count: int) -> Array:
    def draw(number: Array) -> Array:
        return reference.order(number, n).astype(np.min_scalar_type(n))

    chunks = -(-count * n // 2**22)
    numbers = jnp.arange(chunks * -(-count // chunks), dtype=jnp.int32).reshape(chunks, -1)
    return lax.map(jax.vmap(draw), numbers).reshape(-1, n)[:count]


def subgaussian_variance(residual: Array, n_rows: Array | np.int32 | None = None) -> Array:
    """An upper bound on s = sup 2 K(t) / t^2, K(t) = log mean(exp(t r)), for a centred unit r."""
    n = jnp.asarray(len(residual) if n_rows is None else n_rows, residual.dtype)
    r, real = residual * jnp.sqrt(n), jnp.arange(len(residual)) < n
    peak = jnp.maximum(jnp.max(jnp.abs(r)), 1)
    # Below the grid Bennett's inequality holds K down. Above it K(t) <= t peak <= t^2 / 2.
    low, high = 0.125 / peak, 2 * peak
    bennett = 2 * (math.expm1(0.125) - 0.125) / 0.125**2
    ratio = (high / low) ** (1 / (_GRID - 1))
    t = low * ratio ** jnp.arange(_GRID, dtype=r.dtype)
    t = jnp.concatenate([t, -t])
    shift = jnp.maximum(t * jnp.max(r), t * jnp.min(r))  # Keeps the exponentials in range.
    means = jnp.sum(jnp.exp(t[:, None] * r - shift[:, None]) * real, axis=1) / n
    on_grid = jnp.max(2 * (jnp.log(means) + shift) / t**2)
    # K is convex, so it lies below its chords, and a chord of t^2 is at most this much above t^2.
    chord = (1 + ratio) ** 2 / (4 * ratio)
    return jnp.maximum(on_grid * chord, bennett) / n


class Grid(NamedTuple):
    """The a x b cells on which n rows are laid, and the rounds that mix them."""

    n: Any
    a: Any
    b: Any
    rounds: Any
    spare: Any  # the cells past the last row, padded to a multiple of 16


def permutation(key: Array, n: int, strata: Array | None = None) -> Array:
    """A uniform order of `range(n)` that depends on `key` and `n` alone.

    With `strata`, (n,) integer codes below n, every row is sent to a row with the same code.
    """
    cells = grid(n)
    spare = cells.spare[: int(cells.a * cells.b) - n]
    order = _order(_round_keys(key, int(cells.rounds)), n, cells._replace(spare=spare))
    return order if strata is None else within(order, strata)


def padded_permutation(key: Array, size: int, cells: Grid, unroll: bool = True) -> Array:
    """`permutation(key, cells.n)` for a traced n. The padded rows, up to `size`, stay in place.

    Unrolled, it runs faster and compiles more slowly, and needs size <= max(2 n, 32).
    """
    rounds = _rounds(max(math.isqrt(size // 2) // 2, 4) if unroll else 4)
    rows = jnp.arange(size, dtype=jnp.uint32)
    return jnp.where(rows < cells.n, _order(_round_keys(key, rounds), size, cells, unroll), rows)


def permutations_end_to_end(keys: Array, cells: Grid, first: Any, owner: Any, block: int) -> Array:
    """`permutation` for many n at once, under the `keys` (k, c) of each, as (rows, c).

    Permutation i moves the rows from `first[i]` on, and needs room for all the cells of its grid.
    `owner` says which it is for each `block` of rows. The rows in between stay in place.
    """
    round_keys = jax.vmap(jax.vmap(_round_keys, (0, None), 1), (0, None), 1)(keys, _rounds(4))
    n, a, b, rounds, first = (jnp.uint32(v)[owner, None, None] for v in (*cells[:4], first))
    rows = jnp.arange(len(owner) * block, dtype=jnp.uint32).reshape(-1, block, 1)
    place = jnp.where(rows - first < a * b, rows - first, 0)
    # The barrier keeps XLA from dividing again for each key.
    cell = lax.optimization_barrier((place // b, place % b))
    row, column = (jnp.broadcast_to(side, (*rows.shape[:2], keys.shape[1])) for side in cell)
    own = round_keys[:, owner, None]
    moved = _feistel(own, Grid(n, a, b, rounds, None), row, column, unroll=False)

    def strays(at: Array) -> Array:
        return jnp.any((at >= n) & (rows - first < n))

    def walk(at: Array) -> Array:
        further = jnp.take_along_axis(
            at.reshape(rows.size, -1),
            (first + at).reshape(rows.size, -1),
            0,
            mode="promise_in_bounds",
        )
        return jnp.where(at >= n, further.reshape(at.shape), at)

    moved = lax.while_loop(strays, walk, moved)
    return jnp.where(rows - first < n, first + moved, rows).reshape(rows.size, -1)


@lru_cache(1024)
def grid(n: int) -> Grid:
    """The near-square grid, a <= b, with the fewest cells to spare.

    One side is even, or every round would be an even permutation.
    """
    cells = max(n, 16)
    root = math.isqrt(cells)
    grids = [(a, -(-cells // a)) for a in range(max(4, root // 2), root + 1)]
    grids = [(a, b + a * b % 2) for a, b in grids]
    a, b = min(grids, key=lambda sides: (sides[0] * sides[1], -sides[0]))
    spare = np.arange(n, n + 16 * max(-(-(a * b - n) // 16), 1), dtype=np.uint32)
    return Grid._make([*np.array([n, a, b, _rounds(a)], np.uint32), spare])


def _rounds(a: int) -> int:
    """Two rows keep their distance through a pair of rounds with probability about 1 / a."""
    return 2 * max(3, math.ceil(20 / math.log2(a)))


def _order(round_keys: Array, size: int, cells: Grid, unroll: bool = True) -> Array:
    """Walking from the few spare cells spares every row a loop."""
    n, a, b = cells[:3]

    def walks(state: tuple[Array, Array]) -> Array:
        # A walk that a row can reach passes each spare cell at most once. Others may never end.
        return jnp.any(state[0] >= n) & (state[1] < a * b - n)

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        at, steps = state
        # Spare cells are so near the end that a float division, which is vectorised, is exact.
        back = ((a * b - 1 - at).astype(jnp.float32) + 0.5) / b.astype(jnp.float32)
        row = a - 1 - back.astype(jnp.int32).astype(jnp.uint32)
        moved = _feistel(round_keys, cells, row, at - row * b, unroll=False)
        return jnp.where(at >= n, moved, at), steps + 1

    start = jnp.where(cells.spare < a * b, cells.spare, 0)
    exits = lax.while_loop(walks, walk, (start, jnp.uint32(0)))[0]

    def mix(row: Array, column: Array) -> Array:
        order = _feistel(round_keys, cells, row, column, unroll)
        if not unroll:
            return jnp.where(order >= n, exits.at[order - n].get(mode="clip"), order)
        for i in range(len(exits)):
            order = jnp.where(order == n + np.uint32(i), exits[i], order)
        return order

    # The branch is always taken. It keeps XLA from fusing the rounds with the division before them
    # or a gather after them, either of which would cost the loop its vector instructions.
    rows = jnp.arange(size, dtype=jnp.uint32)
    if not unroll:
        return mix(rows // b, rows % b)
    return lax.cond(jnp.asarray(n) > 0, mix, lambda row, _: row, rows // b, rows % b)


def _round_keys(key: Array, rounds: int) -> Array:
    return jnp.asarray(round_keys_of(jax.random.key_data(key), rounds))


def round_keys_of(words: AnyArray, rounds: int) -> AnyArray:
    """A hash of a key's words and the round. It compiles far faster than `jax.random.bits`."""
    mixed = keyed_hash(words, np.arange(1, rounds + 1, dtype=np.uint32) * np.uint32(0x9E3779B1))
    return mixed ^ (mixed >> 16)


def shift(xp: ModuleType, place: Any, side: Any, other: Any, key: Any, active: Any = True) -> Any:
    """One round, in NumPy or JAX: move a coordinate along its `side` by a hash of the `other`."""
    mixed = (other ^ key) * np.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    moved = place + (((mixed >> 16) * (side * active)) >> 16)
    # Unsigned subtraction wraps, so the minimum is `moved % side` without a division.
    return xp.minimum(moved, moved - side)


def _feistel(round_keys: Array, cells: Grid, row: Array, column: Array, unroll: bool) -> Array:
    """Keys past `cells.rounds` shift nothing."""

    def two_rounds(i: Any, at: tuple[Array, Array]) -> tuple[Array, Array]:
        active = 2 * i < cells.rounds
        row = shift(jnp, at[0], cells.a, at[1], round_keys[2 * i], active)
        return row, shift(jnp, at[1], cells.b, row, round_keys[2 * i + 1], active)

    at = row, column
    if unroll:
        for i in range(len(round_keys) // 2):
            at = two_rounds(i, at)
    else:
        at = lax.fori_loop(np.uint32(0), jnp.max(cells.rounds) // 2, two_rounds, at)
    return at[0] * cells.b + at[1]


def within(order: Array, strata: Array) -> Array:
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
