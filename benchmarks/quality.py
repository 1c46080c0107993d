"""How good the selections are: false and true selections, test error and time.

Each design has ten signals of equal size and R^2 = 0.75. A cell is the mean of 20 data sets.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from abess import LinearRegression
from knockpy import KnockoffFilter
from scipy import signal, stats
from sklearn.linear_model import LassoCV

import jaxpic
from benchmarks.harness import main, seconds

RUNS, TEST_ROWS = 20, 1000
DESIGNS = ("independent", "correlated", "heavy-tailed", "unequal variance", "genotypes")


def draw(design: str, n: int, p: int, seed: int) -> tuple[np.ndarray, ...]:
    """X, its mean response, errors of variance one, and the true columns."""
    rng = np.random.default_rng(seed)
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
    true = np.arange(10) * (p // 10) + p // 20
    return X, X[:, true] @ rng.choice([-1, 1], 10) * 0.3**0.5, errors, true


def ours(method: Callable, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    result = method(X, y)
    return result.coef, result.intercept


def peer(estimator: Callable, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    fit = estimator().fit(X, y)
    return fit.coef_, float(fit.intercept_)


def knockoffs(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """Model-X knockoffs at a false discovery rate of 0.2, then least squares."""
    np.random.seed(0)  # noqa: NPY002 - It has no other seed.
    options = {
        "ksampler": "gaussian",
        "fstat": "lasso",
        "knockoff_kwargs": {"method": "equicorrelated"},
    }
    chosen = KnockoffFilter(**options).forward(X=X, y=y, fdr=0.2) > 0
    coef = np.zeros(X.shape[1])
    level, *coef[chosen] = np.linalg.lstsq(np.column_stack([np.ones(len(y)), X[:, chosen]]), y)[0]
    return coef, level


METHODS = {
    "PIC": partial(ours, jaxpic.pic),
    "PIC, calibrated": partial(ours, partial(jaxpic.pic, adjust="calibrated")),
    "FSR": partial(ours, partial(jaxpic.fsr, n_replicates=50)),
    "forward, BIC": partial(ours, partial(jaxpic.forward, stop="bic")),
    "abess": partial(peer, LinearRegression),
    "LassoCV": partial(peer, LassoCV),
    "knockoffs": knockoffs,
}


def study(n: int, p: int) -> None:
    print(f"  {'':<34} any false   false    true  test error  seconds")
    for design in DESIGNS:
        rows = {name: [] for name in METHODS}
        for seed in range(RUNS):
            X, mean, errors, true = draw(design, n + TEST_ROWS, p, seed)
            for name, method in METHODS.items():
                fit = []
                taken = seconds(lambda: fit.extend(method(X[:n], (mean + errors)[:n])))  # noqa: B023
                found = np.count_nonzero(fit[0][true])
                false = np.count_nonzero(fit[0]) - found
                error = 1 + np.mean((fit[1] + X[n:] @ fit[0] - mean[n:]) ** 2)
                rows[name].append([false > 0, false, found, error, taken])
        for name, table in rows.items():
            some, false, found, error, _ = np.mean(table, axis=0)
            taken = np.median(table, axis=0)[-1]
            print(
                "  "
                f"{design:<18}{name:<16}{some:>10.2f}{false:>8.1f}{found:>8.1f}{error:>12.2f}{taken:>9.2f}"
            )


def tall() -> None:
    """n = 300, p = 60"""
    study(300, 60)


def wide() -> None:
    """n = 150, p = 600"""
    study(150, 600)


def level() -> None:
    """the share of 300 data sets with a false selection at alpha = 0.2; n = 150, p = 600, N = 99"""
    for design in DESIGNS:
        shares = np.zeros(3)
        for seed in range(300):
            X, mean, errors, true = draw(design, 150, 600, seed)
            run = partial(jaxpic.pic, X, key=seed, n_permutations=99)
            fits = run(errors), run(mean + errors), run(mean + errors, adjust="calibrated")
            shares += [fits[0].size > 0, *(bool({*fit.selected} - {*true}) for fit in fits[1:])]
        noise, paired, calibrated = shares / 300
        print(
            f"  {design:<18}pure noise {noise:.2f}; with signals {paired:.2f}, calibrated "
            f"{calibrated:.2f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(tall, wide, level)
