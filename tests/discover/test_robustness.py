"""A few rows neither hide a signal nor make one, and effects do not hide each other."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpic
from jaxpic.methods.discover.pvalues import Noise
from jaxpic.problem.backends.discounts import discount_curve, discounts_at
from jaxpic.problem.backends.own_test import flip_pvalue
from tests.designs import draw_linear, draw_study, is_unrelated
from tests.support import outcome

FEW = {"n_permutations": 199}


def carried(n, p, carriers, rng):
    """Columns of zeros with ones in so many random rows."""
    return 1.0 * (carriers > rng.permuted(np.tile(np.arange(n), (p, 1)), axis=1).T)


def test_rare_columns_and_outliers_hide_no_strong_effect():
    found = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = np.hstack([rng.normal(size=(200, 50)), carried(200, 100, 2, rng)])
        y = 0.6 * X[:, :5].sum(axis=1) + rng.normal(size=200)
        y[:4] += [25, -30, 40, 999]
        result = jaxpic.discover(X, y, **FEW)
        found.append(np.sum(result.selected < 5))
        fit = sm.OLS(y, sm.add_constant(X[:, result.selected])).fit()
        assert_allclose(result.coef[result.selected], fit.params[1:])
    assert np.mean(found) >= 4.5


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_outlier_on_a_single_carrier_is_no_signal_and_hides_none(family):
    rng = np.random.default_rng(0)
    X = np.hstack([rng.normal(size=(300, 20)), np.eye(300, 30)])
    covariates = rng.normal(size=(300, 5))
    eta = 0.3 * covariates[:, 0] + 0.5 * X[:, 3]
    y = eta + rng.normal(size=300) if family == "gaussian" else outcome(family, 1 + eta, rng)
    y[11] = 999 if family == "gaussian" else 150
    options = {"covariates": covariates, "family": family} | FEW
    assert jaxpic.discover(X, y, **options).names == ["x3"]
    assert jaxpic.scan(X, y, **options)[0].names == ["x3"]
    assert not jaxpic.scan(X[:, 4:], y, **options).passed.any()


def test_rare_variants_hide_no_hit_among_few_cases():
    hits = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        common = rng.binomial(2, 0.3, (1500, 30))
        y = outcome("binomial", -4 + 0.9 * common[:, 0], rng)
        both = common, np.hstack([common, carried(1500, 300, 2, rng)])
        alone, beside = (jaxpic.discover(X, y, **FEW).selected.tolist() for X in both)
        assert max(beside, default=0) < 30
        hits.append((0 in alone, 0 in beside))
    alone, beside = np.sum(hits, axis=0)
    assert beside >= alone - 1 >= 3


def test_rare_levels_hide_no_effect_on_a_skewed_response():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(600, 6))).add_prefix("m")
    y = np.exp(table.to_numpy() @ [0.3, 0.2, 0.1, 0.07, 0, 0] + 0.1 * rng.standard_t(3, 600))
    for j in range(10):
        labels = rng.choice(list("abc"), 600)
        labels[rng.choice(600, 5, replace=False)] = list("uvwxy")
        table[f"f{j}"] = labels.tolist()
    assert sorted(jaxpic.discover(table, y, **FEW).names) == ["m0", "m1", "m2", "m3"]


@pytest.mark.parametrize("carriers", [7, 9, 12])
def test_a_rare_column_keeps_its_effect_and_the_least_pvalue_of_its_signs(carriers):
    rng = np.random.default_rng(0)
    X = np.hstack([carried(300, 1, carriers, rng), rng.normal(size=(300, 50))])
    y = 30 * X[:, 0] + rng.normal(size=300)
    for key in range(4):
        signal = jaxpic.discover(X, y, key=key).signals[0]
        assert signal.name == "x0"
        assert 1 <= signal.pvalue * 2 ** (carriers - 1) < 12
        assert signal.n_rows == pytest.approx(carriers, rel=0.15)


def test_the_outliers_of_a_column_with_an_effect_do_not_hide_it():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = np.exp(2.5 * rng.normal(size=(200, 300)))
        y = X[:, 7] + 0.1 * rng.normal(size=200)
        assert "x7" in jaxpic.discover(X, y, **FEW).names
        assert "x7" in jaxpic.scan(X, y, **FEW)[0].names


def test_a_response_that_is_mostly_zero_is_not_fitted_to_nothing():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 30))
    y = np.maximum(X[:, 3] + 0.5 * rng.normal(size=400) - 1.3, 0)
    assert np.mean(y == 0) > 0.85
    assert jaxpic.discover(X, y, covariates=rng.normal(size=(400, 2)), **FEW).names == ["x3"]


@pytest.mark.parametrize(
    ("design", "least"), [("independent", 8.8), ("heavy-tailed", 8.1), ("unequal variance", 4)]
)
def test_many_equal_effects_do_not_hide_each_other(design, least):
    true, false = [], []
    for seed in range(30):
        X, errors = draw_linear(design, 150, 600, np.random.default_rng([seed, 1]))
        selected = jaxpic.discover(X, 0.55 * X[:, :10].sum(axis=1) + errors, **FEW).selected
        true.append(np.sum(selected < 10))
        false.append(np.sum(selected >= 10))
    assert (np.mean(true) >= least, np.mean(false) <= 0.3) == (True, True)


def test_another_key_hardly_moves_a_small_pvalue():
    X, y, _ = jaxpic.datasets.diabetes()
    pvalues = [[s.pvalue for s in jaxpic.discover(X, y, key=key).signals[:2]] for key in range(6)]
    assert np.max(pvalues) < 1e-10
    assert np.all(np.max(pvalues, axis=0) < 3 * np.min(pvalues, axis=0))


def test_the_saddlepoint_is_near_the_count_of_all_sign_patterns():
    rng = np.random.default_rng(0)
    signs = np.array(list(itertools.product([1, -1], repeat=18)))
    for shift in 0.6, 1.0, 1.4:
        products = rng.normal(shift, 1, 18)
        exact = np.mean(np.abs(signs @ products) >= products.sum() - 1e-9)
        assert exact / 1.5 < flip_pvalue(products) < 1.5 * exact
    assert flip_pvalue(np.array([3.0, 1, 2, 0, 5])) == pytest.approx(1 / 8)


def test_the_effective_number_of_terms_counts_copies_once():
    best = stats.chi2.rvs(1, size=(1, 4000, 100), random_state=0).max(axis=2)
    noise = Noise.of(best, 300, 0.1)
    assert (noise.n_terms, noise.inflation) == (pytest.approx(100, rel=0.15), 1)
    assert Noise.of(2 * best, 100, 0.1).inflation == pytest.approx(2, rel=0.03)


def test_a_discount_brings_a_rare_columns_tail_to_the_normal_one():
    rng = np.random.default_rng(0)
    assert discount_curve(rng.normal(size=(1, 2000)), 500) is None
    cases = 1.0 * (np.arange(2000) < 60)
    (discount,) = discounts_at(discount_curve(cases[None], 500), np.array([2.0]))
    both_cases = 2 * (1 - 0.03) / np.sqrt(2 * 0.03 * 0.97)  # It has a chance of 1e-3.
    assert 3.5 < discount * both_cases < 4.2 < both_cases


def separated(n=200):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 100))
    X[:, 1] = X[:, 0] * np.exp(0.3 * rng.normal(size=n))
    return X, 1 * (X[:, 0] > 0)


def likelihood_ratio_evidence(drop):
    return -stats.chi2.logsf(drop, 1) / np.log(10)


def test_separation_gets_firths_fit_and_the_likelihoods_evidence():
    X, y = separated()
    result = jaxpic.discover(X, y, **FEW)
    (signal,) = result.signals
    assert sorted(signal.members) == [0, 1]
    assert_allclose(signal.probabilities, 0.5, rtol=1e-6)
    null = -2 * stats.bernoulli.logpmf(y, y.mean()).sum()
    assert_allclose(result.evidence[:2], likelihood_ratio_evidence(null), rtol=1e-3)
    assert result.evidence[2:].max() < 4
    design = sm.add_constant(X[:, signal.lead])

    def penalised(coef):
        mean = special.expit(eta := design @ coef)
        information = design.T * (mean * (1 - mean)) @ design
        return np.sum(np.logaddexp(0, eta) - y * eta) - np.linalg.slogdet(information)[1] / 2

    firth = optimize.minimize(penalised, [0, 5], method="Nelder-Mead", tol=1e-10).x
    assert_allclose([result.intercept, result.coef[signal.lead]], firth, rtol=1e-4)
    assert "Firth" in result.summary()


def test_a_level_without_counts_gets_half_of_one():
    y = np.append(np.zeros(40), np.random.default_rng(0).poisson(4, 80))
    X = np.column_stack([np.arange(120) < 40, np.sin(np.arange(120))])
    result = jaxpic.discover(X, y, family="poisson", **FEW)
    assert result.names == ["x0"]
    assert_allclose(result.predict(X)[[0, -1]], [0.5 / 40, (y.sum() + 0.5) / 80], rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", pytest.param("probit", marks=pytest.mark.slow)])
def test_one_wrong_label_leaves_the_set_small_and_the_evidence_right(family):
    X, y = separated()
    X[:, 1] = X[::-1, 2]
    y[np.argmax(X[:, 0])] = 0
    result = jaxpic.discover(X, y, family=family, **FEW)
    assert result.signals[0].names == ("x0",)
    link = sm.families.links.Probit() if family == "probit" else None
    fit = sm.GLM(y, sm.add_constant(X[:, result.selected]), sm.families.Binomial(link)).fit()
    expected = likelihood_ratio_evidence(fit.null_deviance - fit.deviance)
    assert_allclose(result.evidence[0], expected, rtol=1e-3)
    assert result.evidence[1:].max() < 5


def weak_effects(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 300))
    return X, X[:, :30] @ rng.choice([-0.2, 0.2], 30) + rng.normal(size=400)


def test_a_false_discovery_rate_only_adds_signals_that_are_not_sure():
    X, y = weak_effects(0)
    plain, more = jaxpic.discover(X, y, **FEW), jaxpic.discover(X, y, fdr=0.2, **FEW)
    sure = [signal for signal in more.signals if signal.sure]
    assert [(s.names, s.pvalue) for s in sure] == [(s.names, s.pvalue) for s in plain.signals]
    assert more.size == len(more.signals) > len(sure) + 5
    fit = sm.OLS(y, sm.add_constant(X[:, more.selected])).fit()
    assert_allclose(more.coef[more.selected], fit.params[1:])
    assert jaxpic.discover(X, y, fdr=0.2, max_steps=len(sure) + 2, **FEW).size <= len(sure) + 2
    with pytest.raises(ValueError, match="fdr must be a number strictly between"):
        jaxpic.discover(X, y, fdr=10)


@pytest.mark.slow
def test_the_false_discovery_rate_holds_with_effects_and_without():
    shares, found, from_noise = [], [], []
    for seed in range(60):
        X, y = weak_effects(seed)
        selected = jaxpic.discover(X, y, fdr=0.2, key=seed, **FEW).selected
        shares.append(np.mean(selected >= 30))
        found.append(np.sum(selected < 30))
        from_noise.append(jaxpic.discover(X[:, 30:], y, fdr=0.2, key=seed, **FEW).size > 0)
    assert 0.08 < np.mean(shares) < 0.23
    assert np.mean(found) > 20
    assert stats.binomtest(sum(from_noise), 60, 0.2, "greater").pvalue > 0.01


def test_the_order_of_the_columns_does_not_change_what_is_found():
    rng = np.random.default_rng(1)
    scale = np.exp(0.8 * rng.normal(size=200))
    X = np.hstack([rng.normal(size=(200, 150)) * scale[:, None], rng.normal(size=(200, 150))])
    y = 0.6 * X[:, 200] + 0.5 * X[:, 201] + scale * rng.normal(size=200)
    forwards = jaxpic.discover(X, y, **FEW)
    backwards = jaxpic.discover(X[:, ::-1], y, **FEW)
    assert forwards.selected.tolist() == (299 - backwards.selected).tolist() != []
    for one, other in zip(forwards.signals, backwards.signals, strict=True):
        assert_allclose(one.pvalue, other.pvalue, rtol=1e-3)


def test_a_column_whose_rows_have_wide_errors_does_not_own_the_threshold():
    """Its flips reach five times a normal score, which the effect of the first column does not."""
    rng = np.random.default_rng(2)
    X = rng.normal(size=(1000, 10))
    errors = rng.uniform(-1, 1, 1000) * 0.45
    X[:, 1:] *= np.where(np.arange(1000) < 100, 30, 1)[:, None]
    errors[:100] = rng.choice([-1, 1], 100)
    y = errors + (0.06 - np.polyfit(X[:, 0], errors, 1)[0]) * X[:, 0]
    robust = sm.OLS(y, sm.add_constant(X[:, 0])).fit(cov_type="HC0").pvalues[1]
    (signal,) = jaxpic.discover(X, y).signals
    assert signal.lead == 0
    assert 10 * robust < signal.pvalue < 100 * robust


def test_an_unrelated_effect_stays_out_of_a_signals_set():
    rng = np.random.default_rng(3)
    columns = np.linalg.qr(np.column_stack([np.ones(400), rng.normal(size=(400, 21))]))[0][:, 1:]
    y = 5 * columns[:, 0] + 4.6 * columns[:, 1] + 20 * columns[:, 20]  # Those are the z-scores.
    (signal,) = jaxpic.discover(columns[:, :20], y, max_steps=1).signals
    assert signal.members.tolist() == [0]


def test_a_common_column_of_a_strong_logistic_model_gets_no_discount():
    rng = np.random.default_rng(4)
    mean = special.expit(2 * rng.normal(size=1500) - 3)
    root = np.sqrt(mean * (1 - mean))
    pearson = (((rng.random(1500) < mean) - mean) / root)[None]
    curve = discount_curve(pearson, 30, root / np.sqrt(np.mean(root**2)))
    rare, common = discounts_at(curve, np.array([1.0, 200.0]))
    assert rare < 0.6
    assert common == 1


def near_copies(seed, spread):
    """One column, a hundred copies of it that differ by so much noise, and errors."""
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(200, 1))
    return common, common + spread * rng.normal(size=(200, 100)), rng.normal(size=200)


def test_near_copies_of_a_covariate_have_fakes(each_back_end):
    found = []
    for seed in range(10):
        common, X, y = near_copies(seed, 1e-5)
        found.append(jaxpic.discover(X, y, covariates=common, **FEW).size > 0)
    assert sum(found) <= 2


@pytest.mark.parametrize("spread", [1e-2, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_one_effect_among_near_copies_does_not_pass_for_two(spread):
    _, X, _ = near_copies(0, spread)
    Y = X[:, :1] + np.random.default_rng(1).normal(size=(200, 12))
    sizes = [jaxpic.discover(X, y, **FEW).size for y in Y.T]
    assert min(sizes) == 1
    assert sum(sizes) <= 13
    scan = jaxpic.scan(X, Y, **FEW)
    assert [scan[j].size for j in range(12)] == sizes


def test_a_true_difference_of_near_copies_is_found():
    _, X, errors = near_copies(0, 1e-2)
    y = 60 * X[:, 3] - 59 * X[:, 7] + errors
    assert sorted(jaxpic.discover(X, y, **FEW).selected) == [3, 7]


def test_looking_past_a_step_finds_nothing_in_columns_with_a_common_factor():
    """The fakes of the empty model alone would let two to six terms through in each of these."""
    for seed in 447, 645, 692, 1080:
        X, y, _, _ = draw_study("common factor", 150, 610, seed)
        assert jaxpic.discover(X[:, 10:], y, key=seed, **FEW).size == 0


def test_a_huge_count_that_bends_the_fit_makes_no_clear_signal():
    """The model fits that row alone, so its residual hides its variance."""
    for seed in 3, 21, 51, 64:
        study = draw_study("unequal overdispersion", 600, 300, seed, 3)
        result = jaxpic.discover(study.X, study.y, key=seed, **FEW, **study.options)
        assert all(s.pvalue > 0.01 for s in result.signals if is_unrelated(s, study))
