"""The Dantzig selector (Candes and Tao 2007):

    minimise |b|_1  subject to  |x_j' (y - X b)| / n <= penalty  for every column j.

With b split into its positive and negative parts, this is a linear program, which SciPy solves.
"""

from functools import partial

import numpy as np

from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.penalised.tuning import (
    LEAST_CORRELATION,
    PenaltyOptions,
    held_out_errors,
    penalised_selection,
)
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running.progress import track
from jaxpic.problem.vectors import first_of_equals
from jaxpic.results.penalised import PenalisedSelection

_SLACK = 1e-7  # Relative, in the conditions for an optimum.


@one_call
def dantzig(
    X: TableLike,
    y: ResponseLike,
    *,
    penalty: float | ArrayLike | None = None,
    one_se: bool = False,
    refit: bool = False,
    key: Key = 0,
    n_folds: int = 5,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> PenalisedSelection:
    """Minimise |b|_1 subject to |x_j' residual| / n <= penalty for every standardised column.

    Candes and Tao (2007) recommend a penalty of sigma sqrt(2 log(p) / n). With `refit` it is their
    Gauss-Dantzig selector. The default grid has 30 penalties, down to a hundredth of the largest.
    The other options are those of `jaxpic.lasso`.

    Returns:
        The fit at the chosen `penalty`, with `selected`, `coef` and `predict`. If the penalty was
        tuned, `errors` has the held-out error at each of the `penalties`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.dantzig(X, y, penalty=25).selected]
    ['bmi', 's5']
    """
    options = PenaltyOptions(penalty=penalty, one_se=one_se, refit=refit, key=key, n_folds=n_folds)
    data = DataOptions(keep=keep, covariates=covariates, weights=weights, missing=missing)
    return with_enough_precision(prepare(X, y, data), partial(_fit, options))


def _fit(options: PenaltyOptions, problem: Problem) -> PenalisedSelection | Precision:
    linear = LinearForm(problem)
    columns = linear.X * first_of_equals(linear.X, linear.cutoff)[:, None]
    y = linear.residual
    spread = linear.spread
    penalties = options.grid(
        max(np.abs(columns @ y).max(initial=0), LEAST_CORRELATION) * spread, 1e-2, 30
    )

    def solve(
        X: np.ndarray, y: np.ndarray, penalties: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        coefs = np.zeros((len(penalties), len(X)))
        solved = np.ones(len(penalties), bool)
        tight = np.zeros(0, int)
        for i, bound in enumerate(track(share * penalties / spread, "penalties", len(penalties))):
            coefs[i], tight, solved[i] = _linear_program(X, y / bound, tight)
            coefs[i] *= bound
        return coefs, solved

    errors = (
        None if options.is_fixed else held_out_errors(linear, columns, solve, penalties, options)
    )
    coefs, solved = solve(columns, y, penalties, 1.0)
    return penalised_selection(
        linear, "Dantzig selector", options, penalties, coefs, errors, solved
    )


def _linear_program(
    X: np.ndarray, y: np.ndarray, working: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Solve for a bound of one. Gives the slopes, the next working set, and whether it succeeded.

    The program is solved on a `working` set of columns. That set grows until both its solution and
    its dual are feasible for all columns, which proves the optimum.
    """
    from scipy.optimize import linprog  # Slow to import.

    slopes = duals = np.zeros(len(working))
    while True:
        part = X[working]
        size = len(working)
        if size:
            gram = part @ part.T
            target = part @ y
            limits = np.concatenate([1 + target, 1 - target])
            found = linprog(np.ones(2 * size), np.block([[gram, -gram], [-gram, gram]]), limits)
            if not found.success:
                return np.zeros(len(X)), working[:0], False
            slopes, duals = (a[:size] - a[size:] for a in (found.x, found.ineqlin.marginals))
        excess = np.abs(X @ np.column_stack([y - slopes @ part, duals @ part])).max(axis=1) - 1
        excess[working] = 0
        worst = np.argsort(-excess)[: max(size // 2, 10)]
        if not (excess > _SLACK).any():
            coef = np.zeros(len(X))
            coef[working] = np.where(np.abs(slopes) > _SLACK, slopes, 0)
            return coef, working[(slopes != 0) | (duals != 0)], True
        working = np.append(working, worst[excess[worst] > _SLACK])
