"""The exact best split of a node's real columns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpic.core.trees.impurity import TIE, Totals, members, subsets
from jaxpic.methods.trees.sample import Sample
from jaxpic.results.branches import goes_left

_SLAB_ENTRIES = 2**20


class Split(NamedTuple):
    gain: float
    feature: int
    threshold: float | None
    codes: tuple[int, ...] | None  # of the levels that go left


class Cell:
    """The rows of one node, in increasing order and sorted by each numeric column."""

    def __init__(self, sample: Sample, rows: np.ndarray, order: np.ndarray | None = None) -> None:
        if order is None:
            order = rows[np.argsort(sample.X[np.ix_(sample.numeric, rows)], axis=1)]
        self.sample, self.rows, self.order = sample, rows, order
        criterion, y = sample.criterion, sample.y[rows]
        counts = np.zeros(2, int)
        self.value: tuple[float, ...]
        if criterion.n_classes:
            counts = np.bincount(y, minlength=criterion.n_classes)
            self.value, self.y = tuple((counts / len(y)).tolist()), y
        else:
            shift = (y - y[0]).mean()  # Exactly zero in a pure node.
            self.value, self.y = (float(y[0] + shift),), y - y[0] - shift
        self.totals = Totals(len(y), counts, sample.xlogx)
        self.impurity = criterion.impurity(self.y, self.totals)
        self.tie = TIE * self.impurity

    @cached_property
    def cuts(self) -> np.ndarray:
        """(numeric columns, rows) whether the next value in the order is larger."""
        values = self.sample.X[self.sample.numeric[:, None], self.order]
        cuts = np.zeros(values.shape, bool)
        np.less(values[:, :-1], values[:, 1:], out=cuts[:, :-1])
        return cuts

    @cached_property
    def places(self) -> np.ndarray:
        """`order` as positions in `rows`."""
        places = np.empty(len(self.sample.y), np.int32)
        places[self.rows] = np.arange(len(self.rows))
        return places[self.order]

    def best_split(self) -> Split | None:
        """Of tied splits, that of the first column and then the lowest threshold."""
        if len(self.rows) < 2 * self.sample.criterion.min_leaf or self.impurity <= 0:
            return None
        splits = [*self._best_cuts(), *map(self._best_subset, self.sample.levels)]
        top = max((split.gain for split in splits), default=0)
        tied = (split for split in splits if split.gain >= top - self.tie)
        return min(tied, key=lambda split: split.feature) if top > self.tie else None

    def children(self, split: Split) -> tuple["Cell", "Cell"]:
        left = goes_left(self.sample.X[split.feature, self.rows], split.threshold, split.codes)
        sorted_left, p = left[self.places], len(self.order)
        return (
            Cell(self.sample, self.rows[left], self.order[sorted_left].reshape(p, left.sum())),
            Cell(self.sample, self.rows[~left], self.order[~sorted_left].reshape(p, (~left).sum())),
        )

    def _best_cuts(self) -> list[Split]:
        """The best of each slab of numeric columns."""
        sample, n, splits = self.sample, len(self.rows), []
        width = max(_SLAB_ENTRIES // (n * max(sample.criterion.n_classes, 1)), 1)
        for first in range(0, len(self.order), width):
            slab = slice(first, first + width)
            left = sample.criterion.channels(self.y[self.places[slab]]).cumsum(axis=-1)
            gains = sample.criterion.gain(np, left, np.arange(1, n + 1), self.totals)
            gains[~self.cuts[slab]] = -1
            j, i = divmod(int(np.argmax(gains >= gains.max() - self.tie)), n)
            feature = int(sample.numeric[first + j])
            low, high = sample.X[feature, self.order[first + j, i : i + 2]].tolist()
            middle = low / 2 + high / 2
            splits.append(
                Split(gains[j, i], feature, middle if low <= middle < high else low, None)
            )
        return splits

    def _best_subset(self, feature: int) -> Split:
        criterion, levels = self.sample.criterion, self.sample.levels[feature]
        codes = self.sample.X[feature, self.rows].astype(int)
        sizes = np.bincount(codes, minlength=levels)
        channels = criterion.channels(self.y)
        sums = np.array([np.bincount(codes, row, levels) for row in channels], channels.dtype)
        left, n_left, order = subsets(np, sums[..., None], sizes, criterion.n_classes > 0)
        gains = criterion.gain(np, left, n_left, self.totals)[:, 0]
        way = int(np.argmax(gains >= gains.max() - self.tie))
        # A level that is absent from this node goes with the majority.
        sent = np.where(sizes > 0, members(way, order, levels), 2 * n_left[way, 0] > len(codes))
        return Split(gains[way], feature, None, tuple(np.flatnonzero(sent).tolist()))
