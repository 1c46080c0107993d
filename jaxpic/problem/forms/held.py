"""Columns of X held in NumPy and float64: at length one, with the kept ones regressed out."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.problem.description import excluded_columns
from jaxpic.problem.precision import Audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running import memory
from jaxpic.problem.vectors import adjusted, independent, read_standardised, squares
from jaxpic.results.records import Context, Equation
from jaxpic.results.subsets import Member


class Unusable(NamedTuple):
    """Why design columns cannot enter, as a boolean per column."""

    spanned: np.ndarray  # by the intercept and the kept columns
    constant: np.ndarray


class HeldColumns(ABC):
    """The kept design columns and the given `columns`, by default all. A subclass fits y to them.

    `weights` replace those of the inputs, for resampling. Its members are

        free       the design columns that can enter; a position is an index into these
        X          (free, n) those columns, weighted, at length one, and then adjusted for `basis`
        basis      orthonormal rows that span the kept columns
        cutoff     a row of X is collinear with a model that leaves at most this length of it
        residual   of the kept columns' model. Its product with X is the slope of the deviance / -2.
    """

    residual: np.ndarray
    doubts: tuple[str, ...] = ()  # about the equations that it has given

    def __init__(
        self, problem: Problem, columns: ArrayLike | None = None, weights: np.ndarray | None = None
    ) -> None:
        self.problem = problem
        self.inputs = problem.inputs
        self.n = problem.n
        self.cutoff = problem.precision.cutoff()
        design = problem.design
        keep = self.inputs.kept_columns
        self.weights = problem.weights if weights is None else weights
        others = np.arange(problem.p) if columns is None else np.asarray(columns, int)
        self._columns = np.concatenate([keep, np.setdiff1d(others, keep)])
        job = f"This method holds {len(self._columns):,} columns of {self.n:,} rows, and"
        memory.require(24 * self.n * len(self._columns), job, "Screen them with jaxpic.sis first.")
        held = read_standardised(design, self._columns, self.weights)
        self._values = held.values
        self._centre = held.centre
        self._scale = held.scale
        self._noise = held.noise

        self._kept, self.basis = independent(self._values[: len(keep)], self.cutoff)
        self.base_rank = 1 + len(self._kept)
        rest = adjusted(self._values[len(keep) :], self.basis)
        usable = squares(rest) > self.cutoff**2
        self._free = len(keep) + np.flatnonzero(usable)
        self.free = self._columns[self._free]
        self.X = rest if usable.all() else rest[usable]

    @property
    @abstractmethod
    def spread(self) -> float:
        """What turns the slope of a row of X into that of one standard deviation of its column."""

    @abstractmethod
    def equation(self, positions: np.ndarray, slopes: np.ndarray | None = None) -> Equation:
        """The model with these `slopes` for the rows of X, or else with the best ones."""

    @abstractmethod
    def is_exact(self, equation: Equation) -> bool:
        """Whether the model leaves nothing to explain."""

    @abstractmethod
    def audit(self, positions: np.ndarray, suspects: np.ndarray) -> Audit:
        """`precision.audit` for the model of these `positions`, and some design columns."""

    def fit(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Equation]:
        """Those `positions` that add something, a basis of their span, and their best model."""
        adding, basis = independent(self.X[positions], self.cutoff, self.n - self.base_rank)
        return positions[adding], basis, self.equation(positions[adding])

    def with_kept(self, positions: np.ndarray) -> np.ndarray:
        """The design columns of a model."""
        return np.concatenate([self._columns[self._kept], self.free[positions]])

    def member(self, code: int, df: int) -> Member:
        """A term as a result holds it."""
        name, columns = self.term(code)
        return Member(name=name, columns=columns, df=df)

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

    def final_audit(
        self, positions: np.ndarray, unusable: Unusable | None = None, suspects: ArrayLike = ()
    ) -> Audit:
        """Look again at what was taken for collinear, beside the result's model of `positions`.

        `suspects` are the design columns that the method may have taken for collinear, besides
        those that the kept columns span. `unusable` is needed if not all columns are held.
        """
        unusable = self._unusable(unusable)
        collinear = np.flatnonzero(unusable.spanned & ~unusable.constant)
        suspects = np.union1d(collinear, suspects).astype(int)
        if not len(suspects):
            return Audit()
        adding, _ = independent(self.X[positions], self.cutoff, most=self.n // 2)
        return self.audit(positions[adding], suspects)

    def context(
        self, positions: np.ndarray, doubts: tuple[str, ...], unusable: Unusable | None = None
    ) -> Context:
        """What a result says about the data, for models of the columns at these `positions`.

        `doubts` are as for `Problem.context`, and include the notes of the `final_audit`.
        """
        unusable = self._unusable(unusable)
        reasons = {
            "collinear with the kept columns": unusable.spanned,
            "constant": unusable.constant,
        }
        excluded = excluded_columns(self.inputs, reasons)
        return self.problem.context(excluded, self.with_kept(positions), doubts + self.doubts)

    def _unusable(self, given: Unusable | None) -> Unusable:
        """What is `given`, or else what the held columns show. No fitted kept column is spanned."""
        if given is None:
            spanned = np.ones(self.problem.p, bool)
            spanned[self.free] = False
            constant = np.ones(self.problem.p, bool)
            constant[self._columns] = ~self._values.any(axis=1)
        else:
            spanned = given.spanned.copy()
            constant = given.constant
        spanned[self._columns[self._kept]] = False
        return Unusable(spanned=spanned, constant=constant)
