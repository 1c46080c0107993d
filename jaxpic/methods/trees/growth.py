"""Grows a tree level by level, and counts the permuted trees that make each of its splits.

A permuted tree that reaches a node makes its split, and so reaches both children, if

    gain of the best real split > gain of the best split of a permuted column,

with the node's rows permuted afresh (Lysen 2009, section 7.1). So all N trees are parts of the one
real tree, and only a boolean per tree and node is needed.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from jaxpic.core.design.padding import padded_size
from jaxpic.core.references.permutation import grid
from jaxpic.core.trees.fakes import SMALL_SIZES, PaddedNode, best_fakes
from jaxpic.core.trees.impurity import ALL_SUBSETS
from jaxpic.methods.running.placement import across_cores
from jaxpic.methods.running.progress import track
from jaxpic.methods.trees.splits import NodeRows, Split, TreeData
from jaxpic.results.trees.branches import Branch

_Pending = tuple[NodeRows, str, np.ndarray]  # A node to be, its path, and the trees that reach it.


class PermutedTrees:
    """N permuted trees. One follows a split only if no permuted column splits the node as well."""

    def __init__(self, data: TreeData, key: Array, count: int) -> None:
        self.data, self.key, self.count = data, key, count
        few = [j for j, levels in data.levels.items() if levels <= ALL_SUBSETS]
        many = [j for j in data.levels if j not in few]
        self._groups = [np.array(group) for group in (few, many) if group]
        self._levels = tuple(max(data.levels[j] for j in group) for group in self._groups)

    def follows(self, node: NodeRows, split: Split, path: str, reached: np.ndarray) -> np.ndarray:
        """Which of the trees that `reached` the node make its split. Ties go to the fake."""
        if not reached.any():
            return reached
        padded = self._pad(node, path)
        fakes = best_fakes(self.data.criterion, self._levels, self.key, padded, reached)
        return reached & (np.asarray(fakes) < split.gain - node.tie)

    def _pad(self, node: NodeRows, path: str) -> PaddedNode:
        """The node's data, padded to one of a few sizes so that few kernels are compiled."""
        n, numeric = len(node.rows), len(node.order)
        size = next((size for size in SMALL_SIZES if n <= size), 1 << (n - 1).bit_length())
        more = (0, 0), (0, numeric and padded_size(numeric, self.data.X.size) - numeric)

        def padded(rows: np.ndarray, fill: int = 0) -> np.ndarray:
            array = np.full((size, *rows.shape[1:]), fill, rows.dtype)
            array[:n] = rows
            return array

        factors = (self.data.X[js[:, None], node.rows].astype(np.int32) for js in self._groups)
        codes = tuple(padded(f.T, fill).T for f, fill in zip(factors, self._levels, strict=True))
        totals = node.totals._replace(xlogx=np.resize(node.totals.xlogx[: size + 1], size + 1))
        order, cuts = (np.pad(padded(a.T), more) for a in (node.places, node.cuts))
        return PaddedNode(padded(node.y), order, cuts, codes, totals, grid(n), node_label(path))


def node_label(path: str) -> np.ndarray:
    """The number that seeds a node's permutations. `path` is its way from the root in L and R."""
    return np.array(zlib.crc32(path.encode()), np.uint32)


def grow(
    root: NodeRows,
    max_depth: float,
    permuted: PermutedTrees | None = None,
    wanted: Callable[[str], bool] | None = None,
) -> list[Branch]:
    """Grow a tree. Its nodes are listed each before its left and then its right subtree.

    With `wanted`, the nodes whose path it accepts are split. Otherwise those are split that some
    `permuted` tree splits, or without permuted trees all that can be.
    """

    def expand(pending: _Pending) -> tuple[Branch, list[_Pending]]:
        node, path, reached = pending
        split = node.best_split() if len(path) < max_depth else None
        follows = np.zeros_like(reached)
        if permuted and split:
            follows = permuted.follows(node, split, path, reached)
        counts = (int(reached.sum()), int(follows.sum())) if permuted else (None, None)
        branch = Branch(len(node.rows), len(path), node.value, node.impurity, *counts)
        if not (split and (wanted(path) if wanted else permuted is None or follows.any())):
            return branch, []
        left, right = node.divide(split)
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
