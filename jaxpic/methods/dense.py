"""What rules need besides a path: X as it was given, and the linear model with every column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.numerics import rank_tolerance
from jaxpic.core.paths.layout import Layout
from jaxpic.inputs.arrays import count
from jaxpic.inputs.checked import Inputs
from jaxpic.methods.precision import rounding_errors
from jaxpic.methods.running import memory
from jaxpic.methods.unsuitable import Unsuitable
from jaxpic.methods.vectors import Standardised, adjusted, cutoff, read_standardised, standardise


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
        codes = self.inputs.terms.design_codes
        kept = tuple(self.inputs.kept_columns.tolist())
        return Layout(kept, None if codes is None else tuple(codes.tolist()))

    @cached_property
    def response(self) -> np.ndarray:
        """y less the offset, in the weighted space. Its level is of no interest."""
        y = self.inputs.observed.y - self.offset
        return (y - y[0]) * self.root

    def standardised(self, columns: Sequence[int]) -> Standardised:
        return read_standardised(self.inputs.design, np.array(columns, int), self.weights)

    def nested_basis(self, columns: Sequence[int]) -> np.ndarray:
        """Orthonormal rows that span the intercept, and then independent `columns` one by one."""
        return np.linalg.qr(np.vstack([self.root, self.standardised(columns).values]).T)[0].T

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal rows that span the intercept and every column, in the weighted space."""
        held = standardise(self.columns, self.weights)
        shares, sizes, rows = np.linalg.svd(held.values, full_matrices=False)
        # Below the cut-off, a direction counts if the columns' rounding cannot account for it.
        certain = sizes > rounding_errors(held)[:, 1] @ np.abs(shares)
        rows = rows[certain | (sizes > cutoff(rank_tolerance(working_dtype(self.columns.dtype))))]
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
        residual = adjusted(self.response, self.basis)
        variance = residual @ residual / (self.n - len(self.basis))
        return residual, max(variance, 1e-28 * (self.response @ self.response) / self.n)
