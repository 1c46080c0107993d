"""The false selection rate, against its paper and a literal twin."""

import sys
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpic
from jaxpic.methods.paths import fsr
from tests.support import keys, orders, outcome, regression
from tests.twins import fsr as twin
from tests.twins import glm


@pytest.mark.parametrize(
    ("data", "level", "chosen", "explained"),
    [
        (jaxpic.datasets.diabetes, 0.11, "bmi s5 bp s1 sex s2", 0.5149),
        (jaxpic.datasets.quadratic_diabetes, 0.01, "bmi s5 bp age*sex bmi*bp s3 sex", 0.5340),
    ],
)
def test_diabetes_as_in_the_paper(data, level, chosen, explained):
    X, y, names = data()
    result = jaxpic.fsr(X, y)
    assert [names[j] for j in result.selected] == chosen.split()
    assert_allclose(result.entry_level, level, rtol=0.3)
    assert_allclose(1 - result.deviance / result.deviances[0], explained, atol=5e-5)


def between(result):
    """A level inside each stretch of the curve, and the rate there."""
    wide = np.diff(result.entry_levels) > 1e-6 * result.entry_levels[1:]
    return (result.entry_levels[1:] + result.entry_levels[:-1])[wide] / 2, result.rates[:-1][wide]


@pytest.mark.parametrize("pseudo", fsr._PSEUDO)
def test_the_curve_matches_the_twin(pseudo):
    X, y = regression()
    pseudos = [X[order] for order in orders(60, 20)]
    if pseudo.startswith("normal"):
        pseudos = [np.array(jax.random.normal(key, (12, 60)), float).T for key in keys(20)]
    if pseudo.endswith("residuals"):
        pseudos = [twin.residuals(X, Z) for Z in pseudos]
    for estimator in "er", "re":
        result = jaxpic.fsr(X, y, n_replicates=20, pseudo=pseudo, estimator=estimator)
        levels, rates = between(result)
        assert_allclose(rates, twin.rates(X, y, pseudos, levels, estimator), atol=1e-12)
        assert result.rates[result.entry_levels == result.entry_level] <= 0.05
        assert result.rates[np.argmax(result.entry_levels > result.entry_level)] > 0.05


@pytest.mark.parametrize("gram_columns", [64, 0])
def test_blocks_keep_pseudo_variables_within_them(gram_columns, monkeypatch):
    monkeypatch.setattr(sys.modules["jaxpic.methods.paths.fsr"], "_GRAM_COLUMNS", gram_columns)
    (X, y), site = regression(), np.arange(60) % 3
    X, y = X + site[:, None], y + site
    result = jaxpic.fsr(X, y, n_replicates=20, blocks=site, gamma=0.3)
    levels, rates = between(result)
    followed = levels < result.entry_level
    pseudos = [X[order] for order in orders(60, 20, strata=jax.numpy.asarray(site))]
    assert followed.sum() > 3
    assert_allclose(rates[followed], twin.rates(X, y, pseudos, levels[followed], "er"), atol=1e-12)
    with pytest.raises(ValueError, match="share within blocks"):
        jaxpic.fsr(X, y, blocks=site, pseudo="normal")


def test_following_replicates_only_as_needed_changes_no_result(monkeypatch):
    X, y = regression(60, 40, slopes=np.full(12, 0.8), rho=0)
    whole = jaxpic.fsr(X, y, n_replicates=20, keep=[39])
    monkeypatch.setattr(sys.modules["jaxpic.methods.paths.fsr"], "_GRAM_COLUMNS", 0)
    assert_allclose(jaxpic.fsr(X, y, n_replicates=20, keep=[39]).entry_level, whole.entry_level)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_glm_curves_match_the_twin(family):
    def path(X, y):
        order, drops, _ = glm.pic(family, X, y, [], X.shape[1])
        return np.array(order), stats.chi2.sf(drops, 1)

    X = regression(80, 4)[0]
    y = outcome(family, X[:, 0], np.random.default_rng(1))
    result = jaxpic.fsr(X, y, family=family, n_replicates=8)
    levels, rates = between(result)
    pseudos = [twin.residuals(X, X[order]) for order in orders(80, 8)]
    assert_allclose(rates, twin.rates(X, y, pseudos, levels, "er", path), atol=1e-12)
    assert result.selected[0] == 0


@pytest.mark.slow
@pytest.mark.optimised
def test_the_realised_rate_on_the_papers_design_is_near_gamma():
    shares = []
    for key in range(300):
        X, y, coef = jaxpic.datasets.two_clusters(h=key % 5, key=key)
        result = jaxpic.fsr(X, y, key=key, n_replicates=60)
        shares.append(np.sum(coef[result.selected] == 0) / (1 + result.size))
    assert 0.035 < np.mean(shares) < 0.07


def test_residuals_are_refused_without_rows_to_spare():
    with pytest.raises(ValueError, match='pseudo="permutation"'):
        jaxpic.fsr(*regression(p=90), pseudo="normal_residuals")


def test_a_level_that_cannot_be_reached_is_pointed_out():
    X, y = regression()
    with pytest.warns(UserWarning, match="never reaches gamma = 0.9"):
        result = jaxpic.fsr(X, y, gamma=0.9, n_replicates=40)
    assert (result.size, result.rates.max() < 0.9) == (12, True)
    assert "never reaches" in " ".join(result.summary().split())
    with pytest.warns(UserWarning, match="Use n_replicates=10000 or more"):
        jaxpic.fsr(X, y, gamma=0.001, n_replicates=40)
    with warnings.catch_warnings(action="error"):
        jaxpic.fsr(X, y, n_replicates=40)
