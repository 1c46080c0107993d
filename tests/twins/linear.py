"""Linear PIC as section 3.5 of Lysen (2009) states it."""

import numpy as np
from scipy import stats


def remove(column, *arrays):
    """Each array less its projection on `column`."""
    q = column / np.linalg.norm(column)
    return [a - np.multiply.outer(q, q @ a) for a in arrays]


def scores(X, residual, free):
    lengths = np.linalg.norm(X[:, free], axis=0)
    return np.abs(residual @ X[:, free]) / lengths


def forward(X, y, keep=(), steps=None):
    """The order of entry, and the residual before each step, by least-squares refits."""
    X = X - X[0]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = y - y.mean()
    model, residuals = list(keep), []
    for _ in range(min(X.shape[1], len(y) - 2) - len(keep) if steps is None else steps):
        basis = np.linalg.qr(X[:, model])[0]
        residuals.append(y - basis @ (basis.T @ y))
        free = [j for j in range(X.shape[1]) if j not in model]
        model.append(free[np.argmax(scores(X - basis @ (basis.T @ X), residuals[-1], free))])
    return model[len(keep) :], residuals


def stop(X, y, move, keep=(), calibrated=False):
    """How many real columns enter before one of `move(X)` would, and each step's best fake F."""
    real, residual = X - X.mean(axis=0), y - y.mean()
    fake = move(real)
    n, p = X.shape
    model, rescaled_for, statistics = [], [], []

    def enter(j):
        nonlocal real, fake, residual
        if calibrated or j in keep:
            rescaled_for.append(fake[:, j])
        real, residual = remove(real[:, j], real, residual)
        (fake,) = remove(fake[:, j], fake)
        model.append(j)

    for j in keep:
        enter(j)
    while len(model) < min(p, n - 2):
        free = [j for j in range(p) if j not in model]
        shortened = residual
        for column in rescaled_for:
            (shortened,) = remove(column, shortened)
        true = scores(real, residual, free)
        best = scores(fake, residual, free).max()
        best *= np.linalg.norm(residual) / np.linalg.norm(shortened)
        statistics.append(best**2 / (residual @ residual - best**2) * (n - len(model) - 2))
        if best >= true.max() * (1 - 1e-10):
            break
        enter(free[true.argmax()])
    return len(model) - len(keep), statistics


def permuted(order):
    """The copy whose row order[i] is row i of X, so that row i meets y[order[i]]."""
    return lambda X: X[np.argsort(order)]


def stops(X, y, orders, **options):
    return np.array([stop(X, y, permuted(order), **options)[0] for order in orders])


def grouped_stop(X, y, order, terms, weights=None):
    """The stop when `terms` of several columns compete by the p-value of their F test."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    real, residual = remove(root, X * root[:, None], y * root)
    fake, free, df = permuted(order)(real), list(terms), len(y) - 1

    def log_p(copy, term):
        drop = np.sum((residual @ np.linalg.qr(copy[:, term])[0]) ** 2)
        if copy is fake:  # The fakes are rescaled for their own intercept, as for kept columns.
            drop *= (residual @ residual) / np.sum(remove(permuted(order)(root), residual)[0] ** 2)
        F = drop / len(term) / ((residual @ residual - drop) / (df - len(term)))
        return stats.f.logsf(F, len(term), df - len(term))

    while free:
        true = [log_p(real, term) for term in free]
        if min(log_p(fake, term) for term in free) <= min(true):
            break
        for j in free.pop(np.argmin(true)):
            real, residual = remove(real[:, j], real, residual)
            (fake,) = remove(fake[:, j], fake)
            df -= 1
    return len(terms) - len(free)
