"""Permuted trees as section 7.1 of Lysen (2009) states them: try every split of both copies."""

from itertools import combinations

import numpy as np


def impurity(y, criterion):
    if criterion == "squared_error":
        return np.sum((y - y.mean()) ** 2)
    shares = np.unique(y, return_counts=True)[1] / len(y)
    per_row = {
        "gini": 1 - shares @ shares,
        "entropy": -shares @ np.log2(shares),
        "misclassification": 1 - shares.max(),
    }
    return len(y) * per_row[criterion]


def best_split(X, y, factors, criterion, min_leaf):
    """The greatest gain, its column, and the rows that go left."""
    best, whole = (1e-9, None, None), impurity(y, criterion)
    for j, x in enumerate(X.T):
        values = np.unique(x)
        sides = [x <= value for value in values[:-1]]
        if j in factors:
            sizes = range(1, len(values))
            sides = [np.isin(x, chosen) for k in sizes for chosen in combinations(values[:-1], k)]
        for left in sides:
            if min(left.sum(), (~left).sum()) >= min_leaf:
                gain = whole - impurity(y[left], criterion) - impurity(y[~left], criterion)
                best = (gain, j, left) if gain > best[0] + 1e-9 else best
    return best


def counts(X, y, orders, alive, depth, path="", **options):
    """(column, rows, reached, split) for each node. `orders(path, n)` are a node's permutations."""
    gain, column, left = best_split(X, y, **options) if depth else (0, None, None)
    follow = []
    if column is not None:
        copies = [X[np.argsort(order)] for order in orders(path, len(y))]
        follow = [b for b in alive if best_split(copies[b], y, **options)[0] < gain - 1e-9]
    nodes = [(column if follow else None, len(y), len(alive), len(follow))]
    for side, rows in [("L", left), ("R", ~left)] if follow else []:
        nodes += counts(X[rows], y[rows], orders, follow, depth - 1, path + side, **options)
    return nodes
