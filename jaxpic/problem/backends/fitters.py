"""Fits of any design columns: least squares in NumPy, and any family by its compiled code.

`newton.py` has the logistic and the Poisson fit in NumPy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np

from jaxpic.core.families.model import ActiveSet, FitStatus, fit_subset
from jaxpic.core.numerics import power_of_two
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.core.statistics.score import working_model
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.problem.backends.clipping import clip, untied_rows
from jaxpic.problem.backends.fit import Columns, Fit
from jaxpic.problem.backends.rows import Rows, Span
from jaxpic.problem.prepared import Problem
from jaxpic.problem.survival import unseen_trends
from jaxpic.problem.vectors import DOUBLE, Standardised, adjusted, standardise_response
from jaxpic.results.records import Equation, as_tuples

_LEAST_CAPACITY = 16  # Compiled fits of up to so many columns share one program.
_FEW = 32  # A read of up to so many columns is remembered, since a search returns to its terms.


class Fitter(ABC):
    """Fits the response of a `problem`, on its `rows`."""

    scale = 1.0  # A fit's deviance times the square of this is in the user's units.

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.problem = problem
        self.rows = rows
        self._remembered: dict[int, Standardised] = {}

    @abstractmethod
    def fit(self, columns: np.ndarray) -> Fit:
        """Fit the intercept, the kept columns and these design columns."""

    def finite_fit(self, columns: np.ndarray) -> Fit:
        """As `fit`, but with finite coefficients even if y is separated, where the family can."""
        return self.fit(columns)

    def guarded_fit(self, columns: np.ndarray, row_scales: Callable[[], np.ndarray]) -> Fit:
        """As `finite_fit`, but guarded so that a few outlying rows cannot decide the scores.

        Numbers get clipped residuals if their tails are heavy, and zeros and ones a known variance.
        `row_scales` is as for `clip`.
        """
        fit = self.finite_fit(columns)
        model = self.problem.model
        if model.takes == "two labels":
            return replace(fit, has_known_variance=self._has_plain_labels)
        if model.takes != "numbers" or model.name == "loss":  # A user's loss is left as it is.
            return fit
        return clip(fit, self._untied_rows, row_scales)

    def count_carriers(self, columns: np.ndarray) -> int:
        """The rows, or the clusters, in which any of these columns leaves its commonest value.

        A missing value that has taken its column's mean does not count.
        """
        values = self.rows.as_given(columns)
        tolerance = 1e-6 * np.abs(values).max(axis=1, keepdims=True)
        is_usual = np.abs(values - np.median(values, axis=1, keepdims=True)) <= tolerance
        is_sparse = is_usual.mean(axis=1, keepdims=True) > 0.5
        carries = ~(is_sparse & (is_usual | (np.abs(values) <= tolerance))).all(axis=0)
        clusters = self.rows.clusters
        return int(carries.sum()) if clusters is None else len(np.unique(clusters[carries]))

    @cached_property
    def _has_plain_labels(self) -> bool:
        """Zeros and ones cannot be overdispersed. Near separation an estimate would mislead."""
        observed = self.problem.inputs.observed
        return observed.weights is None and bool(np.isin(observed.y, [0, 1]).all())

    @cached_property
    def _untied_rows(self) -> np.ndarray | None:
        return untied_rows(self.problem.y)

    def read(self, columns: np.ndarray) -> Columns:
        if len(columns) > _FEW:
            return self.rows.read(columns)
        return self.rows.with_floors(self._standardised(columns))

    def span(self, columns: np.ndarray) -> Span:
        """What these design columns add to the kept ones."""
        return self.rows.span(self.rows.kept.basis, columns, self._standardised(columns))

    def in_user_units(self, span: Span, coef: np.ndarray) -> tuple[float, np.ndarray]:
        """The intercept, and the kept and the own columns' slopes, from `coef` on the basis."""
        kept = self.rows.kept
        own_slopes = coef[span.n_earlier :] @ span.inverse_r
        on_kept = coef[: span.n_earlier] - kept.basis @ (own_slopes @ span.standardised.values)
        kept_slopes = on_kept[1:] @ kept.inverse_r
        slopes = np.append(
            kept_slopes / kept.standardised.scale, own_slopes / span.standardised.scale
        )
        centres = np.append(kept.standardised.centre, span.standardised.centre)
        level = coef[0] / np.sqrt(self.rows.weights.sum())
        return float(level - slopes @ centres), slopes

    def _standardised(self, columns: np.ndarray) -> Standardised:
        wanted = columns.tolist()
        if not wanted:
            return self.rows.standardised(columns)
        if new := [j for j in wanted if j not in self._remembered]:
            read = self.rows.standardised(np.array(new))
            self._remembered.update(zip(new, map(Standardised, *read), strict=True))
        parts = zip(*(self._remembered[j] for j in wanted), strict=True)
        return Standardised._make(map(np.array, parts))


class LeastSquares(Fitter):
    """y is scaled to length one, so a deviance is a share of its sum of squares about the mean."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        super().__init__(problem, rows)
        observed = problem.as_fitted.observed
        self.y = standardise_response(observed, rows.weights)
        if not np.isfinite(self.y.scale + self.y.centre).all():
            raise out_of_range_error(observed, problem.inputs.design.rows, np.zeros(1, bool))
        if not self.y.values.any():
            raise constant_error(observed.y[0].tolist())
        self.scale = float(self.y.scale[0])

    def fit(self, columns: np.ndarray) -> Fit:
        span = self.span(columns)
        coef = span.basis @ self.y.values[0]
        residual = adjusted(self.y.values - coef @ span.basis, span.basis)
        # The floor keeps the F statistic of an exact fit finite.
        deviance = max(float(np.sum(residual**2)), DOUBLE**2)
        return Fit(
            model=self.problem.model,
            read=self.read,
            clusters=self.rows.clusters,
            epsilon=self.rows.epsilon,
            columns=span.columns,
            equation=partial(self._equation, span, coef, deviance),
            deviance=deviance,
            is_exact=deviance < 1e-4 and deviance <= self._rounding(span, coef) ** 2,
            df=self.rows.n - len(span.basis),
            basis=span.basis,
            residual=residual,
            fitted=coef[None, span.n_earlier :],
            duals=span.inverse_r,
        )

    def _rounding(self, span: Span, coef: np.ndarray) -> float:
        """The length of a residual that the rounding of y, of X and of the fit would leave."""
        kept = self.rows.kept.standardised
        sizes = np.abs(self.in_user_units(span, coef)[1])
        sizes *= np.append(kept.scale, span.standardised.scale)
        noise = np.append(kept.noise, span.standardised.noise)
        return float(self.y.noise[0] + sizes @ noise + 32 * DOUBLE * (1 + sizes.sum()))

    def _equation(self, span: Span, coef: np.ndarray, deviance: float) -> Equation:
        scale = self.scale
        intercept, slopes = self.in_user_units(span, coef * scale)
        return Equation(
            columns=(*self.rows.kept.columns.tolist(), *span.columns.tolist()),
            slopes=as_tuples(slopes),
            intercept=float(self.y.centre[0]) + intercept,
            deviance=deviance * scale * scale,
            explained=1 - deviance if len(span.basis) > 1 else 0.0,
            status=int(FitStatus.CONVERGED),
        )


class CompiledFitter(Fitter):
    """Any family that is fitted by iteration, by its own code in `core/families`."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        super().__init__(problem, rows)
        self.scale = float(problem.response.scale)  # This refuses a y that the family cannot take.

    def fit(self, columns: np.ndarray) -> Fit:
        problem = self.problem
        needed = len(problem.inputs.kept_columns) + len(columns) + 1
        active = problem.fit(columns.tolist(), power_of_two(2 * needed - 1, _LEAST_CAPACITY, 2**30))
        working, root = jax.device_get(working_model(problem.model, problem.response, active))
        active = jax.device_get(active)
        rank = int(active.qr.rank)
        n_kept = 1 + int(np.isin(active.qr.columns[1:rank], problem.inputs.kept_columns).sum())
        own = slice(n_kept, rank)
        root = root[: problem.n]
        basis = working.qr.basis[:rank, : problem.n]
        # The model's own basis, and so its columns and its fitted values, in the working basis.
        turned = (active.qr.basis[own, : problem.n] * root) @ basis[own].T
        fit = Fit(
            model=problem.model,
            read=self.read,
            clusters=self.rows.clusters,
            epsilon=self.rows.epsilon,
            columns=np.asarray(active.qr.columns[own], int),
            equation=partial(self._equation, active),
            deviance=float(active.fit.deviance),
            precision=float(active.fit.precision),
            is_exact=bool(active.fit.exact),
            status=FitStatus(int(active.fit.status)),
            df=problem.n - rank,
            has_known_variance=problem.model.known_variance,
            basis=basis,
            residual=np.atleast_2d(working.fit.residual)[:, : problem.n],
            root=root / np.sqrt(np.mean(root**2)),
            root_size=float(np.sqrt(np.mean(root**2))),
            fitted=working.fit.coef[:rank].reshape(rank, -1)[own].T @ turned,
            duals=np.linalg.pinv(turned) @ active.qr.inverse_r[own, own],
        )
        return fit.beside(self._trends * root) if len(self._trends) else fit

    @cached_property
    def _trends(self) -> np.ndarray:
        problem = self.problem
        return unseen_trends(problem.y) if problem.model.takes == "survival" else np.zeros((0, 0))

    @cached_property
    def _null_deviance(self) -> float:
        problem = self.problem
        nothing = problem.blocks.term(np.full(_LEAST_CAPACITY, -1), wide=True)
        _, null = fit_subset(problem.model, problem.response, nothing, _LEAST_CAPACITY)
        return float(null.deviance)

    def _equation(self, active: ActiveSet) -> Equation:
        fit = active.fit
        record = StepRecord(
            columns=None,
            rank=active.qr.rank,
            deviance=fit.deviance,
            status=fit.status,
            failures=0,
            coef=fit.coef,
            nuisance=fit.nuisance,
        )
        return self.problem.equations(active.qr, [record], self._null_deviance)[0]
