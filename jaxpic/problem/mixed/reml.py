"""The heritability h, by restricted maximum likelihood (Patterson and Thompson 1971).

Along the kinship's eigenvectors the rows are independent, with the variances v = h s + 1 - h for
the eigenvalues s. With k fixed effects F, and the residual sum of squares of their fit at the
weights 1 / v,

    -2 log likelihood = sum log v + log det(F' diag(1 / v) F) + (n - k) log rss.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxpic.problem.vectors import adjusted

_HIGHEST = 1 - 1e-5  # At one, a direction in which the kinship is zero would have no variance.
_GRID = np.array([0, *special.expit(np.linspace(-4, 7, 23)), _HIGHEST])
_FLAT = 1e-6  # A gain in the deviance that is only rounding.


class Heritability(NamedTuple):
    value: float
    standard_error: float  # infinite if the likelihood does not curve


def fit_heritability(eigenvalues: np.ndarray, fixed: np.ndarray, y: np.ndarray) -> Heritability:
    """`fixed` (k, n) has orthonormal rows. They and `y` are along the eigenvectors."""
    residual = adjusted(y, fixed)
    length = np.linalg.norm(residual)
    if length <= 1e-10 * np.linalg.norm(y):
        return Heritability(0.0, np.inf)
    vectors = np.vstack([fixed, residual / length])

    def deviance(h: float) -> float:
        variances = h * eigenvalues + 1 - h
        # The last pivot is the root of the rss, and the others give the determinant.
        logs = 2 * np.log(np.linalg.cholesky((vectors / variances) @ vectors.T).diagonal())
        return float(np.log(variances).sum() + logs[:-1].sum() + (len(y) - len(fixed)) * logs[-1])

    on_grid = np.array([deviance(h) for h in _GRID])  # There may be several minima.
    if np.ptp(on_grid) < _FLAT:
        return Heritability(0.0, np.inf)
    best = int(on_grid.argmin())
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    found = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-6})
    h = float(found.x if found.fun < on_grid[best] else _GRID[best])
    step = 1e-3
    middle = np.clip(h, step, _HIGHEST - step)
    bend = deviance(middle - step) - 2 * deviance(middle) + deviance(middle + step)
    return Heritability(h, step * float(np.sqrt(2 / bend)) if bend > 0 else np.inf)
