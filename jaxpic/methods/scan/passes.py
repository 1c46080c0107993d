"""Passes over X that serve many responses at once.

A response's analysis asks for a pass whenever it needs products with its window, and waits for the
answer. `Passes.run` lets every analysis go on until it waits, and answers them all in one pass.

X is cut into tiles on one grid, whoever needs them. `requests.py` has the questions.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from threading import Lock
from typing import TypeVar

import jax
import numpy as np

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import power_of_two
from jaxpic.core.scan import effective_rows_on, fingerprints, make_tile
from jaxpic.methods.scan.requests import Ask, Group, Request, Tile
from jaxpic.methods.scan.tiles import SharedRows
from jaxpic.methods.scan.turns import Turns
from jaxpic.problem.backends.survey import Units
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.running.stream import Blocks

T = TypeVar("T")


class Passes:
    """Runs analyses side by side, and answers their requests in shared passes over X.

    The tiles are those of `rows`, in which none is missing. `watch` is called with the number of
    analyses that have ended, and the share of the present pass that is done.

    The analyses run only while the lock `host` is held. Those of two batches would hand Python's
    own lock back and forth at every small array, and be slower together than one after the other.
    """

    def __init__(self, rows: SharedRows, watch: Callable[[int, float], None], host: Lock) -> None:
        n, p = rows.design.shape
        widest = min(by_device(4096, 8192), scratch(2**22) / n, max(2 * p - 1, 64))
        width = power_of_two(widest, 8, 2**30)
        n_tiles = math.ceil(p / width)
        columns = pad_rows(np.arange(p, dtype=np.int32), n_tiles * width, -1)
        columns[rows.kept_columns] = -1
        plans = list(columns.reshape(n_tiles, width, 1))
        weights = jax.device_put(rows.weights) if np.any(rows.weights != 1) else None
        self.blocks = Blocks(rows.design, plans, weights, Placement(), "nothing", n)
        # The units of the tiles' rows. A column whose negative stands for it has a negative scale.
        self.units = Units(self.blocks.centre, self.blocks.scale.copy())
        self._n = n
        self._width = width  # the columns of a tile
        self._basis = jax.device_put(rows.regressed_out)
        self._kept = rows.kept_in_job()
        self._watch = watch
        self._host = host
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
                with self._host:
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

    def _plan_passes(self, requests: list[Request]) -> Iterator[list[Group]]:
        """The groups of one pass, or of several if their vectors would not fit together."""
        room = self._room_for_vectors(requests)
        alike = defaultdict[Hashable, list[Request]](list)
        for request in sorted(requests, key=lambda request: request.window.start):
            alike[request.kind].append(request)
        groups = []
        held = 0  # the bytes of their vectors
        for own in alike.values():
            n_places = own[0].count_places(self._n)
            for first in range(0, len(own), n_places):
                groups.append(own[first].group(own[first : first + n_places], n_places))
                held += 4 * n_places * own[first].n_vectors * self._n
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

    def _make_pass(self, groups: list[Group], watch: Callable[[float], None]) -> None:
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

    def _groups_by_tile(self, groups: list[Group]) -> dict[int, list[Group]]:
        """For the number of each tile that some window overlaps, the groups with such a window."""
        visitors = defaultdict[int, list[Group]](list)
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
        return Tile(
            columns=range(i * self._width, (i + 1) * self._width),
            places=places,
            values=values,
            squares=np.asarray(squares),
            effective_rows=cache(partial(_count_rows, values, *self._kept)),
        )


def _count_rows(values: jax.Array, present: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return np.asarray(effective_rows_on(values, present, basis))
