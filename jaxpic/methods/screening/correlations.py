"""One pass over X that gives every column's correlation with a residual. X may be streamed."""

from typing import NamedTuple

import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.problem.forms.held import Unusable
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.running.progress import track
from jaxpic.problem.vectors import remainders, squares, standardise_checked

_SLAB_ENTRIES = 2**23


class Correlations(NamedTuple):
    partial: np.ndarray  # (p,) given the basis; zero for a column that adds nothing to it
    unusable: Unusable


def correlate(linear: LinearForm, basis: np.ndarray, residual: np.ndarray) -> Correlations:
    """Each column's partial correlation with `residual`, given `basis`.

    `basis` (k, n) is orthonormal, and `residual` is orthogonal to it and to the intercept.
    """
    design = linear.inputs.design
    weights = linear.weights
    n, p = design.shape
    vectors = np.vstack([residual / max(np.linalg.norm(residual), 1e-300), basis])
    tries_raw = linear.inputs.observed.weights is None and n <= 2**14 and not len(basis)
    dtype = working_dtype(design.dtype)
    probes = np.array([vectors[0], np.full(n, n**-0.5)]).astype(dtype)

    def one_block(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unit column's product with the residual, adjusted square, and if it is constant."""
        columns = np.arange(first, min(first + width, p))
        raw = design.read(columns)
        products = np.zeros((len(vectors), len(raw)))
        centred = np.ones(len(raw), bool)
        if tries_raw:  # Skip centring wherever the raw moments neither cancel nor overflow.
            with np.errstate(all="ignore"):
                values = raw.astype(dtype, copy=False)
                along, level = (values @ probe for probe in probes)
                square = squares(values)
                spread = square - level**2
                centred = ~((spread > square / 16) & (spread > 1e-20) & np.isfinite(square))
                products[0] = along / np.sqrt(spread)
        constant = np.zeros(len(raw), bool)
        left = np.ones(len(raw))
        if centred.any():
            values = standardise_checked(design, columns[centred], raw[centred], weights).values
            products[:, centred] = vectors @ values.T
            left[centred] = remainders(values, basis, products[1:, centred].T)
            constant[centred] = ~values.any(axis=1)
        return products[0], left, constant

    width = max(_SLAB_ENTRIES // n, 16)
    parts = map(one_block, track(range(0, p, width), "blocks of X", -(-p // width)))
    products, left, constant = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    useless = constant | (left <= linear.cutoff**2)
    partial = np.where(useless, 0, products / np.sqrt(np.where(useless, 1, left)))
    return Correlations(np.clip(partial, -1, 1), Unusable(useless, constant))
