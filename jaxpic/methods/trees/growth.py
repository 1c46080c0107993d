"""Grows trees a whole level at a time, and counts the permuted trees that make each split.

A permuted tree that reaches a node makes its split, and so reaches both children, if

    gain of the best real split > gain of the best split of a permuted column,

with the node's rows permuted afresh (Lysen 2009, section 7.1). So all N trees are parts of the one
real tree, and only a boolean per tree and node is needed.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpic.methods.trees.nodes import Nodes, TreeData, runs
from jaxpic.methods.trees.splits import Search
from jaxpic.methods.trees.tapes import Tapes
from jaxpic.problem.running.progress import report
from jaxpic.results.trees.branches import Branch
from jaxpic.results.trees.splits import Splits

_ENTRIES, _ROWS = 2**22, 2**15  # The most in the nodes that are searched together.


class Decision(NamedTuple):
    search: Search
    best: np.ndarray  # (nodes,) the candidate by which each is split, or -1
    follows: np.ndarray  # (nodes, N) which permuted trees make its best split


class Level(NamedTuple):
    nodes: Nodes
    splits: Splits
    followed: np.ndarray  # (nodes,) by so many permuted trees


def best_splits(nodes: Nodes) -> Decision:
    """Split every node that gains by it."""
    search = Search(nodes)
    return Decision(search, search.best(search.gains, nodes.tie), nodes.reached)


@dataclass(frozen=True)
class PermutedTrees:
    """Splits the nodes that some permuted tree splits, or else those with the `wanted` paths."""

    key: Array
    wanted: Collection[str] | None = None

    def __call__(self, nodes: Nodes) -> Decision:
        search, best, _ = best_splits(nodes)
        fakes = Tapes(search).best_fakes(self.key, nodes.reached & (best >= 0)[:, None])
        # Ties go to the fake.
        follows = fakes < (search.gains[np.arange(len(nodes)), best] - nodes.tie)[:, None]
        splits = follows.any(axis=1)
        if self.wanted is not None:
            splits = np.array([path in self.wanted for path in nodes.paths])
        return Decision(search, np.where(splits, best, -1), follows)


def grow(nodes: Nodes, max_depth: float, decide: Callable[[Nodes], Decision]) -> Iterator[Level]:
    """The levels of the trees with these roots. Each lists the children of the last, in order."""
    data, depth = nodes.data, 0
    while len(nodes):
        features, thresholds = np.full(len(nodes), -1), np.full(len(nodes), np.nan)
        follows, sides = np.zeros_like(nodes.reached), []
        is_open = (nodes.sizes >= 2 * data.criterion.min_leaf) & (nodes.impurity > 0)
        opened = np.flatnonzero(is_open & (depth < max_depth))
        for run in runs(nodes.sizes[opened], min(_ENTRIES // len(data.X), _ROWS)):
            report(
                f"nodes at depth {depth}: {run.start:,} of {len(opened):,}", run.start / len(opened)
            )
            search, best, follows[opened[run]] = decide(nodes.take(opened[run]))
            features[opened[run]], thresholds[opened[run]], more = search.splits(best)
            sides += more
        splits = Splits.of(features, thresholds, sides)
        yield Level(nodes, splits, follows.sum(axis=1))
        node = nodes.spread(np.arange(len(nodes)))
        left = splits.goes_left(node, data.X[features[node], nodes.rows])
        nodes, depth = nodes.children(features >= 0, left, follows), depth + 1


def grow_tree(
    data: TreeData,
    rows: np.ndarray,
    max_depth: float,
    decide: Callable[[Nodes], Decision] = best_splits,
    n_permutations: int = 0,
) -> list[Branch]:
    """One tree. Its nodes are listed each before its left and then its right subtree."""
    levels = list(grow(Nodes.roots(data, rows[None], n_permutations), max_depth, decide))
    paths = sorted(path for level in levels for path in level.nodes.paths)
    places, branches = {path: i for i, path in enumerate(paths)}, {}
    for nodes, splits, followed in levels:
        reached = nodes.reached.sum(axis=1)
        for i, path in enumerate(nodes.paths):
            branches[path] = Branch(
                int(nodes.sizes[i]),
                len(path),
                tuple(nodes.value[i].tolist()),
                float(nodes.impurity[i]),
                int(reached[i]) if n_permutations else None,
                int(followed[i]) if n_permutations else None,
                *splits.describe(i, data.levels),
                right=places.get(path + "R"),
                weight=None if data.weights is None else float(nodes.weight[i]),
            )
    return [branches[path] for path in paths]
