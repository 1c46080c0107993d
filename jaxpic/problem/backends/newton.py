"""Logistic and Poisson fits in NumPy, by Newton's method with step-halving.

It takes the steps of `core/families/irls.py`, and compiles nothing. With the rows' scores r and
information W at the present fit, and the model's basis B, a step is

    coef += (B W B')^-1 B r.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.core.families import FAMILIES
from jaxpic.core.families.irls import MAX_ITERATIONS, PATIENCE, is_moving
from jaxpic.core.families.model import FitStatus
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.rows import Rows, Span
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import DOUBLE, adjusted
from jaxpic.results.records import Equation, as_tuples

_MOST_PENALISED = 1000  # Steps of Firth's fit, which converge only linearly.


class Derivatives(NamedTuple):
    """For each row, at some linear predictor and before the user's weights."""

    loss: np.ndarray  # minus the log-likelihood
    score: np.ndarray  # y less its mean
    information: np.ndarray


class Canonical(NamedTuple):
    """A family with its canonical link."""

    link: Callable[[np.ndarray], np.ndarray]
    least_loss: Callable[[np.ndarray], np.ndarray]  # of each y; not finite if y is out of range
    derivatives: Callable[[np.ndarray, np.ndarray], Derivatives]  # from eta and y
    # The slope of a row's log information in eta, from y less the score, which is its mean.
    skew: Callable[[np.ndarray], np.ndarray]


def _logistic(eta: np.ndarray, y: np.ndarray) -> Derivatives:
    """It goes by the less likely label, so that a row that is fitted well keeps its digits."""
    odds = np.exp(-np.abs(eta))
    chance = odds / (1 + odds)
    unlikely = np.where(eta > 0, 1 - y, y)
    return Derivatives(
        loss=unlikely * np.abs(eta) + np.log1p(odds),
        score=np.where(eta > 0, chance - unlikely, unlikely - chance),
        information=chance * (1 - chance),
    )


def _poisson(eta: np.ndarray, y: np.ndarray) -> Derivatives:
    mean = np.exp(eta)
    return Derivatives(loss=mean - y * eta, score=y - mean, information=mean)


CANONICAL = {
    FAMILIES["binomial"]: Canonical(
        special.logit,
        lambda y: special.entr(y) + special.entr(1 - y),
        _logistic,
        lambda mean: 1 - 2 * mean,
    ),
    FAMILIES["poisson"]: Canonical(np.log, lambda y: y + special.entr(y), _poisson, np.ones_like),
}


class _Point(NamedTuple):
    """A fit on its way, and the step that Newton's method would take from it."""

    coef: np.ndarray
    eta: np.ndarray
    deviance: float
    score: np.ndarray
    information: np.ndarray
    step: np.ndarray
    promise: float  # what that step would take from the deviance
    resolution: float  # the change in deviance that is lost in rounding

    @property
    def precision(self) -> float:
        return 1e-11 * abs(self.deviance) + self.resolution


class NewtonFitter(Fitter):
    """For a model that is in `CANONICAL`."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        super().__init__(problem, rows)
        self._family = CANONICAL[problem.model]
        self._y = problem.y.astype(float)
        with np.errstate(all="ignore"):  # What is not finite is refused below.
            self._least_loss = self._family.least_loss(self._y)
            self._centre = self._first_intercept()
            loss = self._family.derivatives(self._centre + problem.offset, self._y).loss
            in_range = np.isfinite(loss - self._least_loss)
        if not in_range.all():
            raise out_of_range_error(problem.inputs.observed, problem.design.rows, in_range)
        if np.all(self._y == self._y[0]):
            raise constant_error(problem.y[0].tolist())
        self._null = self._minimise(rows.kept.basis[:1], np.zeros(1))[0]

    def fit(self, columns: np.ndarray) -> Fit:
        span = self.span(columns)
        start = np.pad(self._null.coef, (0, len(span.basis) - 1))
        return self._as_fit(span, *self._minimise(span.basis, start))

    def finite_fit(self, columns: np.ndarray) -> Fit:
        """Under separation it has Firth's coefficients and working model, and the old deviance."""
        fit = self.fit(columns)
        if fit.status != FitStatus.SEPARATED:
            return fit
        span = self.span(columns)
        if (point := self._penalised(span.basis)) is None:
            return fit
        finite = self._as_fit(span, point, FitStatus.PENALISED)
        return replace(
            finite, deviance=fit.deviance, precision=fit.precision, is_exact=fit.is_exact
        )

    def _penalised(self, basis: np.ndarray) -> _Point | None:
        """The maximum of the likelihood times Jeffreys' prior (Firth 1993), if it is reached."""

        def objective(point: _Point) -> float:
            hessian = (basis * point.information) @ basis.T
            return float(point.deviance - np.linalg.slogdet(hessian)[1])

        point = self._examine(basis, np.pad(self._null.coef, (0, len(basis) - 1)))
        for _ in range(_MOST_PENALISED):
            inverse = np.linalg.pinv((basis * point.information) @ basis.T, hermitian=True)
            leverages = point.information * np.einsum("kn,kn->n", inverse @ basis, basis)
            mean = self._y - point.score / self.problem.weights
            step = inverse @ basis @ (point.score + leverages * self._family.skew(mean) / 2)
            if np.all(np.abs(step @ basis) < 1e-7 * (1 + np.abs(point.eta))):
                return point
            for _ in range(30):
                trial = self._examine(basis, point.coef + step)
                with np.errstate(invalid="ignore"):  # A step that overflows is halved.
                    if objective(trial) <= objective(point) + point.precision:
                        break
                step = step / 2
            point = trial
        return None

    def _as_fit(self, span: Span, point: _Point, status: FitStatus) -> Fit:
        information = point.information
        root = np.sqrt(np.maximum(information, 1e-12 * information.mean() + 1e-30))
        basis, triangle = np.linalg.qr((span.basis * root).T)
        basis = np.ascontiguousarray(basis.T)
        own = slice(span.n_earlier, None)
        turned = triangle[own, own].T  # The model's own basis in the working basis.
        return Fit(
            model=self.problem.model,
            read=self.read,
            clusters=self.rows.clusters,
            epsilon=self.rows.epsilon,
            columns=span.columns,
            equation=partial(self._equation, span, point, status),
            deviance=point.deviance,
            precision=point.precision,
            is_exact=abs(point.deviance) <= 100 * point.resolution,
            status=status,
            df=self.rows.n - len(basis),
            basis=basis,
            residual=adjusted(adjusted(point.score[None] / root, basis), basis),
            root=root / np.sqrt(np.mean(root**2)),
            root_size=float(np.sqrt(np.mean(root**2))),
            fitted=point.coef[None, own] @ turned,
            duals=np.linalg.solve(turned, span.inverse_r),
        )

    def _first_intercept(self) -> float:
        offset = self.problem.offset
        centre = self._family.link(np.average(self._y, weights=self.problem.weights))
        if self.problem.model.link == "log":
            centre -= np.log(np.mean(np.exp(offset - offset.max()))) + offset.max()
        else:
            centre -= offset.mean()
        return float(centre) if np.isfinite(centre) else 0.0

    def _minimise(self, basis: np.ndarray, start: np.ndarray) -> tuple[_Point, FitStatus]:
        point = self._examine(basis, start)
        step = point.step
        calm = 0  # For how many iterations in a row a step has promised next to nothing.
        for _ in range(MAX_ITERATIONS):
            trial = self._examine(basis, point.coef + step)
            improves = trial.deviance <= point.deviance + trial.precision
            if not (improves and np.isfinite(trial.deviance + trial.promise)):
                step = step / 2
                continue
            point = trial
            step = point.step
            calm = calm + 1 if point.promise <= point.precision else 0
            if calm == PATIENCE:
                is_separated = is_moving(step @ basis, point.eta).any()
                return point, FitStatus.SEPARATED if is_separated else FitStatus.CONVERGED
        return point, FitStatus.NOT_CONVERGED

    def _examine(self, basis: np.ndarray, coef: np.ndarray) -> _Point:
        weights = self.problem.weights
        eta = self._centre + self.problem.offset + coef @ basis
        with np.errstate(all="ignore"):  # A step that overflows is halved.
            rows = self._family.derivatives(eta, self._y)
            score = weights * rows.score
            information = weights * rows.information
            gradient = basis @ score
            hessian = (basis * information) @ basis.T
            # The nudge lets a direction without curvature stay put.
            hessian[np.diag_indices_from(hessian)] *= 1 + 4 * DOUBLE
            step = _solve(hessian, gradient)
            rounding = 16 * DOUBLE * np.linalg.norm(information * (1 + np.abs(eta)))
            return _Point(
                coef=coef,
                eta=eta,
                deviance=float(2 * weights @ (rows.loss - self._least_loss)),
                score=score,
                information=information,
                step=step,
                promise=float(step @ gradient),
                resolution=float(rounding + 1e-10 * weights.mean()),
            )

    def _equation(self, span: Span, point: _Point, status: FitStatus) -> Equation:
        intercept, slopes = self.in_user_units(span, point.coef)
        null = self._null.deviance
        return Equation(
            columns=(*self.rows.kept.columns.tolist(), *span.columns.tolist()),
            slopes=as_tuples(slopes),
            intercept=self._centre + intercept,
            deviance=point.deviance,
            explained=1 - point.deviance / null if null else 0.0,
            status=int(status),
        )


def _solve(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(hessian, gradient)
    except np.linalg.LinAlgError:  # Every row of some direction is fitted perfectly.
        return np.linalg.lstsq(np.nan_to_num(hessian), gradient)[0]
