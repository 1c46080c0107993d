"""A least-squares problem on held columns, solved in NumPy and float64."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.core.families.model import FitStatus
from jaxpic.inputs.response import constant_error, require_squarable
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.precision import Audit, audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import (
    adjusted,
    independent,
    rounding_bound,
    standardise_response,
)
from jaxpic.results.records import Equation


class LinearForm(HeldColumns):
    """`y` replaces that of the inputs, for resampling.

    `residual` is y at length one, and then adjusted for the kept columns. `unit` was its length.
    """

    def __init__(
        self,
        problem: Problem,
        columns: ArrayLike | None = None,
        y: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        observed = problem.inputs.observed
        response = standardise_response(
            observed, problem.weights if weights is None else weights, y
        )
        self._y = response.values[0]
        self._level = response.centre[0]
        self.unit = response.scale[0]
        self._y_noise = response.noise[0]
        if y is None and not self._y.any():
            raise constant_error(observed.y[0].item())
        require_squarable(self.unit)
        super().__init__(problem, columns, weights)
        self.residual = adjusted(self._y, self.basis)

    @property
    def spread(self) -> float:
        """The standard deviation of y."""
        return float(self.unit / np.sqrt(self.weights.sum()))

    @cached_property
    def base(self) -> Equation:
        """The model of the kept columns alone."""
        return self.equation(np.zeros(0, int), np.zeros(0))

    def least_squares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those `positions` that add something, their slopes, and a basis of their span."""
        adding, basis = independent(self.X[positions], self.cutoff, self.n - self.base_rank)
        slopes = np.linalg.solve(basis @ self.X[positions[adding]].T, basis @ self.residual)
        return positions[adding], slopes, basis

    def fit(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Equation]:
        adding, slopes, basis = self.least_squares(positions)
        return adding, basis, self.equation(adding, slopes)

    def equation(self, positions: np.ndarray, slopes: np.ndarray | None = None) -> Equation:
        if slopes is None:
            positions, slopes, _ = self.least_squares(positions)
        rest = self._y - slopes @ self._values[self._free[positions]]
        own = self._kept_slopes(rest)
        rest = rest - own @ self._values[self._kept]
        unexplained = float(rest @ rest)
        used = np.concatenate([self._kept, self._free[positions]])
        slopes = np.concatenate([own, slopes]) * self.unit / self._scale[used]
        return Equation(
            columns=tuple(self._columns[used].tolist()),
            slopes=tuple(slopes.tolist()),
            intercept=float(self._level - slopes @ self._centre[used]),
            deviance=unexplained * self.unit**2,
            explained=1 - unexplained,
            status=FitStatus.CONVERGED,
        )

    def rounding(self, positions: np.ndarray, slopes: np.ndarray) -> float:
        """The longest residual that is only rounding, for these `slopes` of unit columns."""
        return rounding_bound(self.base_noise + np.abs(slopes) @ self._noise[self._free[positions]])

    @cached_property
    def base_noise(self) -> float:
        """The rounding error of `residual`."""
        return float(self._y_noise + np.abs(self._kept_slopes(self._y)) @ self._noise[self._kept])

    def _kept_slopes(self, vector: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.basis @ self._values[self._kept].T, self.basis @ vector)

    def is_exact(self, equation: Equation) -> bool:
        """Whether the model fits y exactly: its least-squares residual is only rounding."""
        if equation.deviance > (rounding_bound(np.inf) * self.unit) ** 2:
            return False
        positions = np.flatnonzero(np.isin(self.free, equation.columns))
        positions, slopes, basis = self.least_squares(positions)
        rest = adjusted(self.residual, basis)
        if len(basis) + self.base_rank == self.n:
            return True
        return bool(np.linalg.norm(rest) <= self.rounding(positions, slopes))

    def audit(self, positions: np.ndarray, suspects: np.ndarray, reach: float = 0.0) -> Audit:
        model = self.with_kept(positions)
        return audit(self.inputs, model, suspects, self.problem.precision, self.cutoff, reach)
