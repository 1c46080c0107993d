"""Lays a level's nodes on tapes, and has `core/trees/fakes.py` find their permuted splits."""

import zlib
from functools import cached_property

import numpy as np
from jax import Array

from jaxpic.core.design.padding import pad_rows, padded_size
from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import power_of_two
from jaxpic.core.references.permutation import Grid, grid
from jaxpic.core.trees.fakes import BLOCK, Draws, Tape, best_fakes, twin_gains
from jaxpic.core.trees.impurity import Totals
from jaxpic.methods.trees.nodes import runs
from jaxpic.methods.trees.splits import Search
from jaxpic.problem.running.placement import across_cores

_ROWS = 2048  # Of the shortest tape. Each longer one has four times as many.
_COLUMNS = 64  # The most that one scan follows.


def node_label(path: str) -> int:
    """The number that seeds a node's permutations. `path` is its way from the root in L and R."""
    return zlib.crc32(path.encode())


class Tapes:
    """The nodes of a search, ready to be permuted."""

    def __init__(self, search: Search) -> None:
        self.search, self.nodes, self.data = search, search.nodes, search.nodes.data
        groups = self.data.factor_groups
        self.levels = tuple(max(self.data.levels[j] for j in group) for group in groups)

    def best_fakes(self, key: Array, wanted: np.ndarray) -> np.ndarray:
        """The greatest gain (nodes, N) of a permuted column, under the `wanted` permutations."""
        nodes, total = self.nodes, wanted.shape[1]
        grids = np.array([grid(n)[:4] for n in nodes.sizes.tolist()]).T
        labels = np.array([node_label(path) for path in nodes.paths], np.uint32)
        spans, counts = _whole_blocks(grids[1] * grids[2]), wanted.sum(axis=1)
        # Each node's wanted permutations come first. The number N stands for none.
        queue = np.sort(np.where(wanted, np.arange(total, dtype=np.int32), total), axis=1)
        lengths, jobs = np.array([self._length(span) for span in spans.tolist()]), []
        for length in np.unique(lengths[counts > 0]).tolist():
            c = power_of_two(min(scratch(2**21) / length, 2 * total - 1), 4, by_device(64, 1024))
            chunks = -(-counts // c) * (lengths == length)
            node = np.repeat(np.arange(len(nodes)), chunks)
            chunk = np.arange(len(node)) - np.repeat(np.cumsum(chunks) - chunks, chunks)
            numbers = pad_rows(queue, -(-total // c) * c, total).reshape(len(nodes), -1, c)
            for run in runs(spans[node], length, self._slots(length, 16)):
                jobs.append((length, node[run], numbers[node[run], chunk[run]]))

        def work(job: tuple[int, np.ndarray, np.ndarray]) -> np.ndarray:
            length, chosen, numbers = job
            tape = self._lay(chosen, spans[chosen], length, self._slots(length, 16))[0]
            each = np.resize(np.arange(len(chosen)), len(tape.first))
            grids_of = Grid._make([*grids[:, chosen[each]], None])
            draws = Draws(labels[chosen[each]], numbers[each], grids_of)
            found = best_fakes(self.data.criterion, self.levels, tape, key, draws)
            return np.asarray(found)[: len(chosen)]

        fakes = np.full((len(nodes), total + 1), np.inf)
        for (_, chosen, numbers), found in zip(jobs, across_cores(work, jobs), strict=True):
            fakes[chosen[:, None], numbers] = found
        return fakes[:, :total] * nodes.unit[:, None]

    def twin_gains(self, places: np.ndarray) -> np.ndarray:
        """The greatest gain (nodes, candidates, N) of each candidate's twins.

        In permutation b, row i has the y of the row at `places[i, b]` in its node.
        """
        nodes, search, found = self.nodes, self.search, []
        spans, length = _whole_blocks(nodes.sizes), self._length(self.data.X.shape[1] + BLOCK - 1)
        numeric, slots = len(search.order), self._slots(length, 16)
        for run in runs(spans, length, slots):
            chosen = np.arange(len(nodes))[run]
            tape, rows, first = self._lay(chosen, spans[chosen], length, slots)
            sources = np.take(places, rows, axis=0, mode="clip") + first[:, None]
            padding = np.flatnonzero(rows == len(nodes.rows))
            sources[padding] = padding[:, None]
            found.append((twin_gains(self.data.criterion, self.levels, tape, sources), len(chosen)))
        gains = np.concatenate([np.asarray(each)[:count] for each, count in found])
        factors = gains.shape[1] - len(self.data.levels)
        gains = gains[:, [*range(numeric), *range(factors, gains.shape[1])]]
        return gains * (search.offered * nodes.unit[:, None])[..., None]

    def _length(self, span: int) -> int:
        """That of the tape for a node that takes `span` rows. Wide data gets shorter ones."""
        length = power_of_two(2**22 / max(len(self.search.order), 1), 32, _ROWS)
        while length < span:
            length *= 4
        return length

    def _slots(self, length: int, least: int) -> int:
        return max(min(length // least, 512, 2**14 // max(self.levels, default=1)), 1)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The search's order and cuts as (groups, rows + 1, columns). The last row is padding."""
        count, rows = self.search.order.shape
        groups = max(-(-count // _COLUMNS), 1)
        width = count and padded_size(-(-count // groups), self.data.X.size, 4)

        def grouped(values: np.ndarray) -> np.ndarray:
            padded = np.zeros((groups * width, rows + 1), values.dtype)
            padded[:count, :rows] = values
            return padded.reshape(groups, width, rows + 1).transpose(0, 2, 1).copy()

        return grouped(self.search.order), grouped(self.search.cuts)

    @cached_property
    def _by_row(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The channels and each group's codes, with the same last row."""
        X, rows, more = self.data.X, self.nodes.rows, len(self.nodes.rows) + 1
        codes = [
            X[np.array(group)[:, None], rows].astype(np.int32) for group in self.data.factor_groups
        ]
        return pad_rows(self.nodes.channels, more, 0), [pad_rows(each, more, -1) for each in codes]

    def _lay(
        self, chosen: np.ndarray, spans: np.ndarray, length: int, slots: int
    ) -> tuple[Tape, np.ndarray, np.ndarray]:
        """A tape of the `chosen` nodes, with each of its rows' source and node's start."""
        nodes, (channels, codes) = self.nodes, self._by_row
        firsts = (np.cumsum(spans) - spans).astype(np.int32)
        slot = np.repeat(np.arange(len(chosen), dtype=np.int32), np.diff(firsts, append=length))
        node, first = chosen[slot], firsts[slot]
        place = np.arange(length) - first
        rows = np.where(place < nodes.sizes[node], nodes.starts[node] + place, len(nodes.rows))
        order, cuts = (np.take(values, rows, axis=1) for values in self._sorted)
        order += first[:, None]
        each, (n, counts, xlogx) = np.resize(chosen, slots), nodes.totals
        xlogx = xlogx if len(xlogx) == 1 else np.resize(xlogx, length + 1)
        tape = Tape(
            channels[:, rows],
            order,
            cuts,
            tuple(group[:, rows] for group in codes),
            slot[::BLOCK].copy(),
            np.resize(firsts, slots),
            Totals(n[each], counts[:, each], xlogx),
            np.array(len(chosen), np.int32),
        )
        return tape, rows, first


def _whole_blocks(sizes: np.ndarray) -> np.ndarray:
    return -(-sizes.astype(int) // BLOCK) * BLOCK
