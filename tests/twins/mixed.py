"""The linear mixed model, with the covariance of the rows written out and inverted."""

import numpy as np
from scipy import optimize


def covariance(K, h):
    n = len(K)
    centring = np.eye(n) - 1 / n
    centred = centring @ K @ centring
    return h * centred / centred.diagonal().mean() + (1 - h) * np.eye(n)


def gls(V, columns, y):
    """The slopes of the `columns` beside an intercept, their standard errors, and the rss."""
    F = np.column_stack([np.ones(len(y)), columns])
    W = np.linalg.inv(V)
    inverse = np.linalg.inv(F.T @ W @ F)
    coef = inverse @ F.T @ W @ y
    rss = (y - F @ coef) @ W @ (y - F @ coef)
    return coef[1:], np.sqrt(inverse.diagonal() * rss / (len(y) - len(coef)))[1:], rss


def heritability(K, columns, y):
    F = np.column_stack([np.ones(len(y)), columns])

    def deviance(h):
        V = covariance(K, h)
        determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(F.T @ np.linalg.solve(V, F))[1]
        return determinants + (len(y) - F.shape[1]) * np.log(gls(V, columns, y)[2])

    return optimize.minimize_scalar(deviance, bounds=(0, 0.999), options={"xatol": 1e-7}).x
