"""Huber's (1964) residuals, which keep a few outliers from owning the search.

The threshold is the best fake among all columns, and one outlier that meets one extreme cell of X
scores hugely. So where the residuals have heavy tails, real terms and fakes alike are scored on

    psi(r) = r, clipped at 2.5 robust standard deviations.

r is taken from the fit that psi itself defines, since least squares would spread an outlier over
every row. Heavy tails may also come from rows that are wide in X and in y alike. If the residuals
clearly grow with their rows' spread in X, each is first divided by its fitted scale.

The coefficients that are reported stay those of the plain fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.variances import log_squares
from jaxpic.problem.vectors import adjusted

_CLIP = 2.5  # robust standard deviations
_GAIN = 0.93  # Clipping is worth it if it takes a slope's variance below this share.
_TIED = 0.25  # If this share of y is one value, the other rows set the scale too.
_CLEAR = 3.0  # The standard errors by which the residuals must grow with the rows' spread.
_MOST_ITERATIONS = 100
_QUARTILE = special.ndtri(0.75)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClippedFit(Fit):
    """Its `residual` is psi(r), and its `fitted` values are Huber's."""

    unclipped: Fit
    raw_residual: np.ndarray  # (n,) r itself
    precisions: np.ndarray | float  # what each row's r is multiplied by before it is clipped
    limit: float

    @property
    def plain(self) -> Fit:
        return self.unclipped

    def gain_in_fit(self, other: Fit) -> float:
        """For least squares it is the drop in Huber's loss, at this fit's limit."""
        if not self.is_least_squares:
            return super().gain_in_fit(other)
        theirs = other.raw_residual if isinstance(other, ClippedFit) else other.residual[0]
        return self._loss(self.raw_residual) - self._loss(theirs)

    def _loss(self, residual: np.ndarray) -> float:
        """Huber's loss, on the scale of a sum of squares."""
        psi = np.clip(self.precisions * residual, -self.limit, self.limit)
        return float(psi @ (2 * residual - psi / self.precisions))


def untied_rows(y: np.ndarray) -> np.ndarray | None:
    """If much of y is one value, as when it is mostly zero, the rows that differ from that."""
    values, counts = np.unique(y, return_counts=True)
    return y != values[counts.argmax()] if len(y) > counts.max() > _TIED * len(y) else None


def clip(fit: Fit, untied: np.ndarray | None, row_scales: Callable[[], np.ndarray]) -> Fit:
    """The fit with clipped residuals if their tails are heavy, and else as it is.

    `row_scales` gives each row's log mean square in X.
    """
    residual = fit.residual[0]
    if fit.is_exact or fit.df < 8:
        return fit
    # Rounding is no scale, even if it is all that most rows have left.
    least = 1e-11 * (np.abs(residual).max() + np.abs(fit.fitted).max(initial=0))
    if not _has_heavy_tails(fit, residual, max(_limit(fit, residual, untied), least)):
        return fit
    precisions = _precisions(residual, row_scales()) if fit.is_least_squares else 1.0
    limit = max(_limit(fit, precisions * residual, untied), least)
    inverse = np.eye(len(fit.basis))
    if np.ndim(precisions):
        inverse = np.linalg.inv((fit.basis * precisions) @ fit.basis.T)
    shift = np.zeros(len(fit.basis))
    for _ in range(_MOST_ITERATIONS):
        step = inverse @ (fit.basis @ np.clip(precisions * residual, -limit, limit))
        shift += step
        residual = residual - step @ fit.basis
        before = limit
        limit = max(_limit(fit, precisions * residual, untied), least)
        if np.linalg.norm(step) < 1e-2 * limit and limit > 0.99 * before:
            break
    values = {field.name: getattr(fit, field.name) for field in fields(Fit)}
    values["residual"] = adjusted(np.clip(precisions * residual, -limit, limit)[None], fit.basis)
    values["fitted"] = fit.fitted + shift[len(shift) - len(fit.columns) :]
    return ClippedFit(
        **values, unclipped=fit, raw_residual=residual, precisions=precisions, limit=limit
    )


def _limit(fit: Fit, residual: np.ndarray, untied: np.ndarray | None) -> float:
    """The size at which residuals are clipped.

    Counts and amounts are skewed by nature, so only their gross outliers are clipped.
    """
    sizes = np.abs(residual)
    typical = _quantile(sizes, 0.5)
    if untied is not None:
        typical = max(typical, _quantile(sizes[untied], 0.5))
    limit = _CLIP * typical / _QUARTILE * (fit.n / fit.df) ** 0.5
    return limit if fit.is_least_squares else max(limit, 3 * _quantile(sizes, 0.95))


def _quantile(values: np.ndarray, share: float) -> float:
    """A quantile without interpolation. On few rows it is ten times as quick as NumPy's."""
    place = int(share * len(values))
    return float(np.partition(values, place)[place])


def _has_heavy_tails(fit: Fit, residual: np.ndarray, limit: float) -> bool:
    """Whether clipping would be more efficient, or some row lies beyond any normal sample."""
    sizes = np.abs(residual)
    inside = np.mean(sizes <= limit)
    variance = np.mean(np.minimum(sizes, limit) ** 2) / inside**2
    farthest = (np.sqrt(2 * np.log(fit.n)) + 1.5) * limit / _CLIP
    return bool(variance < _GAIN * np.mean(sizes**2) or sizes.max() > farthest)


def _precisions(residual: np.ndarray, log_scales: np.ndarray) -> np.ndarray | float:
    """One over each row's fitted scale, or 1 unless the residuals clearly follow the `log_scales`.

    They are sized so that a slope moves the scaled residuals as much as the plain ones.
    """
    scales = log_scales - log_scales.mean()
    logs = log_squares(residual)
    logs -= logs.mean()
    together = scales @ logs
    if together <= _CLEAR * np.linalg.norm(scales) * logs.std() + 1e-9:
        return 1.0
    precisions = np.exp(-min(together / (scales @ scales), 1) * scales / 2)
    return precisions / np.average(precisions, weights=np.exp(scales))
