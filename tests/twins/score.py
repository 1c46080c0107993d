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

        def log_p(share, m, pearson=pearson, basis=basis):
            """The test of m columns that explain this share in the working linear model."""
            if family == "binomial":
                return stats.chi2.logsf(share * (pearson @ pearson), m)
            return stats.beta.logsf(share, m / 2, (len(y) - basis.shape[1] - m) / 2)

        def tested(columns, residual, root=root, basis=basis):
            residual, columns = (
                v - basis @ (basis.T @ v) for v in (residual, columns * root[:, None])
            )
            share = np.sum((residual @ np.linalg.qr(columns)[0]) ** 2) / (residual @ residual)
            return log_p(share, columns.shape[1])

        def permuted(z, w=root**2, basis=basis, residual=y - mean):
            """Only the intercept is fitted. The entered columns take their expected share."""
            z = z - w @ z / w.sum()
            left = w @ (1 - np.sum(basis**2, axis=1)) / (w @ (1 - w / w.sum()))
            statistic = residual @ z @ np.linalg.solve(left * (z.T * w) @ z, residual @ z)
            return log_p(statistic / np.sum(residual**2 / w), z.shape[1])

        left_out = pearson / np.maximum(1 - np.sum(basis**2, axis=1), 0.2)
        if clusters is not None:
            hat = basis @ basis.T * (clusters[:, None] == clusters)
            left_out = sum(np.linalg.matrix_power(hat, k) for k in range(5)) @ pearson
        real = [tested(X[:, term], pearson) for term in free]
        for b in np.flatnonzero(stops == step):
            if orders is None:
                fakes = [tested(X[:, term], left_out * signs[b]) for term in free]
            else:
                fakes = [permuted(X[np.argsort(orders[b])][:, term]) for term in free]
            stops[b] += min(fakes) > min(real) + 1e-9
        term = free.pop(np.argmin(real))
        entered.append(term[0])
        model = np.column_stack([model, X[:, term]])
    return entered, stops
