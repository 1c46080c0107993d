"""`curves` and `interactions`, and what `infer` does for a clinical analysis."""

import os
import warnings
from collections.abc import Callable

import numpy as np
from scipy import special

import jaxpic
from benchmarks.harness import in_fresh_process, main, process_megabytes, timed

RUNS = int(os.environ.get("RUNS", 100))
FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))
BOTH = {"curves": True, "interactions": True}


def generators(runs: int = RUNS) -> list[np.random.Generator]:
    return [np.random.default_rng(FIRST_SEED + run) for run in range(runs)]


def correlated(rng: np.random.Generator, n: int, p: int, rho: float) -> np.ndarray:
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(rho**lags).T


def friedman() -> None:
    """Friedman's (1991) first function, with 500 rows and 100 columns"""
    counts = []
    for rng in generators():
        X = rng.random((500, 100))
        a, b, c, d, e = X.T[:5]
        y = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e + rng.normal(size=500)
        result = jaxpic.discover(X, y, **BOTH)
        plain = jaxpic.discover(X, y)
        names = {signal.name for signal in result.signals}
        true = {"x0", "x1", "x3", "x4", "x0 (curve)", "x1 (curve)", "x2 (curve)", "x0 x x1"}
        counts.append(
            [result.mask[:5].all(), "x0 x x1" in names, names > names & true, plain.mask[:5].all()]
        )
    five, pair, false, without = np.mean(counts, axis=0)
    print(f"  all five {five:.2f}, the interaction {pair:.2f}, any false term {false:.2f}")
    print(f"  all five without the options: {without:.2f}")


def _design(name: str, rng: np.random.Generator, eta: Callable) -> tuple[np.ndarray, np.ndarray]:
    X = correlated(rng, 400, 20, 0.7 if name == "correlated" else 0.0)
    noise = rng.normal(size=400)
    if name == "skewed columns":
        X = np.exp(X)
    if name == "0/1 columns":
        X[:, ::2] = X[:, ::2] > np.linspace(0, 1.8, 10)
    if name == "unequal variances":
        noise *= 0.3 + np.abs(X[:, 0] * X[:, 1])
    if name == "heavy tails":
        noise = rng.standard_t(3, 400)
    if name == "logistic":
        return X, rng.random(400) < special.expit(1.5 * eta(X) - 1)
    return X, eta(X) + noise


def level() -> None:
    """400 x 20: any signal in noise, and any curve or product beside four straight lines"""
    names = ["independent", "correlated", "skewed columns", "0/1 columns", "unequal variances"]
    for name in [*names, "heavy tails", "logistic"]:
        counts = []
        for rng in generators():
            noise = jaxpic.discover(*_design(name, rng, lambda X: np.zeros(len(X))), **BOTH)
            lines = _design(name, rng, lambda X: X[:, [0, 5, 10, 15]] @ [1, 0.5, -0.3, 0.2])
            found = jaxpic.discover(*lines, **BOTH)
            is_shaped = any(" " in signal.name for signal in found.signals)
            sizes = [each.mask[::5].sum() for each in (found, jaxpic.discover(*lines))]
            counts.append([noise.size > 0, is_shaped, *sizes])
        false, shaped, found, plain = np.mean(counts, axis=0)
        print(
            f"  {name:<20}{false:.3f}, {shaped:.3f}; lines {found:.2f}, and {plain:.2f} without",
            flush=True,
        )


def false_discoveries() -> None:
    """600 x 40 with fdr=0.1, and ten weak lines, five curves and five products"""
    counts = []
    for rng in generators(RUNS // 2):
        X = rng.normal(size=(600, 40))
        y = 0.17 * X[:, :10].sum(axis=1) + 0.14 * np.sum(X[:, 10:15] ** 2, axis=1)
        y += 0.2 * np.sum(X[:, 15:20] * X[:, 20:25], axis=1) + rng.normal(size=600)
        true = {f"x{j}" + " (curve)" * (j >= 10) for j in range(15)}
        true |= {f"x{j} x x{j + 5}" for j in range(15, 20)}
        signals = jaxpic.discover(X, y, fdr=0.1, **BOTH).signals
        hits = sum(signal.name in true for signal in signals)
        counts.append([1 - hits / len(signals) if signals else 0, hits])
    print("  false share {:.3f}, with {:.1f} of 20 found".format(*np.mean(counts, axis=0)))


def wide_call(n: int, p: int) -> list[float]:
    X = np.random.default_rng(0).normal(size=(n, p + 1)).astype(np.float32)
    y = X[:, 0] + X[:, 0] * X[:, 1] + X[:, -1]
    taken, result = timed(jaxpic.discover, X[:, :-1], y, interactions=True)
    assert result.mask[:2].all()
    return [taken, process_megabytes("VmHWM")]


def speed() -> None:
    """First calls with interactions, in new processes"""
    for n, p in (500, 100), (1000, 500), (2000, 20_000):
        taken, peak = in_fresh_process("benchmarks.shapes", f"wide_call({n}, {p})")
        print(f"  {n:,} x {p:,}: {taken:.1f} s, and a peak of {peak:.0f} MB", flush=True)


def treatment() -> None:
    """600 x 50, of which five confound a treatment: how often its 95% interval covers"""
    for name, strength in ("a dose", 1.0), ("a dose", 0.2), ("yes or no", 0.6), ("survival", 0.6):
        covers = []
        for rng in generators(4 * RUNS):
            X = correlated(rng, 600, 50, 0.5)
            confounding = X[:, :25:5].sum(axis=1)
            dose = strength * confounding + rng.normal(size=600)
            dose = dose if name == "a dose" else 1.0 * (dose > 0)
            eta = 0.5 * dose + 0.12 * confounding
            times = rng.exponential(np.exp(-eta))
            y = (
                (np.minimum(times, 2), times < 2)
                if name == "survival"
                else eta + rng.normal(size=600)
            )
            family = "cox" if name == "survival" else "gaussian"
            results = [
                jaxpic.infer(np.column_stack([X, dose]), y, keep=[50], family=family),
                jaxpic.infer(X, y, covariates=dose, family=family),
            ]
            covers.append(
                [each.intervals[50, 0] <= 0.5 <= each.intervals[50, 1] for each in results]
            )
        kept, plain = np.mean(covers, axis=0)
        print(
            f"  {name}, strength {strength}: {kept:.3f} in keep, {plain:.3f} in covariates",
            flush=True,
        )


def splits() -> None:
    """300 x 30 with four effects and 15 splits: errors, coverage, and models among six keys"""
    slopes = np.zeros(30)
    slopes[[0, 7, 14, 21]] = 0.6, 0.4, 0.3, 0.25
    for method in jaxpic.discover, jaxpic.lasso:
        counts = []
        for rng in generators():
            X = correlated(rng, 300, 30, 0.5)
            y = X @ slopes + rng.normal(size=300)
            with warnings.catch_warnings(action="ignore"):
                result = jaxpic.infer(X, y, method=method, n_splits=15)
            low, high = result.intervals.T
            is_found = result.pvalues <= 0.05
            misses = (slopes < low) | (high < slopes)
            counts.append(
                [is_found[slopes == 0].any(), not misses.any(), is_found[slopes > 0].sum()]
            )
        false, covered, found = np.mean(counts, axis=0)
        print(
            f"  {method.__name__}: any false {false:.2f}, all cover {covered:.2f}, {found:.1f} hits"
        )
    for n_splits in 1, 25:
        results = (jaxpic.infer(X, y, key=key, n_splits=n_splits) for key in range(6))
        print(f"  {n_splits} splits: {len({frozenset(each.names) for each in results})} models")


if __name__ == "__main__":
    main(friedman, level, false_discoveries, speed, treatment, splits)
