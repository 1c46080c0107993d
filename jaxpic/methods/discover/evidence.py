"""What every term would explain in the place of each signal, from one pass over X.

Let e be the model's residual, and U the directions that a signal alone adds to the model, along
which y has the coordinates b. Without the signal, a column x with the adjusted length d would
explain

    share = (x'e + x'U b)^2 / (d^2 + |U'x|^2) / (|e|^2 + |b|^2)

of what is left. So the products of X with the model's basis serve for all signals. That is exact
for least squares. For other families it is taken in the working linear model at the fit, which is
close for the columns that matter: those that would fit nearly as well as the signal.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.families.model import ActiveSet, Model
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, epsilon, inner
from jaxpic.core.paths.stepper import StepRecord, Watch
from jaxpic.core.statistics.score import working_model
from jaxpic.core.statistics.tails import restate_chi_square, restate_share
from jaxpic.methods.problem import Problem
from jaxpic.methods.vectors import adjusted, independent, read_standardised


def restated(model: Model, gains: Any, ranks: Any, total: float, df: int) -> np.ndarray:
    """The shares of `total` that would give one degree of freedom the p-values of these `gains`."""
    gains, ranks = np.asarray(gains, float), np.asarray(ranks, int) * model.width
    if np.max(ranks, initial=0) < 2:
        return gains / total
    if model.known_variance:
        return np.array(restate_chi_square(gains, ranks)) / total
    return np.array(restate_share(gains / total, ranks, np.int64(df)))


class WorkingFit:
    """The exact fit of some design `columns`, and its working linear model in NumPy."""

    def __init__(self, problem: Problem, columns: Sequence[int]) -> None:
        self.problem = problem
        needed = len(problem.inputs.kept_columns) + len(columns) + 1
        self.active: ActiveSet = problem.fit(columns, max(1 << (needed - 1).bit_length(), 16))
        self.rank, self.deviance = int(self.active.qr.rank), float(self.active.fit.deviance)
        self.df = problem.n - self.rank

    @cached_property
    def _working(self) -> tuple[np.ndarray, ...]:
        working, root = working_model(self.problem.model, self.problem.response, self.active)
        parts = working.qr.basis, working.fit.residual, root
        rows = (np.asarray(part)[..., : self.problem.n] for part in parts)
        return *rows, np.asarray(working.fit.coef)[: self.rank]

    @property
    def basis(self) -> np.ndarray:
        return self._working[0][: self.rank]

    @property
    def residual(self) -> np.ndarray:
        """(classes, n), where most families have one class."""
        return np.atleast_2d(self._working[1])

    @property
    def coef(self) -> np.ndarray:
        return self._working[3].reshape(self.rank, -1)

    @property
    def root(self) -> np.ndarray:
        """sqrt(W), by which the blocks' columns are multiplied."""
        return self._working[2]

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
    def record(self) -> StepRecord:
        fit = self.active.fit
        return StepRecord(
            None, self.rank, self.deviance, fit.status, 0, None, None, fit.coef, fit.nuisance
        )

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Design columns as they are in the working model, at length one."""
        problem = self.problem
        weights = problem.weights if problem.model.least_squares else self.root**2
        return read_standardised(problem.design, columns, weights).values

    def test(self, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of the residual that a term would explain, and the unit vector that does it."""
        basis = independent(adjusted(adjusted(self.read(columns), self.basis), self.basis))[1]
        along = self.residual @ basis.T
        share = restated(self.problem.model, np.sum(along**2), len(basis), self.rss, self.df)
        return float(share), along @ basis / max(float(np.linalg.norm(along)), 1e-300)


class Gains(NamedTuple):
    """A value per term, in the order of `Evidence.terms`, in the model without some signals."""

    shares: np.ndarray  # restated on one degree of freedom; zero for a term that cannot enter
    likeness: np.ndarray  # the share of the signals' own directions that the term spans
    df: float


class Evidence:
    """A term goes by its first design column. `terms` lists them all, with -1 for padding."""

    def __init__(self, fit: WorkingFit, watch: Watch) -> None:
        problem, qr = fit.problem, jax.device_get(fit.active.qr)
        self._fit, self._slots = fit, qr.columns[: fit.rank]
        scaled = fit.root / np.sqrt(np.mean(fit.root**2))
        width = problem.model.width
        vectors = np.zeros((len(qr.basis) + width, problem.n))
        vectors[: fit.rank], vectors[-width:] = fit.basis, fit.residual / fit.rss**0.5
        placed = problem.placement.replicate(
            [pad_rows(a, problem.length, 0) for a in (vectors, scaled)]
        )
        self._blocks = []
        for i, block in enumerate(problem.blocks):
            found = _products(block, *placed)
            watch((i + 1) / len(problem.blocks.plans), found[0])
            products, gram = problem.placement.fetch(found)
            self._blocks.append((products[..., [*range(fit.rank), *range(-width, 0)]], gram))
        self.terms = np.concatenate([plan[:, 0] for plan in problem.blocks.plans])
        self.rounding = 100 * epsilon(self._blocks[0][1].dtype)
        # The model's own basis, and so its columns and its fitted values, in the working basis.
        turned = (qr.basis[: fit.rank, : problem.n] * fit.root) @ fit.basis.T
        self._duals = np.linalg.pinv(turned) @ qr.inverse_r[: fit.rank, : fit.rank]
        self._fitted = fit.coef.T @ turned

    def without(self, columns: Iterable[int]) -> Gains:
        """Every term's gain in the model without these design `columns`, which may be none."""
        own = self._directions(columns)
        fit, along = self._fit, self._fitted @ own
        df, total, width = fit.df + own.shape[1], fit.rss + np.sum(along**2), len(along)
        shares, likeness = [], []
        for products, gram in self._blocks:
            loadings, residual = np.split(products.astype(float), [-width], axis=-1)
            freed = loadings @ own
            left = gram + np.einsum("tak,tbk->tab", freed, freed)
            left -= np.einsum("tak,tbk->tab", loadings, loadings)
            sides = np.concatenate([residual * fit.rss**0.5 + freed @ along.T, freed], -1)
            forms, ranks = _quadratic_forms(left, sides, self.rounding * np.einsum("taa->ta", gram))
            gains = np.minimum(forms[:, :width].sum(axis=1), total * (1 - self.rounding))
            share = restated(fit.problem.model, gains, ranks, total, df)
            shares.append(np.where((ranks > 0) & (ranks < df), share, 0))
            likeness.append(forms[:, width:].sum(axis=1) / np.maximum(ranks, max(own.shape[1], 1)))
        return Gains(np.concatenate(shares), np.concatenate(likeness), fit.degrees + own.shape[1])

    def reduced(self, columns: Iterable[int], others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without `columns` in the model: the columns `others` adjusted, and the residual."""
        fit, own = self._fit, self._directions(columns)
        freed, values = own.T @ fit.basis, fit.read(others)
        rest = adjusted(values, fit.basis) + values @ freed.T @ freed
        return rest, fit.residual + self._fitted @ own @ freed

    def _directions(self, columns: Iterable[int]) -> np.ndarray:
        """U for these design columns, as orthonormal columns in the working basis."""
        return np.linalg.qr(self._duals[:, np.isin(self._slots, list(columns))])[0]


@kernel(if_small=0)
def _products(block: Block, vectors: AnyArray, root: AnyArray) -> tuple[Array, Array]:
    """Of the working columns: their products with `vectors`, and each term's Gram matrix."""
    values = block.values
    products = inner(values, jnp.asarray(vectors * root, values.dtype))
    weights = jnp.asarray(root**2, values.dtype)
    if values.shape[1] == 1:
        return products, inner(values**2, weights[None])
    return products, jax.vmap(inner)(values * weights, values)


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
        row = (matrices[:, i] * inverse[:, None])[..., None]
        matrices, sides = matrices - row * matrices[:, i, None], sides - row * sides[:, i, None]
    return forms, ranks
