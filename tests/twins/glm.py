"""PIC for generalised linear models as section 5.2 of Lysen (2009) states it: fit every pair."""

import numpy as np
from scipy import special, stats


def binomial(log_mean, log_rest, log_density):
    def rows(eta, y):
        """Minus the log-likelihood, the score and Fisher's weight of each row."""
        up, down = (np.exp(log_density(eta) - log(eta)) for log in (log_mean, log_rest))
        return -y * log_mean(eta) - (1 - y) * log_rest(eta), y * up - (1 - y) * down, up * down

    return rows


ROWS = {
    "binomial": binomial(
        special.log_expit, lambda eta: special.log_expit(-eta), stats.logistic._logpdf
    ),
    "probit": binomial(special.log_ndtr, lambda eta: special.log_ndtr(-eta), stats.norm._logpdf),
    "poisson": lambda eta, y: (np.exp(eta) - y * eta, y - np.exp(eta), np.exp(eta)),
    "gamma": lambda eta, y: (y * np.exp(-eta) + eta, y * np.exp(-eta) - 1, y * np.exp(-eta)),
}


def deviance(family, columns, y, weights=1.0, offset=0.0):
    """Twice the least negative log-likelihood, by damped scoring from zero."""
    design = np.column_stack([np.ones(len(y)), *columns])
    eta = offset + np.zeros(len(y))

    def at(eta):
        with np.errstate(all="ignore"):
            loss, score, weight = (weights * a for a in ROWS[family](eta, y))
        return 2 * loss.sum(), score, weight

    value, score, weight = at(eta)
    for _ in range(300):
        move = design @ np.linalg.lstsq(design.T * weight @ design, design.T @ score, 1e-15)[0]
        while not (trial := at(eta + move))[0] <= value:
            move /= 2
        gained, eta, (value, score, weight) = value - trial[0], eta + move, trial
        if gained < 1e-11:
            break
    return value


def pic(family, X, y, orders, steps, terms=None, merit=lambda drop, df: drop, **data):
    """The order of entry, each step's drop, and each permutation's stop, within `steps`."""
    free = list(terms or [[j] for j in range(X.shape[1])])
    copies = [X[np.argsort(order)] for order in orders]
    model, entered, drops, stops = [], [], [], np.zeros(len(orders), int)
    for step in range(steps):
        base = deviance(family, model, y, **data)

        def gains(copy, base=base):
            return [base - deviance(family, [*model, copy[:, term]], y, **data) for term in free]

        def merits(gains):
            return np.array([merit(g, len(term)) for g, term in zip(gains, free, strict=True)])

        real = gains(X)
        bar = merits(real).max() - 1e-7
        for b in np.flatnonzero(stops == step):
            stops[b] += merits(gains(copies[b])).max() < bar
        best = np.argmax(merits(real) >= bar)
        drops.append(real[best])
        entered.append(free[best][0])
        model.append(X[:, free.pop(best)])
    return entered, drops, stops
