"""The cross-validated lasso beside its peers, on one grid, one set of folds and one duality gap."""

import time
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import skglm
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import PredefinedSplit

import jaxpic
from benchmarks.glm import five_signals
from benchmarks.harness import equal_signals, main, race, seconds, show
from jaxpic.problem.resampling import draw_folds


def skglm_errors(X: np.ndarray, y: np.ndarray, grid: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """It stops on the optimality conditions, not the gap; here at 1e-4 of the largest penalty."""
    errors = np.zeros(len(grid))
    for fold in range(5):
        train, test = folds != fold, folds == fold
        centre, level = X[train].mean(axis=0), y[train].mean()
        solver = skglm.Lasso(tol=1e-4 * grid[0], fit_intercept=False)
        coefs = solver.path(np.asfortranarray(X[train] - centre), y[train] - level, grid)[1]
        errors += np.mean((y[test, None] - level - (X[test] - centre) @ coefs) ** 2, axis=0) / 5
    return errors


def beside_peers(n: int, p: int, rounds: int) -> None:
    X, y = equal_signals(n, p)
    X, folds = stats.zscore(X), draw_folds(jax.random.key(0), n, 5)
    ours = jaxpic.lasso(X, y, tolerance=1e-4)
    peer = LassoCV(alphas=ours.penalties, cv=PredefinedSplit(folds), tol=1e-4)
    times = race(
        {"jaxpic": lambda: jaxpic.lasso(X, y, tolerance=1e-4), "LassoCV": lambda: peer.fit(X, y)},
        rounds,
    )
    skglm_errors(X[:, :20], y, ours.penalties, folds)  # Compiles it.
    times["skglm, one call"] = seconds(lambda: skglm_errors(X, y, ours.penalties, folds))
    show(times)
    gap = np.abs(ours.errors / peer.mse_path_.mean(axis=1) - 1).max()
    print(
        f"  chosen penalty {ours.penalty:.4g} and {peer.alpha_:.4g}; CV errors differ by "
        f"{gap:.1%} at most"
    )


def wide() -> None:
    """n = 1,000, p = 20,000, float32, 100 penalties, 5 folds"""
    beside_peers(1000, 20_000, 1)


def tall() -> None:
    """n = 20,000, p = 200"""
    beside_peers(20_000, 200, 5)


def logistic() -> None:
    """n = 1,000, p = 5,000, float32, 100 penalties, 5 folds and a last path on all rows"""
    X, y = five_signals("binomial", 1000, 5000)
    X, folds = stats.zscore(X), draw_folds(jax.random.key(0), 1000, 5)
    run = partial(jaxpic.lasso, X, y, family="binomial")
    first, ours = seconds(run), run()
    grid, times = ours.penalties, race({"jaxpic": run}, 1)

    def cross_validate(name: str, model: Any, strength: Any) -> None:
        """Warm starts, and each fit ends at about the accuracy of ours."""
        errors, start = np.zeros(len(grid)), time.perf_counter()
        for fold in range(6):
            train, own = folds != fold, clone(model)
            columns = np.asfortranarray(X[train])
            for k, penalty in enumerate(grid if fold < 5 else grid[grid >= ours.penalty]):
                own.set_params(**strength(penalty, train.sum())).fit(columns, y[train])
                eta = X[~train] @ own.coef_.ravel() + own.intercept_
                errors[k] += 2 * np.logaddexp(0, (1 - 2 * y[~train]) * eta).sum() / len(y)
        times[name] = time.perf_counter() - start
        print(f"  {name}: CV errors differ by {np.abs(errors / ours.errors - 1).max():.2%} at most")

    sparse = skglm.SparseLogisticRegression(warm_start=True)
    clone(sparse).set_params(alpha=grid[5]).fit(np.asfortranarray(X), y)  # Compiles it.
    cross_validate("skglm", sparse, lambda penalty, _: {"alpha": penalty, "tol": 3e-3 * penalty})
    # liblinear is scikit-learn's quicker solver here. The scaling frees its intercept.
    linear = LogisticRegression(l1_ratio=1, solver="liblinear", intercept_scaling=100, tol=1e-4)
    cross_validate("scikit-learn", linear, lambda penalty, n: {"C": 1 / (n * penalty)})
    show(times)
    print(f"  first call {first:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(wide, tall, logistic)
