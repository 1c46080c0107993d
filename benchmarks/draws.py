"""Structured draws beside independent ones, on the same data sets, of which there are DATA_SETS.

The designs are those that could line up with the 32 parts. Each has 203 rows and 100 columns.
"""

import os
import warnings

import numpy as np
from scipy import signal, special

import jaxpic
from benchmarks.harness import main

DATA_SETS = int(os.environ.get("DATA_SETS", 1000))
KINDS = "independent", "structured"
DESIGNS = (
    "sorted rows",
    "sorted groups",
    "periodic columns",
    "rare columns",
    "blocks",
    "clusters",
    "logistic",
)
n, p = 203, 100


def draw(design: str, seed: int, slope: float) -> tuple[np.ndarray, np.ndarray, dict]:
    """X, y and options. Column 0 has this `slope` per standard deviation. Errors are skewed."""
    rng = np.random.default_rng([seed, *design.encode()])
    X = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((n, p)))
    errors = rng.gamma(4, 0.5, n) - 2
    row = np.arange(n)[:, None]
    options = {}
    if design == "sorted groups":  # Each column marks a run of rows.
        first = rng.integers(0, n - 16, p)
        X = 1.0 * ((first <= row) & (row < first + rng.integers(16, 64, p)))
    elif design == "periodic columns":
        X = (
            np.sin(2 * np.pi * row / rng.choice([4, 8, 16, 32, 64], p) + rng.uniform(0, 7, p))
            + X / 4
        )
    elif design == "rare columns":
        X = 1.0 * (rng.random((n, p)) < rng.uniform(0.02, 0.06, p))
        X[:, 0] = rng.permutation(n) < 12
    elif design == "blocks":
        options = {"blocks": row[:, 0] // 70}
    elif design == "clusters":
        options = {"clusters": (labels := row[:, 0] // 3)}
        X = (X + rng.standard_normal((n, p))[labels]) / 2**0.5
        errors = (errors + rng.standard_normal(n)[labels]) / 2**0.5
    y = slope * X[:, 0] / X[:, 0].std() + errors
    if design == "logistic":
        options = {"covariates": (kept := X[:, 50:55] + rng.standard_normal((n, 5)))}
        y = rng.random(n) < special.expit(2.5 * slope * X[:, 0] + kept.mean(axis=1) - 1)
    order = np.argsort(y) if design == "sorted rows" else row[:, 0]
    return X[order], y[order], options


def quality() -> None:
    """discover at alpha = 0.05, N = 199: any signal from noise; a slope of 0.3, in fewer sets"""
    print(f"  {'':<18}{'level':>16}{'power':>16}{'coverage':>16}   (independent, structured)")
    for design in DESIGNS:

        def signals(seed: int, slope: float, kind: str, design: str = design) -> list:
            X, y, options = draw(design, seed, slope)
            return jaxpic.discover(
                X, y, key=seed, n_permutations=199, draws=kind, **options
            ).signals

        cells = []
        for kind in KINDS:
            level = np.mean([bool(signals(seed, 0, kind)) for seed in range(DATA_SETS)])
            runs = [signals(seed, 0.3, kind) for seed in range(DATA_SETS * 2 // 5)]
            covers = [[0 in each.members for each in run] for run in runs]
            cells.append([level, np.mean(list(map(any, covers))), np.mean(np.concatenate(covers))])
        print(f"  {design:<18}" + "".join(f"{x:>8.3f}" for x in np.ravel(cells, "F")), flush=True)


def spread() -> None:
    """the variance of a p-value over 20 keys, as a multiple of the binomial one; N = 1,000"""
    print(f"  {'':<18}independent  structured")
    for design in DESIGNS:
        ratios = {kind: [] for kind in KINDS}
        for seed in range(DATA_SETS // 100):
            X, y, options = draw(design, seed, 0.15)
            options |= {"reference": "robust", "max_steps": 1}
            if design == "logistic":
                options |= {"family": "binomial", "statistic": "score"}
            for kind in KINDS:
                runs = (jaxpic.pic(X, y, key=key, draws=kind, **options) for key in range(20))
                pvalues = np.array([1 - run.survival[1] for run in runs])
                mean = pvalues.mean()
                ratios[kind].append([pvalues.var(ddof=1), mean * (1 - mean) / 1000])
        cells = (np.mean([a / b for a, b in own if b > 1e-5]) for own in ratios.values())
        print(f"  {design:<18}" + "".join(f"{x:>11.2f}" for x in cells), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(quality, spread)
