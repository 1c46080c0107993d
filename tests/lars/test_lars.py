"""LARS against scikit-learn, and PIC on it against a literal twin."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import lars_path

import jaxpic
from jaxpic.core.kernels import enable_x64
from tests.support import assert_rate, keys, orders, regression, survey
from tests.twins import lars as twin

SEEDS = st.integers(0, 10**6)


@pytest.mark.slow
@given(seed=SEEDS, p=st.sampled_from([12, 90]), lasso=st.booleans())
def test_knots_match_scikit_learn(seed, p, lasso):
    X, y = regression(p=p, seed=seed, rho=0.8)
    alphas, _, coefs = lars_path(stats.zscore(X), y - y.mean(), method="lasso", max_iter=12)
    with enable_x64(True):
        out = jaxpic.core.lars(X, y, max_steps=12, lasso=lasso)
    # Plain LARS is the lasso's path until a coefficient first returns to zero.
    same = (
        len(alphas)
        if lasso
        else int(np.cumprod(np.sum(np.abs(coefs) > 1e-12, axis=0) == np.arange(len(alphas))).sum())
    )
    assert_allclose(np.asarray(out.coef)[:same] * X.std(axis=0), coefs.T[:same], atol=1e-8)
    assert_allclose(np.asarray(out.penalty)[:same], alphas[:same], atol=1e-9)
    assert_allclose(
        jaxpic.lars(X, y, stop=3).coef, jaxpic.core.lars(X, y, max_steps=3).coef[3], atol=1e-3
    )


def test_on_diabetes_a_coefficient_crosses_zero():
    X, y, names = jaxpic.datasets.diabetes()
    plain, lasso = (jaxpic.lars(X, y, stop=None, lasso=flag) for flag in (False, True))
    assert [names[j] for j in plain.order] == [
        "bmi",
        "s5",
        "bp",
        "s3",
        "sex",
        "s6",
        "s1",
        "s4",
        "s2",
        "age",
    ]
    assert lasso.order.tolist() == [*plain.order, names.index("s3")]
    assert_allclose(lasso.coef, plain.coef)
    assert_allclose(plain.coef, np.linalg.lstsq(X - X.mean(axis=0), y)[0])
    without = jaxpic.lars(X, y, stop=10, lasso=True)
    assert "x6" not in without.names
    assert without.to_frame().query("selected")["variable"].tolist() == without.names
    refitted = jaxpic.lars(X, y, refit=True)
    assert_allclose(refitted.coef, jaxpic.forward(X, y, keep=refitted.selected, stop=0).coef)
    assert len(lasso.plot(kind="profile").texts) == 10


@given(seed=SEEDS)
def test_ties_and_duplicates_keep_the_lasso_optimal(seed):
    rng = np.random.default_rng(seed)
    X = np.tile(rng.integers(0, 2, (8, 6)), 2).astype(float)
    X[:2] = [[0], [1]]
    y = np.append(3, rng.integers(0, 3, 7)).astype(float)
    with enable_x64(True):
        coefs, intercepts, penalties, status = map(
            np.asarray, jaxpic.core.lars(X, y, max_steps=40, lasso=True)
        )
    assert not status
    assert not coefs[:, 6:].any()
    slopes = (y - intercepts[:, None] - coefs @ X.T) @ stats.zscore(X) / 8
    assert (np.abs(slopes) <= penalties[:, None] + 1e-8).all()
    assert_allclose(slopes * coefs, penalties[:, None] * np.abs(coefs), atol=1e-8)


@pytest.mark.slow
@settings(max_examples=20)
@given(seed=SEEDS, p=st.sampled_from([12, 90]))
def test_pic_on_lars_matches_its_twin(seed, p):
    X, y = regression(p=p, seed=seed)
    result = jaxpic.pic(X, y, path="lars", n_permutations=30, key=seed)
    paths = [twin.stop(X, y, order) for order in orders(60, 30, seed)]
    assert_array_equal(result.stops, [*map(len, paths)])
    assert result.order[: result.stops.max()].tolist() == max(paths, key=len)


def test_pic_on_lars_follows_lars_with_kept_columns_and_takes_no_shortcut_that_matters():
    X, y = regression(600, 12, slopes=(4, 3, 0.2, 0.1))
    result = jaxpic.pic(X, y, path="lars", keep=[5])
    assert_array_equal(result.order, jaxpic.lars(X, y, stop=len(result.order), keep=[5]).order)
    assert_array_equal(result.stops, jaxpic.pic(X, y, path="lars", keep=[5], exhaustive=True).stops)


def test_pic_on_lars_selects_from_noise_at_rate_alpha():
    def selects(key):
        data = jax.random.exponential(key, (30, 11))
        options = {"path": "lars", "max_steps": 2, "n_permutations": 49}
        return (
            jaxpic.core.pic(
                jax.random.fold_in(key, 1), data[:, 1:].cumsum(1), data[:, 0], **options
            ).size
            > 0
        )

    assert_rate(jax.jit(jax.vmap(selects))(keys(2000)), 0.2)


def test_what_lars_cannot_honour_is_refused():
    table, y = survey()
    for options in {}, {"adjust": "calibrated"}, {"family": "poisson"}:
        with pytest.raises(ValueError, match='path="lars" takes'):
            jaxpic.pic(pd.DataFrame(table), y, path="lars", **options)
    with pytest.raises(ValueError, match="least-squares fits only"):
        jaxpic.lars(*regression(), stop="loo")
