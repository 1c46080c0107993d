"""The estimates and their errors, against statsmodels and the twin, and the intervals' coverage."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxpic
from jaxpic.core import sandwich
from jaxpic.methods.infer import fit
from tests.support import assert_rate, outcome, regression
from tests.twins import likelihoods
from tests.twins.infer import bell_mccaffrey, share_left_by_baselines

X, y = regression(120, 3, rho=0.3)
rng = np.random.default_rng(1)
WEIGHTS, OFFSET = rng.uniform(0.5, 2, 120), rng.normal(size=120) / 4
CLUSTERS = rng.integers(0, 30, 120)
ETA = X @ [0.5, -0.4, 0.2]


@pytest.fixture
def fit_all(monkeypatch):
    """`infer` with a selection of every column, so that only the held-out fit is compiled."""
    whole = jaxpic.omp(X, y, stop=3)

    def select(_, model, family, inputs, used, key, spectrum, number):
        return whole, []

    monkeypatch.setattr("jaxpic.methods.infer.selector.Selector.select", select)
    return jaxpic.infer


@pytest.fixture
def uncorrected(monkeypatch):
    """statsmodels has the plain sandwich only, except for least squares."""

    def unchanged(scores, *rest):
        return sandwich.adjust_for_leverage(scores, *rest)._replace(scores=scores)

    monkeypatch.setattr(fit, "adjust_for_leverage", unchanged)
    monkeypatch.setattr(fit, "share_left_by_baselines", lambda *_: np.ones(1))


def test_least_squares_has_the_hc2_errors_of_statsmodels(fit_all):
    result = fit_all(X, y, weights=WEIGHTS, offset=OFFSET)
    held = result.held_out
    model = sm.WLS((y - OFFSET)[held], sm.add_constant(X[held]), WEIGHTS[held])
    expected = model.fit(cov_type="HC2")
    assert_allclose([result.intercept, *result.coef], expected.params)
    assert_allclose(result.standard_errors, expected.bse[1:])


@pytest.mark.parametrize("clusters", [None, CLUSTERS], ids=["rows", "clusters"])
def test_intervals_and_pvalues_are_the_twins(fit_all, clusters, monkeypatch):
    monkeypatch.setattr(sandwich, "_BATCH", 40)
    result = fit_all(X, y, weights=WEIGHTS, clusters=clusters, level=0.9)
    held, labels = result.held_out, np.arange(120) if clusters is None else clusters
    residuals = (y - result.predict(X))[held]
    errors, df = bell_mccaffrey(X[held], residuals, WEIGHTS[held], labels[held])
    assert_allclose(result.standard_errors, errors)
    assert_allclose(result.intervals.T, stats.t.interval(0.9, df, result.coef, errors))
    assert_allclose(result.pvalues, 2 * stats.t.sf(np.abs(result.coef) / errors, df))


@pytest.mark.slow
def test_logistic_errors_are_the_twins_in_the_working_model(fit_all):
    labels = outcome("binomial", ETA, np.random.default_rng(0))
    result = fit_all(X, labels, clusters=CLUSTERS)
    held, mean = result.held_out, result.predict(X[result.held_out])
    weights = mean * (1 - mean)
    errors, _ = bell_mccaffrey(X[held], (labels[held] - mean) / weights, weights, CLUSTERS[held])
    assert_allclose(result.standard_errors, errors, 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("uncorrected")
@pytest.mark.parametrize("family", ["binomial", "probit", "gamma"])
def test_a_glm_has_the_clustered_sandwich_of_statsmodels(fit_all, family):
    families, links = sm.families, sm.families.links
    theirs = {
        "binomial": families.Binomial(),
        "probit": families.Binomial(links.Probit()),
        "gamma": families.Gamma(links.Log()),
    }[family]
    response = outcome(family, ETA, np.random.default_rng(0))
    result = fit_all(X, response, family=family, offset=OFFSET, clusters=CLUSTERS)
    held = result.held_out
    model = sm.GLM(response[held], sm.add_constant(X[held]), theirs, offset=OFFSET[held])
    robust = {"groups": CLUSTERS[held], "use_correction": False}
    expected = model.fit(method="newton", cov_type="cluster", cov_kwds=robust, tol=1e-12)
    assert_allclose(result.coef, expected.params[1:], 1e-5)
    assert_allclose(result.standard_errors, expected.bse[1:], 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("uncorrected")
def test_a_stratified_cox_model_has_the_sandwich_of_statsmodels(fit_all):
    draw, strata = np.random.default_rng(0), np.arange(120) % 2
    time, died = draw.exponential(np.exp(-ETA)), draw.random(120) < 0.7
    result = fit_all(X, (time, died), family="cox", blocks=strata, clusters=CLUSTERS)
    held = result.held_out
    model = sm.PHReg(time[held], X[held], died[held], strata=strata[held])
    slopes = model.fit().params
    assert_allclose(result.coef, slopes, 1e-5)
    # A row's score is the derivative of the whole score in the row's weight: Lin and Wei's sum.
    scores, rows, risk = np.zeros((held.sum(), 3)), X[held], np.exp(X[held] @ slopes)
    for i in np.flatnonzero(died[held]):
        shares = risk * (time[held] >= time[held][i]) * (strata[held] == strata[held][i])
        centred = rows - np.average(rows, axis=0, weights=shares)
        scores += ((np.arange(len(rows)) == i) - shares / shares.sum())[:, None] * centred
    totals = pd.DataFrame(scores).groupby(CLUSTERS[held]).sum().to_numpy()
    errors = np.linalg.norm(np.linalg.solve(model.hessian(slopes), totals.T), axis=1)
    assert_allclose(result.standard_errors, errors, 1e-5)
    assert "hazard ratio" in result.summary()
    assert np.isfinite(result.predict_survival(X, blocks=strata)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("uncorrected")
@pytest.mark.parametrize("family", ["multinomial", "ordinal", "negative_binomial"])
def test_other_likelihoods_have_the_sandwich_of_statsmodels(fit_all, family):
    response = likelihoods.outcome(family, ETA, np.random.default_rng(0))
    result = fit_all(X, response, family=family)
    own, design = response[result.held_out], sm.add_constant(X[result.held_out])
    options = {"cov_type": "HC0", "disp": 0, "method": "newton"}
    if family == "multinomial":
        errors = np.pad(sm.MNLogit(own, design).fit(**options).bse[1:], ((0, 0), (1, 0)))
        errors[:, 0] = np.nan
    elif family == "ordinal":
        errors = OrderedModel(own, design[:, 1:], distr="logit").fit(**options).bse[:3]
    else:
        start = [result.intercept, *result.coef, result.dispersion]
        errors = sm.NegativeBinomial(own, design).fit(start, **options).bse[1:4]
    assert_allclose(result.standard_errors, errors, 1e-3)
    assert result.intervals.shape == (*result.coef.shape, 2)


@pytest.mark.slow
def test_a_loss_of_squares_is_least_squares(fit_all):
    squares = jaxpic.Loss(lambda eta, y: jnp.sum((eta - y) ** 2))
    assert_allclose(fit_all(X, y, family=squares).intervals, fit_all(X, y).intervals, 1e-6)
    with pytest.raises(ValueError, match="need a Loss that is the sum"):
        fit_all(X, y, family=jaxpic.Loss(lambda eta, y: jnp.var(eta - y)))


@pytest.mark.slow
def test_a_separated_column_has_no_interval_and_the_others_keep_theirs(fit_all):
    marked = np.column_stack([X[:, :2], np.arange(120) < 20])
    labels = np.maximum(outcome("binomial", ETA, np.random.default_rng(0)), marked[:, 2])
    with pytest.warns(UserWarning, match="no interval for x2: some held-out rows are predicted"):
        result = fit_all(marked, labels)
    assert np.isnan(result.intervals[2]).all()
    rest = result.held_out & (marked[:, 2] == 0)
    mean = result.predict(marked[rest])
    weights, rows = mean * (1 - mean), np.arange(rest.sum())
    errors, _ = bell_mccaffrey(marked[rest, :2], (labels[rest] - mean) / weights, weights, rows)
    assert_allclose(result.standard_errors[:2], errors, 1e-4)
    with pytest.warns(UserWarning, match="no interval for x0, x1, x2: some held-out rows"):
        assert np.isnan(fit_all(X, ETA > 0).pvalues).all()


@pytest.mark.slow
def test_the_best_of_many_useless_columns_is_covered():
    """A refit on the selection's own rows would exclude zero about half of the time."""
    draw, clusters, covers = np.random.default_rng(0), np.arange(120) // 4, []
    for key in range(300):
        X = draw.normal(size=(120, 12)) + draw.normal(size=(30, 12))[clusters]
        y = (draw.normal(size=120) + draw.normal(size=30)[clusters]) * (1 + np.abs(X[:, 0]))
        result = jaxpic.infer(X, y, method=jaxpic.omp, stop=1, clusters=clusters, key=key)
        covers.append(result.pvalues[result.selected[0]] > 0.05)
    assert_rate(covers, 0.95)


@pytest.mark.parametrize("clusters", [np.arange(120), CLUSTERS, np.arange(120) % 10 // 2])
def test_what_the_baselines_of_strata_take_is_the_twins(clusters):
    draw = np.random.default_rng(0)
    y = np.column_stack([draw.integers(1, 9, 120), draw.random(120) < 0.7, np.arange(120) % 10])
    arguments = y, WEIGHTS, ETA, X, clusters
    assert_allclose(
        sandwich.share_left_by_baselines(*arguments), share_left_by_baselines(*arguments)
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cox_model_with_a_few_rows_in_each_stratum_is_covered(fit_all):
    """The plain residuals of three rows show only two thirds of their score's variance."""
    draw, strata, covers = np.random.default_rng(0), np.arange(114) // 6, []
    for key in range(300):
        X, times = draw.normal(size=(114, 3)), draw.exponential(1 + strata)
        result = fit_all(X, (times, times > 0), family="cox", blocks=strata, key=key)
        covers.extend(result.pvalues > 0.05)
    assert_rate(covers, 0.95)
