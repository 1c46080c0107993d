"""Penalised regression against scikit-learn, and against its conditions for an optimum."""

import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import ElasticNet, LassoCV, Ridge, RidgeCV
from sklearn.model_selection import PredefinedSplit

import jaxpic
from jaxpic.core.status import Status
from jaxpic.problem.resampling import draw_folds
from tests.support import regression, survey


@st.composite
def problems(draw):
    """X, y, and a penalty. Some have p > n, duplicated columns or tied correlations."""
    seed, p = draw(st.integers(0, 10**6)), draw(st.sampled_from([12, 90]))
    X, y = regression(p=p, seed=seed, rho=draw(st.sampled_from([0, 0.8])))
    if draw(st.booleans()):
        X[:, 7] = -2 * X[:, 0]
    if draw(st.booleans()):
        y = y + y[::-1]
        X[:, 8] = X[::-1, 1]
    return X * np.geomspace(0.1, 10, p) + 5, y, draw(st.sampled_from([0.02, 0.1, 0.4]))


@given(problem=problems(), ratio=st.sampled_from([1, 0.6]))
def test_the_lasso_and_the_elastic_net_match_scikit_learn(problem, ratio):
    X, y, penalty = problem
    Z = stats.zscore(X)
    peer = ElasticNet(penalty, l1_ratio=ratio, tol=1e-12, max_iter=10**6).fit(Z, y)
    method, options = (
        (jaxpic.lasso, {}) if ratio == 1 else (jaxpic.elastic_net, {"l1_ratio": ratio})
    )
    result = method(X, y, penalty=penalty, **options)
    ours, theirs = result.coef * X.std(axis=0), peer.coef_
    if ratio == 1 and np.allclose(Z[:, 7], -Z[:, 0]):  # Only the difference is determined.
        theirs[[0, 7]] = theirs[0] - theirs[7], 0
    assert_allclose(ours, theirs, atol=1e-6)
    assert_allclose(
        result.predict(X), peer.predict(Z) if ratio < 1 else Z @ theirs + y.mean(), atol=1e-5
    )
    rescaled = jaxpic.elastic_net(X, y, penalty=penalty, l1_ratio=ratio, rescale=True)
    assert_allclose(rescaled.coef, result.coef * (1 + penalty * (1 - ratio)), atol=1e-6)


@given(problem=problems())
def test_ridge_matches_scikit_learn(problem):
    X, y, penalty = problem
    Z, result = stats.zscore(X), jaxpic.ridge(X, y, penalty=penalty)
    assert_allclose(result.coef * X.std(axis=0), Ridge(60 * penalty).fit(Z, y).coef_, atol=1e-9)
    hat = Z @ np.linalg.solve(Z.T @ Z + 60 * penalty * np.eye(len(Z.T)), Z.T)
    assert_allclose(result.df, np.trace(hat))
    gcv = result.deviance / 60 / (1 - (result.df + 1) / 60) ** 2
    assert_allclose(jaxpic.ridge(X, y, penalty=[penalty], criterion="gcv").errors, gcv)
    tuned = jaxpic.ridge(X, y, penalty=[10, 1, 0.1])
    assert_allclose(
        tuned.errors, RidgeCV([600, 60, 6], store_cv_results=True).fit(Z, y).cv_results_.mean(0)
    )


def assert_group_optimal(X, residual, coef, groups, penalty):
    n = len(X)
    for group in set(groups):
        part = X[:, groups == group] - X[:, groups == group].mean(axis=0)
        rank, fitted = np.linalg.matrix_rank(part, 1e-8), part @ coef[groups == group]
        pull = part @ np.linalg.lstsq(part, residual, 1e-10)[0] / np.sqrt(rank * n)
        assert np.linalg.norm(pull) <= penalty * (1 + 1e-6)
        if fitted.any():
            assert_allclose(pull, penalty * fitted / np.linalg.norm(fitted), atol=1e-6)


@given(problem=problems())
def test_the_group_lasso_is_optimal(problem):
    X, y, penalty = problem
    groups = np.arange(X.shape[1]) * 7 % (X.shape[1] // 3 + 3)
    result = jaxpic.group_lasso(X, y, penalty=penalty, groups=groups)
    assert_group_optimal(X, y - result.predict(X), result.coef, groups, penalty)


def test_working_sets_change_no_result():
    X, y = regression(400, 2400, slopes=np.ones(30), rho=0)
    peer = ElasticNet(0.02, l1_ratio=1, tol=1e-12, max_iter=10**5).fit(stats.zscore(X), y)
    assert np.count_nonzero(peer.coef_) > 256
    assert_allclose(jaxpic.lasso(X, y, penalty=0.02).coef * X.std(axis=0), peer.coef_, atol=1e-6)
    groups = np.arange(2400) // 3
    result = jaxpic.group_lasso(X, y, penalty=0.05, groups=groups)
    assert_group_optimal(X, y - result.predict(X), result.coef, groups, 0.05)


@settings(max_examples=15)
@given(problem=problems())
def test_the_dantzig_selector_is_optimal(problem):
    X, y, penalty = problem
    Z = stats.zscore(X)
    slopes, gram, target = (
        jaxpic.dantzig(X, y, penalty=penalty).coef * X.std(axis=0),
        Z.T @ Z / 60,
        y @ Z / 60,
    )
    assert np.abs(target - gram @ slopes).max() <= penalty * (1 + 1e-5)
    # The dual program's maximum is a lower bound on the norm of any feasible point.
    costs = np.concatenate([penalty - target, penalty + target])
    dual = optimize.linprog(costs, np.block([[gram, -gram], [-gram, gram]]), np.ones(len(costs)))
    assert_allclose(np.abs(slopes).sum(), -dual.fun, atol=1e-5)


@pytest.mark.parametrize("p", [12, 90])
def test_cross_validation_matches_scikit_learn(p):
    X, y = regression(p=p)
    folds = PredefinedSplit(draw_folds(jax.random.key(0), 60, 5))
    peer = LassoCV(cv=folds, tol=1e-9, max_iter=10**6).fit(stats.zscore(X), y)
    result = jaxpic.lasso(X, y, tolerance=1e-10)
    assert_allclose(result.penalties, peer.alphas_, rtol=1e-6)
    assert_allclose(result.errors, peer.mse_path_.mean(axis=1), rtol=1e-3)
    assert_allclose(result.penalty, peer.alpha_, rtol=1e-6)
    errors = peer.mse_path_.mean(axis=1)
    bar = errors.min() + stats.sem(peer.mse_path_[errors.argmin()])
    assert_allclose(
        jaxpic.lasso(X, y, one_se=True).penalty, peer.alphas_[errors <= bar].max(), rtol=1e-6
    )


@pytest.mark.parametrize("name", ["ridge", "lasso", "elastic_net", "group_lasso", "dantzig"])
def test_frames_keep_refits_plots_and_files(name, tmp_path):
    table, y = survey()
    frame, method = pd.DataFrame(table), getattr(jaxpic, name)
    result, refitted = (method(frame, y, keep="visits", refit=flag) for flag in (False, True))
    assert {"age", "site"} <= set(result.names)
    assert_allclose((y - result.predict(frame)) @ frame["visits"], 0, atol=1e-8)
    design = pd.get_dummies(frame, dtype=float)
    assert_allclose((y - refitted.predict(frame)) @ design[["age", "site_north"]], 0, atol=1e-7)
    assert_allclose(result.plot(kind="cv").lines[1].get_ydata(), result.errors)
    result.save(tmp_path / "r.json")
    assert jaxpic.load(tmp_path / "r.json").summary() == result.summary()


def test_weights_act_as_repeated_rows():
    X, y = regression()
    weights = 1 + np.arange(60) % 3
    repeated = jaxpic.lasso(np.repeat(X, weights, axis=0), np.repeat(y, weights), penalty=0.1)
    assert_allclose(jaxpic.lasso(X, y, penalty=0.1, weights=weights).coef, repeated.coef, atol=1e-7)


def test_a_failure_to_converge_is_reported(monkeypatch, own_programs):
    monkeypatch.setattr(sys.modules["jaxpic.core.lasso"], "MAX_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge, this one among them"):
        result = jaxpic.lasso(*regression(p=5), penalty=0.01)
    assert not result.converged
    assert "did not converge" in result.summary()
    assert jaxpic.core.lasso(*regression(p=5), 0.01).status == Status.NOT_CONVERGED


def test_the_pure_functions_agree_under_vmap():
    X, y = regression()
    Y, groups = np.stack([y, -2 * y]), np.arange(12) // 3
    for pure, method in [
        (lambda y: jaxpic.core.ridge(X, y, 0.1), jaxpic.ridge),
        (lambda y: jaxpic.core.lasso(X, y, 0.1, l1_ratio=0.5), jaxpic.elastic_net),
        (
            lambda y: jaxpic.core.lasso(X, y, 0.1, groups=groups),
            lambda *a, **k: jaxpic.group_lasso(*a, groups=groups, **k),
        ),
    ]:
        out, result = jax.jit(jax.vmap(pure))(Y), method(X, Y[1], penalty=0.1)
        assert not out.status.any()
        assert_allclose(
            [out.intercept[1], *out.coef[1]], [result.intercept, *result.coef], atol=2e-3
        )
    assert jaxpic.core.ridge(X, y * np.nan, 1.0).status == Status.NOT_FINITE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "positive"),
        ({"penalty": 1, "one_se": True}, "one_se"),
        ({"n_folds": 99}, "folds"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.lasso(*regression(), **options)
