"""Linear PIC against published figures, and what its level promises."""

import itertools

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.datasets import longley

import jaxpic
from jaxpic.core.kernels import enable_x64
from tests.support import assert_rate, keys, orders, regression
from tests.twins import linear as twin

pytestmark = pytest.mark.optimised


def test_diabetes_enters_as_in_wu_boos_and_stefanski():
    X, y, names = jaxpic.datasets.diabetes()
    result = jaxpic.pic(X, y)
    assert [names[j] for j in result.selected] == ["bmi", "s5", "bp", "s1", "sex", "s2"]
    assert_allclose(result.statistics[:6], [230.65, 93.86, 17.35, 10.27, 6.84, 13.47], atol=0.005)
    fit = sm.OLS(y, sm.add_constant(X[:, result.selected])).fit()
    assert_allclose([result.intercept, *result.coef[result.selected]], fit.params)
    assert_allclose(result.predict(X), fit.fittedvalues)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([1, 1, 1, 0, 0, 0, 0], [1, 1, 0, 1, 0, 0, 0]),
        ([3, 1, 4, 1, 5, 9, 2], [2, 7, 1, 8, 2, 8, 1]),
    ],
)
def test_one_predictor_gives_pitmans_test(x, y, dtype):
    x, y, count = np.array(x), np.array(y), 40_000

    def as_extreme(rows):  # In integers, so that ties are exact.
        centred = 7 * x - x.sum()
        return np.abs(y[rows] @ centred) >= abs(y @ centred)

    result = jaxpic.pic(x[:, None].astype(dtype), y.astype(dtype), n_permutations=count)
    assert result.pvalues[0] == (as_extreme(orders(7, count)).sum() + 1) / (count + 1)
    assert_rate(result.stops == 0, as_extreme(np.array([*itertools.permutations(range(7))])).mean())


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["permutation", "rotation"])
def test_pure_noise_selects_at_rate_alpha(reference):
    def selects(key):
        data, noise, fakes = jax.random.split(key, 3)
        X = jax.random.exponential(data, (30, 10)).cumsum(axis=1)
        y = jax.random.normal(noise, (30,))
        options = {"max_steps": 1, "n_permutations": 99, "reference": reference}
        return jaxpic.core.pic(fakes, X, y, **options).size > 0

    assert_rate(jax.jit(jax.vmap(selects))(keys(3000)), 0.2)


@pytest.mark.slow
def test_calibrated_holds_alpha_after_twenty_variables():
    rng = np.random.default_rng(0)
    false = {"paired": [], "calibrated": []}
    for key in range(80):
        X = rng.standard_normal((100, 5000))
        y = X[:, :20] @ (20 * 2.0 ** np.arange(20)) + rng.normal(size=100)
        for adjust, found in false.items():
            result = jaxpic.pic(X, y, key=key, n_permutations=49, adjust=adjust, max_steps=21)
            assert set(result.selected[:20]) == set(range(20))
            assert ("calibrated" in result.summary().split("Intercept")[1]) == (adjust == "paired")
            found.append(result.size > 20)
    assert_rate(false["calibrated"], 0.2)
    assert np.mean(false["paired"]) > 0.5


def neighbours():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 12))
    for j in range(1, 12):
        X[:, j] = 0.99999 * X[:, j - 1] + np.sqrt(1 - 0.99999**2) * X[:, j]
    return X, X @ rng.normal(size=12) + 1e-4 * rng.normal(size=60)


def ill_conditioned():
    X, y = regression(slopes=np.linspace(2, 0.5, 12))
    data = longley.load_pandas()
    return {
        "longley": (data.exog.to_numpy(), data.endog.to_numpy()),
        "neighbours": neighbours(),
        "offset": (X + 1e9, y),
        "wide integers": ((1000 * X).astype(np.int64) + 10**12, y),
        "units": (X * np.tile([1e-25, 1e25], 6), y * 1e-20),
    }


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", ill_conditioned())
def test_float64_input_gets_the_float64_order(case, x64):
    X, y = ill_conditioned()[case]
    with enable_x64(x64):
        result = jaxpic.pic(X, y)
        assert jax.config.jax_enable_x64 == x64
    assert len(result.order) == X.shape[1]
    assert result.order.tolist() == twin.forward(X, y)[0]


@pytest.mark.slow
def test_float32_with_a_million_rows_selects_as_float64_does():
    X, y = regression(10**6, 5, slopes=(1, 0.02, 0.01))
    X = (X + 100).astype(np.float32)
    narrow = jaxpic.pic(X, y.astype(np.float32), n_permutations=8, max_steps=4)
    assert narrow.order.tolist() == twin.forward(X.astype(float), y, steps=len(narrow.order))[0]
    assert narrow.selected.tolist()[:3] == [0, 1, 2]
    assert_allclose(narrow.coef[:3], [1, 0.02, 0.01], atol=0.005)
