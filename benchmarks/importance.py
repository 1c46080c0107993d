"""`importance` beside scikit-learn's permutation importance and hidimstat's conditional one."""

import os
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from hidimstat import CFI
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.inspection import permutation_importance
from sklearn.linear_model import RidgeCV

import jaxpic
from benchmarks.harness import main, race, seconds

RUNS = int(os.environ.get("RUNS", 100))
FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))
TRUE = [0, 6, 12, 18, 24]


def correlated(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Neighbouring columns correlate by 0.8."""
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(0.8**lags).T


def effect(X: np.ndarray) -> np.ndarray:
    a, b, c, d, e = X[:, TRUE].T
    return a + 1.5 * np.sin(b) + 0.8 * c * (d > 0) + 0.6 * np.abs(e) + 0.5 * d


@jax.jit
def network(layers: list, X: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        X = jax.nn.relu(X @ weights + bias)
    return (X @ layers[-1][0] + layers[-1][1])[:, 0]


@jax.jit
def train(key: jax.Array, X: jax.Array, y: jax.Array) -> list:
    sizes = [X.shape[1], 64, 64, 1]
    layers = [
        (0.5 * jax.random.normal(own, (a, b)) / a**0.5, jnp.zeros(b))
        for own, a, b in zip(jax.random.split(key, 3), sizes, sizes[1:], strict=False)
    ]
    optimiser = optax.adam(0.005)

    def loss(layers: list) -> jax.Array:
        penalty = sum(jnp.abs(weights).sum() for weights, _ in layers)
        return jnp.mean((network(layers, X) - y) ** 2) + 0.004 * penalty

    def step(carry: tuple, _: None) -> tuple:
        layers, state = carry
        updates, state = optimiser.update(jax.grad(loss)(layers), state)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, optimiser.init(layers)), length=200)[0][0]


class Wrapped(RegressorMixin, BaseEstimator):
    """A compiled function as a fitted estimator, which the peers need."""

    def __init__(self, function) -> None:
        self.function = function

    def fit(self, X: np.ndarray, y: np.ndarray) -> "Wrapped":
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.function(np.asarray(X, np.float32)))


def by_sklearn(model, X: np.ndarray, y: np.ndarray, repeats: int = 10) -> np.ndarray:
    """Its guide's rule: a mean of two standard deviations over the repeats. Here it takes three."""
    found = permutation_importance(
        model, X, y, scoring="neg_mean_squared_error", n_repeats=repeats, random_state=0
    )
    return np.flatnonzero(found.importances_mean > 3 * found.importances_std)


def by_hidimstat(model, seen: np.ndarray, X: np.ndarray, y: np.ndarray, **options) -> np.ndarray:
    """Its p-values. It models the inputs on the `seen` rows."""
    with warnings.catch_warnings(action="ignore"):
        method = CFI(model, random_state=0, **options).fit(seen, None)
        method.importance(X, y)
    return np.nan_to_num(np.ravel(method.pvalues_), nan=1.0)


def tally(name: str, selections: list[np.ndarray]) -> None:
    false = np.mean([not np.isin(each, TRUE).all() for each in selections])
    found = np.mean([np.isin(TRUE, each).sum() for each in selections])
    print(
        f"    {name:<34}a false input in {false:.2f} of the runs, {found:.2f} of 5 found",
        flush=True,
    )


def peers() -> None:
    """30 correlated inputs, five of which count; 500 rows to train and 500 to test"""
    for kind in "network", "boosting", "ridge":
        found: dict[str, list] = {}
        pvalues = []
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
            rng = np.random.default_rng(seed)
            X = correlated(rng, 1000, 30)
            y = effect(X) + rng.normal(size=1000)
            seen, new = (X[:500], y[:500]), (X[500:], y[500:])
            if kind == "network":
                predict = partial(network, train(jax.random.key(seed), *seen))
                model = Wrapped(predict).fit(*seen)
            else:
                fitting = (
                    RidgeCV() if kind == "ridge" else HistGradientBoostingRegressor(max_iter=40)
                )
                predict = model = fitting.fit(*seen)
            pvalues.append(by_hidimstat(model, seen[0], *new))
            answers = {
                "importance": jaxpic.importance(predict, *new, key=seed).selected,
                "hidimstat's CFI, with Bonferroni": np.flatnonzero(pvalues[-1] <= 0.05 / 30),
                "scikit-learn": by_sklearn(model, *new),
            }
            for name, selected in answers.items():
                found.setdefault(name, []).append(selected)
        # With hindsight, the threshold at which hidimstat names a false input in 5% of the runs.
        cut = np.quantile(np.delete(pvalues, TRUE, axis=1).min(axis=1), 0.05, method="higher")
        found["hidimstat, held to 5%"] = [np.flatnonzero(own < cut) for own in pvalues]
        print(f"  {kind}")
        for name, selections in found.items():
            tally(name, selections)


def hard_design(
    name: str, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
    clusters = np.arange(1000) // 5 if name == "clusters" else None
    X = correlated(rng, 1000, 200 if name == "200 inputs" else 30)
    noise = rng.normal(size=1000)
    if name == "clusters":
        X = (X + 2 * correlated(rng, 200, 30)[clusters]) / 5**0.5
        noise = (noise + rng.normal(size=200)[clusters]) / 2**0.5
    if name == "skewed inputs":
        X = np.exp(0.7 * X) - 1
    if name == "inputs that are curves of others":
        X[:, [1, 7, 25]] = X[:, [0, 6, 24]] ** 2 + 0.5 * rng.normal(size=(1000, 3))
    if name == "heavy tails":
        noise = rng.standard_t(3, 1000) * (0.4 + 0.4 * np.abs(X[:, 0]))
    y = effect(X) + noise
    table = pd.DataFrame(X).add_prefix("x")
    if name == "factors and 0/1 inputs":
        for j in 1, 5, 13:
            table[f"x{j}"] = pd.cut(X[:, j], [-9, -0.8, 0, 0.8, 9], labels=[*"cadb"])
        for j in 7, 11, 19:
            table[f"x{j}"] = X[:, j] > 0.8
    if name == "two classes":
        y = rng.random(1000) < special.expit(1.5 * effect(X) - 2)
    if name == "three classes":
        y = np.array([*"abc"])[np.digitize(y, [-0.3, 1.2])]
    return table, y, clusters


def designs() -> None:
    """Boosting on harder designs, with the same five inputs"""
    names = ["skewed inputs", "inputs that are curves of others", "factors and 0/1 inputs"]
    for name in [*names, "heavy tails", "clusters", "200 inputs", "two classes", "three classes"]:
        selections = []
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
            X, y, clusters = hard_design(name, np.random.default_rng(seed))
            kind = (
                HistGradientBoostingClassifier
                if "classes" in name
                else HistGradientBoostingRegressor
            )
            model = kind(max_iter=30, max_depth=3, learning_rate=0.2, max_bins=32).fit(
                X[:500], y[:500]
            )
            labels = None if clusters is None else clusters[500:]
            selections.append(jaxpic.importance(model, X[500:], y[500:], clusters=labels).selected)
        tally(name, selections)


def speed() -> None:
    """A compiled network with 50 inputs and two layers of 64; the peers by their redraws"""
    for n in 500, 5000:
        rng = np.random.default_rng(0)
        X = correlated(rng, 2 * n, 50).astype(np.float32)
        y = effect(X) + rng.normal(size=2 * n)
        predict = partial(network, train(jax.random.key(0), X[:n], y[:n]))
        model = Wrapped(predict).fit(X, y)
        new = X[n:], y[n:]
        calls = {
            "importance": partial(jaxpic.importance, predict, *new),
            "scikit-learn, its default of 5": partial(by_sklearn, model, *new, repeats=5),
            "scikit-learn, 10": partial(by_sklearn, model, *new),
            "hidimstat, its default of 50": partial(by_hidimstat, model, X[:n], *new),
            "hidimstat, 4": partial(by_hidimstat, model, X[:n], *new, n_permutations=4),
        }
        print(
            f"  {n:,} rows: the first call of importance takes {seconds(calls['importance']):.2f} s"
        )
        times = race(calls, 5)
        for name, taken in times.items():
            print(f"    {name:<36}{taken:.3f} s, {taken / times['importance']:.1f} times ours")


if __name__ == "__main__":
    main(peers, designs, speed)
