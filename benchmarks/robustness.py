"""`discover` where a few rows could own the search, where effects are many and weak, and over keys.

Rates are of 200 data sets, or of as many as the variable DATA_SETS says. N is 199.
"""

import os
import warnings
from functools import partial

import numpy as np
from scipy import signal

import jaxpic
from benchmarks import contenders
from benchmarks.harness import main
from benchmarks.peers import estimate
from tests.designs import OUTLYING, draw_study, is_unrelated

DATA_SETS = int(os.environ.get("DATA_SETS", 200))
RATE = 0.1
discover = partial(jaxpic.discover, n_permutations=199)


def outliers() -> None:
    """true columns found of five slopes of 0.5, and runs with a false signal; n = 300, p = 600"""
    for design in "independent", *OUTLYING:
        found = []
        false = []
        for seed in range(DATA_SETS):
            study = draw_study(design, 300, 600, seed, 5, 0.5)
            result = discover(study.X, study.y, key=seed)
            found.append(np.isin(study.true, result.selected).sum())
            false.append(any(is_unrelated(each, study) for each in result.signals))
        print(f"  {design:<26}found {np.mean(found):.2f}, false {np.mean(false):.3f}", flush=True)


def weak_effects(correlation: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X of 600 x 1,000 with AR(1) columns, y, and the 40 columns that have slopes of 0.17."""
    rng = np.random.default_rng([seed, 40])
    innovations = rng.standard_normal((600, 1000))
    innovations[:, 1:] *= np.sqrt(1 - correlation**2)
    X = signal.lfilter([1], [1, -correlation], innovations)
    true = rng.choice(1000, 40, replace=False)
    return X, X[:, true] @ rng.choice([-0.17, 0.17], 40) + rng.standard_normal(600), true


def show_discoveries(label: str, runs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Each run is the selected columns and the true ones."""
    found = [np.isin(selected, true).sum() for selected, true in runs]
    false = [np.isin(selected, true, invert=True).sum() for selected, true in runs]
    shares = np.divide(false, np.maximum(np.add(found, false), 1))
    cells = *estimate(found), *estimate(shares)
    print("  {:<34}found {:.1f} ({:.1f}), rate {:.3f} ({:.3f})".format(label, *cells), flush=True)


def false_discoveries() -> None:
    """with fdr=0.1 and 40 weak effects; a lead is false unless it is the very column"""
    for correlation in 0, 0.5:
        everything = []
        sure = []
        for seed in range(DATA_SETS):
            X, y, true = weak_effects(correlation, seed)
            result = discover(X, y, key=seed, fdr=RATE)
            everything.append((np.array(result.selected), true))
            sure.append((np.array([each.lead for each in result.signals if each.sure]), true))
        show_discoveries(f"correlation {correlation}, all signals", everything)
        show_discoveries(f"correlation {correlation}, sure ones", sure)


def knockoffs() -> None:
    """the same for knockpy, which is told the true covariance"""
    from knockpy import smatrix

    lags = np.abs(np.subtract.outer(np.arange(1000), np.arange(1000)))
    for correlation in 0, 0.5:
        covariance = float(correlation) ** lags
        np.random.seed(0)  # noqa: NPY002 - It has no other seed.
        model = covariance, smatrix.compute_smatrix(covariance) if correlation else covariance
        runs = []
        for seed in range(DATA_SETS):
            X, y, true = weak_effects(correlation, seed)
            fit = contenders.knockoffs(contenders.Problem(X, y, seed, model), RATE)
            runs.append((fit.selected, true))
        show_discoveries(f"correlation {correlation}", runs)


def keys() -> None:
    """the greatest p-value of one effect over its least, among ten keys; N = 1,000"""
    for design in "independent", "correlated", "heavy-tailed", "genotypes", "rare and skewed":
        ratios = []
        for seed in range(DATA_SETS // 10):
            X, y, _, _ = draw_study(design, 300, 200, seed, 1, 0.3 + 0.02 * (seed % 20))
            results = (jaxpic.discover(X, y, key=key) for key in range(10))
            pvalues = [result.signals[0].pvalue for result in results if result.signals]
            if len(pvalues) == 10 and min(pvalues) < 0.01:
                ratios.append(max(pvalues) / min(pvalues))
        print(
            f"  {design:<18}median {np.median(ratios):.1f}, most {max(ratios):.1f}, "
            f"in {len(ratios)} data sets",
            flush=True,
        )


def tails() -> None:
    """the share of noise with a p-value up to each level; n = 60, p = 30, 100 x the data sets"""
    levels = np.array([0.01, 0.002, 0.0005])
    print(f"  {'':<18}", *(f"{level:>8}" for level in levels))
    for design in "correlated", "heavy-tailed", "rare and skewed":
        least = np.ones(100 * DATA_SETS)
        for seed in range(len(least)):
            X, y, _, _ = draw_study(design, 60, 30, seed)
            # With so few draws, every one of these levels is beyond what they can count.
            result = jaxpic.discover(X, y, key=0, n_permutations=39, max_steps=1)
            least[seed] = min((each.pvalue for each in result.signals), default=1)
        shares = np.mean(least[:, None] <= levels, axis=0)
        print(f"  {design:<18}", *(f"{share:>8.5f}" for share in shares), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(outliers, false_discoveries, knockoffs, keys, tails)
