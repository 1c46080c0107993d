"""Forward selection and PIC by statsmodels' own fits, for survival, classes, grades and counts."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special
from statsmodels.miscmodels.ordinal_model import OrderedModel

FAMILIES = ["cox", "multinomial", "ordinal", "negative_binomial"]


def outcome(family, eta, rng):
    if family == "cox":  # With many ties.
        time, end = (np.ceil(4 * rng.exponential(mean, len(eta))) for mean in (np.exp(-eta), 3))
        return np.column_stack([np.minimum(time, end), time <= end])
    if family == "multinomial":
        return np.argmax(np.outer(eta, [0, 1.5, -1]) + rng.gumbel(size=(len(eta), 3)), axis=1)
    if family == "ordinal":
        return np.digitize(1.5 * eta + rng.logistic(size=len(eta)), [-1, 1.5])
    return rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.7 * eta)))


def fit(family, columns, y):
    """Minus twice the log likelihood, the slopes and the predictions."""
    spread = columns.std(axis=0)
    scaled = (columns - columns.mean(axis=0)) / spread
    design = np.column_stack([np.ones(len(y)), scaled])
    with warnings.catch_warnings(action="ignore"):
        if family == "cox":
            model = sm.PHReg(y[:, 0], scaled if spread.size else design, y[:, 1], ties="efron")
            params = model.fit().params if spread.size else np.zeros(1)
            slopes = params[: spread.size] / spread
            return -2 * model.loglike(params), slopes, columns @ slopes
        if family == "multinomial":
            found = sm.MNLogit(y, design).fit(disp=0)
            slopes = np.pad(found.params[1:], ((0, 0), (1, 0))) / spread[:, None]
            return -2 * found.llf, slopes, found.predict()
        if family == "ordinal":
            if not spread.size:
                counts = np.bincount(y)
                return -2 * special.xlogy(counts, counts / len(y)).sum(), None, None
            found = OrderedModel(y, scaled, distr="logit").fit(method="bfgs", gtol=1e-7, disp=0)
            return -2 * found.llf, found.params[: spread.size] / spread, found.predict()
        found = sm.NegativeBinomial(y, design).fit(gtol=1e-8, maxiter=200, disp=0)
        return -2 * found.llf, found.params[1:-1] / spread, found.predict()


def path(family, X, y, steps):
    order, deviances = [], [fit(family, X[:, :0], y)[0]]
    for _ in range(steps):
        free = [j for j in range(X.shape[1]) if j not in order]
        deviance, best = min((fit(family, X[:, [*order, j]], y)[0], j) for j in free)
        order, deviances = [*order, best], [*deviances, deviance]
    return order, deviances


def stops(family, X, y, order, permutations):
    real = [fit(family, X[:, order[: k + 1]], y)[0] for k in range(len(order))]

    def stop(copy):
        for k, deviance in enumerate(real):
            free = np.delete(copy, order[:k], axis=1).T
            if any(fit(family, np.c_[X[:, order[:k]], z], y)[0] <= deviance for z in free):
                return k
        return len(order)

    return [stop(X[np.argsort(rows)]) for rows in permutations]


def dispersion(y, means):
    """That of greatest likelihood, from the score: for large counts, rounding blurs the peak."""

    def score(log):
        size = np.exp(-log)
        rising = special.digamma(y + size) - special.digamma(size)
        return np.sum(rising - np.log1p(means / size) + (means - y) / (means + size))

    return np.exp(optimize.brentq(score, -9, 4, xtol=1e-12))
