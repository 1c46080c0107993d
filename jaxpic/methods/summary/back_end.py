"""The back end for summary statistics, which has correlations in the place of rows.

A z-score in a study of n people is a correlation a = z / sqrt(z^2 + n - 2) with y. Least squares
needs only those and the correlations R of the columns. Beside the model S, column j explains

    (a_j - R_jS R_SS^-1 a_S)^2 / v_j,    v_j = 1 - R_jS R_SS^-1 R_Sj.

A draw is a vector of z-scores under noise, from N(0, R), and its fakes follow by the same formula.

If R is that of a panel of B other people, its error times a strong signal looks like a second
signal. A ridge of 2 / B keeps variants apart that the panel cannot tell apart. And a column's v_j
gains the model's chi-square statistic times the variance of its correlation with the model, which
is what that error adds to the variance of its score.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxpic.core.families import FAMILIES
from jaxpic.core.families.model import FitStatus
from jaxpic.core.options import as_generator
from jaxpic.problem.backends.base import BackEnd, Candidates, Draws
from jaxpic.problem.backends.fit import Columns, Fit
from jaxpic.problem.backends.own_test import SMALLEST, OwnTest, ordinary_pvalue
from jaxpic.problem.backends.survey import Products, Survey
from jaxpic.problem.vectors import squares
from jaxpic.results.records import Equation, as_tuples

_SPARE = 256  # The most columns whose products with each other one `Fit.read` gives.
_UNSEEN = 20  # Over the panel's size, the 1 - r^2 of two variants that it may take for copies.
_IN_SETS = 1.5  # The variance of a gap between two rivals, over that of normal columns.
_LEAST_LEFT = 1e-6  # of a column's variance, or of y's
# The ridges that are tried in turn until R has a Cholesky factor. Rounding may need a wide one,
# which makes the fakes more nearly independent, and so errs on their side.
_RIDGES = 1e-3 * 4.0 ** np.arange(6)


@dataclass(frozen=True, eq=False, kw_only=True)
class SummaryFit(Fit):
    """Its vectors are coordinates: along the model, then along the residual, then `_SPARE` more."""

    n_people: int
    panel_size: float
    loadings: np.ndarray  # (own, columns) every column's coordinates along the model

    @property
    def n(self) -> int:
        return self.n_people

    def correlation_errors(self, correlations: np.ndarray) -> np.ndarray:
        return np.sqrt(panel_variance(1 - correlations**2, self.panel_size))


def panel_variance(left: np.ndarray, size: float) -> np.ndarray:
    """The variance of a correlation r in a panel of this `size`, if 1 - r^2 is `left`.

    For normal columns it would be left^2 / size. But two linked variants differ in a few people,
    whose number in the panel is a count. That gives about twice left / size at a frequency of 6%,
    and leaves some error even where the panel has none of them.
    """
    left = np.clip(left, 0, 1)
    return (left + _UNSEEN / size) * (2 - left) / size


class _Regression(NamedTuple):
    """Every column regressed on some independent `columns`."""

    columns: np.ndarray
    loadings: np.ndarray  # (own, columns) on their orthonormal basis
    inverse_r: np.ndarray  # That basis is this matrix times them.


class SummaryBackEnd(BackEnd):
    """The candidates' `correlations` have a row for each of their `terms`, as do the `z` scores.

    `units` turns a slope between standardised variables into one per allele. `panel_size` is
    infinite if the correlations are the study's own.
    """

    def __init__(
        self,
        candidates: Candidates,
        draws: Draws,
        *,
        z: np.ndarray,
        correlations: np.ndarray,
        units: np.ndarray,
        n: int,
        panel_size: float,
        ridge: float,
    ) -> None:
        super().__init__(candidates, draws)
        self._with_y = z / np.sqrt(z**2 + n - 2)
        self._correlations = correlations
        self._units = units
        self._n = n
        self._panel_size = panel_size
        self._ridge = ridge

    def fit(self, terms: Iterable[int]) -> SummaryFit:
        model = self._regress_on(np.array(list(terms), int), self._ridge)
        size = len(model.columns)
        fitted = model.inverse_r @ self._with_y[self._places(model.columns)]
        left = max(1 - fitted @ fitted, _LEAST_LEFT)
        coordinates = np.eye(size + 1, size + 1 + _SPARE)
        with_residual = (self._with_y - fitted @ model.loadings) / np.sqrt(left)
        slopes = fitted @ model.inverse_r * self._units[self._places(model.columns)]
        equation = Equation(
            columns=tuple(model.columns.tolist()),
            slopes=as_tuples(slopes),
            intercept=0.0,
            deviance=float(left),
            explained=float(1 - left),
            status=int(FitStatus.CONVERGED),
        )
        return SummaryFit(
            model=FAMILIES["gaussian"],
            read=partial(self._coordinates, np.vstack([model.loadings, with_residual])),
            columns=model.columns,
            equation=lambda: equation,
            deviance=float(left),
            is_exact=bool(left <= _LEAST_LEFT),
            df=self._n - 1 - size,
            basis=coordinates[:size],
            residual=coordinates[size:] * np.sqrt(left),
            fitted=fitted[None],
            duals=model.inverse_r,
            n_people=self._n,
            panel_size=self._panel_size,
            loadings=model.loadings,
        )

    def survey(self, fit: Fit) -> Survey:
        assert isinstance(fit, SummaryFit)
        with_residual = (self._with_y - fit.fitted[0] @ fit.loadings) / fit.rss**0.5
        products = Products(
            columns=self.candidates.terms[:, None],
            with_basis=fit.loadings.T[:, None],
            with_residual=with_residual[:, None, None],
            gram=np.ones((len(with_residual), 1, 1)),
        )
        return Survey(fit, [products])

    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        noise, ridge = self._noise
        noise = noise[numbers.start : numbers.stop]
        found = []
        for fit in fits:
            model = self._regress_on(fit.columns, ridge)
            along = noise[:, self._places(model.columns)] @ model.inverse_r.T
            left = 1 - squares(model.loadings.T)
            rest = noise - along.astype(np.float32) @ model.loadings.astype(np.float32)
            rest *= np.where(left > _LEAST_LEFT, left, np.inf).astype(np.float32) ** -0.5
            best = np.maximum(rest.max(axis=1), -rest.min(axis=1)).astype(float)
            found.append(-np.expm1(-(best[None] ** 2) / fit.df))  # The share with that statistic.
        return found

    def worth_drawing(self, count: int) -> int:
        return self.draws.count

    def discounts(self, fit: Fit, terms: np.ndarray) -> np.ndarray:
        """They are for the panel's error, which the fakes do not have, so those get none."""
        assert isinstance(fit, SummaryFit)
        left = np.maximum(1 - squares(fit.loadings.T[self._places(terms)]), self._ridge)
        # Large slopes that cancel each other multiply the error in the panel's near-copies.
        cancelling = _UNSEEN / self._panel_size * np.sum((fit.fitted @ fit.duals) ** 2)
        statistic = fit.df * (1 - fit.rss + cancelling) / fit.rss
        return (1 + statistic * panel_variance(left, self._panel_size) / left) ** -0.5

    def own_test(self, fit: Fit, term: int) -> OwnTest:
        pvalue = float(ordinary_pvalue(fit.chi_square(self.share(fit, term))))
        return OwnTest(pvalue=max(pvalue, SMALLEST), least=SMALLEST, n_rows=np.inf)

    def inflation(self, whole: Fit, term: int) -> float:
        (loss,), _ = whole.losses([np.array([term])])
        statistic = whole.df * max(1 - whole.rss - loss, 0) / whole.rss  # of the other terms
        return 1 + _IN_SETS * statistic / self._panel_size

    def purity(self, terms: Sequence[int]) -> float:
        places = self._places(np.array(terms))
        return min(float(np.abs(self._correlations[np.ix_(places, places)]).min()), 1.0)

    def _places(self, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.candidates.terms, columns)

    def _rows(self, places: np.ndarray, ridge: float) -> np.ndarray:
        """Those rows of (R + ridge I) / (1 + ridge)."""
        rows = self._correlations[places].astype(float) / (1 + ridge)
        rows[np.arange(len(places)), places] = 1
        return rows

    def _regress_on(self, columns: np.ndarray, ridge: float) -> _Regression:
        """Cholesky's steps, which pass over any of the `columns` that adds nothing."""
        places = self._places(columns)
        loadings = np.zeros((0, len(self._with_y)))
        adding = []
        for i, row in enumerate(self._rows(places, ridge)):
            rest = row - loadings[:, places[i]] @ loadings
            if rest[places[i]] > _LEAST_LEFT:
                loadings = np.vstack([loadings, rest / np.sqrt(rest[places[i]])])
                adding.append(i)
        return _Regression(columns[adding], loadings, np.linalg.inv(loadings[:, places[adding]].T))

    def _coordinates(self, known: np.ndarray, columns: np.ndarray) -> Columns:
        """The `columns` as vectors, which start with their `known` coordinates in a fit.

        The spare ones give them their lengths and, if there is room, their mutual products.
        """
        places = self._places(columns)
        along = known[:, places].T
        spare = np.zeros((len(places), _SPARE))
        if len(places) <= _SPARE:
            rest = self._rows(places, self._ridge)[:, places] - along @ along.T
            values, vectors = np.linalg.eigh(rest)
            spare[:, : len(places)] = vectors * np.sqrt(np.maximum(values, 0))
        else:
            spare[:, 0] = np.sqrt(np.maximum(1 - squares(along), 0))
        return Columns(np.hstack([along, spare]), np.full(len(places), _LEAST_LEFT**0.5))

    @cached_property
    def _noise(self) -> tuple[np.ndarray, float]:
        """All the draws (draws, columns), and the ridge of the correlations that they have."""
        for ridge in np.maximum(_RIDGES, self._ridge).tolist():
            matrix = self._correlations / np.float32(1 + ridge)
            np.fill_diagonal(matrix, 1)
            factor, failure = linalg.lapack.spotrf(matrix.T, lower=True, overwrite_a=True)
            if not failure:
                shape = self.draws.count, len(matrix)
                normal = as_generator(self.draws.key).standard_normal(shape, np.float32)
                return linalg.blas.strmm(1, factor, normal.T, lower=True).T, ridge
        raise ValueError(
            "ld is far from positive semi-definite, so it cannot be the correlations of one set of "
            "people. Compute all of it from the same genotypes, with no threshold or window, or "
            "pass those genotypes."
        )
