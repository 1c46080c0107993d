"""Passes over X that serve many responses at once.

A response's analysis asks for a pass whenever it needs products with its window, and waits for the
answer. `Passes.run` lets every analysis go on until it waits, and answers them all in one pass.

X is cut into tiles on one grid, and the shape of a product never depends on who shares it. So a
response gets the same bits whichever others are in the job.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import AnyArray, power_of_two
from jaxpic.core.scan import (
    best_fakes,
    effective_rows_on,
    fingerprints,
    make_tile,
    products,
    squares_on_rows,
    stack,
)
from jaxpic.inputs.checked import Inputs
from jaxpic.methods.scan.turns import Turns
from jaxpic.problem.backends.survey import Units
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.running.stream import Blocks

T = TypeVar("T")

_STRIP = 256  # Columns of a tile that a CPU multiplies with the fakes at a time.


class Tile(NamedTuple):
    """Some consecutive design columns on the device, adjusted for the kept ones."""

    columns: range  # of the design
    places: np.ndarray  # for each of those, its row of `values`
    values: Array  # the distinct columns, and then padding
    squares: np.ndarray  # each row's squared length d^2, which is zero if it cannot enter


@dataclass
class Request:
    """A question about the columns in a `window`. A pass leaves its answer in `found`."""

    window: range  # of design columns

    def __post_init__(self) -> None:
        self.found = np.zeros(len(self.window), np.float32)

    def overlap(self, tile: Tile) -> tuple[slice, np.ndarray]:
        """The columns that the window and the tile share, as places in each."""
        window = self.window
        columns = tile.columns
        first = max(window.start, columns.start)
        last = max(min(window.stop, columns.stop), first)
        ours = slice(first - window.start, last - window.start)
        return ours, tile.places[first - columns.start : last - columns.start]

    def take(self, tile: Tile, values: np.ndarray) -> None:
        """Copy into `found` the window's part of the `values`, one for each row of the tile."""
        ours, theirs = self.overlap(tile)
        self.found[ours] = values[theirs]


@dataclass
class Squares(Request):
    """Each column's d^2 given the kept columns."""

    rows: tuple[np.ndarray, np.ndarray] | None  # if some are missing: as for `squares_on_rows`


@dataclass
class EffectiveRows(Request):
    """The effective rows that each column rests on, given the kept columns."""

    rows: tuple[np.ndarray, np.ndarray]  # as for `effective_rows_on`


@dataclass
class Products(Request):
    """Each column's product with a vector."""

    vector: np.ndarray


@dataclass
class Fakes(Request):
    """The greatest |x'v| / d for each of `size` vectors, which are made only for the pass."""

    size: int
    make: Callable[[], Array]
    weights: np.ndarray  # each column's 1 / d

    def __post_init__(self) -> None:
        self.found = np.zeros(self.size, np.float32)


Ask = Callable[[Sequence[Request]], None]  # It returns when a pass has answered the requests.


class _Group:
    """Requests of one kind that share a product. It has `slots` for them, whether full or not."""

    def __init__(self, requests: Sequence[Request], slots: int) -> None:
        self.requests = requests
        self._fakes = [request for request in requests if isinstance(request, Fakes)]
        n_spare = slots - len(requests)
        if vectors := [request.vector for request in requests if isinstance(request, Products)]:
            padded = np.pad(np.array(vectors, np.float32), [(0, n_spare), (0, 0)])
            self._vectors = jax.device_put(padded)
        elif self._fakes:
            pieces = [request.make() for request in self._fakes]
            pieces += pieces[:1] * n_spare
            self._vectors = stack(pieces) if slots > 1 else pieces[0]
            self._best: AnyArray = np.zeros((slots, self._fakes[0].size), np.float32)

    def start(self, tile: Tile) -> AnyArray:
        """Start the product with a tile. The device may still be at work when this returns."""
        first = self.requests[0]
        if isinstance(first, Squares):
            return squares_on_rows(tile.values, *first.rows) if first.rows else tile.squares
        if isinstance(first, EffectiveRows):
            return effective_rows_on(tile.values, *first.rows)
        if isinstance(first, Products):
            return products(tile.values, self._vectors)
        return self._raise_best_fakes(tile)

    def finish(self, tile: Tile, product: AnyArray) -> None:
        """Wait for a product that `start` returned, and hand each request its part."""
        rows = np.atleast_2d(np.asarray(product))
        for request, row in zip(self.requests, rows, strict=False):
            if isinstance(request, Fakes):
                request.found = row
            else:
                request.take(tile, row)

    def _raise_best_fakes(self, tile: Tile) -> AnyArray:
        """The best fakes (slots, draws) of all the tiles so far, and of this one."""
        weights = np.zeros((len(self._best), len(tile.columns)), np.float32)
        for request, row in zip(self._fakes, weights, strict=False):
            ours, theirs = request.overlap(tile)
            row[theirs] = request.weights[ours]
        width = min(by_device(_STRIP, len(tile.columns)), len(tile.columns))
        is_needed = weights.reshape(len(weights), -1, width).any(axis=(0, 2))
        strips = np.flatnonzero(is_needed)
        if len(strips):
            span = np.array([strips[0], strips[-1] + 1], np.int32)
            self._best = best_fakes(width, span, tile.values, self._vectors, weights, self._best)
        return self._best


class Passes:
    """Runs analyses side by side, and answers their requests in shared passes over X.

    `basis` spans the intercept and the kept columns. `watch` is called with the number of analyses
    that have ended, and the share of the present pass that is done.
    """

    def __init__(
        self, inputs: Inputs, basis: np.ndarray, watch: Callable[[int, float], None]
    ) -> None:
        n, p = inputs.design.shape
        widest = min(by_device(4096, 8192), scratch(2**22) / n, max(2 * p - 1, 64))
        width = power_of_two(widest, 8, 2**30)
        n_tiles = math.ceil(p / width)
        columns = pad_rows(np.arange(p, dtype=np.int32), n_tiles * width, -1)
        columns[inputs.kept_columns] = -1
        plans = list(columns.reshape(n_tiles, width, 1))
        weights = inputs.observed.weights
        placed = None if weights is None else jax.device_put(weights)
        self.blocks = Blocks(inputs.design, plans, placed, Placement(), "nothing", n)
        # The units of the tiles' rows. A column whose negative stands for it has a negative scale.
        self.units = Units(self.blocks.centre, self.blocks.scale.copy())
        self._n = n
        self._width = width  # the columns of a tile
        self._basis = jax.device_put(basis)
        self._watch = watch
        # The bytes for tiles that are kept for later passes, and for the vectors of one pass.
        self._room = min(memory.available_bytes() / 4, by_device(2**29, np.inf))
        self._tiles = OrderedDict[int, Tile]()  # the one that was used longest ago first

    def run(self, analyses: Sequence[Callable[[Ask], T]]) -> list[T]:
        """Run the `analyses` to their ends, and return their values in their order."""
        everyone = [Turns[Sequence[Request], T](analysis) for analysis in analyses]
        waiting = everyone
        try:
            while waiting:
                requests: list[Request] = []
                for turns in waiting:
                    asked = turns.take_turn()
                    if asked is None:
                        turns.outcome.result()  # An error ends the job now.
                    requests += asked or ()
                waiting = [turns for turns in waiting if not turns.outcome.done()]
                n_ended = len(everyone) - len(waiting)
                for groups in self._plan_passes(requests):
                    self._make_pass(groups, partial(self._watch, n_ended))
        finally:
            for turns in waiting:
                turns.abandon()
        return [turns.outcome.result() for turns in everyone]

    def _plan_passes(self, requests: list[Request]) -> Iterator[list[_Group]]:
        """The groups of one pass, or of several if their vectors would not fit together."""
        room = self._room_for_vectors(requests)
        alike = defaultdict[tuple[type, int], list[Request]](list)  # by kind and number of vectors
        for request in sorted(requests, key=lambda request: request.window.start):
            size = request.size if isinstance(request, Fakes) else 1
            alike[type(request), size].append(request)
        groups = []
        held = 0  # the bytes of their vectors
        for (kind, size), own in alike.items():
            slots = self._count_slots(kind, size)
            for first in range(0, len(own), slots):
                groups.append(_Group(own[first : first + slots], slots))
                held += 4 * slots * size * self._n
                if held > room:
                    yield groups
                    groups = []
                    held = 0
        yield groups

    def _room_for_vectors(self, requests: list[Request]) -> float:
        """The bytes that the vectors of one pass may take.

        If the tiles stay in memory a pass costs nothing, and a CPU is quicker with few vectors.
        """
        first = min((request.window.start for request in requests), default=0)
        last = max((request.window.stop for request in requests), default=0)
        tile_bytes = 4 * self._n * (last - first + 2 * self._width)
        return min(self._room, scratch(2**23)) if tile_bytes <= self._room else self._room

    def _count_slots(self, kind: type, size: int) -> int:
        """How many requests of this `kind` share a product, if each has `size` vectors."""
        if kind not in (Fakes, Products):
            return 1
        most_vectors = by_device(320, 4096) if kind is Fakes else by_device(32, 256)
        n_vectors = min(most_vectors, scratch(2**22) // self._n)
        return max(n_vectors // size, 1)

    def _make_pass(self, groups: list[_Group], watch: Callable[[float], None]) -> None:
        """Read each tile that the `groups` need once, and multiply it with their vectors."""
        visitors = self._groups_by_tile(groups)
        running: Sequence[Callable[[], None]] = []  # Each finishes a product that has been started.
        for done, i in enumerate(sorted(visitors), 1):
            tile = self._tile(i)  # It is read while the device works on the one before.
            started = [partial(group.finish, tile, group.start(tile)) for group in visitors[i]]
            for finish in running:
                finish()
            running = started
            watch(done / len(visitors))
        for finish in running:
            finish()

    def _groups_by_tile(self, groups: list[_Group]) -> dict[int, list[_Group]]:
        """For the number of each tile that some window overlaps, the groups with such a window."""
        visitors = defaultdict[int, list[_Group]](list)
        for group in groups:
            needed: set[int] = set()
            for request in group.requests:
                first = request.window.start // self._width
                needed.update(range(first, math.ceil(request.window.stop / self._width)))
            for i in needed:
                visitors[i].append(group)
        return visitors

    def _tile(self, i: int) -> Tile:
        """Tile number `i`. The latest tiles are kept, for as many as there is room."""
        if i not in self._tiles:
            self._tiles[i] = self._read_tile(i)
        self._tiles.move_to_end(i)
        tile_bytes = 4 * self._width * self._n
        if (len(self._tiles) - 1) * tile_bytes > self._room:
            self._tiles.popitem(last=False)
        return self._tiles[i]

    def _read_tile(self, i: int) -> Tile:
        """Of columns that are equal up to sign, the first stands for all."""
        block = self.blocks.block(i)
        hashes, signs = jax.device_get(fingerprints(block))
        _, firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
        stand_ins = firsts[kinds]  # for each column, the first that equals it
        chosen, places = np.unique(stand_ins, return_inverse=True)
        plan = self.blocks.plans[i].ravel()
        self.units.scale[plan] = self.blocks.scale[plan] * signs * signs[stand_ins]
        values, squares = make_tile(block, pad_rows(chosen, self._width), self._basis)
        columns = range(i * self._width, (i + 1) * self._width)
        return Tile(columns=columns, places=places, values=values, squares=np.asarray(squares))
