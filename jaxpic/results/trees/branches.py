"""A tree as a list of nodes, each before its left and then its right subtree."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpic.results.trees.splits import Splits, Trees


@dataclass(frozen=True)
class Branch:
    """A node as it is stored. Its left child is the next one."""

    n: int
    depth: int
    value: tuple[float, ...]  # the mean, or each class's share
    impurity: float  # summed over the rows
    reached: int | None
    split: int | None
    feature: int | None = None
    threshold: float | None = None
    codes: tuple[int, ...] | None = None  # of the levels that go left
    right: int | None = None
    weight: float | None = None  # of its rows, if they have weights


def cut(branches: Sequence[Branch], splits: Sequence[bool] | np.ndarray) -> list[Branch]:
    """The tree in which only the nodes marked in `splits` keep their children."""
    kept: dict[int, Branch] = {}
    stack = [0]
    while stack:
        node = branches[i := stack.pop()]
        if node.right is not None and splits[i]:
            kept[i] = node
            stack += [node.right, i + 1]
        else:
            kept[i] = replace(node, feature=None, threshold=None, codes=None, right=None)
    places = {old: new for new, old in enumerate(kept)}
    return [replace(node, right=node.right and places[node.right]) for node in kept.values()]


def paths(branches: Sequence[Branch]) -> list[str]:
    """The route from the root to each node, as a string of L and R."""
    ways = [""] * len(branches)
    for i, node in enumerate(branches):
        if node.right is not None:
            ways[i + 1], ways[node.right] = ways[i] + "L", ways[i] + "R"
    return ways


def find_leaves(
    branches: Sequence[Branch],
    X: np.ndarray,
    rows: np.ndarray,
    levels: Mapping[int, int],
    columns: Sequence[int] | None = None,
) -> np.ndarray:
    """Return the position in `branches` of the leaf in which each of the `rows` of X (p, n) ends.

    `levels` has the number of each factor's levels. If X holds only some columns of the data,
    `columns` lists them in increasing order.
    """
    # `Trees` keeps siblings side by side, as they are when the nodes are listed level by level.
    order = np.argsort([node.depth for node in branches], stable=True)
    places = np.argsort(order)
    features = np.full(len(branches), -1)
    thresholds = np.full(len(branches), np.nan)
    lefts = np.full(len(branches), -1)
    sides = []
    for place, i in enumerate(order.tolist()):
        node = branches[i]
        if node.feature is None or node.right is None:
            continue
        features[place] = node.feature if columns is None else bisect_left(columns, node.feature)
        lefts[place] = places[i + 1]
        if node.codes is None:
            thresholds[place] = node.threshold
        else:
            # A level that the fit never saw goes to the larger child.
            unseen_goes_left = branches[i + 1].n > branches[node.right].n
            seen_go_left = np.isin(np.arange(levels[node.feature]), node.codes)
            sides.append(np.append(unseen_goes_left, seen_go_left))
    tree = Trees(
        splits=Splits.of(features, thresholds, sides),
        lefts=lefts,
        values=order[:, None],
        roots=np.zeros(1, int),
        sizes=np.array([np.count_nonzero(lefts < 0)]),
    )
    return order[tree.leaves(X, rows, np.zeros(len(rows), int))]


def rows_by_node(
    branches: Sequence[Branch], X: np.ndarray, rows: np.ndarray, levels: Mapping[int, int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the position of each node that some of the `rows` of X (p, n) reach, and those rows."""
    leaves = find_leaves(branches, X, rows, levels)
    order = np.argsort(leaves)
    # A subtree is a run of nodes that ends where its right subtree ends.
    ends = np.arange(1, len(branches) + 1)
    for i in reversed(range(len(branches))):
        if (right := branches[i].right) is not None:
            ends[i] = ends[right]
    before = np.searchsorted(leaves[order], np.arange(len(branches) + 1))
    for i, end in enumerate(ends):
        if before[i] < before[end]:
            yield i, np.sort(rows[order[before[i] : before[end]]])
