"""The commonest kind of unequal variances: rows that are wide in X have wide errors too.

With s_i the mean square of row i in the standardised X, the errors' variance is taken to be

    variance_i = c s_i^g,    0 <= g <= 1,

and g is the slope of the log squared residuals on log s.
"""

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import adjusted


def log_row_scales(problem: Problem, most: int) -> np.ndarray:
    """log s, from up to `most` of X's first columns, which spares a pass over X."""
    columns = range(min(problem.p, most, max(most * 2**10 // problem.n, 16)))
    return log_mean_squares(problem.standardised(columns).values / problem.root)


def log_mean_squares(columns: np.ndarray) -> np.ndarray:
    """log s, from these standardised `columns` (k, n)."""
    squares = np.sum(columns**2, axis=0) / max(len(columns), 1)
    return np.log(squares + 0.01 * squares.mean() + 1e-300)


def log_squares(residual: np.ndarray) -> np.ndarray:
    """Of the residuals about their median, kept away from minus infinity."""
    return np.log((residual - np.median(residual)) ** 2 + 1e-3 * residual.var() + 1e-300)


def require_estimable(model: Model) -> None:
    if not model.least_squares:
        raise ValueError('weights="estimated" exists for family="gaussian" only. Leave it out.')


def is_estimated(weights: object) -> bool:
    """Whether the option asks for `estimate_weights`. Other text names a column."""
    return isinstance(weights, str) and weights == "estimated"


def estimate_weights(problem: Problem) -> tuple[np.ndarray, str]:
    """The precisions s^-g of all rows, even any that are dropped, and a note that gives g."""
    require_estimable(problem.model)
    basis = problem.nested_basis(problem.inputs.kept_columns.tolist())
    residual = adjusted(problem.net_response, basis)
    scales = log_row_scales(problem, 1024)
    scales -= scales.mean()
    largest = np.abs(residual).max()
    if largest and not 1e-100 < largest < 1e100:  # Its squares would overflow or vanish.
        residual = residual / largest
    power = float(np.clip(scales @ log_squares(residual) / (scales @ scales + 1e-9), 0, 1))
    weights = np.ones(len(problem.design.matrix))
    weights[problem.design.rows] = np.exp(-power * scales)
    return weights, f"The weights are each row's mean square in X to the power -{power:.2f}."
