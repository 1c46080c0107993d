"""The exact best split of a node's real columns, by the gain of `core/trees/impurity.py`."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.core.trees.impurity import TIE, Criterion, Totals, members, subsets
from jaxpic.methods.problem import Problem
from jaxpic.results.trees.branches import goes_left

_SLAB_ENTRIES = 2**20


class Split(NamedTuple):
    gain: float
    feature: int
    threshold: float | None
    codes: tuple[int, ...] | None  # of the levels that go left


class TreeData:
    """The data and the criterion of a tree. Factors stay codes, and nothing is standardised."""

    def __init__(self, problem: Problem, criterion: Criterion) -> None:
        self.X, self.criterion = problem.coded[0], criterion
        self.y = problem.y.astype(np.int32 if criterion.n_classes else float)
        self.levels = {j: max(len(names), 1) for j, names in problem.design.schema.levels.items()}
        self.numeric = np.setdiff1d(np.arange(len(self.X)), list(self.levels))
        counts = np.arange(problem.n + 1 if criterion.name == "entropy" else 1)
        self.xlogx = special.xlogy(counts, counts) / np.log(2)


class NodeRows:
    """The rows of one node, in increasing order and sorted by each numeric column."""

    def __init__(self, data: TreeData, rows: np.ndarray, order: np.ndarray | None = None) -> None:
        if order is None:
            order = rows[np.argsort(data.X[np.ix_(data.numeric, rows)], axis=1)]
        self.data, self.rows, self.order = data, rows, order
        criterion, y = data.criterion, data.y[rows]
        counts = np.zeros(2, int)
        self.value: tuple[float, ...]
        if criterion.n_classes:
            counts = np.bincount(y, minlength=criterion.n_classes)
            self.value, self.y = tuple((counts / len(y)).tolist()), y
        else:
            shift = (y - y[0]).mean()  # Exactly zero in a pure node.
            self.value, self.y = (float(y[0] + shift),), y - y[0] - shift
        self.totals = Totals(len(y), counts, data.xlogx)
        self.impurity = criterion.impurity(self.y, self.totals)
        self.tie = TIE * self.impurity

    @cached_property
    def cuts(self) -> np.ndarray:
        """(numeric columns, rows) whether the next value in the order is larger."""
        values = self.data.X[self.data.numeric[:, None], self.order]
        cuts = np.zeros(values.shape, bool)
        np.less(values[:, :-1], values[:, 1:], out=cuts[:, :-1])
        return cuts

    @cached_property
    def places(self) -> np.ndarray:
        """`order` as positions in `rows`."""
        places = np.empty(len(self.data.y), np.int32)
        places[self.rows] = np.arange(len(self.rows))
        return places[self.order]

    def best_split(self) -> Split | None:
        """The split with the greatest gain, if any gains. Ties go to the first column and cut."""
        if len(self.rows) < 2 * self.data.criterion.min_leaf or self.impurity <= 0:
            return None
        splits = [*self._best_cuts(), *map(self._best_subset, self.data.levels)]
        top = max((split.gain for split in splits), default=0)
        tied = (split for split in splits if split.gain >= top - self.tie)
        return min(tied, key=lambda split: split.feature) if top > self.tie else None

    def divide(self, split: Split) -> Iterator["NodeRows"]:
        """The left and the right child. They inherit the order, so nothing is sorted again."""
        left = goes_left(self.data.X[split.feature, self.rows], split.threshold, split.codes)
        sorted_left = left[self.places]
        for side, sorted_side in (left, sorted_left), (~left, ~sorted_left):
            order = self.order[sorted_side].reshape(len(self.order), side.sum())
            yield NodeRows(self.data, self.rows[side], order)

    def _best_cuts(self) -> list[Split]:
        """The best of each slab of numeric columns."""
        data, n, splits = self.data, len(self.rows), []
        width = max(_SLAB_ENTRIES // (n * max(data.criterion.n_classes, 1)), 1)
        for first in range(0, len(self.order), width):
            slab = slice(first, first + width)
            left = data.criterion.channels(self.y[self.places[slab]]).cumsum(axis=-1)
            gains = data.criterion.gain(np, left, np.arange(1, n + 1), self.totals)
            gains[~self.cuts[slab]] = -1
            j, i = divmod(int(np.argmax(gains >= gains.max() - self.tie)), n)
            feature = int(data.numeric[first + j])
            low, high = data.X[feature, self.order[first + j, i : i + 2]].tolist()
            middle = low / 2 + high / 2
            threshold = middle if low <= middle < high else low
            splits.append(Split(gains[j, i], feature, threshold, None))
        return splits

    def _best_subset(self, feature: int) -> Split:
        criterion, levels = self.data.criterion, self.data.levels[feature]
        codes = self.data.X[feature, self.rows].astype(int)
        sizes = np.bincount(codes, minlength=levels)
        channels = criterion.channels(self.y)
        sums = np.array([np.bincount(codes, row, levels) for row in channels], channels.dtype)
        left, n_left, order = subsets(np, sums[..., None], sizes, criterion.n_classes > 0)
        gains = criterion.gain(np, left, n_left, self.totals)[:, 0]
        way = int(np.argmax(gains >= gains.max() - self.tie))
        # A level that is absent from this node goes with the majority.
        sent = np.where(sizes > 0, members(way, order, levels), 2 * n_left[way, 0] > len(codes))
        return Split(gains[way], feature, None, tuple(np.flatnonzero(sent).tolist()))
