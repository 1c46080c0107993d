"""Weakest-link pruning (Breiman et al. 1984): minimise impurity / n + penalty * leaves.

A subtree collapses into a leaf once the penalty reaches its gain per split, divided by n.
"""

import heapq

import numpy as np

from jaxpic.methods.trees.growth import grow_tree
from jaxpic.methods.trees.nodes import TreeData
from jaxpic.results.trees.branches import Branch, rows_by_node


def collapse_penalties(branches: list[Branch]) -> np.ndarray:
    """For each node, the penalty from which it is no longer split; zero for a leaf."""
    penalties = np.zeros(len(branches))
    # A subtree's links as (-penalty, gain, splits): a heap with the strongest first.
    links: dict[int, list[tuple[float, float, int]]] = {}
    for i, node in reversed(list(enumerate(branches))):
        links[i] = []
        if node.right is None:
            continue
        smaller, heap = sorted((links.pop(i + 1), links.pop(node.right)), key=len)
        for link in smaller:
            heapq.heappush(heap, link)
        gain = node.impurity - branches[i + 1].impurity - branches[node.right].impurity
        splits = 1
        while heap and -heap[0][0] >= gain / splits:  # A stronger link below falls with this one.
            _, more_gain, more_splits = heapq.heappop(heap)
            gain, splits = gain + more_gain, splits + more_splits
        heapq.heappush(heap, (-gain / splits, gain, splits))
        links[i], penalties[i] = heap, gain / splits / (branches[0].weight or branches[0].n)
    for i, node in enumerate(branches):
        if node.right is not None:
            children = [i + 1, node.right]
            penalties[children] = np.minimum(penalties[children], penalties[i])
    return penalties


def held_out_losses(
    data: TreeData, max_depth: float, penalties: np.ndarray, held_out: np.ndarray
) -> np.ndarray:
    """One fold's squared error or misclassified rows, for each interval between `penalties`.

    An interval is represented by the geometric mean of its ends.
    """
    typical = np.append(np.sqrt(penalties[:-1]) * np.sqrt(penalties[1:]), np.finfo(float).max)
    branches = grow_tree(data, np.flatnonzero(~held_out), max_depth)
    losses = np.zeros(len(branches))
    for i, rows in rows_by_node(branches, data.X, np.flatnonzero(held_out), data.levels):
        losses[i] = data.loss(rows, np.array([branches[i].value]))
    # A split changes the loss for every penalty below that at which it collapses.
    ends = np.searchsorted(typical, collapse_penalties(branches))
    changes = [
        0 if node.right is None else losses[i + 1] + losses[node.right] - losses[i]
        for i, node in enumerate(branches)
    ]
    return losses[0] + np.bincount(ends, changes, len(penalties) + 1)[::-1].cumsum()[-2::-1]
