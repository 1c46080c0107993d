"""Streamwise selection by VIF regression (Lin, Foster and Ungar 2011).

Each unit column x is tested once, in order, against the residual r of the model so far:

    t = x'r / (sigma rho),   rho^2 = 1 - R^2 of x on the model's columns.

rho is estimated on a random subsample of the rows, which saves most of the work. The levels of the
tests follow the alpha-investing rule that the docstring of `streamwise` gives.
"""

import numpy as np
from scipy import special

from jaxpic.core.options import as_generator, check_count, check_level
from jaxpic.inputs.types import ColumnChoice, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.subsets.selection import screened_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.held import Unusable
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running.progress import track
from jaxpic.problem.vectors import (
    adjusted,
    independent,
    read_standardised,
    remainders,
    rounding_bound,
    squares,
)
from jaxpic.results.subsets import Course, SubsetSelection


@one_call
def streamwise(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    wealth: float = 0.5,
    payout: float = 0.05,
    n_sampled: int = 200,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """One pass over the columns in their order, by VIF regression (Lin, Foster and Ungar 2011).

    Column i is tested at the level w / (1 + i - f), at most 1/3, where w is the wealth and f the
    last column to enter. If it enters, w gains `payout`; if not, w loses level / (1 - level). Its
    statistic is corrected for collinearity on `n_sampled` random rows. The result depends on the
    order of the columns, so put likely ones first. A factor is selected if any of its dummies is. X
    may be on disk. The other options are those of `jaxpic.pic`.

    Returns:
        The least-squares fit of the columns that entered, with `selected`, `coef` and `predict`.
        Its `history` has the wealth after each entry.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> "x2" in jaxpic.streamwise(X, y).names
    True
    """
    wealth = check_level("wealth", wealth)
    payout = check_level("payout", payout)
    n_sampled = check_count("n_sampled", n_sampled, 2)
    data = DataOptions(keep=keep, covariates=covariates, weights=weights, missing=missing)

    def attempt(problem: Problem) -> SubsetSelection | Precision:
        sample = np.sort(as_generator(key).permutation(problem.n)[:n_sampled])
        return _invest(LinearForm(problem, []), sample, wealth, payout)

    return with_enough_precision(prepare(X, y, data), attempt)


def _invest(
    base: LinearForm, sample: np.ndarray, wealth: float, payout: float
) -> SubsetSelection | Precision:
    """Test each column in turn. Collinearity is judged on the rows of the `sample`."""
    design = base.inputs.design
    n, p = base.inputs.design.shape
    entered: list[int] = []
    wealths = [wealth]
    since = 0
    model = _Model(base, sample)
    seen = Unusable(np.zeros(p, bool), np.zeros(p, bool))
    suspects = np.zeros(p, bool)
    width = min(max(2**20 // n, 16), 1024)
    for first in track(range(0, p, width), "blocks of X", -(-p // width)):
        columns = np.arange(first, min(first + width, p))
        block = read_standardised(design, columns, base.weights)
        values = block.values
        seen.constant[columns] = ~values.any(axis=1)
        seen.spanned[columns] = (
            remainders(values, base.basis, values @ base.basis.T) <= base.cutoff**2
        )
        pvalues = model.pvalues(values)
        for i in np.flatnonzero(~seen.spanned[columns]):
            since += 1
            level = min(wealth / (1 + since), 1 / 3)
            if pvalues[i] < level:
                model.add(values[i], block.noise[i])
                entered.append(columns[i])
                wealth = wealth + payout
                since = 0
                wealths.append(wealth)
                pvalues[i + 1 :] = model.pvalues(values[i + 1 :])
            else:
                wealth -= level / (1 - level)
        suspects[columns] = np.isnan(pvalues) & ~seen.spanned[columns]
    labels = "start", *map(design.schema.design_name, entered)
    course = Course("entry", "wealth", labels, np.array(wealths))
    return screened_selection(
        base.problem,
        entered,
        "Streamwise regression",
        course,
        seen,
        suspects=np.flatnonzero(suspects),
    )


class _Model:
    """The model so far, on all rows and on a sample of them."""

    def __init__(self, base: LinearForm, rows: np.ndarray) -> None:
        self.rows = rows
        self.residual = base.residual
        self.basis = base.basis
        self._cutoff = base.cutoff
        self._noise = base.base_noise
        self._level = np.sqrt(base.weights[rows] / base.weights[rows].sum())[None]

    def pvalues(self, values: np.ndarray) -> np.ndarray:
        """The two-sided p-value of t for each column, or NaN if the model spans the column."""
        rss = self.residual @ self.residual
        df = len(self.residual) - len(self.basis) - 1
        if rss <= rounding_bound(self._noise) ** 2 or df < 2:
            return np.ones(len(values))
        rows = self.rows if 4 * len(self.basis) < len(self.rows) else slice(None)
        sample = values[:, rows]
        known = self.basis[:, rows]
        if rows is self.rows:
            sample = adjusted(sample, self._level)
            known = independent(adjusted(known, self._level), self._cutoff)[1]
        whole = squares(sample)
        left = remainders(sample, known, sample @ known.T)
        spanned = left <= self._cutoff**2
        rho = np.sqrt(np.divide(left, whole, out=np.ones_like(left), where=~spanned))
        pvalues = 2 * special.ndtr(-np.abs(values @ self.residual) / (rho * np.sqrt(rss / df)))
        rest = squares(adjusted(values[spanned], self.basis))  # The sample may miss a rare value.
        pvalues[np.flatnonzero(spanned)[rest <= self._cutoff**2]] = np.nan
        return pvalues

    def add(self, column: np.ndarray, noise: float) -> None:
        self._noise += noise
        self.basis = independent(np.vstack([self.basis, column]), self._cutoff)[1]
        self.residual = adjusted(self.residual, self.basis)
