"""PIC for generalised linear models, against statsmodels and a twin that fits every pair."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import assert_rate, keys, orders, outcome, regression
from tests.twins import glm as twin

n, p, N = 80, 8, 24
F = sm.families
PEERS = {
    "gaussian": ("gaussian", F.Gaussian()),
    "binomial": ("binomial", F.Binomial()),
    "probit": ("probit", F.Binomial(F.links.Probit())),
    "cloglog": ("cloglog", F.Binomial(F.links.CLogLog())),
    "poisson": ("poisson", F.Poisson()),
    "gamma": ("gamma", F.Gamma(F.links.Log())),
    "negative binomial": (jaxpic.Family.negative_binomial(0.4), F.NegativeBinomial(alpha=0.4)),
}


def weighted_data(name):
    rng = np.random.default_rng(1)
    X = regression(n, p)[0]
    weights, offset = rng.integers(1, 6, n), rng.normal(0, 0.3, n)
    eta = 0.7 * X[:, 0] - 0.5 * X[:, 1] + offset
    if isinstance(PEERS[name][1], F.Binomial):
        y = rng.binomial(weights, 1 / (1 + np.exp(-eta))) / weights
    else:
        y = outcome("gamma" if name in ("gamma", "gaussian") else "poisson", eta + 1, rng)
    return X * np.geomspace(0.01, 100, p) + 3, y, {"weights": weights, "offset": offset}


@pytest.mark.slow
@pytest.mark.parametrize("name", PEERS)
def test_fits_match_statsmodels_and_stops_match_the_twin(name):
    (family, peer), (X, y, data) = PEERS[name], weighted_data(name)
    result = jaxpic.pic(X, y, family=family, n_permutations=N, **data)
    assert set(result.selected[:2]) == {0, 1}
    fits = [
        sm.GLM(
            y,
            np.column_stack([np.ones(n), X[:, result.order[:k]]]),
            peer,
            offset=data["offset"],
            var_weights=data["weights"],
        ).fit(tol=1e-13)
        for k in range(len(result.order) + 1)
    ]
    drops, chosen = -np.diff([fit.deviance for fit in fits]), fits[result.size]
    scales = [fit.scale if name == "gaussian" else 1 for fit in fits[1:]]
    assert_allclose(result.statistics, drops / scales, atol=1e-7)
    assert_allclose(result.deviance, chosen.deviance)
    assert_allclose([result.intercept, *result.coef[result.selected]], chosen.params, rtol=1e-5)
    assert_allclose(result.predict(X, offset=data["offset"]), chosen.fittedvalues, rtol=1e-5)
    if name in twin.ROWS:
        order, _, stops = twin.pic(name, X, y, orders(n, N), len(result.order), **data)
        assert result.order.tolist() == order
        assert_array_equal(result.stops, stops)


def awkward(kind, family, seed):
    rng = np.random.default_rng(seed)
    rows = 14 if kind == "small n" else n
    X = rng.normal(size=(rows, p))
    if kind == "rare variants":
        X = rng.binomial(2, 0.03, X.shape).astype(float)
        X[np.arange(p), np.arange(p)] = 1
    if kind == "skewed":
        X = np.exp(1.5 * X) / 4
    y = outcome(family, np.clip(X[:, 0] - X[:, 1], -4, 3) - 3 * (kind == "rare outcome"), rng)
    return X, y


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("kind", ["normal", "small n", "rare outcome", "rare variants", "skewed"])
@pytest.mark.optimised
def test_stops_match_the_twin_on_awkward_data(kind, family):
    for seed in range(3):
        X, y = awkward(kind, family, seed)
        result = jaxpic.pic(X, y, family=family, n_permutations=N, key=seed)
        order, drops, stops = twin.pic(family, X, y, orders(len(y), N, seed), len(result.order))
        assert result.order.tolist() == order
        assert_allclose(result.statistics, drops, atol=1e-6)
        assert_array_equal(result.stops, stops)
        assert "converge" not in result.summary()


def test_exhaustive_gives_the_same_stops_and_each_fakes_drop():
    X, y = awkward("skewed", "binomial", 0)
    X = X.astype(np.float32)
    result = jaxpic.pic(X, y, family="binomial", n_permutations=N, exhaustive=True)
    assert_array_equal(
        result.stops, jaxpic.pic(X.astype(float), y, family="binomial", n_permutations=N).stops
    )
    null = twin.deviance("binomial", [], y)
    best = [
        max(null - twin.deviance("binomial", [z], y) for z in X[np.argsort(order)].T)
        for order in orders(n, N)
    ]
    assert_allclose(result.fake_statistics[0], best, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_pure_noise_selects_at_rate_alpha(family):
    def selects(key):
        data, noise, fakes = jax.random.split(key, 3)
        X = jax.random.exponential(data, (40, 4))
        y = jax.random.poisson(noise, 0.7, (40,))
        y = y > 0 if family == "binomial" else y
        return jaxpic.core.pic(fakes, X, y, family=family, max_steps=1, n_permutations=19).size > 0

    assert_rate(jax.lax.map(selects, keys(1500)), 0.2)


@pytest.mark.slow
def test_the_core_agrees_under_vmap_and_has_the_fits_gradient():
    X, y, data = weighted_data("poisson")
    result = jaxpic.pic(X, y, family="poisson", n_permutations=N, **data)

    def run(offset):
        options = {"family": "poisson", "n_permutations": N, "max_steps": p}
        out = jaxpic.core.pic(0, X, y, weights=data["weights"], offset=offset, **options)
        return out.coef[0], out

    gradient, out = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(np.tile(data["offset"], (2, 1)))
    assert_array_equal(out.stops[1], result.stops)
    assert_allclose(out.coef[1], result.coef, rtol=1e-3)
    assert not out.status.any()
    design = np.column_stack([X[:, result.mask], np.ones(n)])
    weighted = design.T * data["weights"] * result.predict(X, offset=data["offset"])
    assert_allclose(gradient[1], -np.linalg.solve(weighted @ design, weighted)[0], atol=5e-3)
