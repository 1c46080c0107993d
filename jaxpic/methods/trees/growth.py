"""Grows a tree depth first, and counts the permuted trees that make each of its splits."""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from jaxpic.core.fake_splits import PaddedNode, best_fakes
from jaxpic.core.impurity import ALL_SUBSETS
from jaxpic.core.permutations import grid
from jaxpic.methods.trees.splits import Cell, Sample, Split
from jaxpic.results.branches import Branch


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
        """To a power of four, or less near the root, so that few kernels are compiled."""
        n, whole = len(cell.rows), len(self.sample.y)
        size = max(min(4 ** (((n - 1).bit_length() + 1) // 2), 1 << (whole - 1).bit_length()), 64)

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
    branches: list[Branch] = []
    stack = [(root, "", -1, np.ones(jury.count if jury else 0, bool))]
    while stack:
        cell, path, parent, reached = stack.pop()
        if path.endswith("R"):
            branches[parent] = replace(branches[parent], right=len(branches))
        split = cell.best_split() if len(path) < max_depth else None
        follows = jury.follows(cell, split, path, reached) if jury and split else reached & False
        counts = (int(reached.sum()), int(follows.sum())) if jury else (None, None)
        branch = Branch(len(cell.rows), len(path), cell.value, cell.impurity, *counts)
        if split and (wanted(path) if wanted else jury is None or follows.any()):
            branch = replace(
                branch, feature=split.feature, threshold=split.threshold, codes=split.codes
            )
            left, right = cell.children(split)
            stack.append((right, path + "R", len(branches), follows))
            stack.append((left, path + "L", len(branches), follows))
        branches.append(branch)
    return branches
