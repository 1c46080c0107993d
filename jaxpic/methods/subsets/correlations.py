"""One pass over X that gives every column's correlation with a residual. X may be streamed."""

from typing import NamedTuple

import numpy as np

from jaxpic.core.blocks import working_dtype
from jaxpic.core.sweep import PIVOT
from jaxpic.methods.linear import Linear, standardise

_SLAB_ENTRIES = 2**23


class Correlations(NamedTuple):
    partial: np.ndarray  # (p,) given the basis; zero for a column that adds nothing to it
    useless: np.ndarray
    constant: np.ndarray

    def reasons(self, linear: Linear) -> dict[str, np.ndarray]:
        """For exclusion, if the basis was that of the kept columns."""
        useless = self.useless.copy()
        useless[list(linear.equation(np.zeros(0, int)).columns)] = False
        return {"collinear with the kept columns": useless, "constant": self.constant}


def correlate(linear: Linear, basis: np.ndarray, residual: np.ndarray) -> Correlations:
    """`basis` (k, n) is orthonormal, and `residual` is orthogonal to it and to the intercept."""
    design, weights = linear.inputs.design, linear.weights
    (n, p), root = design.shape, np.sqrt(weights)
    vectors = np.vstack([residual / max(np.linalg.norm(residual), 1e-300), basis])
    quick = linear.inputs.observed.weights is None and n <= 2**14 and not len(basis)
    dtype = working_dtype(design.dtype)
    probes = np.array([vectors[0], np.full(n, n**-0.5)]).astype(dtype)

    def slab(first: int) -> tuple[np.ndarray, np.ndarray]:
        """The products (k + 1, width) of the unit columns, and which columns are constant."""
        raw = design.read(np.arange(first, min(first + width, p)))
        products, careful = np.zeros((len(vectors), len(raw))), np.ones(len(raw), bool)
        if quick:  # Raw moments, wherever they neither cancel nor overflow.
            with np.errstate(all="ignore"):
                values = raw.astype(dtype, copy=False)
                along, level = (values @ probe for probe in probes)
                square = np.einsum("ij,ij->i", values, values)
                spread = square - level**2
                careful = ~((spread > square / 16) & (spread > 1e-20) & np.isfinite(square))
                products[0] = along / np.sqrt(spread)
        constant = np.zeros(len(raw), bool)
        if careful.any():
            values, centre, scale = standardise(raw[careful], root**2)
            if not (finite := np.isfinite(centre + scale)).all():
                raise design.not_finite_error(first + int(np.flatnonzero(careful)[~finite][0]))
            products[:, careful], constant[careful] = vectors @ values.T, ~values.any(axis=1)
        return products, constant

    width = max(_SLAB_ENTRIES // n, 16)
    parts = map(slab, range(0, p, width))
    products, constant = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    left = 1 - np.sum(products[1:] ** 2, axis=0)
    useless = constant | (left <= PIVOT)
    partial = np.where(useless, 0, products[0] / np.sqrt(np.maximum(left, PIVOT)))
    return Correlations(np.clip(partial, -1, 1), useless, constant)
