"""What every term would explain in the place of each signal, from one pass over X.

Let e be the model's residual, and U the directions that a signal alone adds to the model, along
which y has the coordinates b. Without the signal, a column x with the adjusted length d would
explain

    share = (x'e + x'U b)^2 / (d^2 + |U'x|^2) / (|e|^2 + |b|^2)

of what is left. So the products of X with the model's basis serve for all signals. That is exact
for least squares. For other families it is taken in the working linear model at the fit, which is
close for the columns that matter: those that would fit nearly as well as the signal.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.core.numerics import epsilon
from jaxpic.core.statistics.tails import restate_chi_square, restate_share
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import adjusted, independent


def restated(model: Model, gains: Any, ranks: Any, total: float, df: int) -> np.ndarray:
    """The shares of `total` that would give one degree of freedom the p-values of these `gains`."""
    gains, ranks = np.asarray(gains, float), np.asarray(ranks, int) * model.width
    if np.max(ranks, initial=0) < 2:
        return gains / total
    if model.known_variance:
        return np.array(restate_chi_square(gains, ranks)) / total
    return np.array(restate_share(gains / total, ranks, np.int64(df)))


class WorkingFit(ABC):
    """The exact fit of some design columns, and its working linear model in NumPy."""

    problem: Problem
    rank: int
    deviance: float
    precision: float  # of the deviance
    exact: bool  # whether nothing is left to explain

    @property
    @abstractmethod
    def basis(self) -> np.ndarray:
        """Orthonormal rows that span the model, less anything that `read` regresses out."""

    @property
    @abstractmethod
    def residual(self) -> np.ndarray:
        """(classes, n), where most families have one class."""

    @abstractmethod
    def read(self, columns: np.ndarray) -> np.ndarray:
        """Design columns as they are in the working model, no longer than one."""

    @property
    def df(self) -> int:
        return self.problem.n - self.rank

    @property
    def rss(self) -> float:
        """What shares are taken of."""
        least = self.df * len(self.residual) if self.problem.model.known_variance else 1e-300
        return max(float(np.sum(self.residual**2)), least)

    @property
    def degrees(self) -> float:
        """The `rss` over the dispersion, which turns a share into a chi-square."""
        return self.rss if self.problem.model.known_variance else self.df

    @property
    def floor(self) -> float:
        """A unit column adds nothing if regression on the model leaves at most this."""
        return self.problem.precision.cutoff()

    def added(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those design columns that add to the model, their adjusted values, and a basis."""
        values = adjusted(adjusted(self.read(columns), self.basis), self.basis)
        cutoff = self.problem.precision.cutoff()
        adding, basis = independent(values * (cutoff / self.floor), cutoff)
        return columns[adding], values[adding], basis

    def test(self, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of the residual that a term would explain, and the unit vector that does it."""
        basis = self.added(columns)[2]
        along = self.residual @ basis.T
        share = restated(self.problem.model, np.sum(along**2), len(basis), self.rss, self.df)
        return float(share), along @ basis / max(float(np.linalg.norm(along)), 1e-300)


class Gains(NamedTuple):
    """A value per term, in the order of `Evidence.terms`, in the model without some signals."""

    shares: np.ndarray  # restated on one degree of freedom; zero for a term that cannot enter
    likeness: np.ndarray  # the share of the signals' own directions that the term spans
    df: float


@dataclass(frozen=True)
class Evidence:
    """A term goes by its first design column. `terms` lists them all, with -1 for padding."""

    fit: WorkingFit
    terms: np.ndarray
    # For each block, its products (terms, m, ...) with the fit's basis and then with its unit
    # residual, and its terms' Gram matrices (terms, m, m).
    blocks: list[tuple[np.ndarray, np.ndarray]]
    slots: np.ndarray  # the model's design columns
    duals: np.ndarray  # in the basis, a column for each slot that is orthogonal to the other slots
    fitted: np.ndarray  # the fitted values in the basis, (classes, rank)
    _directions: dict[frozenset[int], np.ndarray] = field(default_factory=dict, init=False)

    @property
    def rounding(self) -> float:
        return 100 * epsilon(self.blocks[0][1].dtype)

    @cached_property
    def beside(self) -> Gains:
        """Every term's gain in the whole model."""
        return self.without([])

    def best(self, shares: np.ndarray) -> int:
        """The place of the first term whose share is the greatest, to within rounding."""
        return int(np.argmax(shares >= shares.max() * (1 - self.rounding)))

    def without(self, columns: Iterable[int]) -> Gains:
        """Every term's gain in the model without these design `columns`, which may be none."""
        own = self.directions(columns)
        fit, along = self.fit, self.fitted @ own
        df, total, width = fit.df + own.shape[1], fit.rss + np.sum(along**2), len(along)
        shares, likeness = [], []
        for products, gram in self.blocks:
            loadings, residual = np.split(products.astype(float), [-width], axis=-1)
            freed = _times(loadings, own)
            left = gram + np.einsum("tak,tbk->tab", freed, freed)
            left -= np.einsum("tak,tbk->tab", loadings, loadings)
            sides = np.concatenate([residual * fit.rss**0.5 + _times(freed, along.T), freed], -1)
            forms, ranks = _quadratic_forms(left, sides, self.rounding * np.einsum("taa->ta", gram))
            gains = np.minimum(forms[:, :width].sum(axis=1), total * (1 - self.rounding))
            share = restated(fit.problem.model, gains, ranks, total, df)
            shares.append(np.where((ranks > 0) & (ranks < df), share, 0))
            likeness.append(forms[:, width:].sum(axis=1) / np.maximum(ranks, max(own.shape[1], 1)))
        return Gains(np.concatenate(shares), np.concatenate(likeness), fit.degrees + own.shape[1])

    def reduced(self, columns: Iterable[int], others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without `columns` in the model: the columns `others` adjusted, and the residual."""
        fit, own = self.fit, self.directions(columns)
        freed, values = own.T @ fit.basis, fit.read(others)
        rest = adjusted(values, fit.basis) + values @ freed.T @ freed
        return rest, fit.residual + self.fitted @ own @ freed

    def directions(self, columns: Iterable[int]) -> np.ndarray:
        """U for these design columns, as orthonormal columns in the working basis."""
        if (wanted := frozenset(columns)) not in self._directions:
            own = self.duals[:, np.isin(self.slots, list(wanted))]
            self._directions[wanted] = np.linalg.qr(own)[0]
        return self._directions[wanted]


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`stack @ matrix` as one product, where NumPy would make one for each term."""
    return np.tensordot(stack, matrix, 1)


def _quadratic_forms(
    matrices: np.ndarray, sides: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """s' M^-1 s for each term's M (m, m) and each of its `sides` (m, k), and the rank of M.

    A pivot of up to `least` (m,) counts as zero.
    """
    forms, ranks = np.zeros((len(sides), sides.shape[-1])), np.zeros(len(sides), int)
    for i in range(matrices.shape[1]):
        counts = matrices[:, i, i] > least[:, i]
        inverse = counts / np.where(counts, matrices[:, i, i], 1)
        forms, ranks = forms + sides[:, i] ** 2 * inverse[:, None], ranks + counts
        if i + 1 == matrices.shape[1]:
            break
        row = (matrices[:, i] * inverse[:, None])[..., None]
        matrices, sides = matrices - row * matrices[:, i, None], sides - row * sides[:, i, None]
    return forms, ranks
