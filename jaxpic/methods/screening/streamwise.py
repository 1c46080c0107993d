"""Streamwise regression: each column gets one chance."""

from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.options import as_generator, check_count, check_level
from jaxpic.core.subsets.local_search import EXACT
from jaxpic.core.subsets.sweep import PIVOT
from jaxpic.methods.linear import Linear, Unusable, linear_problem
from jaxpic.methods.screening.survivors import conclude_survivors
from jaxpic.methods.vectors import adjusted, independent, read_standardised, squares
from jaxpic.results.subset import Course, SubsetSelection


class _Model:
    """The model so far, on all rows and on a sample of them."""

    def __init__(self, base: Linear, rows: np.ndarray) -> None:
        self.rows, self.residual, self.basis = rows, base.residual, base.basis
        self._level = np.sqrt(base.weights[rows] / base.weights[rows].sum())[None]

    def pvalues(self, values: np.ndarray) -> np.ndarray:
        """The slope on the residual is too small by a factor rho^2, which the sample estimates."""
        rss = self.residual @ self.residual
        df = len(self.residual) - len(self.basis) - 1
        if rss <= EXACT or df < 2:
            return np.ones(len(values))
        rows = self.rows if 4 * len(self.basis) < len(self.rows) else slice(None)
        sample, known = values[:, rows], self.basis[:, rows]
        if rows is self.rows:
            sample = adjusted(sample, self._level)
            known = independent(adjusted(known, self._level))[1]
        whole = squares(sample)
        left = whole - squares(sample @ known.T)
        rho = np.sqrt(np.divide(left, whole, out=np.ones_like(left), where=left > PIVOT))
        return 2 * special.ndtr(-np.abs(values @ self.residual) / (rho * np.sqrt(rss / df)))

    def add(self, column: np.ndarray) -> None:
        self.basis = independent(np.vstack([self.basis, column]))[1]
        self.residual = adjusted(self.residual, self.basis)


def streamwise(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    wealth: float = 0.5,
    payout: float = 0.05,
    n_sampled: int = 200,
    keep: Any = None,
    covariates: Any = None,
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
    base = linear_problem(
        X, y, columns=[], keep=keep, covariates=covariates, weights=weights, missing=missing
    )
    design, (n, p) = base.inputs.design, base.inputs.design.shape
    entered, purses, since = list[int](), [wealth], 0
    model = _Model(base, np.sort(as_generator(key).permutation(n)[:count]))
    seen = Unusable(np.zeros(p, bool), np.zeros(p, bool))
    width = min(max(2**20 // n, 16), 1024)
    for first in range(0, p, width):
        columns = np.arange(first, min(first + width, p))
        values = read_standardised(design, columns, base.weights).values
        seen.constant[columns] = ~values.any(axis=1)
        seen.spanned[columns] = squares(values) - squares(values @ base.basis.T) <= PIVOT
        pvalues = model.pvalues(values)
        for i in np.flatnonzero(~seen.spanned[columns]):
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
    labels = "start", *map(design.schema.design_name, entered)
    course = Course("entry", "wealth", labels, np.array(purses))
    return conclude_survivors(base.inputs, entered, "Streamwise regression", course, seen)
