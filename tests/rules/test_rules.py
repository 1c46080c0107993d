"""The classical stopping rules, against statsmodels, their formulas and real refits."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools import eval_measures

import jaxpic
from jaxpic import rules
from jaxpic.core.options import as_generator
from jaxpic.methods.rules.stop import NAMED
from jaxpic.problem.resampling import draw_folds
from tests.support import outcome, regression, survey
from tests.twins import glm, linear

X, y = regression(slopes=(1, -0.7, 0.4, 0.3, 0.2))
n, p = X.shape
ORDER = linear.forward(X, y)[0]
FITS = [sm.OLS(y, np.column_stack([np.ones(n), X[:, ORDER[:k]]])).fit() for k in range(p + 1)]
RSS, K = np.array([fit.ssr for fit in FITS]), np.arange(p + 1)
F = np.array([fit.tvalues[-1] ** 2 for fit in FITS[1:]])
P = np.array([fit.pvalues[-1] for fit in FITS[1:]])
MISFIT = np.array([-2 * fit.llf for fit in FITS])


def predictions(rows, response=y):
    """At every row, from each model on the path that `rows` select."""
    order = linear.forward(X[rows], response[rows])[0]
    designs = [np.column_stack([np.ones(n), X[:, order[:k]]]) for k in K]
    return np.array([d @ np.linalg.lstsq(d[rows], response[rows])[0] for d in designs])


def left_out(design, i):
    rest = np.arange(n) != i
    return y[i] - design[i] @ np.linalg.lstsq(design[rest], y[rest])[0]


def cross_validated():
    folds = draw_folds(jax.random.key(0), n, 5)
    return (
        sum(((predictions(folds != f) - y)[:, folds == f] ** 2).sum(axis=1) for f in range(5)) / n
    )


def pairs():
    gaps = []
    for rows in as_generator(0).integers(n, size=(5, n)):
        squares = (predictions(rows) - y) ** 2
        gaps.append(squares.mean(axis=1) - squares[:, rows].mean(axis=1))
    return RSS / n + np.mean(gaps, axis=0)


def residuals():
    full = FITS[-1]
    pool = full.resid / np.sqrt(1 - full.get_influence().hat_matrix_diag)
    errors = (pool - pool.mean())[as_generator(0).integers(n, size=(5, n))]
    fits = [predictions(np.arange(n), full.fittedvalues + e) - full.fittedvalues for e in errors]
    return (RSS + 2 * np.mean([fit @ e for fit, e in zip(fits, errors, strict=True)], axis=0)) / n


def little():
    variance = FITS[-1].scale
    noise = as_generator(0).normal(0, 0.6 * variance**0.5, (5, n))
    fits = [predictions(np.arange(n), y + e) for e in noise]
    gap = np.mean([(fit[-1] - fit) @ e for fit, e in zip(fits, noise, strict=True)], axis=0) / 0.36
    return (RSS - RSS[-1] + (p + 1) * variance - 2 * gap) / n


def inflated():
    permuted = as_generator(0).permuted(np.tile(y, (5, 1)), axis=1)
    overfit = np.mean([predictions(np.arange(n), z) @ (z - y.mean()) for z in permuted], axis=0)
    return (RSS + 2 * FITS[-1].scale * (overfit / y.var(ddof=1) + 1)) / n


@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        ("aic", lambda: [fit.aic for fit in FITS]),
        ("bic", lambda: [fit.bic for fit in FITS]),
        ("aicc", lambda: [eval_measures.aicc(fit.llf, n, k + 1) for k, fit in enumerate(FITS)]),
        ("adjusted_r2", lambda: [1 - fit.rsquared_adj for fit in FITS]),
        ("cp", lambda: RSS / FITS[-1].scale - n + 2 * (K + 1)),
        ("gcv", lambda: RSS / n / (1 - (K + 1) / n) ** 2),
        (rules.Minimum("ric"), lambda: MISFIT + 2 * np.log(p) * K),
        (rules.Minimum("modified_ric"), lambda: MISFIT + np.cumsum([0, *2 * np.log(p / K[1:])])),
        (
            "loo",
            lambda: [np.mean([left_out(f.model.exog, i) ** 2 for i in range(n)]) for f in FITS],
        ),
        ("cv", cross_validated),
        (rules.Bootstrap("pairs", 5), pairs),
        (rules.Bootstrap("residuals", 5), residuals),
        (rules.LittleBootstrap(n_replicates=5), little),
        (rules.CovarianceInflation(5), inflated),
    ],
    ids=lambda value: "" if callable(value) else str(value),
)
def test_scores(stop, expected):
    result, expected = jaxpic.forward(X, y, stop=stop), expected()
    assert_allclose(result.scores, expected, atol=1e-10)
    assert result.selected.tolist() == ORDER[: np.argmin(expected)]


SIDAK = 1 - (1 - P) ** (p - K[:-1])


def last(passes):
    return np.arange(p) <= np.flatnonzero(passes).max()


@pytest.mark.parametrize(
    ("stop", "passes"),
    [
        ("ric", 2 * np.log(p) <= F),
        ("modified_ric", 2 * np.log(p / K[1:]) <= F),
        (rules.FToEnter("aic"), F >= 2),
        (rules.FToEnter("bic"), np.log(n) <= F),
        (rules.FToEnter(20), F >= 20),
        (rules.PToEnter(0.3), P <= 0.3),
        ("bh", 0.05 * K[1:] / p >= P),
        (rules.ForwardStop(0.3), last(-np.log1p(-SIDAK).cumsum() / K[1:] <= 0.3)),
        (
            "strong_stop",
            last([np.prod(SIDAK[k:] ** (1 / K[k + 1 :])) <= 0.05 * (k + 1) / p for k in K[:-1]]),
        ),
        (4, K[1:] <= 4),
        (None, K[1:] > 0),
        (lambda path: int(np.argmax(path.deviances < RSS[2] + 1e-9)), K[1:] <= 2),
    ],
)
def test_where_tests_stop(stop, passes):
    result = jaxpic.forward(X, y, stop=stop)
    assert result.size == np.cumprod(passes).sum() > 0
    assert "nan" not in result.summary()
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize("stop", ["forward_stop", "strong_stop"])
def test_sequential_rules_hold_their_level_on_noise(stop):
    sizes = [
        jaxpic.forward(*regression(slopes=(), seed=seed), stop=stop).size for seed in range(300)
    ]
    assert np.mean(np.array(sizes) > 0) < 0.08


@pytest.mark.slow
def test_likelihood_rules_and_cross_validation_work_for_glms():
    counts, few = outcome("poisson", X[:, 0] / 2, np.random.default_rng(0)), X[:, :4]

    def fit(order, rows=slice(None)):
        design = np.column_stack([np.ones(n), few[:, order]])
        return sm.GLM(counts[rows], design[rows], sm.families.Poisson()).fit(tol=1e-12), design

    result = jaxpic.forward(few, counts, family="poisson", stop="aic")
    assert_allclose(
        np.diff(result.scores), np.diff([fit(result.order[:k])[0].aic for k in range(5)])
    )
    folds, errors = draw_folds(jax.random.key(0), n, 5), np.zeros(5)
    for train in folds != np.arange(5)[:, None]:
        order = glm.pic("poisson", few[train], counts[train], [], 4)[0]
        for k in range(5):
            model, design = fit(order[:k], train)
            errors[k] += model.family.deviance(counts[~train], model.predict(design[~train])) / n
    assert_allclose(jaxpic.forward(few, counts, family="poisson", stop="cv").scores, errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": "BIC"}, "Did you mean 'bic'"),
        ({"stop": rules.ForwardStop}, "is the class"),
        ({"stop": lambda path: 99}, "returned 99"),
        ({"stop": "cp", "X": regression(p=90)[0]}, "needs the variance of the full model"),
        ({"stop": "gcv", "y": np.exp(y / 2), "X": X[:, :4], "family": "poisson"}, "gaussian"),
    ],
)
def test_an_unusable_rule_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.forward(**{"X": X, "y": y} | options)


def test_a_score_that_never_stops_falling_is_pointed_out():
    assert "AIC still falls" in jaxpic.forward(*regression(p=90), stop="aic").summary()


@pytest.mark.slow
@pytest.mark.optimised
def test_compare_agrees_with_each_method_and_results_are_saved(tmp_path):
    table, response = survey()
    frame, options = pd.DataFrame(table), {"keep": "visits", "weights": 1 + table["visits"]}
    table = jaxpic.compare(frame, response, **options)
    names = [name for name in NAMED if name != "nams"]  # It runs only when it is asked for.
    results = {name: jaxpic.forward(frame, response, stop=name, **options) for name in names}
    results |= {"pic": jaxpic.pic(frame, response, **options)}
    results |= {"fsr": jaxpic.fsr(frame, response, **options)}
    assert table.sizes == {name: result.size for name, result in results.items()}
    assert min(table.sizes.values()) == 2
    assert sorted(bar.get_width() for bar in table.plot().patches) == sorted(table.sizes.values())
    for result in table, results["fsr"], results["cv"], results["bh"]:
        result.save(tmp_path / "r.json")
        assert jaxpic.load(tmp_path / "r.json").summary() == result.summary()


def test_compare_lists_what_does_not_apply():
    table = jaxpic.compare(*regression(p=90), rules=["ric", "cp"])
    assert (list(table.sizes), list(table.skipped)) == (["ric"], ["cp"])
    assert "Skipped cp: Cp needs" in table.summary()


def test_a_stop_function_runs_under_the_callers_settings():
    X, y, _ = jaxpic.datasets.diabetes()

    def stop(_):
        assert jax.numpy.zeros(1).dtype == np.float32
        return int(jax.jit(lambda: jaxpic.core.lars(X, y, max_steps=2).coef[2] != 0)().sum())

    assert jaxpic.forward(X, y, stop=stop).size == 2


def test_a_profile_does_not_depend_on_the_columns_units():
    X, y, _ = jaxpic.datasets.diabetes()
    result, other = (jaxpic.forward(X * units, y) for units in (1, 10.0 ** np.arange(10)))
    lines = (
        [line.get_ydata() for line in r.plot(kind="profile").lines[:4]] for r in (result, other)
    )
    assert_allclose(*lines)


def test_overdispersed_counts_are_pointed_out_under_a_classical_rule():
    X, rng = regression()[0], np.random.default_rng(0)
    mean = np.exp(2 + X[:, 0] / 2)
    counts = rng.poisson(mean * rng.gamma(1, 1, 60))
    with pytest.warns(UserWarning, match="y is overdispersed"):
        result = jaxpic.forward(X, counts, family="poisson", stop="bic")
    fit = sm.GLM(counts, sm.add_constant(X[:, result.selected]), sm.families.Poisson()).fit()
    assert f"varies {fit.pearson_chi2 / fit.df_resid:.1f} times" in result.summary()
    with warnings.catch_warnings(action="error"):
        jaxpic.forward(X, rng.poisson(mean), family="poisson", stop="bic")
