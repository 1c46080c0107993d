"""The one-call functions for trees."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jaxpic.core.impurity import CRITERIA, Criterion
from jaxpic.core.kernels import driving
from jaxpic.core.least_squares import LeastSquares
from jaxpic.core.options import as_key, check_choice, check_count, check_level
from jaxpic.inputs.columns import holds_labels
from jaxpic.inputs.problem import check_inputs
from jaxpic.methods import memory
from jaxpic.methods.context import make_context
from jaxpic.methods.resampling import draw_folds
from jaxpic.methods.trees.growth import Jury, grow
from jaxpic.methods.trees.pruning import collapse_penalties, cross_validate
from jaxpic.methods.trees.splits import Cell, Sample
from jaxpic.results.branches import cut, paths
from jaxpic.results.pic import warn_if_coarse
from jaxpic.results.records import Context
from jaxpic.results.tree import Pruning, Tree

_FOLDS = 10


def pic_tree(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    alpha: float = 0.1,
    n_permutations: int = 1000,
    criterion: str = "auto",
    min_leaf: int = 5,
    max_depth: int | None = None,
    missing: str = "raise",
) -> Tree:
    """A tree that keeps only the splits that beat permuted columns (Lysen 2009, chapter 7).

    Each of N trees grows on X beside a copy whose rows are permuted afresh in every node, and ends
    wherever a permuted column splits best. The result has the splits that at least 1 - alpha of the
    N trees make.

    Args:
        X: An array or a data frame. A categorical or text column splits by subsets of its levels.
        y: Numbers, or labels of any number of classes.
        key: An int or a JAX key.
        alpha: On pure noise, the chance that the root is split.
        n_permutations: N.
        criterion: "squared_error", "gini", "entropy" or "misclassification". "auto" takes squared
            error for numbers, and Gini for text, booleans and categoricals.
        min_leaf: The fewest rows in a leaf.
        max_depth: The most splits on the way to a leaf.
        missing: "raise"; "drop" the rows; or "mean", which gives a factor its commonest level.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> root = jaxpic.pic_tree(X, y, max_depth=1).nodes[0]
    >>> names[root.feature], round(root.threshold, 2), root.split, root.reached
    ('s5', 4.6, 1000, 1000)
    """
    alpha, count = check_level("alpha", alpha), _check_permutations(n_permutations)
    depth, key = _check_depth(max_depth), as_key(key)
    sample, context = _prepare(X, y, criterion, min_leaf, missing)
    warn_if_coarse(alpha, count)
    with driving():
        branches = grow(Cell(sample, np.arange(len(sample.y))), depth, Jury(sample, key, count))
    return Tree(context, tuple(branches), sample.criterion.name, max_depth, alpha, None)


def cart(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    prune: str | float | None = "cv",
    n_permutations: int | None = None,
    criterion: str = "auto",
    min_leaf: int = 5,
    max_depth: int | None = None,
    missing: str = "raise",
) -> Tree:
    """A classification or regression tree (Breiman et al. 1984), grown as by `pic_tree`.

    Weakest-link pruning minimises impurity / n + penalty * leaves.

    Args:
        prune: "cv" chooses the penalty by 10-fold cross-validation, a number is the penalty, and
            None keeps the whole tree.
        n_permutations: If given, each node also records how many of that many permuted trees reach
            it and split it, as in `pic_tree`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> len(jaxpic.cart(X, y, prune=None, max_depth=2).nodes)
    7
    """
    is_penalty = isinstance(prune, Real) and not isinstance(prune, bool) and 0 <= prune < math.inf
    if not (is_penalty or prune is None or prune == "cv"):
        raise ValueError(f"prune must be 'cv', a penalty of 0 or more, or None, not {prune!r}.")
    count = None if n_permutations is None else _check_permutations(n_permutations)
    depth, key = _check_depth(max_depth), as_key(key)
    sample, context = _prepare(X, y, criterion, min_leaf, missing)
    root = Cell(sample, np.arange(len(sample.y)))
    branches = grow(root, depth)
    collapse = collapse_penalties(branches)
    penalties, errors = np.unique(collapse), None
    leaves = 1 + len(collapse) - np.searchsorted(np.sort(collapse), penalties, side="right")
    with driving():
        if prune == "cv":
            errors = cross_validate(
                sample, draw_folds(key, len(sample.y), _FOLDS), depth, penalties
            )
            prune = penalties[errors <= errors.min() * (1 + 1e-12)][-1]
        penalty = float(prune or 0)
        branches = cut(branches, collapse > penalty)
        if count:
            splits = {
                path for path, node in zip(paths(branches), branches, strict=True) if node.right
            }
            branches = grow(root, depth, Jury(sample, key, count), splits.__contains__)
    pruning = Pruning(penalty, penalties, leaves, errors)
    return Tree(context, tuple(branches), sample.criterion.name, max_depth, None, pruning)


def _check_permutations(value: Any) -> int:
    count = check_count("n_permutations", value, 1)
    memory.require(100 * count, f"A run of {count:,} permutations", "Lower n_permutations.")
    return count


def _check_depth(max_depth: Any) -> float:
    return math.inf if max_depth is None else check_count("max_depth", max_depth, 0)


def _prepare(X: Any, y: Any, criterion: str, min_leaf: int, missing: str) -> tuple[Sample, Context]:
    check_choice("criterion", criterion, ["auto", *CRITERIA])
    min_leaf = check_count("min_leaf", min_leaf, 1)
    if criterion == "auto":
        criterion = "gini" if holds_labels(y) else "squared_error"
    elif criterion == "squared_error" and holds_labels(y, booleans=False):
        raise TypeError('y holds labels, which have no squared error. Pass criterion="gini".')
    classify = criterion != "squared_error"
    inputs = check_inputs(None if classify else LeastSquares(), X, y, missing=missing)
    design, response = inputs.design, inputs.observed.y
    n, p, n_classes = (
        len(response),
        design.schema.n_columns,
        len(inputs.observed.outcome.classes or ()),
    )
    if n_classes > max(n / 2, 20):
        raise ValueError(
            f"y has {n_classes:,} classes in {n:,} rows. For measurements, pass numbers and "
            'criterion="squared_error".'
        )
    with np.errstate(over="ignore"):
        if not np.isfinite(np.ptp(response.astype(float)) ** 2 * n * n):
            raise ValueError("y holds values so large that their squares overflow. Rescale it.")
    memory.require(64 * n * p, f"A tree on X ({n:,} x {p:,})", "Pass fewer columns.")
    values = np.array(design.raw(np.arange(p)), float, order="C")
    gaps = np.isnan(values).sum(axis=1)
    fills = _fill(values, design.schema.levels) if design.impute else {}
    if not np.isfinite(values).all():
        raise design.not_finite_error()
    levels = {j: max(len(names), 1) for j, names in design.schema.levels.items()}
    response = response.astype(np.int32 if classify else float)
    sample = Sample(
        values, response, levels, Criterion(criterion, n_classes and max(n_classes, 2), min_leaf)
    )
    constant = np.flatnonzero((values == values[:, :1]).all(axis=1)).tolist()
    excluded = dict.fromkeys(constant, "constant") | inputs.excluded
    return sample, replace(make_context(inputs, excluded, np.zeros(0, int), gaps), means=fills)


def _fill(values: np.ndarray, factors: dict[int, Any]) -> dict[int, float]:
    """Put each column's mean, or commonest level, in its gaps."""
    fills = {}
    for j, column in enumerate(values):
        known = column[np.isfinite(column)]
        known = known if len(known) else np.zeros(1)
        fills[j] = float(np.bincount(known.astype(int)).argmax() if j in factors else known.mean())
        column[np.isnan(column)] = fills[j]
    return fills
