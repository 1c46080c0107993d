"""What all fits on the same rows share: how a column is read, and the span of the kept columns."""

from typing import NamedTuple

import numpy as np

from jaxpic.core.numerics import epsilon
from jaxpic.inputs.design import Design
from jaxpic.problem.backends.fit import Columns, add_to
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.stream import block_cutoff, block_dtype
from jaxpic.problem.vectors import Standardised, standardise_checked


class Span(NamedTuple):
    """Some independent design columns, and the basis that they give after an earlier one."""

    columns: np.ndarray
    standardised: Standardised
    basis: np.ndarray  # orthonormal rows: the earlier ones, and then one for each column
    # The columns' own rows of the basis are this matrix times the adjusted columns.
    inverse_r: np.ndarray

    @property
    def n_earlier(self) -> int:
        return len(self.basis) - len(self.columns)


class Rows:
    """The rows of a `problem`. `design` is the problem's own, or that of a scan with more rows.

    Least squares folds its weights into the columns. Other families do not.
    """

    def __init__(self, problem: Problem, design: Design) -> None:
        self.design = design
        self._given = problem.inputs.design if problem.whitened else design
        self.n = problem.n
        self.present = np.isin(design.rows, problem.inputs.design.rows)
        self.weights = problem.weights if problem.model.least_squares else np.ones(self.n)
        self.strata = problem.inputs.observed.strata
        self.clusters = problem.inputs.observed.clusters
        self.cutoff = block_cutoff(design.dtype, problem.precision)
        self.epsilon = epsilon(block_dtype(design.dtype, problem.precision))
        intercept = np.sqrt(self.weights / self.weights.sum())
        kept = problem.inputs.kept_columns
        self.kept = self.span(intercept[None], kept, self.standardised(kept))

    @property
    def are_all_present(self) -> bool:
        return self.n == len(self.present)

    def standardised(self, columns: np.ndarray) -> Standardised:
        return self._standardised_from(self.design, columns)

    def as_given(self, columns: np.ndarray) -> np.ndarray:
        """These columns, centred and scaled, but neither weighted nor whitened."""
        return self._standardised_from(self._given, columns).values / np.sqrt(self.weights)

    def _standardised_from(self, design: Design, columns: np.ndarray) -> Standardised:
        raw = design.read(columns)
        if not self.are_all_present:
            raw = raw[:, self.present]
        return standardise_checked(design, columns, raw, self.weights)

    def read(self, columns: np.ndarray) -> Columns:
        return self.with_floors(self.standardised(columns))

    def with_floors(self, standardised: Standardised) -> Columns:
        return Columns(standardised.values, np.maximum(standardised.noise, self.cutoff))

    def span(self, basis: np.ndarray, columns: np.ndarray, standardised: Standardised) -> Span:
        """Add to the `basis` those of the `columns` that add anything."""
        addition = add_to(basis, self.with_floors(standardised))
        return Span(
            columns=columns[addition.places],
            standardised=Standardised._make(part[addition.places] for part in standardised),
            basis=np.vstack([basis, addition.basis]),
            inverse_r=np.linalg.inv(addition.values @ addition.basis.T),
        )
