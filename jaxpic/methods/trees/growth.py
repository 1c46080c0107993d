"""Grows a tree level by level, and counts the permuted trees that make each of its splits."""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from jaxpic.core.references.permutation import grid
from jaxpic.core.trees.fakes import PaddedNode, best_fakes
from jaxpic.core.trees.impurity import ALL_SUBSETS
from jaxpic.methods.running.placement import across_cores
from jaxpic.methods.running.progress import track
from jaxpic.methods.trees.splits import NodeRows, Split, Splitter
from jaxpic.results.trees.branches import Branch

_Pending = tuple[NodeRows, str, np.ndarray]  # A node to be, its path, and the trees that reach it.


class PermutedTrees:
    """N permuted trees. One follows a split only if no permuted column splits the node as well."""

    def __init__(self, splitter: Splitter, key: Array, count: int) -> None:
        self.splitter, self.key, self.count = splitter, key, count
        few = [j for j, levels in splitter.levels.items() if levels <= ALL_SUBSETS]
        self._groups = [
            group for group in (few, [j for j in splitter.levels if j not in few]) if group
        ]
        self._levels = tuple(max(splitter.levels[j] for j in group) for group in self._groups)

    def follows(
        self, node_rows: NodeRows, split: Split, path: str, reached: np.ndarray
    ) -> np.ndarray:
        """Which of the trees that `reached` the node make its split. Ties go to the fake."""
        if not reached.any():
            return reached
        node = self._pad(node_rows, path)
        fakes = best_fakes(self.splitter.criterion, self._levels, self.key, node, reached)
        return reached & (np.asarray(fakes) < split.gain - node_rows.tie)

    def _pad(self, node_rows: NodeRows, path: str) -> PaddedNode:
        """To a power of two, so that few kernels are compiled."""
        n = len(node_rows.rows)
        size = max(1 << (n - 1).bit_length(), 32)

        def padded(rows: np.ndarray, fill: int = 0) -> np.ndarray:
            array = np.full((size, *rows.shape[1:]), fill, rows.dtype)
            array[:n] = rows
            return array

        codes = tuple(
            padded(
                self.splitter.X[np.array(group)[:, None], node_rows.rows].T.astype(np.int32), levels
            ).T
            for group, levels in zip(self._groups, self._levels, strict=True)
        )
        totals = node_rows.totals._replace(
            xlogx=np.resize(node_rows.totals.xlogx[: size + 1], size + 1)
        )
        columns = padded(node_rows.places.T), padded(node_rows.cuts.T)
        return PaddedNode(padded(node_rows.y), *columns, codes, totals, grid(n), node_label(path))


def node_label(path: str) -> np.ndarray:
    """`path` spells the way from the root in L and R."""
    return np.array(zlib.crc32(path.encode()), np.uint32)


def grow(
    root: NodeRows,
    max_depth: float,
    permuted: PermutedTrees | None = None,
    wanted: Callable[[str], bool] | None = None,
) -> list[Branch]:
    """The nodes, each before its left and then its right subtree.

    Those are split whose path is `wanted`; without that, those that some tree of the jury splits.
    """

    def expand(pending: _Pending) -> tuple[Branch, list[_Pending]]:
        node_rows, path, reached = pending
        split = node_rows.best_split() if len(path) < max_depth else None
        follows = (
            permuted.follows(node_rows, split, path, reached)
            if permuted and split
            else reached & False
        )
        counts = (int(reached.sum()), int(follows.sum())) if permuted else (None, None)
        branch = Branch(
            len(node_rows.rows), len(path), node_rows.value, node_rows.impurity, *counts
        )
        if not (split and (wanted(path) if wanted else permuted is None or follows.any())):
            return branch, []
        left, right = node_rows.children(split)
        branch = replace(
            branch, feature=split.feature, threshold=split.threshold, codes=split.codes
        )
        return branch, [(left, path + "L", follows), (right, path + "R", follows)]

    grown: dict[str, Branch] = {}
    level: list[_Pending] = [(root, "", np.ones(permuted.count if permuted else 0, bool))]
    while level:
        nodes = (across_cores if permuted else map)(expand, level)
        expanded = [*track(nodes, f"nodes at depth {len(level[0][1])}", len(level))]
        grown |= {pending[1]: branch for pending, (branch, _) in zip(level, expanded, strict=True)}
        level = [pending for _, children in expanded for pending in children]
    places = {path: i for i, path in enumerate(sorted(grown))}
    return [replace(grown[path], right=places.get(path + "R")) for path in places]
