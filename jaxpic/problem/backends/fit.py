"""A fitted model, in the form in which the search works with it.

Every family is seen through its *working linear model*: the weighted least-squares problem that its
fit solves at convergence. With the rows' information W, a column x becomes sqrt(W) x, and the
residual is Pearson's. A term's gain in that model is Rao's score statistic. Least squares is its
own working model, so there the gain is the exact drop in the residual sum of squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpic.core.families.model import FitStatus, Model
from jaxpic.problem.backends.tails import Residual
from jaxpic.problem.vectors import DOUBLE, adjusted, independent, squares
from jaxpic.results.records import Equation


class Columns(NamedTuple):
    """Design columns as the rows of an array."""

    values: np.ndarray  # (columns, n) centred and of length one; zero if constant
    floors: np.ndarray  # A column adds nothing if regression on a model leaves at most this length.


class Addition(NamedTuple):
    """What some columns add to a model."""

    places: np.ndarray  # of those among them that add anything
    values: np.ndarray  # those columns, adjusted for the model
    basis: np.ndarray  # orthonormal rows that span them


class Gain(NamedTuple):
    """What one term would explain."""

    share: float  # of the residual, restated on one degree of freedom
    direction: np.ndarray  # (classes, n) the unit vector by which it would change the fit
    rank: int  # how many dimensions it would add


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The exact fit of the intercept, the kept columns and some `columns` of its own."""

    model: Model  # the family
    read: Callable[[np.ndarray], Columns]  # any design columns, on the rows of this fit
    clusters: np.ndarray | None = None  # each row's cluster, as a code
    epsilon: float = DOUBLE  # of the type in which X is worked on
    columns: np.ndarray  # of the design: those of its own that add anything
    equation: Callable[[], Equation]  # gives the coefficients in the user's units

    deviance: float
    precision: float = 0.0  # of the deviance, if it was found by iteration
    is_exact: bool = False  # whether nothing is left to explain
    status: FitStatus = FitStatus.CONVERGED
    df: int  # the rows less the rank
    has_known_variance: bool = False  # If not, a score is divided by an estimated dispersion.

    # The working linear model.
    basis: np.ndarray  # (rank, n) orthonormal rows. The last ones belong to its own `columns`.
    residual: np.ndarray  # (classes, n), where most families have one class
    root: np.ndarray | None = None  # sqrt(W) with a mean square of one; None for least squares
    root_size: float = 1.0  # what sqrt(W) was divided by for that
    fitted: np.ndarray  # (classes, own) the fitted values along the own rows of the basis
    duals: np.ndarray  # (own, own) in those rows, what each column alone adds to the others

    @property
    def n(self) -> int:
        return self.residual.shape[1]

    @property
    def is_least_squares(self) -> bool:
        return self.root is None

    @property
    def own_basis(self) -> np.ndarray:
        """The rows of the basis that its own `columns` add to the intercept and the kept ones."""
        return self.basis[len(self.basis) - len(self.columns) :]

    @cached_property
    def rss(self) -> float:
        """The residual sum of squares of the working model, of which shares are taken.

        With a known variance it is at least its expected value.
        """
        least = self.df * len(self.residual) if self.has_known_variance else 1e-300
        return max(float(np.sum(self.residual**2)), least)

    @property
    def degrees(self) -> float:
        """The `rss` over the dispersion. A small share times this is a chi-square statistic."""
        return self.rss if self.has_known_variance else self.df

    @property
    def left(self) -> Residual:
        """What the model leaves unexplained, against which a term's gain is measured."""
        return Residual(self.rss, self.df, len(self.residual), self.has_known_variance)

    @property
    def plain(self) -> "Fit":
        """The same fit before any clipping of its residuals."""
        return self

    def chi_square(self, shares: np.ndarray | float) -> np.ndarray:
        """The statistics on one degree of freedom that these shares amount to."""
        return chi_square(shares, self.degrees, self.has_known_variance)

    def gain_in_fit(self, other: "Fit") -> float:
        """By how much another model's deviance is lower than this one's."""
        return self.deviance - other.deviance

    def correlation_errors(self, correlations: np.ndarray) -> np.ndarray | float:
        """The standard errors of these `correlations` of columns, if they are only estimates."""
        return 0.0

    def weighted(self, columns: Columns) -> Columns:
        """These columns as they are in the working model."""
        if self.root is None:
            return columns
        values = columns.values * self.root
        values /= np.sqrt(np.maximum(squares(values), 1e-300))[:, None]
        return columns._replace(values=values)

    def beside(self, nuisance: np.ndarray) -> "Fit":
        """The same with these rows (k, n) in its working model, as if they were kept columns."""
        kept = self.basis[: len(self.basis) - len(self.columns)]
        unit = nuisance / np.sqrt(np.maximum(squares(nuisance), 1e-300))[:, None]
        earlier = np.vstack([kept, independent(adjusted(unit, kept), 1e-3)[1]])
        own = independent(adjusted(adjusted(self.own_basis, earlier), earlier), 1e-6)[1]
        if len(own) < len(self.columns):  # One of its own columns is among them.
            return self
        basis = np.vstack([earlier, own])
        turn = self.own_basis @ own.T
        return replace(
            self,
            df=self.df + len(self.basis) - len(basis),
            basis=basis,
            residual=adjusted(self.residual, basis),
            fitted=self.fitted @ turn,
            duals=np.linalg.solve(turn, self.duals),
        )

    def addition(self, columns: Columns) -> Addition:
        """What these columns would add to the working model."""
        return add_to(self.basis, self.weighted(columns))

    def gain(self, columns: np.ndarray, discount: float = 1.0) -> Gain:
        """What the term with these design columns would explain, at a `discount` on products."""
        wanted = tuple(columns.tolist())
        if wanted not in self._added:
            self._added[wanted] = self.addition(self.read(columns)).basis
        basis = self._added[wanted]
        along = self.residual @ basis.T
        gain = np.sum(along**2)
        share = self.left.shares(np.array([gain * discount**2]), np.array([len(basis)]))[0]
        direction = along @ basis / max(np.sqrt(gain), 1e-300)
        # What an exact fit leaves is rounding, of which no term explains anything.
        return Gain(0.0 if self.is_exact else float(share), direction, len(basis))

    @cached_property
    def _added(self) -> dict[tuple[int, ...], np.ndarray]:
        """What `gain` has found terms to add to the basis. A test asks for one several times."""
        return {}

    def own_directions(self, columns: np.ndarray) -> np.ndarray:
        """What these design columns add to its others, as orthonormal columns in `own_basis`."""
        return np.linalg.qr(self.duals[:, np.isin(self.columns, columns)])[0]

    def losses(self, terms: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """What the working model would lose with each of its `terms`, and their ranks in it.

        Each term is given by its design columns.
        """
        places = {column: i for i, column in enumerate(self.columns.tolist())}
        singly = squares((self.fitted @ self.duals).T) / np.maximum(squares(self.duals.T), 1e-300)
        losses = np.zeros(len(terms))
        ranks = np.zeros(len(terms), int)
        for i, columns in enumerate(terms):
            own = [places[j] for j in columns.tolist() if j in places]
            ranks[i] = len(own)
            if len(own) == 1:
                losses[i] = singly[own[0]]
            elif own:
                losses[i] = np.sum((self.fitted @ np.linalg.qr(self.duals[:, own])[0]) ** 2)
        return losses, ranks

    def flipped_sums(self, direction: np.ndarray) -> np.ndarray:
        """The parts of the residual's product with `direction` that get a sign each in a flip.

        There is one for each row, or for each cluster.
        """
        products = np.sum(direction * self.residual, axis=0)
        return products if self.clusters is None else np.bincount(self.clusters, products)


def chi_square(shares: np.ndarray | float, degrees: float, has_known_variance: bool) -> np.ndarray:
    """The chi-square statistics on one degree of freedom that these `shares` amount to.

    Without a known variance it is the likelihood ratio of a normal model that estimates one.
    """
    if has_known_variance:
        return np.asarray(shares) * degrees
    return -degrees * np.log1p(-np.minimum(shares, 1 - DOUBLE))


def add_to(basis: np.ndarray, columns: Columns) -> Addition:
    """What the `columns`, taken in turn, add to the span of the orthonormal `basis`."""
    rest = adjusted(adjusted(columns.values, basis), basis)  # Twice, for a tiny remainder's sake.
    least = columns.floors.min(initial=1)
    places, own = independent(rest * (least / columns.floors)[:, None], least)
    return Addition(places, rest[places], adjusted(own, basis))
