"""Checks the data and the options that all trees share."""

from dataclasses import dataclass, replace

import numpy as np

from jaxpic.core.families.gaussian import Gaussian
from jaxpic.core.options import check_choice, check_count
from jaxpic.core.trees.impurity import CRITERIA, Criterion
from jaxpic.inputs.alignment import align_rows
from jaxpic.inputs.checked import check_inputs
from jaxpic.inputs.columns import holds_labels
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import require_squarable
from jaxpic.inputs.tables import split_response
from jaxpic.inputs.types import ResponseLike, TableLike, Vector
from jaxpic.methods.trees.nodes import TreeData, dense_ranks
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import Placement
from jaxpic.results.records import Context


@dataclass(frozen=True, kw_only=True)
class TreeOptions:
    """The options that all trees share, as the user gave them."""

    criterion: str
    min_leaf: int
    weights: Vector | None
    missing: str


def prepare_trees(X: TableLike, y: ResponseLike, options: TreeOptions) -> tuple[TreeData, Context]:
    """The checked data in the form that trees grow on, and what a result says about them."""
    criterion = options.criterion
    weights = options.weights
    check_choice("criterion", criterion, ["auto", *CRITERIA])
    min_leaf = check_count("min_leaf", options.min_leaf, 1)
    given = {"y": y, "weights": weights}
    table, aligned = align_rows(X, given, options.missing)
    X, y = split_response(table, aligned["y"])
    weights = aligned["weights"]
    if criterion == "auto":
        criterion = "gini" if holds_labels(y) else "squared_error"
    elif criterion == "squared_error" and holds_labels(y, booleans=False):
        raise TypeError('y holds labels, which have no squared error. Pass criterion="entropy".')
    classify = criterion != "squared_error"
    model = None if classify else Gaussian()
    inputs = check_inputs(model, X, y, weights=weights, missing=options.missing)
    problem = Problem(Gaussian(), inputs, Placement())  # Classes are split, and never fitted.
    n_classes = len(inputs.observed.outcome.classes or ())
    if n_classes > max(problem.n / 2, 20):
        raise ValueError(
            f"y has {n_classes:,} classes in {problem.n:,} rows. For measurements, pass numbers "
            'and criterion="squared_error".'
        )
    with np.errstate(over="ignore"):
        require_squarable(1.0 if classify else float(np.ptp(problem.y.astype(float))) or 1.0)
    X, fills = _read_coded(inputs.design)
    n_classes = n_classes and max(n_classes, 2)
    y = 1.0 * (problem.y == np.arange(n_classes)[:, None]) if classify else problem.y[None]
    levels = {j: max(len(names), 1) for j, names in problem.design.schema.levels.items()}
    ranks = dense_ranks(X)
    ranks[list(levels)] = 0
    if weights is not None:
        weights = problem.weights / problem.weights.max()
        weights /= weights.mean()
    measure = Criterion(criterion, n_classes, min_leaf, weights is not None)
    data = TreeData(X, ranks, levels, y.astype(float), weights, measure)
    constant = np.flatnonzero(np.equal(data.X, data.X[:, :1]).all(axis=1)).tolist()
    excluded = dict.fromkeys(constant, "constant") | inputs.excluded
    context = problem.context(excluded, np.zeros(0, int))
    return data, replace(context, means=fills)


def _read_coded(design: Design) -> tuple[np.ndarray, dict[int, float]]:
    """X as (p, n) floats with factors as codes, and what stands in each column's gaps."""
    n = design.shape[0]
    p = design.schema.n_columns
    memory.require(64 * n * p, f"A tree on X ({n:,} x {p:,})", "Pass fewer columns.")
    values = np.array(design.raw(np.arange(p)), float, order="C")
    design.gaps[:] = np.isnan(values).sum(axis=1)
    fills = {}
    for j, column in enumerate(values) if design.impute else ():
        known = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
        is_factor = j in design.schema.levels
        fills[j] = float(np.bincount(known.astype(int)).argmax() if is_factor else known.mean())
        column[np.isnan(column)] = fills[j]
    if not np.isfinite(values).all():
        raise design.not_finite_error()
    return values, fills
