"""The tables by column: ordinary regressions, Bayes factors and inclusion probabilities."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxpic
from jaxpic.methods.discover import marginals
from tests.second_release import FOLDER

rng = np.random.default_rng(0)
N = 200
X = rng.normal(size=(N, 12)) * 10.0 ** np.linspace(-3, 3, 12) + 5
X[:, 3] = X[:, 2] + 0.05 * X[:, 2].std() * rng.normal(size=N)
X[:, 9] = 7.0
X[:, 10] = X[:, 0] + 1e-5 * X[:, 0].std() * rng.normal(size=N)  # nearly the kept column
Z = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
ETA = 0.8 * Z[:, 2] - 0.7 * Z[:, 7] + 0.5 * Z[:, 0]
y = 30 * (ETA + rng.normal(size=N))
WEIGHTS = rng.uniform(1, 9, N)
OFFSET = rng.normal(size=N) / 3
TESTED = [1, 2, 3, 4, 5, 6, 7, 8, 10, 11]
FIGURES = ["estimate", "standard_error", "pvalue"]


def discover(X=X, y=y, **options):
    return jaxpic.discover(X, y, **{"keep": [0], "n_permutations": 100} | options)


def regressions(fit, X=X, columns=TESTED):
    """`fit` takes a design of the intercept, the kept column and one more."""
    kept = (X[:, 0] - X[:, 0].mean()) / X[:, 0].std()
    rows = []
    for j in columns:
        scale = X[:, j].std()
        found = fit(np.column_stack([np.ones(len(X)), kept, (X[:, j] - X[:, j].mean()) / scale]))
        rows.append([found.params[-1] / scale, found.bse[-1] / scale, found.pvalues[-1]])
    return np.array(rows)


@pytest.fixture(scope="module")
def result():
    return discover()


@pytest.mark.usefixtures("each_back_end")
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_least_squares_gives_each_ordinary_regression(weights):
    frame = discover(weights=weights).variables("pandas")
    expected = regressions(
        lambda design: sm.WLS(y, design, 1 if weights is None else weights).fit()
    )
    assert_allclose(frame.loc[TESTED, FIGURES], expected, rtol=1e-6)
    assert frame["variable"].tolist() == [f"x{j}" for j in range(12)]
    assert frame.loc[[0, 9], FIGURES].isna().all(axis=None)


def test_heavy_tails_and_a_nearly_exact_fit_keep_the_ordinary_figures():
    noise = np.random.default_rng(1).standard_t(1.5, N)
    for response in ETA + noise, Z[:, 5] + 1e-8 * noise:
        frame = discover(y=response).variables("pandas")
        expected = regressions(lambda design, y=response: sm.OLS(y, design).fit())
        assert_allclose(frame.loc[TESTED, FIGURES[:2]], expected[:, :2], rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_logistic_and_poisson_figures_are_those_of_maximum_likelihood(family):
    draws = np.random.default_rng(2)
    if family == "binomial":
        response, twin = draws.binomial(1, special.expit(2 * ETA - 2)), sm.families.Binomial()
    else:
        response, twin = draws.poisson(np.exp(ETA)), sm.families.Poisson()
    found = discover(y=response, family=family, offset=OFFSET, weights=WEIGHTS)
    expected = regressions(
        lambda design: sm.GLM(response, design, twin, OFFSET, var_weights=WEIGHTS).fit(tol=1e-13)
    )
    assert_allclose(found.variables("pandas").loc[TESTED, FIGURES[:2]], expected[:, :2], rtol=1e-5)
    assert_allclose(np.log(found.variables()["pvalue"][1]), np.log(expected[0, 2]), rtol=1e-4)


@pytest.mark.usefixtures("each_back_end")
def test_weak_columns_and_fits_that_diverge_get_one_step(monkeypatch):
    monkeypatch.setattr(marginals, "_REFITTED_ENTRIES", 0)
    monkeypatch.setattr(marginals, "_LEAST_REFITTED", 4)
    labels = (y > 0).astype(int)
    separating = np.column_stack([X[:, :9], labels * (np.arange(N) < 60)])
    frame = discover(separating, labels).variables("pandas")
    kept = sm.add_constant(Z[:, 0])
    mean = sm.Logit(labels, kept).fit(disp=0).predict()
    for j in 1, 5, 9:
        design = np.column_stack([kept, separating[:, j] - separating[:, j].mean()])
        inverse = np.linalg.inv(design.T * mean * (1 - mean) @ design)
        step = inverse @ design.T @ (labels - mean)
        assert_allclose(list(frame.loc[j, FIGURES[:2]]), [step[2], inverse[2, 2] ** 0.5], rtol=1e-5)


def test_one_step_is_near_the_exact_fit_of_a_weak_effect_in_a_cox_model():
    times = np.random.default_rng(3).exponential(np.exp(-0.3 * ETA))
    frame = discover(y=np.column_stack([times, np.ones(N)]), family="cox").variables("pandas")
    expected = regressions(lambda design: sm.PHReg(times, design[:, 1:]).fit())
    errors = (frame.loc[TESTED, FIGURES[:2]] - expected[:, :2]).abs() / expected[:, 1:2]
    assert errors.max(axis=None) < 0.35


def test_a_factor_and_a_group_get_their_f_test_and_no_estimate():
    table = pd.DataFrame({"a": Z[:, 2], "b": Z[:, 7], "c": Z[:, 5], "f": list("uvwx") * 50})
    found = discover(table, keep=None, groups=["g", "g", None, None])
    frame = found.variables("pandas")
    dummies = pd.get_dummies(table["f"], drop_first=True, dtype=float)
    group, factor = (sm.OLS(y, sm.add_constant(x)).fit().f_pvalue for x in (Z[:, [2, 7]], dummies))
    assert_allclose(frame["pvalue"][[0, 1, 3]], [group, group, factor], rtol=1e-8)
    assert frame["estimate"].isna().tolist() == [True, True, False, True]
    assert frame["signal"].fillna(0).tolist() == [1, 1, 0, 0]
    assert_allclose(frame["inclusion"], [1, 1, 0, 0], atol=1e-6)


def test_several_classes_get_only_a_pvalue():
    frame = discover(y=np.array(list("abc"))[np.digitize(y, [-15, 15])]).variables("pandas")
    assert frame["estimate"].isna().all()
    assert frame["pvalue"][2] < 1e-5 < 1e-3 < frame["pvalue"][5]


def test_bayes_factors_give_the_chances_and_the_inclusion(result):
    logs = np.array([signal.log_bayes_factors for signal in result.signals])
    chances = special.softmax(logs, axis=1)
    assert logs.shape == (2, 12)
    assert np.isfinite(logs).all()
    for signal, own in zip(result.signals, chances, strict=True):
        assert_allclose(own[signal.members], signal.probabilities)
        assert not own[[0, 9, *set(result.selected) - {signal.lead}]].any()
    assert_allclose(result.inclusion[1:], 1 - np.prod(1 - chances, axis=0)[1:], atol=1e-14)
    assert result.inclusion[0] == 1
    frame = result.variables("polars")
    numbers = {j: k for k, s in enumerate(result.signals, 1) for j in s.members.tolist()}
    assert frame["signal"].to_list() == [numbers.get(j) for j in range(12)]
    assert_array_equal(frame["inclusion"], result.inclusion)


def test_a_bayes_factor_is_that_of_a_normal_prior_with_a_fitted_variance():
    response = 0.4 * Z[:, 5] + np.random.default_rng(4).normal(size=N)
    (signal,) = discover(Z[:, 4:9], response, keep=None).signals
    gains = -(N - 1) / 2 * np.log1p(-(np.corrcoef(Z[:, 4:9].T, response)[-1, :-1] ** 2))
    prior = 2 * gains.max() - 1  # its variance over that of the estimate
    expected = gains * prior / (1 + prior) - np.log1p(prior) / 2
    # An unrelated column loses as much weight as it is likely to be an effect of its own.
    given = np.linalg.inv(np.corrcoef(Z[:, 5], np.vstack([Z[:, 4], response])))
    partial = given[1, 2] ** 2 / (given[1, 1] * given[2, 2])
    beside = -(N - 2) / 2 * np.log1p(-partial) * prior / (1 + prior) - np.log1p(prior) / 2
    expected[0] -= np.log1p(np.exp(beside) / 5)
    assert_allclose(signal.log_bayes_factors[:2], expected[:2], rtol=1e-6)


def test_the_weak_columns_of_a_wide_table_keep_their_total_weight(result, monkeypatch):
    monkeypatch.setattr("jaxpic.results.columns._ALL_STORED", 5)
    monkeypatch.setattr("jaxpic.results.columns._STRONGEST_STORED", 3)
    for short, whole in zip(discover().signals, result.signals, strict=True):
        logs, expected = short.log_bayes_factors, whole.log_bayes_factors
        strongest, weak = np.split(np.argsort(-expected), [3])
        assert_array_equal(logs[strongest], expected[strongest])
        assert len(set(logs[weak])) == 2  # The filler, and no weight.
        assert_allclose(special.logsumexp(logs[weak]), special.logsumexp(expected[weak]))


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_a_scan_keeps_the_regressions_of_a_response_that_passes(weights):
    doses = np.random.default_rng(5).binomial(2, 0.4, (N, 10)).astype(float)
    doses[:, 5] = 2 - doses[:, 4]  # The two share their products, with opposite signs.
    Y = np.column_stack([y + 40 * doses[:, 4], y, y + 40 * doses[:, 4] > 30])
    Y[:30, 0] = np.nan
    windows = [(2, 9)] * 3
    found = jaxpic.scan(doses, Y, windows=windows, keep=[0], weights=weights, n_permutations=100)
    used = np.ones(N) if weights is None else weights
    expected = regressions(lambda x: sm.WLS(Y[30:, 0], x, used[30:]).fit(), doses[30:], range(2, 9))
    frame = found[0].variables("pandas")
    assert frame["variable"].tolist() == [f"x{j}" for j in range(2, 9)]
    assert_allclose(frame[FIGURES], expected, rtol=1e-3)
    logistic = regressions(
        lambda x: sm.GLM(Y[:, 2], x, sm.families.Binomial(), var_weights=used).fit(tol=1e-12),
        doses,
        range(2, 9),
    )
    assert_allclose(found[2].variables("pandas")[FIGURES], logistic, rtol=1e-3)
    for j in 0, 2:
        assert_allclose(found[j].inclusion, [1, 0, 0, 0, 0.5, 0.5, 0, 0, 0, 0], atol=1e-3)
        assert_array_equal(found[j].signals[0].log_bayes_factors[[0, 1, 9]], -1000)
    with pytest.raises(ValueError, match="only for a response that passes"):
        found[1].variables()


def test_a_scan_stores_only_the_strongest_columns(result, monkeypatch):
    monkeypatch.setattr("jaxpic.results.findings._MOST_EVIDENCE", 2)
    found = jaxpic.scan(X[:, :10], y[:, None], keep=[0], n_permutations=100)[0]
    assert {"x2", "x3", "x7"} <= set(found.variables()["variable"])
    assert len(found.variables()) < 7
    for signal in found.signals:
        chances = special.softmax(signal.log_bayes_factors)
        assert_allclose(chances[signal.members], signal.probabilities)


def test_the_tables_are_saved_and_pickled(result, tmp_path):
    first, second = result.signals
    signals = replace(first, n_rows=2.5), replace(second, sure=False)
    result = replace(result, _signals=signals, _settings=replace(result._settings, fdr=0.1))
    result.save(tmp_path / "found.json")
    for again in jaxpic.load(tmp_path / "found.json"), pickle.loads(pickle.dumps(result)):
        assert again.variables().equals(result.variables())
        assert again.summary() == result.summary()
        assert_array_equal(again.signals[1].log_bayes_factors, second.log_bayes_factors)


@pytest.mark.parametrize("name", ["discover", "scan"])
def test_an_earlier_release_has_inclusion_and_says_how_to_get_the_rest(name):
    pickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for old in jaxpic.load(FOLDER / f"{name}.json"), pickled:
        found = old[int(np.argmax(old.passed))] if name == "scan" else old
        signal = found.signals[0]
        assert (signal.sure, signal.n_rows) == (True, np.inf)
        assert_allclose(found.inclusion[signal.members], signal.probabilities)
        with pytest.raises(ValueError, match="Rerun"):
            _ = signal.log_bayes_factors
        with pytest.raises(ValueError, match="Rerun"):
            found.variables()
