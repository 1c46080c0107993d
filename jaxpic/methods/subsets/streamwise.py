"""Streamwise regression: each column gets one chance."""

from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.least_squares import LeastSquares
from jaxpic.core.local_search import EXACT
from jaxpic.core.options import as_generator, check_count, check_level
from jaxpic.core.sweep import PIVOT
from jaxpic.inputs.problem import check_inputs
from jaxpic.methods.linear import Linear, independent, standardise
from jaxpic.methods.subsets.correlations import Correlations
from jaxpic.methods.subsets.space import conclude
from jaxpic.results.subset import Course, SubsetSelection


class _Model:
    """The model so far, on all rows and on a sample of them."""

    def __init__(self, base: Linear, rows: np.ndarray) -> None:
        self.rows, self.residual, self.basis = rows, base.residual, base.basis
        self._level = np.sqrt(base.weights[rows] / base.weights[rows].sum())

    def pvalues(self, values: np.ndarray) -> np.ndarray:
        """The slope on the residual is too small by a factor rho^2, which the sample estimates."""
        rss, df = self.residual @ self.residual, len(self.residual) - len(self.basis) - 1
        if rss <= EXACT or df < 2:
            return np.ones(len(values))
        rows = self.rows if 4 * len(self.basis) < len(self.rows) else slice(None)
        sample, known = values[:, rows], self.basis[:, rows]
        if rows is self.rows:
            sample = sample - np.outer(sample @ self._level, self._level)
            known = independent(known - np.outer(known @ self._level, self._level))[1]
        whole = np.einsum("ij,ij->i", sample, sample)
        left = whole - np.sum((sample @ known.T) ** 2, axis=1)
        rho = np.sqrt(np.divide(left, whole, out=np.ones_like(left), where=left > PIVOT))
        return 2 * special.ndtr(-np.abs(values @ self.residual) / (rho * np.sqrt(rss / df)))

    def add(self, column: np.ndarray) -> None:
        self.basis = independent(np.vstack([self.basis, column]))[1]
        self.residual = self.residual - (self.basis @ self.residual) @ self.basis


def streamwise(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    wealth: float = 0.5,
    payout: float = 0.05,
    n_sampled: int = 200,
    keep: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> SubsetSelection:
    """One pass over the columns in their order, by VIF regression (Lin, Foster and Ungar 2011).

    Column i is tested at the level w / (1 + i - f), at most 1/3, where w is the wealth and f the
    last column to enter. If it enters, w gains `payout`; if not, w loses level / (1 - level). Its
    statistic is corrected for collinearity on `n_sampled` random rows. The result depends on the
    order of the columns, so put likely ones first. A factor is selected if any of its dummies is. X
    may be on disk. The other options are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> "x2" in jaxpic.streamwise(X, y).names
    True
    """
    wealth, payout = check_level("wealth", wealth), check_level("payout", payout)
    count = check_count("n_sampled", n_sampled, 2)
    inputs = check_inputs(LeastSquares(), X, y, keep=keep, weights=weights, missing=missing)
    base, design = Linear(inputs, np.zeros(0, int)), inputs.design
    (n, p), entered, purses, since = design.shape, [], [wealth], 0
    model = _Model(base, np.sort(as_generator(key).permutation(n)[:count]))
    seen = Correlations(np.zeros(0), np.zeros(p, bool), np.zeros(p, bool))
    width = min(max(2**20 // n, 16), 1024)
    for first in range(0, p, width):
        columns = np.arange(first, min(first + width, p))
        values, centre, scale = standardise(design.read(columns), base.weights)
        if not (finite := np.isfinite(centre + scale)).all():
            raise design.not_finite_error(int(columns[~finite][0]))
        seen.constant[columns] = ~values.any(axis=1)
        seen.useless[columns] = seen.constant[columns] | (
            1 - np.sum((values @ base.basis.T) ** 2, 1) <= PIVOT
        )
        pvalues = model.pvalues(values)
        for i in np.flatnonzero(~seen.useless[columns]):
            since += 1
            level = min(wealth / (1 + since), 1 / 3)
            if pvalues[i] < level:
                model.add(values[i])
                entered.append(columns[i])
                wealth, since = wealth + payout, 0
                purses.append(wealth)
                pvalues[i + 1 :] = model.pvalues(values[i + 1 :])
            else:
                wealth -= level / (1 - level)
    schema = design.schema
    linear = Linear(inputs, np.array(schema.design_columns(np.unique(schema.owners[entered])), int))
    course = Course(
        "entry", "wealth", ("start", *map(schema.design_name, entered)), np.array(purses)
    )
    context = linear.context(np.arange(len(linear.free)), seen.reasons(base))
    return conclude(
        linear, np.unique(linear.codes).tolist(), "Streamwise regression", course, (), context
    )
