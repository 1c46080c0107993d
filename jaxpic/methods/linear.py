"""A least-squares problem in NumPy and float64: unit columns, with the kept ones regressed out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.core.families.model import FitStatus
from jaxpic.inputs.response import constant_error, require_squarable
from jaxpic.methods.precision import audit
from jaxpic.methods.problem import Problem
from jaxpic.methods.running import memory
from jaxpic.methods.vectors import (
    adjusted,
    cutoff,
    independent,
    read_standardised,
    rounding_bound,
    squares,
    standardise_response,
)
from jaxpic.results.records import Context, Equation


class Unusable(NamedTuple):
    """Why design columns cannot enter, as a boolean per column."""

    spanned: np.ndarray  # by the intercept and the kept columns
    constant: np.ndarray


class LinearForm:
    """The kept design columns and the given `columns`, by default all, held in memory.

    `y` and `weights` replace those of the inputs, for resampling. Its members are

        free       the design columns that can enter; a position is an index into these
        X          (free, n) those columns at length one, and then adjusted for `basis`
        basis      orthonormal rows that span the kept columns
        residual   y at length one, and then adjusted likewise
        unit       y's length before that
    """

    def __init__(
        self,
        problem: Problem,
        columns: ArrayLike | None = None,
        y: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.problem, self.inputs, self.n, p = problem, problem.inputs, problem.n, problem.p
        design, observed, keep = problem.design, self.inputs.observed, self.inputs.kept_columns
        self.weights = problem.weights if weights is None else weights
        response = standardise_response(observed, self.weights, y)
        (self._y,), (self._level,), (self.unit,), (self._y_noise,), _ = response
        if y is None and not self._y.any():
            raise constant_error(observed.y[0].item())
        require_squarable(self.unit)

        others = np.arange(p) if columns is None else np.asarray(columns, int)
        self._columns = np.concatenate([keep, np.setdiff1d(others, keep)])
        job = f"This method holds {len(self._columns):,} columns of {self.n:,} rows, and"
        memory.require(24 * self.n * len(self._columns), job, "Screen them with jaxpic.sis first.")
        held = read_standardised(design, self._columns, self.weights)
        self._values, self._centre, self._scale, self._noise, _ = held

        self._kept, self.basis = independent(self._values[: len(keep)])
        self.base_rank = 1 + len(self._kept)
        self.residual = adjusted(self._y, self.basis)
        rest = adjusted(self._values[len(keep) :], self.basis)
        usable = squares(rest) > cutoff() ** 2
        self._free = len(keep) + np.flatnonzero(usable)
        self.free = self._columns[self._free]
        self.X = rest if usable.all() else rest[usable]

    @property
    def spread(self) -> float:
        """The standard deviation of y."""
        return float(self.unit / np.sqrt(self.weights.sum()))

    @cached_property
    def codes(self) -> np.ndarray:
        """Each free column's term, numbered in order of appearance."""
        codes = self.inputs.terms.design_codes
        labels = self.free if codes is None else codes[self.free]
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[inverse]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """Each term's positions."""
        return np.split(np.argsort(self.codes, stable=True), np.bincount(self.codes).cumsum())[:-1]

    def term(self, code: int) -> tuple[str, tuple[int, ...]]:
        """A term's name, and its columns of the user's X."""
        owners = self.inputs.design.schema.owners[self.free[self.members[code]]]
        columns = tuple(dict.fromkeys(owners.tolist()))
        return self.inputs.terms.name(columns), columns

    @cached_property
    def base(self) -> Equation:
        """The model of the kept columns alone."""
        return self.equation(np.zeros(0, int), np.zeros(0))

    def least_squares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those `positions` that add something, their slopes, and a basis of their span."""
        adding, basis = independent(self.X[positions], self.n - self.base_rank)
        slopes = np.linalg.solve(basis @ self.X[positions[adding]].T, basis @ self.residual)
        return positions[adding], slopes, basis

    def equation(self, positions: np.ndarray, slopes: np.ndarray | None = None) -> Equation:
        """The model with these `slopes`, for unit columns and response, or by least squares."""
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
        return len(basis) + self.base_rank == self.n or bool(
            np.linalg.norm(rest) <= self.rounding(positions, slopes)
        )

    def audit(
        self, positions: np.ndarray, suspects: np.ndarray, reach: float = 0.0
    ) -> tuple[str, ...]:
        """`precision.audit` for the model of these `positions`, and some design columns."""
        model = np.concatenate([self._columns[self._kept], self.free[positions]])
        return audit(self.inputs, model, suspects, cutoff(), reach)

    def context(
        self,
        positions: np.ndarray,
        unusable: Unusable | None = None,
        suspects: ArrayLike = (),
        doubts: tuple[str, ...] = (),
    ) -> Context:
        """What a result says about the data, for models of the columns at these `positions`.

        `unusable` is needed if not all columns are held. `suspects` are the design columns that the
        method may have taken for collinear, besides those that the kept columns span. `doubts` are
        as for `Problem.context`.
        """
        design, kept = self.inputs.design, self._columns[self._kept]
        if unusable is None:
            unusable = Unusable(*np.ones((2, design.shape[1]), bool))
            unusable.spanned[self.free] = False
            unusable.constant[self._columns] = ~self._values.any(axis=1)
        collinear = unusable.spanned.copy()
        collinear[kept] = False
        reasons = {"collinear with the kept columns": collinear, "constant": unusable.constant}
        used = np.concatenate([kept, self.free[positions]])
        suspects = np.union1d(np.flatnonzero(collinear & ~unusable.constant), suspects).astype(int)
        if len(suspects):
            adding = positions[independent(self.X[positions], self.n // 2)[0]]
            doubts += self.audit(adding, suspects)
        return self.problem.context(self.problem.excluded(reasons), used, doubts)
