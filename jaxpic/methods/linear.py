"""A linear problem in NumPy and float64: unit columns, with the kept ones regressed out."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from jaxpic.core.blocks import working_dtype
from jaxpic.core.model import FitStatus
from jaxpic.core.numerics import epsilon
from jaxpic.core.sweep import PIVOT
from jaxpic.inputs.problem import Inputs
from jaxpic.inputs.response import constant_error
from jaxpic.methods import memory
from jaxpic.methods.context import find_excluded, make_context
from jaxpic.results.records import Context, Equation


def standardise(
    values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows that are centred, weighted and of length one, or zero if constant; centres; scales."""
    rounding = epsilon(values.dtype) if values.dtype == working_dtype(values.dtype) else 0
    origin, shares = values[:, 0].astype(float), weights / weights.sum()
    with np.errstate(invalid="ignore", over="ignore"):  # The caller checks the scales.
        values = np.subtract(values, origin[:, None], order="C")
        peak = np.maximum(np.maximum(values.max(axis=1), -values.min(axis=1)), np.finfo(float).tiny)
        values /= peak[:, None]
        values -= (mean := values @ shares)[:, None]
        values *= np.sqrt(weights)
        length = np.sqrt(np.einsum("ij,ij->i", values, values))
        centre, spread = origin + peak * mean, length / np.sqrt(weights.sum())
        constant = spread <= np.maximum(rounding * np.abs(centre) / peak, 1e-14)
        values *= np.where(constant, 0, 1 / np.where(constant, 1, length))[:, None]
        return values, centre, np.where(constant, 1, peak * length)


def independent(vectors: np.ndarray, most: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` rows that add to those before them: their positions, and a basis."""
    if 8 < len(vectors) <= min(most, vectors.shape[1]):
        with suppress(np.linalg.LinAlgError):  # Far quicker, if the rows are far from dependent.
            root = np.linalg.cholesky(vectors @ vectors.T)
            if np.abs(whitener := np.linalg.inv(root)).max() < 10:
                return np.arange(len(vectors)), whitener @ vectors
    chosen, basis = list[int](), np.zeros((int(min(*vectors.shape, most)), vectors.shape[1]))
    for i, vector in enumerate(vectors):
        known = basis[: len(chosen)]
        if len(chosen) == len(basis):
            break
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        if vector @ vector > PIVOT:
            basis[len(chosen)] = vector / np.linalg.norm(vector)
            chosen.append(i)
    return np.array(chosen, int), basis[: len(chosen)]


def first_of_equals(X: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """False for a row that is a multiple of an earlier one, both being `among` those marked."""
    rows = np.flatnonzero(np.ones(len(X), bool) if among is None else among)
    lengths = np.maximum(np.sqrt(np.einsum("ij,ij->i", X, X)), 1e-300)
    probes = np.abs(X @ np.random.default_rng(0).normal(size=(X.shape[1], 2))) / lengths[:, None]
    rows, first = rows[np.argsort(probes[rows, 0])], np.ones(len(X), bool)
    for run in np.split(rows, np.flatnonzero(np.diff(probes[rows, 0]) > 1e-6) + 1):
        for j in np.sort(run)[:-1] if len(run) > 1 else ():
            near = run[(run > j) & (np.abs(probes[run, 1] - probes[j, 1]) < 1e-4) & first[j]]
            first[near[1 - (X[near] @ X[j] / lengths[near] / lengths[j]) ** 2 <= PIVOT]] = False
    return first


class Linear:
    """Holds the kept design columns and the given `columns`, by default all.

    `y` and `weights` replace those of the inputs, for resampling. Positions below are among `free`.
    """

    def __init__(
        self,
        inputs: Inputs,
        columns: np.ndarray | None = None,
        y: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        design, observed = inputs.design, inputs.observed
        self.inputs, (self.n, p) = inputs, design.shape
        weights = observed.weights if weights is None else weights
        self.weights = np.ones(self.n) if weights is None else weights
        net = observed.y if y is None else y
        net = net if observed.offset is None else net - observed.offset
        (self._y,), (self._level,), (self.unit,) = standardise(net[None], self.weights)
        if y is None and not self._y.any():
            raise constant_error(observed.y[0].item())
        if not 1e-140 < self.unit < 1e140:
            raise ValueError("y is so large or so small that its squares overflow. Rescale it.")
        keep = np.array(design.schema.design_columns(inputs.keep), int)
        self._columns = np.concatenate(
            [keep, np.setdiff1d(np.arange(p) if columns is None else columns, keep)]
        )
        job = f"This method holds {len(self._columns):,} columns of {self.n:,} rows, and"
        memory.require(24 * self.n * len(self._columns), job, "Screen them with jaxpic.sis first.")
        raw = design.read(self._columns) if len(self._columns) else np.zeros((0, self.n))
        self._values, self._centre, self._scale = standardise(raw, self.weights)
        if not (finite := np.isfinite(self._scale + self._centre)).all():
            raise design.not_finite_error(int(self._columns[~finite].min()))

        self._kept, self.basis = independent(self._values[: len(keep)])
        self.residual = self._y - (self.basis @ self._y) @ self.basis
        rest = self._values[len(keep) :]
        rest = rest - (rest @ self.basis.T) @ self.basis if len(keep) else rest
        usable = np.einsum("ij,ij->i", rest, rest) > PIVOT
        self._free = len(keep) + np.flatnonzero(usable)
        self.free, self.X = self._columns[self._free], rest if usable.all() else rest[usable]
        self.base_rank = 1 + len(self._kept)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each free column's term, numbered in order of appearance."""
        codes = self.inputs.terms.design_codes
        _, first, inverse = np.unique(self.free if codes is None else codes[self.free], True, True)
        return np.argsort(np.argsort(first))[inverse]

    @cached_property
    def _members(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.codes, stable=True), np.bincount(self.codes).cumsum())

    def term(self, code: int) -> tuple[str, tuple[int, ...]]:
        """Its name, and its columns of X."""
        owners = self.inputs.design.schema.owners[self.free[self._members[code]]]
        columns = tuple(dict.fromkeys(owners.tolist()))
        return self.inputs.terms.name(columns), columns

    def equation(self, positions: np.ndarray, slopes: np.ndarray | None = None) -> Equation:
        """The model with these `slopes`, for unit columns and response, or by least squares."""
        if slopes is None:
            adding, basis = independent(self.X[positions], self.n - self.base_rank)
            positions = positions[adding]
            slopes = np.linalg.solve(basis @ self.X[positions].T, basis @ self.residual)
        rest = self._y - slopes @ self._values[self._free[positions]]
        own = np.linalg.solve(self.basis @ self._values[self._kept].T, self.basis @ rest)
        rest = rest - own @ self._values[self._kept]
        used = np.concatenate([self._kept, self._free[positions]])
        slopes, share = (
            np.concatenate([own, slopes]) * self.unit / self._scale[used],
            float(rest @ rest),
        )
        terms = tuple(self._columns[used].tolist()), tuple(slopes.tolist())
        intercept = float(self._level - slopes @ self._centre[used])
        return Equation(*terms, intercept, share * self.unit**2, 1 - share, FitStatus.CONVERGED)

    def context(self, used: np.ndarray, reasons: dict[str, np.ndarray] | None = None) -> Context:
        """`used` are positions.

        `reasons` for exclusion must be given if not all columns are held.
        """
        design = self.inputs.design
        if reasons is None:
            useless, constant = np.ones((2, design.shape[1]), bool)
            useless[self.free] = useless[self._columns[self._kept]] = False
            constant[self._columns] = ~self._values.any(axis=1)
            reasons = {"collinear with the kept columns": useless, "constant": constant}
        columns = np.concatenate([self._columns[self._kept], self.free[used]])
        return make_context(self.inputs, find_excluded(self.inputs, reasons), columns, design.gaps)
