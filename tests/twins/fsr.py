"""The false selection rate as Wu, Boos and Stefanski (2007) state it, one level at a time."""

import numpy as np
from scipy import stats


def path(X, y):
    """The order of entry, and each step's p-value."""
    X, residual, n = X - X.mean(axis=0), y - y.mean(), len(y)
    X /= np.linalg.norm(X, axis=0)
    order, statistics = [], []
    for k in range(min(X.shape[1], n - 2)):
        squares = np.einsum("ij,ij->j", X, X)
        squares[order] = np.inf
        drops = (residual @ X) ** 2 / squares
        order.append(j := drops.argmax())
        q = X[:, j] / np.sqrt(squares[j])
        X -= np.outer(q, q @ X)
        residual = residual - q * (q @ residual)
        statistics.append(drops[j] / (residual @ residual) * (n - k - 2))
    return np.array(order), stats.f.sf(statistics, 1, n - 2 - np.arange(len(order)))


def rates(X, y, pseudos, levels, estimator, path=path):
    def size(pvalues):
        return np.cumprod(pvalues[:, None] <= levels, axis=0)

    p = X.shape[1]
    selected, false, true = size(path(X, y)[1]).sum(axis=0), 0, 0
    for Z in pseudos:
        order, pvalues = path(np.column_stack([X, Z]), y)
        entered = size(pvalues) / len(pseudos)
        false, true = false + entered[order >= p].sum(axis=0), true + entered[order < p].sum(axis=0)
    return (p - selected) * false / p / (1 + (selected if estimator == "er" else true))


def residuals(X, Z):
    design = np.column_stack([np.ones(len(X)), X])
    return Z - design @ np.linalg.lstsq(design, Z)[0]
