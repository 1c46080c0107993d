"""X in memory as a whole, for the methods that cannot stream it."""

from functools import cached_property

import numpy as np

from jaxpic.core.blocks import working_dtype
from jaxpic.core.layout import Layout
from jaxpic.core.numerics import rank_tolerance
from jaxpic.inputs.arrays import count
from jaxpic.inputs.problem import Inputs
from jaxpic.methods import memory
from jaxpic.methods.linear import standardise


class Unsuitable(ValueError):
    """A rule cannot be applied to this problem."""


class Dense:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs, observed = inputs, inputs.observed
        self.n, self.p = inputs.design.shape
        self.weights = np.ones(self.n) if observed.weights is None else observed.weights
        self.offset = np.zeros(self.n) if observed.offset is None else observed.offset
        self.root = np.sqrt(self.weights)

    @cached_property
    def columns(self) -> np.ndarray:
        """The design, (p, n), as it was given."""
        job = f"This method holds X ({self.n:,} x {self.p:,}) in memory, and"
        memory.require(40 * self.n * self.p, job, "Screen the columns first, or use jaxpic.pic.")
        return self.inputs.design.read(np.arange(self.p))

    @cached_property
    def layout(self) -> Layout:
        codes, keep = self.inputs.terms.design_codes, self.inputs.keep
        kept = tuple(self.inputs.design.schema.design_columns(keep))
        return Layout(kept, None if codes is None else tuple(codes.tolist()))

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        """Weighted, centred and of length one, in float64."""
        values = self.inputs.design.read(columns) if len(columns) else np.zeros((0, self.n))
        return standardise(values, self.weights)[0]

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal rows that span the intercept and every column, in the weighted space."""
        values = self.standardised(np.arange(len(self.columns)))
        _, sizes, rows = np.linalg.svd(values, full_matrices=False)
        rows = rows[sizes > rank_tolerance(working_dtype(self.columns.dtype))]
        return np.vstack([self.root / np.linalg.norm(self.root), rows])

    @property
    def has_full_model(self) -> bool:
        return self.p + 2 <= self.n

    def full_residual(self, purpose: str) -> tuple[np.ndarray, float]:
        """The weighted residual and the variance of the linear model with every column."""
        if not self.has_full_model:
            raise Unsuitable(
                f"{purpose} needs the variance of the full model, which {count(self.n, 'row')} "
                f'cannot give for {count(self.p, "column")}. Use "ric" instead.'
            )
        y = self.inputs.observed.y - self.offset
        y = (y - y[0]) * self.root
        residual = y - (self.basis @ y) @ self.basis
        variance = residual @ residual / (self.n - len(self.basis))
        return residual, max(variance, 1e-28 * (y @ y) / self.n)
