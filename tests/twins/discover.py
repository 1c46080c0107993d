"""Credible sets by refitting every column in each signal's place."""

import numpy as np


def rss(X, y, columns):
    design = np.column_stack([np.ones(len(y)), X[:, columns]])
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def weights(X, y, lead, others):
    """Every column's chance of being the source of `lead`'s signal, given the `others`."""
    df, base = len(y) - 1 - len(others), rss(X, y, others)
    logs = np.array([df / 2 * np.log(base / rss(X, y, [*others, j])) for j in range(X.shape[1])])
    assert np.isclose(logs[lead], logs.max())
    chances = np.exp(max(1 - 1 / (2 * logs.max()), 0.5) * (logs - logs.max()))
    chances[others] = 0
    return chances / chances.sum()
