"""`discover`'s moves, sets and p-values, against literal refits and on planted signals."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.problem import prepared
from tests.designs import draw_study, is_unrelated
from tests.support import Watched, outcome
from tests.twins import discover as twin

pytestmark = pytest.mark.optimised
n, p, FEW = 200, 40, {"n_permutations": 199}


def linked(seed=0):
    """Column 5 has the near twins 6 and 7, and 20 stands alone."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 6:8] = X[:, [5]] + 0.15 * X[:, 6:8]
    return X, 0.7 * X[:, 5] - 0.6 * X[:, 20], rng


def sets(result):
    return sorted(sorted(signal.members.tolist()) for signal in result.signals)


def test_sets_match_the_twin():
    X, eta, rng = linked()
    y = eta + rng.normal(size=n)
    result = jaxpic.discover(X, y, coverage=0.99, **FEW)
    assert sets(result) == [[5, 6, 7], [20]]
    for signal, other in zip(result.signals, result.selected[::-1], strict=True):
        chances = twin.weights(X, y, signal.lead, [other])
        assert_array_equal(signal.members, np.argsort(-chances)[: len(signal.members)])
        assert_allclose(signal.probabilities, chances[signal.members], rtol=1e-6)
        assert signal.probabilities[:-1].sum() < 0.99 <= signal.probabilities.sum()
        assert_allclose(signal.purity, np.abs(np.corrcoef(X[:, signal.members].T)).min())
    fit = sm.OLS(y, sm.add_constant(X[:, result.selected])).fit()
    assert_allclose([result.intercept, *result.coef[result.selected]], fit.params)
    assert_allclose(result.evidence[result.selected], -np.log10(fit.pvalues[1:]), rtol=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_identical_column_is_always_in_the_set(dtype):
    X, eta, rng = linked()
    X[:, 30], X[:, 39] = X[:, 20], 2 - 3 * X[:, 20]
    result = jaxpic.discover(X.astype(dtype), eta + rng.normal(size=n) / 50, coverage=0.2, **FEW)
    assert sets(result) == [[5], [20, 30, 39]]
    assert_allclose(max((s.probabilities for s in result.signals), key=len), 1 / 3)


def test_a_false_column_between_two_true_ones_is_escaped():
    trapped = escaped = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, p))
        X[:, 2] = X[:, 0] + X[:, 1] + 0.45 * X[:, 2]
        y = X[:, 0] + X[:, 1] + 1.25 * rng.normal(size=n)
        plain = jaxpic.pic(X, y, alpha=0.05, adjust="calibrated", **FEW).selected.tolist()
        result = jaxpic.discover(X, y, **FEW)
        trapped += plain == [2]
        escaped += plain == [2] and sorted(result.selected) == [0, 1]
        assert plain[0] == 2 and (len(plain) < 3 or 2 not in result.selected)  # noqa: PT018
    assert trapped >= 8
    assert escaped >= 0.5 * trapped


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "huber"])
def test_every_family_finds_the_sets_with_its_exact_fit(family):
    X, eta, rng = linked(1)
    huber = jaxpic.Loss(lambda eta, y: jnp.sum(jnp.sqrt(1 + (y - eta) ** 2)))
    y = eta + rng.standard_t(3, n) / 2 if family == "huber" else outcome(family, 1.5 * eta, rng)
    result = jaxpic.discover(X, y, family=huber if family == "huber" else family, **FEW)
    twins, alone = sets(result)
    assert (5 in twins, set(twins) <= {5, 6, 7}, alone) == (True, True, [20])
    if family != "huber":
        log = sm.families.links.Log()
        theirs = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
        design = sm.add_constant(X[:, result.selected])
        fit = sm.GLM(y, design, theirs.get(family, sm.families.Gamma(log))).fit(tol=1e-12)
        assert_allclose(result.coef[result.selected], fit.params[1:], rtol=1e-5)


@pytest.mark.slow
def test_factors_groups_covariates_and_weights():
    X, _, rng = linked()
    site, weights = rng.choice(list("abcd"), n), rng.uniform(0.5, 2, n)
    frame = pd.DataFrame(X[:, 18:24]).add_prefix("v").assign(site=site, region=np.char.upper(site))
    y = X[:, 20] + 1.2 * (site == "c") + X[:, 0] + rng.normal(size=n) / weights**0.5
    groups = [None, None, "pair", "pair", *[None] * 4]
    result = jaxpic.discover(frame, y, groups=groups, covariates=X[:, 0], weights=weights, **FEW)
    assert sorted(signal.names for signal in result.signals) == [("pair",), ("site", "region")]
    assert_allclose([signal.purity for signal in result.signals], 1)
    design = sm.add_constant(np.column_stack([X[:, [20, 21, 0]], pd.get_dummies(site).iloc[:, 1:]]))
    expected = sm.WLS(y, design, weights).fit().fittedvalues
    assert_allclose(result.predict(frame, covariates=X[:, 0]), expected)


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_streaming_and_resuming_change_nothing(monkeypatch, tmp_path):
    X, eta, rng = linked()
    y = eta + rng.normal(size=n)
    expected = jaxpic.discover(X, y, **FEW).summary()
    monkeypatch.setattr(prepared, "budget", lambda *_: (10, "nothing"))
    source = Watched(X)
    jaxpic.discover(source, y, max_steps=1, checkpoint=tmp_path / "job", **FEW)
    assert jaxpic.discover(source, y, checkpoint=tmp_path / "job", **FEW).summary() == expected
    assert source.reads.count(range(10)) > 3
    with pytest.raises(ValueError, match=r"method = discover at alpha 0\.05, not discover at"):
        jaxpic.discover(source, y, alpha=0.1, checkpoint=tmp_path / "job", **FEW)


HARD = pytest.mark.parametrize("design", ["unequal variance", "rare and skewed", "clusters"])


def false_signals(design, effects):
    """For each of 300 data sets, whether a signal at alpha = 0.2 is unrelated to every effect."""
    false = []
    for seed in range(300):
        study = draw_study(design, n, p, seed, effects, 1.5)
        result = jaxpic.discover(*study[:2], key=seed, alpha=0.2, **study.options, **FEW)
        false.append(any(is_unrelated(signal, study) for signal in result.signals))
    return false


@pytest.mark.slow
@HARD
def test_noise_gives_a_signal_no_more_often_than_alpha(design):
    false = false_signals(design, effects=0)
    assert stats.binomtest(sum(false), len(false), 0.2, "greater").pvalue > 0.01
    assert np.mean(false) > 0.05


@pytest.mark.slow
@HARD
def test_beside_an_effect_noise_gives_a_signal_no_more_often_than_alpha(design):
    false = false_signals(design, effects=1)
    assert stats.binomtest(sum(false), len(false), 0.2, "greater").pvalue > 0.01
    assert np.mean(false) > 0.05


@pytest.mark.slow
def test_estimated_weights_win_back_power_and_keep_the_level():
    false, plain, weighted = [], 0, 0
    for seed in range(60):
        X, y, true, _ = draw_study("unequal variance", n, p, seed, 3, 0.3)
        plain += np.isin(true, jaxpic.discover(X, y, **FEW).selected).sum()
        weighted += np.isin(true, jaxpic.discover(X, y, weights="estimated", **FEW).selected).sum()
        noise = draw_study("unequal variance", n, p, seed)[:2]
        false.append(jaxpic.discover(*noise, key=seed, alpha=0.2, weights="estimated", **FEW).size)
    assert weighted > 1.1 * plain
    assert stats.binomtest(np.count_nonzero(false), 60, 0.2, "greater").pvalue > 0.01


@pytest.mark.slow
def test_overdispersed_counts_give_a_signal_no_more_often_than_alpha():
    found = []
    for seed in range(150):
        X, y, _, _ = draw_study("unequal overdispersion", n, p, seed)
        found.append(jaxpic.discover(X, y, key=seed, alpha=0.2, family="poisson", **FEW).size > 0)
    assert 0.05 < np.mean(found) < 0.27


@pytest.mark.slow
def test_sets_hold_a_true_column_and_no_power_is_lost():
    covered, ours, theirs = [], 0, 0
    for seed in range(100):
        X, y, true, _ = draw_study("correlated", n, p, seed, 3, 0.35)
        result = jaxpic.discover(X, y, key=seed, **FEW)
        covered += [np.isin(signal.members, true).any() for signal in result.signals]
        plain = jaxpic.pic(X, y, key=seed, alpha=0.05, adjust="calibrated", **FEW)
        ours += np.isin(true, result.selected).sum()
        theirs += np.isin(true, plain.selected).sum()
    assert np.mean(covered) >= 0.93
    assert ours >= 0.95 * theirs > 100


def test_the_family_is_chosen_and_named():
    X, eta, rng = linked(1)
    ill = outcome("binomial", 1.5 * eta, rng) > 0
    result = jaxpic.discover(X, np.where(ill, "case", "control"), event="case", **FEW)
    assert "y holds two labels, so the family is binomial" in result.summary()
    assert_allclose(jaxpic.discover(X, 1 * ill, **FEW).coef, result.coef)
    assert "the family is gaussian" in jaxpic.discover(X, eta + X[:, 0] ** 2, **FEW).summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": np.arange(n) % 5}, "alpha = 0.05 needs at least 6 clusters"),
        ({"coverage": 95}, "coverage must be a number strictly between 0 and 1"),
        ({"y": np.resize(list("abc"), n), "family": "binomial"}, "multinomial"),
        ({"weights": "guessed"}, "weights names 'guessed'"),
        ({"weights": "estimated", "y": np.arange(n) % 2}, 'exists for family="gaussian" only'),
        ({"event": 1}, "event names one of two labels"),
    ],
)
def test_bad_input_is_named(options, message):
    X, eta, _ = linked()
    with pytest.raises(ValueError, match=message):
        jaxpic.discover(**{"X": X, "y": eta} | options)
