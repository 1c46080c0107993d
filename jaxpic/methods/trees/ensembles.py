"""`pic_forest` and `pic_boost` (Lysen 2009, section 7.2 and chapter 8).

Both grow their trees on samples of the rows, as `twins.py` describes. The samples are drawn without
replacement: a repeated row would favour the real columns, in which its copies stay together.
"""

import itertools
import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.options import as_key, check_choice, check_count, check_level, check_limit
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.types import Key, ResponseLike, TableLike, Vector
from jaxpic.methods.trees.nodes import Nodes, TreeData, dense_ranks
from jaxpic.methods.trees.preparation import TreeOptions, prepare_trees
from jaxpic.methods.trees.twins import Grower, Lots
from jaxpic.problem.call import one_call
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import across_cores
from jaxpic.problem.running.progress import track
from jaxpic.results.records import Context
from jaxpic.results.trees.ensemble import Ensemble
from jaxpic.results.trees.splits import Trees

_FOREST_SAMPLE = 1 - 1 / math.e  # The share of the rows that a bootstrap sample would hold.
_BOOST_SAMPLE = 0.5  # As in Friedman (2002).
_BATCH_ROWS = 2**15  # In the trees of a forest that grow together.
_ALL_SUBSETS = 5  # An ensemble has too many nodes to try every subset of more levels.
_PATIENCE = 10  # Boosting stops when the root fails to split in so many samples in a row.
# With this share of the squared residuals left, boosting has fitted numbers or classes exactly.
_EXACT, _SEPARATED = 1e-16, 1e-4
_RIDGE = 1.0  # Added to a leaf's curvature, which is next to zero for a rare class.


@one_call
def pic_forest(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    n_trees: int = 100,
    alpha: float = 0.95,
    n_permutations: int = 20,
    max_features: int | float | None = None,
    criterion: str = "auto",
    min_leaf: int = 1,
    max_depth: int | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Ensemble:
    """A random forest (Breiman 2001) whose trees stop where permuted columns split as well.

        prediction = the mean over the trees of the leaf's mean, or of its class shares

    Each tree has 63% of the rows, and each node a few columns at random. Every column has N
    permuted twins. They size the trees, and show how much importance a column would earn by chance.
    The result selects the columns that earn clearly more.

    Args:
        n_trees: The number of trees.
        alpha: A split is kept if at least 1 - alpha of the N permuted trees make it, so a larger
            alpha gives larger trees. Columns are selected at the level 0.05 whatever it is.
        n_permutations: N, at least 19. The smallest p-value is 1 / (N + 1).
        max_features: How many columns each node tries: a number, or as a float a share. None takes
            half of them, or for classes the square root of their number.

    The other options are those of `jaxpic.pic_tree`.

    Returns:
        The forest, with `predict` and `oob_error`. It has the `importance` and the `pvalues` of the
        columns, and those that are `selected`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.pic_forest(X, y).selected[:2]]
    ['bmi', 's5']
    """
    options = TreeOptions(criterion=criterion, min_leaf=min_leaf, weights=weights, missing=missing)
    ensemble = _EnsembleOptions(
        key=key,
        n_trees=n_trees,
        alpha=alpha,
        n_permutations=n_permutations,
        max_features=max_features,
        max_depth=max_depth,
    )
    grower, data, context = _prepare(X, y, options, ensemble, is_forest=True)
    (p, n), classes = data.X.shape, data.criterion.n_classes
    size = math.ceil(_FOREST_SAMPLE * n)
    y_ranks = dense_ranks(data.y.argmax(axis=0)[None] if classes else data.y)[0]

    def grow_batch(numbers: np.ndarray) -> tuple[Trees, np.ndarray, np.ndarray, np.ndarray]:
        samples = grower.lots.samples(numbers, n, size)
        trees, earnings = grower.grow(data, y_ranks, numbers, samples)
        left_out = np.ones((len(numbers), n), bool)
        np.put_along_axis(left_out, samples, False, axis=1)
        tree, rows = np.nonzero(left_out)
        values = trees.values[trees.leaves(data.X, rows, trees.roots[tree])]
        return trees, earnings, _sums(rows, values.T, n), left_out.sum(axis=0)

    together = max(min(_BATCH_ROWS // size, math.ceil(n_trees / 4)), 1)
    batches = np.split(np.arange(n_trees), range(together, n_trees, together))
    earnings, sums, votes = (
        np.zeros((2, p, 1 + n_permutations)),
        np.zeros(data.y.T.shape),
        np.zeros(n),
    )
    grown = []
    for trees, *parts in track(across_cores(grow_batch, batches), "batches of trees", len(batches)):
        grown.append(trees)
        for total, part in zip((earnings, sums, votes), parts, strict=True):
            total += part
    rows = np.flatnonzero(votes)
    weight = len(rows) if data.weights is None else float(data.weights[rows].sum())
    error = data.loss(rows, sums[rows] / votes[rows, None]) / weight
    forest, name = Trees.join(grown, len(data.y)), data.criterion.name
    earnings /= n_trees * size
    return Ensemble(context, forest, None, earnings, name, grower.alpha, "n_trees", error)


@one_call
def pic_boost(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    n_trees: int = 2000,
    alpha: float = 0.5,
    n_permutations: int = 20,
    learning_rate: float = 0.1,
    max_features: int | float | None = None,
    criterion: str = "auto",
    min_leaf: int = 1,
    max_depth: int | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Ensemble:
    """Gradient boosting (Friedman 2001) in which permutations size each tree and end the run.

        score <- score + learning_rate * a tree that is fitted to the residuals

    The score is the mean, or for classes the log probabilities up to a constant; their leaves then
    take a damped Newton step. Each tree has half of the rows. Boosting stops when the root has not
    split in ten samples in a row, or in more if a node tries under half of the columns. Columns are
    credited and selected as in `jaxpic.pic_forest`, but each tree in which a column or a twin earns
    discounts its later earnings by (1 - learning_rate)^2.

    Args:
        n_trees: The most trees. A run that reaches this limit gives a warning.
        learning_rate: The share of each tree's step that is taken.
        max_features: How many columns each node tries: a number, or as a float a share. None takes
            them all.
        criterion: The loss: "squared_error", or "entropy" for classes. "auto" takes the first for
            numbers, and the second for text, booleans and categoricals.

    The other options are those of `jaxpic.pic_forest`.

    Returns:
        The boosted trees, with `predict` and `stop_reason`. They have the `importance` and the
        `pvalues` of the columns, and those that are `selected`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> model = jaxpic.pic_boost(X, y)
    >>> sorted(names[j] for j in model.selected[:2]), model.stop_reason
    (['bmi', 's5'], 'rule')
    """
    check_choice("criterion", criterion, ["auto", "squared_error", "entropy"])
    if not (_is_number(learning_rate) and 0 < learning_rate <= 1):
        raise ValueError(f"learning_rate must be above 0 and at most 1, not {learning_rate!r}.")
    options = TreeOptions(criterion=criterion, min_leaf=min_leaf, weights=weights, missing=missing)
    ensemble = _EnsembleOptions(
        key=key,
        n_trees=n_trees,
        alpha=alpha,
        n_permutations=n_permutations,
        max_features=max_features,
        max_depth=max_depth,
    )
    grower, data, context = _prepare(X, y, options, ensemble, is_forest=False)
    (p, n), fit = data.X.shape, _BoostedFit(data)
    size = min(max(math.ceil(_BOOST_SAMPLE * n), 2 * min_leaf), n)
    patience = max(_PATIENCE, math.ceil(_PATIENCE * len(grower.usable) / (2 * grower.width)))
    earnings, grown, reason, failures = np.zeros((p, 1 + n_permutations)), list[Trees](), "rule", 0
    # A shortened step uses up a share of its split's gain. A twin is never fitted, and would earn
    # the same gain in tree after tree. So each win of a column or a twin discounts its later ones.
    unspent = np.full(earnings.shape, learning_rate * (2 - learning_rate) / size)
    for number in track((np.array([i]) for i in itertools.count()), "trees"):
        sample = grower.lots.samples(number, n, size)
        tree, (earned, _) = grower.grow(*fit.target(), number, sample)
        failures = 0 if len(tree.values) > 1 else failures + 1
        if not failures and len(grown) == n_trees:
            reason = "n_trees"
            break
        earnings += earned * unspent
        unspent[earned > 0] *= (1 - learning_rate) ** 2
        if not failures:
            grown.append(fit.add(tree, sample[0], learning_rate))
        if failures == patience or fit.is_exact:
            reason = "exact_fit" if fit.is_exact else "rule"
            break
    if reason == "n_trees":
        warn(
            note := f"The root still split after {n_trees:,} trees. Raise n_trees or learning_rate."
        )
        context = replace(context, notes=(*context.notes, note))
    trees = Trees.join(grown, len(data.y))
    name = "entropy" if data.criterion.n_classes else "squared_error"
    # The selection takes the gains as they are. Against a late and small variance, a noise column
    # would earn much by undoing its own early splits.
    earnings = np.array([earnings, earnings])
    return Ensemble(context, trees, fit.base, earnings, name, grower.alpha, reason, None)


class _BoostedFit:
    """The scores of all rows. They are held as changes, which keeps the digits of a distant y."""

    def __init__(self, data: TreeData) -> None:
        self._data, self._classes, n = data, data.criterion.n_classes, data.X.shape[1]
        self._weights = np.ones(n) if data.weights is None else data.weights
        start = Nodes.roots(data, np.arange(n)[None]).value[0]
        self.base = np.log(np.maximum(start, 1e-300)) if self._classes else start
        self._change = np.zeros(data.y.shape)
        self._update()
        self._first_loss = self._loss

    @property
    def is_exact(self) -> bool:
        return self._loss <= (_SEPARATED if self._classes else _EXACT) * self._first_loss

    def target(self) -> tuple[TreeData, np.ndarray]:
        """The data for a regression tree on the residuals, and an order of those."""
        data, residuals = self._data, self._residuals
        if self._classes == 2:  # Their residuals differ only in sign, so one stands for both.
            residuals = math.sqrt(2) * residuals[:1]
        order = residuals[0]
        if self._classes > 2:  # By class, and then by the residual of the row's own class.
            order = 2 * data.y.argmax(axis=0) + residuals.max(axis=0)
        squares = data.criterion._replace(name="squared_error", n_classes=0)
        return replace(data, y=residuals, criterion=squares), dense_ranks(order[None])[0]

    def add(self, tree: Trees, sample: np.ndarray, learning_rate: float) -> Trees:
        """Take the step of a `tree` that grew on the `sample`, and return it with that step."""
        X, steps = self._data.X, tree.values
        leaves = tree.leaves(X, np.arange(X.shape[1]), np.zeros(X.shape[1], int))
        if self._classes:
            fitted = self._data.y - self._residuals
            slope, curvature = (
                _sums(leaves[sample], (self._weights * part)[:, sample], len(steps))
                for part in (self._residuals, fitted * (1 - fitted))
            )
            steps = (1 - 1 / self._classes) * slope / (curvature + _RIDGE)
        tree = replace(tree, values=learning_rate * steps)
        self._change += tree.values[leaves].T
        self._update()
        return tree

    def _update(self) -> None:
        y, base = self._data.y, self.base[:, None]
        if self._classes:
            self._residuals = y - special.softmax(base + self._change, axis=0)
        else:
            self._residuals = y - base - self._change
        self._loss = float((self._residuals**2).sum(axis=0) @ self._weights)


@dataclass(frozen=True, kw_only=True)
class _EnsembleOptions:
    """The options that forests and boosting share, as the user gave them."""

    key: Key
    n_trees: int
    alpha: float
    n_permutations: int
    max_features: int | float | None
    max_depth: int | None


def _prepare(
    X: TableLike, y: ResponseLike, options: TreeOptions, ensemble: _EnsembleOptions, is_forest: bool
) -> tuple[Grower, TreeData, Context]:
    """Check the options and the data, and set up what grows the trees."""
    check_count("n_trees", ensemble.n_trees, 1)
    count = check_count("n_permutations", ensemble.n_permutations, 19)
    alpha = check_level("alpha", ensemble.alpha)
    lots = Lots(as_key(ensemble.key))
    depth = check_limit("max_depth", ensemble.max_depth)
    data, context = prepare_trees(X, y, options)
    data = replace(data, criterion=data.criterion._replace(all_subsets=_ALL_SUBSETS))
    p, n = data.X.shape
    wanted = ensemble.max_features
    job = f"An ensemble with {count:,} permutations"
    memory.require(100 * count * (max(n, _BATCH_ROWS) + 100 * p), job, "Lower n_permutations.")
    usable = np.flatnonzero(np.not_equal(data.X, data.X[:, :1]).any(axis=1))
    if wanted is None:
        in_forest = math.sqrt(len(usable)) if data.criterion.n_classes else len(usable) / 2
        width = in_forest if is_forest else len(usable)
    elif _is_number(wanted) and 0 < wanted <= (p if isinstance(wanted, Integral) else 1):
        width = float(wanted) * (1 if isinstance(wanted, Integral) else len(usable))
    else:
        raise ValueError(
            f"max_features must be a number of columns from 1 to {p:,}, a share of them up to 1.0, "
            f"or None, not {wanted!r}."
        )
    grower = Grower(
        lots, lots.priorities(count, n), alpha, depth, usable, max(math.ceil(round(width, 9)), 1)
    )
    return grower, data, context


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count, outputs) the sums of `values` (outputs, rows) in each group."""
    return np.array([np.bincount(groups, row, count) for row in values]).T
