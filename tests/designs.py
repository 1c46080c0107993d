"""Simulated designs on which selection is known to be hard, for the tests and the benchmarks."""

from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

LINEAR = (
    "independent",
    "correlated",
    "heavy-tailed",
    "unequal variance",
    "genotypes",
    "common factor",
    "rare and skewed",
    "clusters",
)
OUTLYING = ("rare columns, outliers", "rare columns, log-normal")
GLMS = ("logistic", "rare cases", "overdispersed", "unequal overdispersion")
LIKELIHOODS = ("heavy censoring", "a rare class", "a rare grade", "negative binomial")


def draw_linear(design, n, p, rng):
    """X and errors of variance about one."""
    X, errors = rng.standard_normal((n, p)), rng.standard_normal(n)
    if design == "correlated":  # Neighbours at 0.8.
        X = signal.lfilter([0.6], [1, -0.8], X)
    elif design == "heavy-tailed":
        X, errors = rng.standard_t(3, (n, p)) / 3**0.5, rng.standard_t(3, n) / 3**0.5
    elif design == "unequal variance":  # Rows that are wide in X are wide in y too.
        scale = np.exp(0.5 * rng.standard_normal(n) - 0.25)
        X, errors = X * scale[:, None], errors * scale
    elif design == "genotypes":  # Two linked haplotypes, with frequencies from 0.05 to 0.5.
        latent = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((2, n, p)))
        X = (latent < stats.norm.ppf(rng.uniform(0.05, 0.5, p))).sum(axis=0)
        X = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
    elif design == "common factor":  # Log-normal columns, whose common factor scales the error.
        factor = 0.5 * rng.standard_normal(n)
        X, errors = np.exp(factor[:, None] + 0.5 * X), errors * np.exp(factor - 0.25)
    elif design == "rare and skewed":  # 3% binary columns, and exponential errors.
        X, errors = (rng.random((n, p)) < 0.03) / 0.17, rng.exponential(size=n) - 1
    elif design == "clusters":  # Five rows share half of their variance, in X and in the error.
        X = (X + rng.standard_normal((n // 5, p))[np.arange(n) // 5]) / 2**0.5
        errors = (errors + rng.standard_normal(n // 5)[np.arange(n) // 5]) / 2**0.5
    elif design in OUTLYING:  # Every fourth column has one to three carriers.
        for j in range(1, p, 4):
            X[:, j] = np.isin(np.arange(n), rng.choice(n, rng.integers(1, 4), replace=False))
        if design == "rare columns, outliers":  # 2% of the errors are 10 to 30 times too wide.
            rows = rng.choice(n, n // 50, replace=False)
            errors[rows] = rng.choice([-1, 1], len(rows)) * rng.uniform(10, 30, len(rows))
        else:
            errors = (np.exp(errors) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)
    return X, errors


def draw_outcome(design, eta, rng):
    """A family and its y. A tenth of the times are events, and a rare label has 4% of the rows."""
    n, rare = len(eta), max(len(eta) // 25, 2)
    if design == "heavy censoring":
        time = rng.exponential(np.exp(-eta))
        end = np.quantile(time, 0.1)
        return "cox", np.column_stack([np.minimum(time, end), time < end])
    if design == "negative binomial":
        return "negative_binomial", rng.negative_binomial(1, 1 / (1 + np.exp(1 + eta / 2)))
    latent = eta + rng.logistic(size=n)
    labels = 1 * (latent > 0)
    if design == "a rare grade":
        labels[np.argsort(latent)[-rare:]] = 2
        return "ordinal", labels
    labels[np.argsort(rng.gumbel(size=n) - eta)[-rare:]] = 2
    return "multinomial", labels


class Study(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    true: np.ndarray
    options: dict


def draw_study(design, n, p, seed, effects=0, slope=1.0):
    """`effects` evenly spaced columns have this `slope`, with random signs."""
    rng = np.random.default_rng([seed, n, p])
    true = np.arange(effects) * (p // max(effects, 1)) + p // max(2 * effects, 2)
    slopes = slope * rng.choice([-1, 1], effects)
    if design in LINEAR + OUTLYING:
        X, errors = draw_linear(design, n, p, rng)
        options = {"clusters": np.arange(n) // 5} if design == "clusters" else {}
        return Study(X, X[:, true] @ slopes + errors, true, options)
    X, age, scale = rng.standard_normal((n, p)), rng.standard_normal(n), np.ones(n)
    if design in LIKELIHOODS:
        family, y = draw_outcome(design, 0.5 * age + X[:, true] @ slopes, rng)
        return Study(X, y, true, {"family": family, "covariates": age})
    if design == "rare cases":  # 5% cases, and 3% binary columns.
        X, slopes = 1.0 * (rng.random((n, p)) < 0.03), 4 * np.abs(slopes)
    elif design == "unequal overdispersion":
        scale = np.exp(0.5 * rng.standard_normal(n) - 0.25)
        X = X * scale[:, None]
    if design in ("logistic", "rare cases"):
        eta = 0.5 * age + X[:, true] @ slopes - 3.05 * (design == "rare cases")
        y, family = rng.random(n) < special.expit(eta), "binomial"
    else:  # Gamma noise of variance scale^2 multiplies the mean.
        mean = np.exp(1 + 0.3 * age + X[:, true] @ slopes / 3)
        y, family = rng.poisson(mean * rng.gamma(scale**-2, scale**2)), "poisson"
    return Study(X, y, true, {"family": family, "covariates": age})


def is_unrelated(signal, study):
    """Whether a signal's set has no true column, and its lead correlates with none at 0.5."""
    if np.isin(signal.members, study.true).any():
        return False
    correlations = np.corrcoef(study.X[:, [signal.lead, *study.true]].T)
    return not len(study.true) or np.abs(correlations[0, 1:]).max() < 0.5
