"""PIC on LARS, literally: run LARS on X and its permuted copy side by side."""

import numpy as np


def stop(X, y, order):
    """The real columns that join before a permuted one would. A joined column's twin is dropped."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    (n, p), residual, active = X.shape, y - y.mean(), []
    both = np.column_stack([X[np.argsort(order)], X])
    j = np.abs(residual @ both).argmax()
    while j >= p:
        active.append(j)
        if len(active) == min(p, n - 2):
            break
        c = residual @ both
        signed = both[:, active] * np.sign(c[active])
        u = signed @ np.linalg.solve(signed.T @ signed, np.ones(len(active)))
        level, a = abs(c[j]), u @ both
        with np.errstate(all="ignore"):
            steps = np.array([(level - c) / (1 - a), (level + c) / (1 + a)])
        steps = np.where(steps > 0, steps, np.inf).min(axis=0)
        steps[active] = steps[np.array(active) - p] = np.inf
        j = steps.argmin()
        residual = residual - steps[j] * u
    return [j - p for j in active]
