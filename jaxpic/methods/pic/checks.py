"""Signs, found along PIC's path at next to no cost, that its default answer may mislead.

Permutations assume that the rows are exchangeable. Then, for the entering unit column z and the
residual r that it leaves,

    n sum_i z_i^2 r_i^2 / sum_i r_i^2

is near one. Far above that, the errors are larger where the column is extreme (Breusch and Pagan
1979), and noise wins more often than alpha says. So it does if the residuals' sizes have a rank
correlation with the rows' spread in X.

Forward selection also takes only the best of several nearly equal columns, which says nothing
against the others.
"""

from typing import Protocol

import numpy as np

from jaxpic.problem.prepared import Problem
from jaxpic.problem.variances import log_row_scales

TWIN_CORRELATION = 0.95
FEWEST_FOR_TWINS = 20  # With fewer degrees of freedom left, chance alone makes twins.
_MOST_CHECKED = 30  # Columns of the model that are looked at for unequal variances.


class Run(Protocol):
    """What the check of the variances needs of a run that has ended."""

    problem: Problem
    ranks: list[int]  # of the model before the first step, and after each

    @property
    def is_exact(self) -> bool:
        """Whether the last model leaves nothing to explain."""

    def linear_model(self) -> tuple[np.ndarray, np.ndarray]:
        """The last working model's basis, and y for least squares or else its residual."""


def closest_twin(columns: np.ndarray, left: np.ndarray) -> int:
    """The first of the design `columns` that is nearly equal to the one that entered, or -1.

    `left` has the share of each one's squared length that the step has left it. That is one less
    their squared correlation, given the model before the step.
    """
    tie = 1e-4
    if not len(columns) or left.min() >= 1 - TWIN_CORRELATION**2 - tie:
        return -1
    return int(columns[np.argmax(left < left.min() + tie)])


def has_unequal_variances(run: Run, size: int) -> bool:
    """Whether the model of `size` steps shows either of the signs above."""
    problem = run.problem
    first = run.ranks[0]
    last = min(run.ranks[size], first + _MOST_CHECKED)
    if last > problem.n // 3 or run.is_exact or not problem.model.sums_over_rows:
        return False
    if not problem.model.least_squares and problem.inputs.observed.outcome.classes:
        return False  # The variance of a label follows from its mean.
    basis, vector = run.linear_model()
    basis = basis[:last]
    residuals = vector[None]
    if problem.model.least_squares:  # Each column is set beside the residual that it left.
        fitted = np.cumsum(basis * (basis @ vector)[:, None], axis=0)
        residuals = (vector - fitted)[min(first, last - 1) :]
    is_whole_model = last == run.ranks[size] and not problem.placement.spans_hosts
    if is_whole_model and _grow_with_the_rows(problem, residuals[-1]):
        return True
    return last > first and _grow_with_a_column(basis[first:], residuals)


def _grow_with_the_rows(problem: Problem, residual: np.ndarray) -> bool:
    n = problem.n
    scales = _ranks(log_row_scales(problem, 256))
    errors = _ranks(np.abs(residual))
    covariance = np.mean(scales * errors) - scales.mean() * errors.mean()
    standard_error = scales.std() * errors.std() / n**0.5
    return bool(covariance > standard_error * max(3.1, 0.1 * n**0.5))


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), values) / len(values)


def _grow_with_a_column(basis: np.ndarray, residuals: np.ndarray) -> bool:
    """It looks at each row of the `basis`, and at all of them together."""
    columns = basis.shape[1] * basis**2
    errors = residuals**2 / np.maximum(np.mean(residuals**2, axis=1, keepdims=True), 1e-300)
    ratios = 1 + np.mean((columns - 1) * (errors - 1), axis=1)
    ratios = np.append(ratios, ratios.mean())
    # Square roots tame the tails, which would otherwise raise false alarms.
    a = _centred(np.sqrt(columns))
    b = _centred(np.sqrt(errors))
    b = np.vstack([np.broadcast_to(b, a.shape), b[-1]])
    a = np.vstack([a, a.mean(axis=0)])
    deviates = np.sum(a * b, axis=1) / np.sqrt(np.sum(a**2, axis=1) * np.mean(b**2, axis=1) + 1e-30)
    return bool(np.any((deviates > 3.7) & (ratios > 1.25)))


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True)
