"""What the families take and refuse, and what they say of troubled fits."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.core.families import irls
from jaxpic.core.status import Status
from tests.support import outcome, regression
from tests.twins import glm as twin

X = regression(80, 8)[0]
y = outcome("binomial", 2 * X[:, 0] - 2 * X[:, 1], np.random.default_rng(0))
logistic = partial(jaxpic.pic, family="binomial", n_permutations=24)


@pytest.mark.slow
@pytest.mark.parametrize("labels", [(False, True), (1, 2), (-1, 1), ("ill", "well")])
def test_any_two_labels_give_one_fit(labels):
    result = logistic(X, np.array(labels)[y.astype(int)].tolist())
    assert_array_equal(result.coef, logistic(X, y).coef)
    assert result.classes == labels
    assert ("The event is" in result.summary()) == (labels != (0, 1))


def spoil(value):
    return np.where(np.arange(80) == 5, value, y)


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        (spoil(2), {}, "3 distinct values, such as 2.0 in row 5"),
        (spoil(0.5), {}, "0.5 in row 5, a proportion"),
        (spoil(1.5), {"weights": y + 1}, "1.5 in row 5"),
        (["a"] * 40 + [None] + ["b"] * 39, {}, "1 missing value, the first in row 40"),
        (0 * y, {}, "y is constant"),
        (spoil(-1), {"family": "poisson"}, "y is -1 in row 5, and the poisson family takes 0 or"),
        (spoil(-1) + 1, {"family": "gamma"}, "y is 0 in row 5, and the gamma family takes above"),
        (y, {"family": "binomal"}, "Did you mean 'binomial'"),
        (y, {"family": "survival"}, "Did you mean 'cox'"),
        (y, {"family": jnp.sum}, "jaxpic.Loss"),
        (y, {"adjust": "calibrated"}, 'family="gaussian" only'),
        (y, {"reference": "rotation"}, 'family="gaussian" only'),
        (y, {"weights": spoil(-2) + 1}, "row 5 has -1"),
        (y, {"offset": y[1:]}, "offset has 79"),
        (y, {"offset": spoil(np.inf)}, "offset has 1 infinite value"),
    ],
)
def test_bad_input_is_named(response, options, message):
    with pytest.raises(ValueError, match=message):
        logistic(X, response, **options)


def test_labels_under_the_default_family_suggest_binomial():
    with pytest.raises(TypeError, match='family="binomial"'):
        jaxpic.pic(X, np.where(y, "yes", "no"))


def test_predict_asks_for_the_offset():
    result = jaxpic.pic(X, X[:, 0] + y, offset=y)
    with pytest.raises(ValueError, match="offset=0"):
        result.predict(X)
    assert_allclose(result.predict(X, offset=2), X[:, 0] + 2, atol=1e-9)


def test_a_separating_column_is_flagged():
    result = logistic(X, X[:, 3] > 0)
    assert (result.names, result.stop_reason) == (["x3"], "exact_fit")
    assert "Separation at x3" in result.summary()
    assert_allclose(result.predict(X), X[:, 3] > 0, atol=1e-6)
    assert "Separation" not in logistic(X, y).summary()


def test_the_run_goes_on_past_a_column_that_separates_some_rows():
    marked = X.copy()
    marked[:, 5] = y * (np.arange(80) < 50)
    result = logistic(marked, y)
    assert result.selected[0] == 5
    assert result.size > 1
    assert "Separation at x5:" in result.summary()
    assert_allclose(result.deviance, twin.deviance("binomial", marked.T[result.mask], y), atol=1e-6)


@pytest.mark.slow
def test_the_core_reports_separation_and_range():
    core = partial(jaxpic.core.pic, 0, X, family="binomial", n_permutations=24, max_steps=4)
    cases = {Status.OK: y, Status.SEPARATED: 1.0 * (X[:, 3] > 0), Status.OUT_OF_RANGE: spoil(2)}
    for status, response in cases.items():
        out = core(response)
        assert out.status == status
        assert all(np.isfinite(member).all() for member in out)


@pytest.mark.parametrize("extreme", [1e4, -1e4])
def test_one_extreme_x_converges(extreme):
    wild = X.copy()
    wild[0, :2] = extreme
    result = logistic(wild, y, keep=[0, 1])
    assert_allclose(result.deviance, twin.deviance("binomial", wild.T[result.mask], y), atol=1e-6)
    assert "converge" not in result.summary()
    assert "Separation" not in result.summary()


def inverse_gaussian(eta, y):
    return (y * jnp.exp(-eta) - 1) ** 2 / y


def test_a_users_family_matches_statsmodels():
    response = np.random.default_rng(0).wald(np.exp(X[:, 2] / 2), 5)
    result = logistic(X, response, family=jaxpic.Family("wald", inverse_gaussian, link="log"))
    peer = sm.families.InverseGaussian(sm.families.links.Log())
    fit = sm.GLM(response, sm.add_constant(X[:, result.selected]), peer).fit(tol=1e-13)
    assert result.selected[0] == 2
    assert_allclose(result.predict(X), fit.fittedvalues, rtol=1e-5)


def test_a_fit_that_runs_out_of_iterations_is_named(monkeypatch):
    monkeypatch.setattr(irls, "MAX_ITERATIONS", 2)
    hurried = jaxpic.Family("hurried", lambda eta, y: 2 * (jnp.exp(eta) - y * eta), link="log")
    summary = logistic(X, np.exp(X[:, 0]), family=hurried).summary()
    assert "did not converge at the base model, x0" in summary
    assert "of competing columns did not converge" in " ".join(summary.split())
