"""PIC for a user's loss."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from statsmodels.duration.hazard_regression import PHReg

import jaxpic
from jaxpic.core.families.loss import ConvexLoss, LossModel, loss_model
from jaxpic.core.kernels import driving
from tests.support import outcome, regression

X, y = regression(80, 8, slopes=(2, -1.5))
LOGISTIC = jaxpic.Loss(lambda eta, y: optax.sigmoid_binary_cross_entropy(eta, y).sum())
HUBER = jaxpic.Loss(lambda eta, y: optax.huber_loss(eta, y, delta=1.345).sum())


def cox(eta, y):
    time, event = y.T
    at_risk = jnp.searchsorted(jnp.sort(-time), -time, side="right") - 1
    eta -= eta.max()
    risk = jnp.cumsum(jnp.exp(eta[jnp.argsort(-time)]))[at_risk]
    return jnp.sum(event * (jnp.log(risk) - eta))


@pytest.mark.slow
def test_the_logistic_loss_selects_what_binomial_does():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        offset = rng.normal(size=80)
        labels = outcome("binomial", X[:, 0] - 0.7 * X[:, 1] + offset, rng)
        ours, theirs = (
            jaxpic.pic(X, labels, family=family, offset=offset, n_permutations=60, key=seed)
            for family in (LOGISTIC, "binomial")
        )
        assert_array_equal(ours.stops, theirs.stops)
        assert_allclose(ours.statistics, theirs.statistics, atol=1e-7)
        assert_allclose(ours.coef, theirs.coef, atol=1e-5)
        assert "converge" not in ours.summary()
    assert jaxpic.pic(X, X[:, 3] > 0, family=LOGISTIC, offset=0 * y, n_permutations=60).size == 1


@pytest.mark.parametrize("shift", [0, 1e5])
def test_huber_sees_through_outliers(shift):
    spoiled = y + shift + 300 * (np.arange(80) % 16 == 0)
    result = jaxpic.pic(X, spoiled, family=HUBER, n_permutations=60, alpha=0.05)
    assert sorted(result.selected) == [0, 1]
    assert "converge" not in result.summary()
    assert not jaxpic.pic(X, spoiled, n_permutations=60, alpha=0.05).mask[:2].all()
    fit = optimize.least_squares(
        lambda b: spoiled - shift - b[0] - X[:, :2] @ b[1:],
        np.zeros(3),
        loss="huber",
        f_scale=1.345,
        ftol=1e-15,
    )
    assert_allclose([result.intercept - shift, *result.coef[:2]], fit.x, atol=1e-4)


@pytest.mark.slow
def test_cox_matches_phreg_in_both_interfaces():
    rng = np.random.default_rng(0)
    time = np.ceil(10 * rng.exponential(np.exp(2 * (X[:, 1] - X[:, 0]))))
    survival = np.column_stack([time, rng.random(80) < 0.8])
    options = {"family": jaxpic.Loss(cox), "n_permutations": 8, "max_steps": 4}
    result = jaxpic.pic(X, survival, **options)
    fit = PHReg(time, X[:, result.selected], survival[:, 1], ties="breslow").fit()
    assert set(result.selected[:2]) == {0, 1}
    assert_allclose(result.coef[result.selected], fit.params, atol=1e-5)
    assert_allclose(result.deviance, -2 * fit.llf)
    out = jaxpic.core.pic(0, X, survival, **options)
    assert_allclose(out.coef, result.coef, atol=5e-3)
    assert out.status == jaxpic.core.Status.OK


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda eta, y: (eta - y) ** 2, {}, "must give one number"),
        (lambda eta, y: jnp.log(eta * y).sum(), {}, "not finite where the fit starts"),
        (lambda eta, y: jnp.mean((eta - y) ** 2), {"weights": 1 + y**2}, "sum and not the mean"),
    ],
)
def test_an_unusable_loss_is_explained(loss, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(X, y, family=jaxpic.Loss(loss), **options)


@pytest.mark.slow
def test_a_sum_over_rows_takes_weights():
    counts, labels = np.arange(80) % 3 + 1, X[:, 0] + np.random.default_rng(0).logistic(size=80) > 0
    ours, theirs = (
        jaxpic.pic(X, labels, family=family, weights=counts, n_permutations=60)
        for family in (LOGISTIC, "binomial")
    )
    assert_array_equal(ours.stops, theirs.stops)
    assert_allclose(ours.coef, theirs.coef, atol=1e-5)


@pytest.mark.parametrize(
    ("row_loss", "solver"),
    [
        (lambda e: optax.huber_loss(e, delta=1.345), ConvexLoss),
        (lambda e: jnp.logaddexp(e, -e), ConvexLoss),
        (jnp.abs, LossModel),
        (lambda e: jnp.log1p(e**2), LossModel),
    ],
    ids=["huber", "log-cosh", "absolute", "cauchy"],
)
def test_newton_is_chosen_for_a_smooth_convex_loss(row_loss, solver):
    with driving():
        loss = jaxpic.Loss(lambda eta, y: row_loss(eta - y).sum())
        assert type(loss_model(loss, y + 50, None, None)) is solver


@pytest.mark.slow
def test_both_solvers_give_one_result():
    newton, lbfgs = (
        jaxpic.pic(X, y, family=loss, n_permutations=60)
        for loss in (HUBER, jaxpic.Loss(HUBER.fn, solver="lbfgs"))
    )
    assert_array_equal(newton.stops, lbfgs.stops)
    assert_allclose(newton.coef, lbfgs.coef, atol=1e-4)
