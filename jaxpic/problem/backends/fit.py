"""A fitted model, in the form in which the search works with it.

Every family is seen through its *working linear model*: the weighted least-squares problem that its
fit solves at convergence. With the rows' information W, a column x becomes sqrt(W) x, and the
residual is Pearson's. A term's gain in that model is Rao's score statistic. Least squares is its
own working model, so there the gain is the exact drop in the residual sum of squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The exact fit of the intercept, the kept columns and some `columns` of its own."""

    model: Model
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
    def own_basis(self) -> np.ndarray:
        return self.basis[len(self.basis) - len(self.columns) :]

    @cached_property
    def rss(self) -> float:
        """What shares are taken of."""
        least = self.df * len(self.residual) if self.model.known_variance else 1e-300
        return max(float(np.sum(self.residual**2)), least)

    @property
    def degrees(self) -> float:
        """The `rss` over the dispersion. A share times this is a chi-square statistic."""
        return self.rss if self.model.known_variance else self.df

    @property
    def left(self) -> Residual:
        return Residual(self.model, self.rss, self.df)

    def weighted(self, columns: Columns) -> Columns:
        """These columns as they are in the working model."""
        if self.root is None:
            return columns
        values = columns.values * self.root
        values /= np.sqrt(np.maximum(squares(values), 1e-300))[:, None]
        return columns._replace(values=values)

    def addition(self, columns: Columns) -> Addition:
        """What these columns would add to the working model."""
        return add_to(self.basis, self.weighted(columns))

    def gain(self, columns: np.ndarray) -> Gain:
        """What the term with these design columns would explain."""
        basis = self.addition(self.read(columns)).basis
        along = self.residual @ basis.T
        gain = np.sum(along**2)
        share = self.left.shares(np.array([gain]), np.array([len(basis)]))[0]
        direction = along @ basis / max(np.sqrt(gain), 1e-300)
        # What an exact fit leaves is rounding, of which no term explains anything.
        return Gain(0.0 if self.is_exact else float(share), direction)

    def flip_variance(self, direction: np.ndarray) -> float:
        """The variance of the residual's product with `direction`, under random signs.

        The rows of a cluster share one sign.
        """
        products = np.sum(direction * self.residual, axis=0)
        sums = products if self.clusters is None else np.bincount(self.clusters, products)
        return float(sums @ sums)


def add_to(basis: np.ndarray, columns: Columns) -> Addition:
    """What the `columns`, taken in turn, add to the span of the orthonormal `basis`."""
    rest = adjusted(adjusted(columns.values, basis), basis)  # Twice, for a tiny remainder's sake.
    least = columns.floors.min(initial=1)
    places, own = independent(rest * (least / columns.floors)[:, None], least)
    return Addition(places, rest[places], adjusted(own, basis))
