"""X and y as a tree sees them: factors stay codes, and nothing is standardised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.options import check_choice, check_count
from jaxpic.core.trees.impurity import CRITERIA, Criterion
from jaxpic.inputs.checked import check_inputs
from jaxpic.inputs.columns import holds_labels
from jaxpic.inputs.response import require_squarable
from jaxpic.inputs.tables import split_response
from jaxpic.methods.context import make_context
from jaxpic.methods.running import memory
from jaxpic.results.records import Context


@dataclass(frozen=True)
class Sample:
    """The data on which trees grow."""

    X: np.ndarray  # (p, n) with factors as codes
    y: np.ndarray  # (n,) values or class codes
    levels: dict[int, int]  # how many each factor has
    criterion: Criterion

    @cached_property
    def numeric(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.X)), list(self.levels))

    @cached_property
    def xlogx(self) -> np.ndarray:
        k = np.arange(len(self.y) + 1 if self.criterion.name == "entropy" else 1)
        return xlogy(k, k) / np.log(2)


def read_sample(
    X: Any, y: Any, criterion: str, min_leaf: int, missing: str
) -> tuple[Sample, Context]:
    check_choice("criterion", criterion, ["auto", *CRITERIA])
    min_leaf = check_count("min_leaf", min_leaf, 1)
    X, y = split_response(X, y)
    if criterion == "auto":
        criterion = "gini" if holds_labels(y) else "squared_error"
    elif criterion == "squared_error" and holds_labels(y, booleans=False):
        raise TypeError('y holds labels, which have no squared error. Pass criterion="gini".')
    classify = criterion != "squared_error"
    inputs = check_inputs(None if classify else LeastSquares(), X, y, missing=missing)
    design, response = inputs.design, inputs.observed.y
    n = len(response)
    p = design.schema.n_columns
    n_classes = len(inputs.observed.outcome.classes or ())
    if n_classes > max(n / 2, 20):
        raise ValueError(
            f"y has {n_classes:,} classes in {n:,} rows. For measurements, pass numbers and "
            'criterion="squared_error".'
        )
    with np.errstate(over="ignore"):
        require_squarable(1.0 if classify else float(np.ptp(response.astype(float))) or 1.0)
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
