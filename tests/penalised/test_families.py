"""Penalised fits with a family, beside glmnet, scikit-learn and the optimality conditions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import jaxpic
from jaxpic.problem.resampling import draw_folds
from tests.support import outcome, regression

X, SIGNAL = regression(120, 6)
X, rng = X * [1, 10, 1, 0.1, 1, 1] + 3, np.random.default_rng(0)
ROWS = {"offset": rng.normal(0, 0.3, 120), "weights": rng.uniform(0.5, 3, 120)}
Y = {family: outcome(family, SIGNAL / 2, rng) for family in ("binomial", "poisson")}
Y["cox"] = np.column_stack([rng.exponential(np.exp(-SIGNAL / 2)), rng.random(120) < 0.7])

# The intercept and the slopes from glmnet 4.1-6 at lambda = 0.05, by family and its alpha.
GLMNET = {
    ("binomial", 1): [-0.939486, 0, -0.002136, 0.247295, 0, 0.013303, -0.096068],
    ("binomial", 0.5): [-1.160544, 0, -0.012955, 0.356692, 0, 0.153236, -0.250803],
    ("binomial", 0): [-1.399347, 0.025895, -0.022373, 0.443435, -0.00033, 0.261721, -0.375908],
    ("poisson", 1): [-2.001115, 0.40972, -0.043701, 0.624208, -0.387116, 0.034021, 0],
    ("poisson", 0.5): [-1.255057, 0.445959, -0.04628, 0.6391, -0.694143, 0.079256, -0.041577],
    ("poisson", 0): [-0.569071, 0.485281, -0.04871, 0.657883, -0.978218, 0.124409, -0.094018],
    ("cox", 1): [0, 0.488857, -0.021479, 0.246249, -0.572815, 0, 0],
    ("cox", 0.5): [0, 0.524258, -0.026413, 0.281001, -1.027427, 0, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize(("family", "ratio"), GLMNET)
def test_the_fit_is_that_of_glmnet(family, ratio):
    method = {1: jaxpic.lasso, 0.5: jaxpic.elastic_net, 0: jaxpic.ridge}[ratio]
    result = method(X, Y[family], family=family, penalty=0.05, **ROWS)
    assert_allclose([result.intercept, *result.coef], GLMNET[family, ratio], rtol=1e-4, atol=2e-6)
    assert result.converged


@pytest.mark.parametrize("method", [jaxpic.lasso, jaxpic.group_lasso])
def test_a_wide_fit_with_kept_columns_is_optimal(method):
    wide, signal = regression(100, 600, rho=0.2)
    wide, y = stats.zscore(wide), outcome("binomial", signal, np.random.default_rng(0))
    size = 1 if method is jaxpic.lasso else 2
    grouping = {"groups": np.arange(600) // 2} if size == 2 else {}
    result = method(wide, y, family="binomial", penalty=0.04, keep=[598, 599], **grouping)
    residual, base = y - result.predict(wide), np.linalg.qr(np.c_[np.ones(100), wide[:, -2:]])[0]
    assert_allclose(residual @ base, 0, atol=1e-8)
    terms = wide[:, :-2].T.reshape(-1, size, 100)
    if size == 2:  # The penalty is on a term's fit, less the part that the kept columns take.
        terms = np.linalg.qr((terms - terms @ base @ base.T).mT)[0].mT * 10
    gradients = np.sqrt(np.mean((terms @ residual / 100) ** 2, axis=1))
    chosen = result.coef[:-2].reshape(-1, size).any(axis=1)
    assert chosen.sum() > 5
    assert_allclose(gradients[chosen], 0.04, rtol=1e-5)
    assert gradients[~chosen].max() < 0.04


def logistic(columns, y, strength, ratio):
    options = {"l1_ratio": ratio, "solver": "saga", "tol": 1e-9, "max_iter": 10**5}
    if LogisticRegression().get_params().get("penalty") == "l2":  # Before scikit-learn 1.8.
        options["penalty"] = "elasticnet"
    return LogisticRegression(C=1 / strength, **options).fit(columns, y)


def test_cross_validation_scores_the_held_out_deviance():
    y, scaled, folds = Y["binomial"], stats.zscore(X), draw_folds(jax.random.key(0), 120, 5)
    result = jaxpic.lasso(X, y, family="binomial", penalty=[0.04, 0.02], tolerance=1e-9)

    def error(train, penalty):
        fit = logistic(scaled[train], y[train], train.sum() * penalty, 1)
        return 2 * log_loss(y[~train], fit.predict_proba(scaled[~train]))

    expected = [np.mean([error(folds != k, own) for k in range(5)]) for own in result.penalties]
    assert_allclose(result.errors, expected, rtol=1e-4)
    assert result.plot(kind="cv").get_ylabel() == "deviance per row"


def test_one_step_is_close_to_leaving_a_row_out():
    y, scaled = Y["binomial"], stats.zscore(X)
    result = jaxpic.ridge(X, y, family="binomial", penalty=[0.05])
    fits = (logistic(np.delete(scaled, i, 0), np.delete(y, i), 120 * 0.05, 0) for i in range(120))
    etas = [fit.decision_function(row[None])[0] for fit, row in zip(fits, scaled, strict=True)]
    assert_allclose(result.errors, 2 * log_loss(y, special.expit(etas)), rtol=2e-3)
    assert result.errors[0] > 1.03 * result.deviance / 120


def test_a_tuned_cox_lasso_finds_the_signals_and_has_curves():
    result = jaxpic.lasso(X, Y["cox"], family="cox", refit=True)
    assert {0, 1} <= set(result.selected)
    plain = jaxpic.forward(X[:, result.selected], Y["cox"], family="cox", stop=None)
    assert_allclose(result.predict_survival(X), plain.predict_survival(X[:, result.selected]), 1e-6)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jaxpic.lasso, {"family": "negative_binomial"}, "Family.negative_binomial"),
        (jaxpic.elastic_net, {"family": "poisson", "rescale": True}, "rescale exists"),
    ],
)
def test_what_cannot_be_done_is_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(X, Y["poisson"], **options)
