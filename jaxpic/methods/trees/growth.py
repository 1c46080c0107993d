"""Grows a tree level by level, and counts the permuted trees that make each of its splits."""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from jaxpic.core.fakes.permutations import grid
from jaxpic.core.trees.fake_splits import PaddedNode, best_fakes
from jaxpic.core.trees.impurity import ALL_SUBSETS
from jaxpic.methods.running.cores import across_cores
from jaxpic.methods.trees.sample import Sample
from jaxpic.methods.trees.splits import Cell, Split
from jaxpic.results.branches import Branch

_Bud = tuple[Cell, str, np.ndarray]  # A node to be, its path, and the trees that reach it.


class Jury:
    """N permuted trees. One follows a split only if no permuted column splits the node as well."""

    def __init__(self, sample: Sample, key: Array, count: int) -> None:
        self.sample, self.key, self.count = sample, key, count
        few = [j for j, levels in sample.levels.items() if levels <= ALL_SUBSETS]
        self._groups = [
            group for group in (few, [j for j in sample.levels if j not in few]) if group
        ]
        self._levels = tuple(max(sample.levels[j] for j in group) for group in self._groups)

    def follows(self, cell: Cell, split: Split, path: str, reached: np.ndarray) -> np.ndarray:
        """Which of the trees that `reached` the node make its split. Ties go to the fake."""
        if not reached.any():
            return reached
        node = self._pad(cell, path)
        fakes = best_fakes(self.sample.criterion, self._levels, self.key, node, reached)
        return reached & (np.asarray(fakes) < split.gain - cell.tie)

    def _pad(self, cell: Cell, path: str) -> PaddedNode:
        """To a power of two, so that few kernels are compiled."""
        n = len(cell.rows)
        size = max(1 << (n - 1).bit_length(), 32)

        def padded(rows: np.ndarray, fill: int = 0) -> np.ndarray:
            array = np.full((size, *rows.shape[1:]), fill, rows.dtype)
            array[:n] = rows
            return array

        codes = tuple(
            padded(self.sample.X[np.array(group)[:, None], cell.rows].T.astype(np.int32), levels).T
            for group, levels in zip(self._groups, self._levels, strict=True)
        )
        totals = cell.totals._replace(xlogx=np.resize(cell.totals.xlogx[: size + 1], size + 1))
        columns = padded(cell.places.T), padded(cell.cuts.T)
        return PaddedNode(padded(cell.y), *columns, codes, totals, grid(n), node_label(path))


def node_label(path: str) -> np.ndarray:
    """`path` spells the way from the root in L and R."""
    return np.array(zlib.crc32(path.encode()), np.uint32)


def grow(
    root: Cell,
    max_depth: float,
    jury: Jury | None = None,
    wanted: Callable[[str], bool] | None = None,
) -> list[Branch]:
    """The nodes, each before its left and then its right subtree.

    Those are split whose path is `wanted`; without that, those that some tree of the jury splits.
    """

    def expand(bud: _Bud) -> tuple[Branch, list[_Bud]]:
        cell, path, reached = bud
        split = cell.best_split() if len(path) < max_depth else None
        follows = jury.follows(cell, split, path, reached) if jury and split else reached & False
        counts = (int(reached.sum()), int(follows.sum())) if jury else (None, None)
        branch = Branch(len(cell.rows), len(path), cell.value, cell.impurity, *counts)
        if not (split and (wanted(path) if wanted else jury is None or follows.any())):
            return branch, []
        left, right = cell.children(split)
        branch = replace(
            branch, feature=split.feature, threshold=split.threshold, codes=split.codes
        )
        return branch, [(left, path + "L", follows), (right, path + "R", follows)]

    grown: dict[str, Branch] = {}
    level: list[_Bud] = [(root, "", np.ones(jury.count if jury else 0, bool))]
    while level:
        expanded = across_cores(expand, level) if jury else [*map(expand, level)]
        grown |= {bud[1]: branch for bud, (branch, _) in zip(level, expanded, strict=True)}
        level = [bud for _, buds in expanded for bud in buds]
    places = {path: i for i, path in enumerate(sorted(grown))}
    return [replace(grown[path], right=places.get(path + "R")) for path in places]
