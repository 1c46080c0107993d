"""PIC by the score statistic, and with sign flips, from the textbook formulas."""

import numpy as np
import statsmodels.api as sm
from scipy import stats

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def pic(family, X, y, terms, steps, orders=None, signs=None, clusters=None):
    """The order of entry, and each draw's stop. Flips are calibrated."""
    free, model, entered = list(terms), np.ones((len(y), 1)), []
    stops = np.zeros(len(signs if orders is None else orders), int)
    for step in range(steps):
        mean = sm.GLM(y, model, FAMILIES[family]).fit(tol=1e-12).fittedvalues
        root = np.sqrt(FAMILIES[family].variance(mean))
        pearson, basis = (y - mean) / root, np.linalg.qr(model * root[:, None])[0]

        def log_p(columns, residual, root=root, basis=basis):
            """The F test of these columns in the working linear model."""
            residual, columns = (
                v - basis @ (basis.T @ v) for v in (residual, columns * root[:, None])
            )
            share = np.sum((residual @ np.linalg.qr(columns)[0]) ** 2) / (residual @ residual)
            m, df = columns.shape[1], len(y) - basis.shape[1]
            return stats.beta.logsf(share, m / 2, (df - m) / 2)

        left_out = pearson / np.maximum(1 - np.sum(basis**2, axis=1), 0.2)
        if clusters is not None:
            hat = basis @ basis.T * (clusters[:, None] == clusters)
            left_out = sum(np.linalg.matrix_power(hat, k) for k in range(5)) @ pearson
        real = [log_p(X[:, term], pearson) for term in free]
        for b in np.flatnonzero(stops == step):
            copy = X if orders is None else X[np.argsort(orders[b])]
            moved = left_out * signs[b] if orders is None else pearson
            stops[b] += min(log_p(copy[:, term], moved) for term in free) > min(real) + 1e-9
        term = free.pop(np.argmin(real))
        entered.append(term[0])
        model = np.column_stack([model, X[:, term]])
    return entered, stops
