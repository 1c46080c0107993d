"""The permutations and the sign flips of `core/references`, made in NumPy.

A key gives the same draws here as there, to the last bit. Those files explain how they are made.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from jaxpic.core.references.flip import MOST_INFLATION, Flip, is_flipped
from jaxpic.core.references.permutation import Grid, Permutation, grid, round_keys_of, shift
from jaxpic.core.references.reference import Reference
from jaxpic.problem.backends.rows import Rows
from jaxpic.problem.vectors import squares

_MOST_ROWS_KEPT = 4096  # With more rows, a table of draws is too large to keep after its call.
_CHUNK = 2**15  # Entries that are hashed at a time, so that they stay in the processor's cache.


class HostReference(ABC):
    """It makes the draws when they are first needed, and keeps them."""

    def __init__(
        self, key: Array, n: int, strata: np.ndarray | None, clusters: np.ndarray | None
    ) -> None:
        self._key = key
        self.n = n
        self.strata = strata
        self.clusters = clusters
        self._table = self._make(np.zeros((0, 2), np.uint32))

    def table(self, numbers: range) -> np.ndarray:
        """A row for each of these draws."""
        table = self._table
        if numbers.stop > len(table):
            words = draw_keys(self._key, range(len(table), numbers.stop))
            size = max(_CHUNK // self.n, 1)
            chunks = (words[first : first + size] for first in range(0, len(words), size))
            table = self._table = np.vstack([table, *map(self._make, chunks)])
        return table[numbers.start : numbers.stop]

    def source(self, residual: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The vector that is moved, given the residual and the model's orthonormal basis."""
        return residual

    @abstractmethod
    def move(self, source: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The vectors in `source` (k, 1, n) as each draw in `table` moves them: (k, draws, n)."""

    @abstractmethod
    def _make(self, words: np.ndarray) -> np.ndarray:
        """The rows of the table, from the `words` of each draw's key."""


class Permutations(HostReference):
    """A row of its table is an order of the rows."""

    def move(self, source: np.ndarray, table: np.ndarray) -> np.ndarray:
        return source[:, 0].take(table, axis=1, mode="wrap")  # That mode checks no index.

    def _make(self, words: np.ndarray) -> np.ndarray:
        cells = grid(self.n)
        round_keys = np.asarray(round_keys_of(words.T[:, :, None], int(cells.rounds)))
        moved = _feistel(round_keys, cells)
        orders = moved[:, : self.n].astype(np.intp)
        # A row that lands on a spare cell of the grid walks on until it is back among the rows.
        while len((strays := np.nonzero(orders >= self.n))[0]):
            orders[strays] = moved[strays[0], orders[strays]]
        if self.strata is None:
            return orders
        by_stratum = np.argsort(self.strata[orders], axis=1, kind="stable")
        within = np.empty_like(orders)
        within[:, np.argsort(self.strata, kind="stable")] = np.take_along_axis(
            orders, by_stratum, 1
        )
        return within


class Flips(HostReference):
    """A row of its table holds signs."""

    def source(self, residual: np.ndarray, basis: np.ndarray) -> np.ndarray:
        if self.clusters is None:
            return residual / np.maximum(1 - squares(basis.T), 1 / MOST_INFLATION)
        series = residual
        for _ in range(1, MOST_INFLATION):
            loadings = np.array([np.bincount(self.clusters, row * series) for row in basis])
            series = residual + np.sum(basis * loadings[:, self.clusters], axis=0)
        return series

    def move(self, source: np.ndarray, table: np.ndarray) -> np.ndarray:
        return source * table

    def _make(self, words: np.ndarray) -> np.ndarray:
        labels = np.arange(self.n) if self.clusters is None else self.clusters
        return 1 - 2 * np.asarray(is_flipped(words.T[:, :, None], labels), np.int8)


ON_HOST: dict[type[Reference], type[HostReference]] = {Permutation: Permutations, Flip: Flips}


def host_reference(kind: type[Reference], key: Array, rows: Rows) -> HostReference:
    """The draws of this `kind`. Those of the last key are kept, as for a loop over genes."""
    if rows.strata is not None or rows.clusters is not None or rows.n > _MOST_ROWS_KEPT:
        return ON_HOST[kind](key, rows.n, rows.strata, rows.clusters)
    words = tuple(np.asarray(jax.random.key_data(key)).tolist())
    return _unlabelled_reference(kind, words, str(jax.random.key_impl(key)), rows.n)


@lru_cache(len(ON_HOST))
def _unlabelled_reference(
    kind: type[Reference], words: tuple[int, ...], generator: str, n: int
) -> HostReference:
    key = jax.random.wrap_key_data(jax.device_put(np.array(words, np.uint32)), impl=generator)
    return ON_HOST[kind](key, n, None, None)


def draw_keys(key: Array, numbers: range) -> np.ndarray:
    """The words of `jax.random.fold_in(key, number)`, in a row for each number."""
    counters = np.arange(numbers.start, numbers.stop, dtype=np.uint32)
    if jax.random.key_impl(key) != "threefry2x32":
        keys = jax.lax.map(lambda number: jax.random.fold_in(key, number), counters)
        return np.asarray(jax.random.key_data(keys))
    return _threefry(np.asarray(jax.random.key_data(key)), counters)


def _threefry(key: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """Threefry-2x32 with twenty rounds (Salmon et al. 2011), of the blocks (0, counter)."""
    schedule = np.append(key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first = np.zeros_like(counters) + schedule[0]
    second = counters + schedule[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            first += second
            second = first ^ ((second << bits) | (second >> (32 - bits)))
        first += schedule[group % 3]
        second += schedule[(group + 1) % 3]
        second += np.uint32(group)
    return np.column_stack([first, second])


def _feistel(round_keys: np.ndarray, cells: Grid) -> np.ndarray:
    """Where each cell of the grid goes (draws, cells), under the `round_keys` (draws, rounds)."""
    row, column = np.divmod(np.arange(cells.a * cells.b, dtype=np.uint32), cells.b)
    for i in range(0, round_keys.shape[1], 2):
        row = shift(np, row, cells.a, column, round_keys[:, i, None])
        column = shift(np, column, cells.b, row, round_keys[:, i + 1, None])
    return row * cells.b + column
