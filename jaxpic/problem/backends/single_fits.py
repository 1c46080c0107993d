"""Many logistic or Poisson fits at once, each of one column beside the same kept columns.

They take the steps of Newton's method together, as `newton.py` takes them for one model.
"""

from typing import NamedTuple

import numpy as np

from jaxpic.problem.backends.newton import CANONICAL
from jaxpic.problem.prepared import Problem

_MOST_ITERATIONS = 25
_MOST_HALVINGS = 30
_SETTLED = 1e-6  # A fit has converged if its step moves the linear predictor by less.
_STILL = 1e-4  # And its column's part of the step must move no single row by more than this.
_SAFE = 1.0  # A step that moves no linear predictor by more is sure to raise the likelihood.


class _Step(NamedTuple):
    """Newton's step for each column's fit."""

    own: np.ndarray  # (k,) of the column's slope
    kept: np.ndarray  # (k, rank) of the basis's coefficients
    information: np.ndarray  # (k,) of the slope, given the basis
    size: np.ndarray  # (k,) the change's root mean square, weighted by the rows' information


def fit_each_column(
    problem: Problem, basis: np.ndarray, start: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope of each of the `columns` (k, n) beside the `basis`, and its standard error.

    `start` is the linear predictor of the fit of the `basis` alone. Both values are NaN for a fit
    that does not converge, as where the column separates y.
    """
    slopes = np.zeros(len(columns))
    errors = np.full(len(columns), np.nan)
    running = np.arange(len(columns))
    x = columns - (columns @ basis.T) @ basis
    peaks = np.abs(x).max(axis=1)
    eta = start[None]
    with np.errstate(all="ignore"):  # A fit that overflows never settles.
        for _ in range(_MOST_ITERATIONS):
            step = _newton_step(problem, basis, x, eta)
            change = step.own[:, None] * x + step.kept @ basis
            lengths = _step_lengths(problem, eta, change)
            slopes[running] += lengths * step.own
            # A slope that grows without limit moves only rows whose information is vanishing.
            is_settled = (step.size < _SETTLED) & (np.abs(step.own) * peaks[running] < _STILL)
            errors[running[is_settled]] = step.information[is_settled] ** -0.5
            goes_on = ~is_settled & np.isfinite(step.own) & (step.information > 0)
            if not goes_on.any():
                break
            eta = (eta + lengths[:, None] * change)[goes_on]
            x = x[goes_on]
            running = running[goes_on]
    return np.where(np.isfinite(errors), slopes, np.nan), errors


def _newton_step(problem: Problem, basis: np.ndarray, x: np.ndarray, eta: np.ndarray) -> _Step:
    """`eta` has a row for each column, or one for all."""
    if problem.model.link == "log":
        mean = np.exp(eta)
        weights = problem.weights * mean
    else:
        mean = 1 / (1 + np.exp(-eta))
        weights = problem.weights * mean * (1 - mean)
    scores = problem.weights * (problem.y - mean)
    weighted = weights * x
    between = weighted @ basis.T
    within = (basis * weights[:, None]) @ basis.T
    # The nudge keeps a direction without curvature, or a fit that has overflowed, from raising.
    nudge = 1e-13 * np.einsum("kaa->k", within) + 1e-300
    inverse = np.linalg.inv(np.nan_to_num(within + nudge[:, None, None] * np.eye(len(basis))))
    loadings = (inverse @ between[..., None])[..., 0]
    kept_scores = scores @ basis.T
    information = np.einsum("kn,kn->k", weighted, x) - np.sum(between * loadings, axis=1)
    own_score = np.einsum("kn,kn->k", np.broadcast_to(scores, x.shape), x)
    own_step = (own_score - np.sum(loadings * kept_scores, axis=1)) / information
    kept_step = (inverse @ kept_scores[..., None])[..., 0] - own_step[:, None] * loadings
    promise = own_step * own_score + np.sum(kept_step * kept_scores, axis=1)
    size = np.sqrt(np.abs(promise) / weights.sum(axis=1))
    return _Step(own=own_step, kept=kept_step, information=information, size=size)


def _step_lengths(problem: Problem, eta: np.ndarray, change: np.ndarray) -> np.ndarray:
    """How much of each step to take. A long one is halved until it raises the likelihood."""
    lengths = np.ones(len(change))
    reach = np.abs(change).max(axis=1)
    long = np.flatnonzero(reach > _SAFE)
    if not len(long):
        return lengths

    def loss(predictors: np.ndarray) -> np.ndarray:
        rows = CANONICAL[problem.model].derivatives(predictors, problem.y.astype(float))
        return rows.loss @ problem.weights

    eta = np.broadcast_to(eta, change.shape)
    before = np.zeros(len(change))
    before[long] = loss(eta[long])
    for _ in range(_MOST_HALVINGS):
        after = loss(eta[long] + lengths[long, None] * change[long])
        long = long[~(after <= before[long]) & (lengths[long] * reach[long] > _SAFE)]
        if not len(long):
            break
        lengths[long] /= 2
    return lengths
