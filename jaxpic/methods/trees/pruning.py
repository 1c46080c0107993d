"""Weakest-link pruning (Breiman et al. 1984): minimise impurity / n + penalty * leaves."""

import heapq

import numpy as np

from jaxpic.methods.trees.growth import grow
from jaxpic.methods.trees.sample import Sample
from jaxpic.methods.trees.splits import Cell
from jaxpic.results.branches import Branch, descend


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
        links[i], penalties[i] = heap, gain / splits / branches[0].n
    for i, node in enumerate(branches):
        if node.right is not None:
            children = [i + 1, node.right]
            penalties[children] = np.minimum(penalties[children], penalties[i])
    return penalties


def cross_validate(
    sample: Sample, folds: np.ndarray, max_depth: float, penalties: np.ndarray
) -> np.ndarray:
    """The held-out squared error, or error rate, of the trees from each of the `penalties` on."""
    typical = np.append(np.sqrt(penalties[:-1]) * np.sqrt(penalties[1:]), np.finfo(float).max)
    errors = np.zeros(len(penalties))
    for fold in np.unique(folds):
        branches = grow(Cell(sample, np.flatnonzero(folds != fold)), max_depth)
        held_out = np.flatnonzero(folds == fold)
        losses = np.zeros(len(branches))
        for i, rows in descend(branches, sample.X, held_out):
            y, value = sample.y[rows], branches[i].value
            wrong = y != np.argmax(value) if sample.criterion.n_classes else (y - value[0]) ** 2
            losses[i] = wrong.sum()
        # A split changes the loss for every penalty below that at which it collapses.
        ends = np.searchsorted(typical, collapse_penalties(branches))
        changes = [
            0 if node.right is None else losses[i + 1] + losses[node.right] - losses[i]
            for i, node in enumerate(branches)
        ]
        errors += losses[0] + np.bincount(ends, changes, len(errors) + 1)[::-1].cumsum()[-2::-1]
    return errors / len(folds)
