"""Discounts for the terms that rest on few rows, where the residuals cannot be clipped.

A column that two people carry scores hugely if both happen to be cases of a rare disease. A few
hundred such columns then raise the best fake of every draw above all common columns' scores.

A unit column z rests on m = 1 / sum z^4 effective rows. Take its fake for the sum of m random
residuals over sqrt(m). By Chernoff's bound that exceeds

    q(m) = min over s of (m K(s) + L) / (s sqrt(m)),    K(s) = log mean(exp(s r))

with a chance below exp(-L), where normal residuals would give q = sqrt(2 L). If q(m) is well above
that, the term's products are scaled down until it equals the normal threshold, for real terms and
fakes alike. The discount depends only on X and on the set of residuals, so the tests stay valid.
"""

import numpy as np
from scipy import special

from jaxpic.problem.vectors import squares

# A tail gets no discount up to the first of these times the normal one, and all from the second.
_PHASED_IN = 1.1, 1.35
_ROWS = 2.0 ** np.arange(0, 20.1, 0.5)  # The effective rows at which discounts are worked out.
_TILTS = np.geomspace(1e-3, 30, 40)  # The values of s that are tried.
_BINS = 256
_STAGES = 1, 2, 8  # The effective rows from which a GLM's residuals are scaled anew.


def discount_curve(
    residual: np.ndarray, n_columns: int, root: np.ndarray | None = None
) -> np.ndarray | None:
    """The discount at each of `_ROWS`, for this `residual` (classes, n). None if there is none.

    `root` is that of the rows' information, which has a mean square of one.
    """
    level = np.log(20 * max(n_columns, 10))  # L, for a search of all the columns at 0.05.
    reach = np.zeros(len(_ROWS))
    for rows in _STAGES[: 1 if root is None else None]:
        # A row's score is measured against its own information and that of the term's other rows.
        scores = residual
        if root is not None and rows > 1:
            scores = residual * root / np.sqrt(root**2 + rows - 1)
        own = np.max([_reach(each, level) for each in scores], axis=0)
        reach = np.where(rows <= _ROWS, own, reach)
    threshold = -special.ndtri(np.exp(-level) / 2)
    phase = np.interp(reach / np.sqrt(2 * level), _PHASED_IN, [0, 1])
    curve = 1 - phase * (1 - threshold / reach)
    return curve if curve.min() < 1 else None


def discounts_at(curve: np.ndarray, effective_rows: np.ndarray) -> np.ndarray:
    return np.interp(np.log(np.maximum(effective_rows, 1)), np.log(_ROWS), curve)


def count_effective_rows(basis: np.ndarray) -> np.ndarray:
    """For terms that are given as orthonormal rows (terms, m, n), of which some may be zero."""
    leverages = np.einsum("tmn,tmn->tn", basis, basis)
    return leverages.sum(axis=1) / np.maximum(squares(leverages), 1e-300)


def _reach(residual: np.ndarray, level: float) -> np.ndarray:
    """q(m) for each of `_ROWS`, on the side on which it is greater."""
    centred = residual - residual.mean()
    if not (spread := centred.std()):
        return np.ones(len(_ROWS))
    standard = centred / spread
    # Each bin stands for its rows by their mean, so the cost does not grow with the rows.
    bins = ((standard - standard.min()) / np.ptp(standard) * (_BINS - 1)).astype(int)
    counts = np.bincount(bins)
    values = np.bincount(bins, standard)[counts > 0] / counts[counts > 0]
    exponents = np.multiply.outer([_TILTS, -_TILTS], values)  # (sides, tilts, bins)
    top = exponents.max(axis=2)
    cumulants = top + np.log(np.exp(exponents - top[..., None]) @ counts[counts > 0] / len(bins))
    rows = _ROWS[:, None]
    bounds = (rows * cumulants[:, None] + level) / (_TILTS * np.sqrt(rows))
    return bounds.min(axis=2).max(axis=0)
