"""The gain of a split (Breiman et al. 1984), in NumPy for real splits and JAX for permuted ones.

    gain = impurity(node) - impurity(left) - impurity(right)

For n rows with the class shares q, the impurity is n (1 - sum q^2) for Gini, -n sum q log2(q) for
entropy, and n (1 - max q) for misclassification. For regression it is the sum of squares about the
mean. These are totals over rows, so gains add up along a tree.

A gain depends on the rows only through the sums of their *channels*: the centred response for
regression, or an indicator of each class but the last.
"""

from typing import Any, NamedTuple

import numpy as np

CRITERIA = ("squared_error", "gini", "entropy", "misclassification")
ALL_SUBSETS = 10  # Levels up to which every subset is tried.
TIE = 1e-10  # Gains that differ by less than this share of the node's impurity are equal.


class Criterion(NamedTuple):
    name: str
    n_classes: int  # 0 for regression
    min_leaf: int

    def channels(self, y: Any) -> Any:
        """The values (channels, *y.shape) whose sums decide the gain."""
        if not self.n_classes:
            return y[None]
        classes = np.arange(max(self.n_classes - 1, 1), dtype=y.dtype)
        return (y == classes.reshape(-1, *[1] * y.ndim)).astype(np.int32)

    def gain(self, xp: Any, left: Any, n_left: Any, node: "Totals") -> Any:
        """The drop in impurity when `n_left` rows with the channel sums `left` go one way.

        It is -1 where a side would be too small.
        """
        n_right = node.n - n_left
        allowed = (n_left >= self.min_leaf) & (n_right >= self.min_leaf)
        spread = node.n / xp.maximum(1.0 * n_left * n_right, 1)
        if not self.n_classes:
            return xp.where(allowed, left[0] ** 2 * spread, -1)
        lefts = [left[k] for k in range(len(left))]
        lefts.append(n_left - sum(lefts))
        totals = [node.counts[k] for k in range(len(lefts))]
        rights = [total - count for total, count in zip(totals, lefts, strict=True)]
        if self.name == "gini":
            expected = (n_left * (total / node.n) for total in totals)
            gain = spread * sum((a - b) ** 2 for a, b in zip(lefts, expected, strict=True))
        elif self.name == "entropy":

            def entropy(n: Any, counts: list[Any]) -> Any:
                return xp.take(node.xlogx, n, mode="clip") - sum(
                    xp.take(node.xlogx, count, mode="clip") for count in counts
                )

            gain = entropy(node.n, totals) - entropy(n_left, lefts) - entropy(n_right, rights)
        else:
            most = xp.stack(lefts).max(axis=0) + xp.stack(rights).max(axis=0)
            gain = 1.0 * (most - node.counts.max())
        return xp.where(allowed, gain, -1)

    def impurity(self, y: np.ndarray, node: "Totals") -> float:
        if not self.n_classes:
            return float(y @ y)
        if self.name == "entropy":
            return float(node.xlogx[node.n] - node.xlogx[node.counts].sum())
        pure = (node.counts**2).sum() / node.n if self.name == "gini" else node.counts.max()
        return float(node.n - pure)


class Totals(NamedTuple):
    """The counts of a whole node."""

    n: Any
    counts: Any  # per class
    xlogx: Any  # k log2(k) for k = 0, 1, ...: a look-up is far faster than a logarithm


def subsets(xp: Any, sums: Any, sizes: Any, classify: bool) -> tuple[Any, Any, Any]:
    """The candidate splits of a factor, from its levels' channel `sums` and `sizes`.

    `sums` is (channels, levels, c), for c responses. Returns the channel sums (channels, ways, c)
    and the number of rows (ways, c) that each way of splitting sends left, and the order that
    `members` needs. With few levels every subset is a way. With many, the levels are sorted by
    their mean or by each class's share and cut in two, which finds the best subset for regression
    and for two classes (Breiman et al. 1984).
    """
    channels, levels, c = sums.shape
    if levels <= ALL_SUBSETS:
        bits = _bits(levels).astype(sums.dtype)
        left = (bits[:, :, None] * sums[:, None]).sum(axis=2)
        return left, (bits.astype(int) * sizes).sum(axis=1)[:, None], None
    keys = sums
    if classify and channels > 1:
        keys = xp.concatenate([sums, (sizes[:, None] - sums.sum(axis=0))[None]])
    order = xp.argsort(keys / xp.maximum(1.0 * sizes, 1)[:, None], axis=1, stable=True)
    left = xp.take_along_axis(sums[:, None], order[None], axis=2).cumsum(axis=2)
    return left.reshape(channels, -1, c), sizes[order].cumsum(axis=1).reshape(-1, c), order


def members(way: int, order: np.ndarray | None, levels: int) -> np.ndarray:
    """Whether each level goes left, in one of the ways that `subsets` gave with c = 1."""
    if order is None:
        return _bits(levels)[way]
    return np.isin(np.arange(levels), order[way // levels, : way % levels + 1, 0])


def _bits(levels: int) -> np.ndarray:
    """Every subset that leaves out the last level."""
    return (np.arange(2 ** (levels - 1))[:, None] >> np.arange(levels) & 1).astype(bool)
