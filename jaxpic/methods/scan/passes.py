"""Passes over X that serve many responses at once.

A response's analysis asks for a pass whenever it needs products with its window, and waits for the
answer. `Passes.run` lets every analysis go on until it waits, and answers them all in one pass.

X is cut into tiles on one grid, and the shape of a product never depends on who shares it. So a
response gets the same bits whichever others are in the job.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import power_of_two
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

_STRIP = 256


class Tile(NamedTuple):
    columns: range  # of the design
    places: np.ndarray  # for each of those, its row of `values`
    values: Array  # the distinct columns, and then padding
    squares: np.ndarray  # each row's d^2, which is zero if it cannot enter


@dataclass
class Request:
    """A pass leaves its answer in `found`."""

    window: range  # of design columns

    def __post_init__(self) -> None:
        self.found = np.zeros(len(self.window), np.float32)

    def overlap(self, tile: Tile) -> tuple[slice, np.ndarray]:
        """The columns that the window and the tile share, as places in each."""
        window, columns = self.window, tile.columns
        first = max(window.start, columns.start)
        last = max(min(window.stop, columns.stop), first)
        ours = slice(first - window.start, last - window.start)
        return ours, tile.places[first - columns.start : last - columns.start]

    def take(self, tile: Tile, values: np.ndarray) -> None:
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

    def __init__(self, requests: Sequence[Any], slots: int) -> None:
        self.requests, first = requests, requests[0]
        if isinstance(first, Products):
            vectors = np.array([request.vector for request in requests], np.float32)
            self._vectors = jax.device_put(np.pad(vectors, [(0, slots - len(vectors)), (0, 0)]))
        elif isinstance(first, Fakes):
            pieces = [request.make() for request in requests]
            pieces += pieces[:1] * (slots - len(pieces))
            self._vectors = stack(pieces) if slots > 1 else pieces[0]
            self._best: Any = np.zeros((slots, first.size), np.float32)

    def meet(self, tile: Tile) -> Any:
        """Start the product with a tile."""
        first = self.requests[0]
        if isinstance(first, Squares):
            return squares_on_rows(tile.values, *first.rows) if first.rows else tile.squares
        if isinstance(first, EffectiveRows):
            return effective_rows_on(tile.values, *first.rows)
        if isinstance(first, Products):
            return products(tile.values, self._vectors)
        weights = np.zeros((len(self._best), len(tile.columns)), np.float32)
        for request, row in zip(self.requests, weights, strict=False):
            ours, theirs = request.overlap(tile)
            row[theirs] = request.weights[ours]
        width = min(by_device(_STRIP, len(tile.columns)), len(tile.columns))
        if len(strips := np.flatnonzero(weights.reshape(len(weights), -1, width).any(axis=(0, 2)))):
            span = np.array([strips[0], strips[-1] + 1], np.int32)
            self._best = best_fakes(width, span, tile.values, self._vectors, weights, self._best)
        return self._best

    def take(self, tile: Tile, product: Any) -> None:
        """Wait for that product, and hand each request its part."""
        for request, row in zip(self.requests, np.atleast_2d(np.asarray(product)), strict=False):
            if isinstance(request, Fakes):
                request.found = row
            else:
                request.take(tile, row)


class Passes:
    """`basis` spans the intercept and the kept columns.

    `watch` hears how many analyses have ended, and how far the present pass is.
    """

    def __init__(
        self, inputs: Inputs, basis: np.ndarray, watch: Callable[[int, float], None]
    ) -> None:
        design, (self._n, p) = inputs.design, inputs.design.shape
        most = min(by_device(4096, 8192), scratch(2**22) / self._n, max(2 * p - 1, 64))
        self._width = width = power_of_two(most, 8, 2**30)
        columns = pad_rows(np.arange(p, dtype=np.int32), -(-p // width) * width, -1)
        columns[inputs.kept_columns] = -1
        plans, weights = list(columns.reshape(-1, width, 1)), inputs.observed.weights
        placed = None if weights is None else jax.device_put(weights)
        self.blocks = Blocks(design, plans, placed, Placement(), "nothing", self._n)
        # Those of the tiles' rows. A column whose negative stands for it has a negative scale.
        self.units = Units(self.blocks.centre, self.blocks.scale.copy())
        self._basis, self._watch = jax.device_put(basis), watch
        # The bytes for tiles that are kept for later passes, and for the vectors of one pass.
        self._room = min(memory.available_bytes() / 4, by_device(2**29, np.inf))
        self._tiles = OrderedDict[int, Tile]()

    def run(self, analyses: Sequence[Callable[[Ask], T]]) -> list[T]:
        """The values of the `analyses`, in their order."""
        everyone = [Turns[Sequence[Request], T](analysis) for analysis in analyses]
        waiting = everyone
        try:
            while waiting:
                requests: list[Request] = []
                for turns in waiting:
                    if (asked := turns.take_turn()) is None:
                        turns.outcome.result()  # An error ends the job now.
                    requests += asked or ()
                waiting = [turns for turns in waiting if not turns.outcome.done()]
                for groups in self._group(requests):
                    self._serve(groups, partial(self._watch, len(everyone) - len(waiting)))
        finally:
            for turns in waiting:
                turns.abandon()
        return [turns.outcome.result() for turns in everyone]

    def _group(self, requests: list[Request]) -> Iterator[list[_Group]]:
        """The groups of one pass, or of several if their vectors would not fit together.

        If the tiles stay in memory a pass costs nothing, and a CPU is quicker with few vectors.
        """
        first = min((request.window.start for request in requests), default=0)
        span = max((request.window.stop for request in requests), default=0) - first
        are_held = 4 * self._n * (span + 2 * self._width) <= self._room
        room = min(self._room, scratch(2**23)) if are_held else self._room
        kinds, groups, held = defaultdict[tuple[type, int], list[Request]](list), [], 0
        for request in sorted(requests, key=lambda request: request.window.start):
            kinds[type(request), request.size if isinstance(request, Fakes) else 1].append(request)
        for (kind, size), own in kinds.items():
            most = by_device(320 if kind is Fakes else 32, 4096 if kind is Fakes else 256)
            slots = max(min(most, scratch(2**22) // self._n) // size, 1)
            slots = slots if kind in (Fakes, Products) else 1
            for first in range(0, len(own), slots):
                groups.append(_Group(own[first : first + slots], slots))
                if (held := held + 4 * slots * size * self._n) > room:
                    yield groups
                    groups, held = [], 0
        yield groups

    def _serve(self, groups: list[_Group], watch: Callable[[float], None]) -> None:
        visitors, width = defaultdict[int, dict[_Group, None]](dict), self._width
        for group in groups:
            for request in group.requests:
                for i in range(request.window.start // width, -(-request.window.stop // width)):
                    visitors[i][group] = None
        running = list[tuple[_Group, Tile, Any]]()
        for done, i in enumerate(sorted(visitors), 1):
            tile = self._tile(i)  # It is read while the device works on the one before.
            before, running = running, [(group, tile, group.meet(tile)) for group in visitors[i]]
            for group, *product in before:
                group.take(*product)
            watch(done / len(visitors))
        for group, *product in running:
            group.take(*product)

    def _tile(self, i: int) -> Tile:
        if i not in self._tiles:
            block = self.blocks.block(i)
            hashes, signs = jax.device_get(fingerprints(block))
            _, first, kinds = np.unique(hashes, True, True)
            chosen, places = np.unique(first[kinds], return_inverse=True)
            plan = self.blocks.plans[i].ravel()
            self.units.scale[plan] = self.blocks.scale[plan] * signs * signs[first[kinds]]
            values, squares = make_tile(block, pad_rows(chosen, self._width), self._basis)
            columns = range(i * self._width, (i + 1) * self._width)
            self._tiles[i] = Tile(columns, places, values, np.asarray(squares))
        self._tiles.move_to_end(i)
        if (len(self._tiles) - 1) * 4 * self._width * self._n > self._room:
            self._tiles.popitem(last=False)
        return self._tiles[i]
