"""Terms of several columns, weights and blocks."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpic
from jaxpic.core.kernels import enable_x64
from jaxpic.core.statistics.tails import equivalent_chi_square, equivalent_share
from tests.support import assert_rate, orders, outcome, regression, survey
from tests.twins import glm, linear

TERMS = [[0], [1, 2, 3], [4], [5, 6], [7]]
GROUPS = [None, "b", "b", "b", None, "d", "d", None]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_statistics_match_nested_model_tests(family):
    table, y = survey()
    frame, weights = pd.DataFrame(table), 1 + table["visits"] % 2
    y = y if family == "gaussian" else 1.0 * (y > 5)
    result = jaxpic.pic(frame, y, family=family, weights=weights, n_permutations=50)
    entered = frame.columns[result.order].tolist()
    assert {"site", "diet"} <= set(entered)
    formulas = ["y ~ " + "+".join(["1", *entered[:k]]) for k in range(len(entered) + 1)]
    frame = frame.assign(y=y)
    if family == "gaussian":
        fits = [smf.wls(formula, frame, weights=weights).fit() for formula in formulas]
        expected = [new.compare_f_test(old)[0] for old, new in itertools.pairwise(fits)]
    else:
        options = {"family": sm.families.Binomial(), "var_weights": weights}
        expected = -np.diff([smf.glm(f, frame, **options).fit().deviance for f in formulas])
    assert_allclose(result.statistics, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.usefixtures("each_back_end")
def test_linear_stops_match_the_twin(weighted):
    for seed in range(5):
        X, y = regression(60, 8, slopes=(0.6, 0.4, -0.4, 0, 0, 0.3), seed=seed)
        weights = np.random.default_rng(seed).uniform(0.2, 3, 60) if weighted else None
        result = jaxpic.pic(X, y, groups=GROUPS, weights=weights, n_permutations=40, key=seed)
        expected = [linear.grouped_stop(X, y, o, TERMS, weights) for o in orders(60, 40, seed)]
        assert_array_equal(result.stops, expected)


@pytest.mark.slow
def test_glm_stops_match_the_twin_within_blocks():
    blocks = np.arange(80) % 3
    for seed in range(3):
        X = regression(80, 8, seed=seed)[0]
        y = outcome("binomial", X[:, 0] + (X[:, 1] - X[:, 2]), np.random.default_rng(seed))
        options = {"family": "binomial", "groups": GROUPS, "blocks": blocks, "n_permutations": 30}
        result = jaxpic.pic(X, y, **options)
        order, _, stops = glm.pic(
            "binomial",
            X,
            y,
            orders(80, 30, strata=jnp.asarray(blocks)),
            len(result.order),
            TERMS,
            lambda drop, df: -stats.chi2.logsf(drop, df),
        )
        assert result.order.tolist() == order
        assert_array_equal(result.stops, stops)


@pytest.mark.usefixtures("each_back_end")
def test_a_group_that_is_too_wide_is_listed():
    result = jaxpic.pic(*regression(8, 9), groups=[None, *[0] * 8], n_permutations=9)
    assert result.excluded == {
        f"x{j}": "part of a term that is too wide for the rows" for j in range(1, 9)
    }


@pytest.mark.slow
def test_the_core_takes_groups_and_blocks():
    X, y = regression(60, 8)
    options = {"groups": GROUPS, "blocks": 10 * (np.arange(60) % 4), "n_permutations": 40}
    out, result = jaxpic.core.pic(0, X, y, max_steps=5, **options), jaxpic.pic(X, y, **options)
    assert_array_equal(out.stops, result.stops)
    assert_array_equal(out.mask, result.mask)
    assert_allclose(out.coef, result.coef, atol=1e-5)


def test_restated_statistics_keep_their_p_value_without_underflow():
    statistic = np.array([0.5, 5, 30, 200, 5000, 1e5])
    with enable_x64(True):
        single = np.asarray(jax.jit(equivalent_chi_square)(statistic, np.full(6, 4)))
        share = np.array([1e-4, 0.01, 0.3, 0.99])
        restated = np.asarray(jax.jit(equivalent_share)(share, np.full(4, 2), np.array(2000)))
    exact = np.log1p(statistic / 2) - statistic / 2  # On four degrees of freedom.
    assert_allclose(np.log(2) + special.log_ndtr(-np.sqrt(single)), exact, rtol=1e-7)
    # On two degrees of freedom the F test has p = (1 - share) ** 999.
    b = 1999 / 2
    log_p = b * np.log1p(-restated) - np.log(b) - special.betaln(b, 0.5)
    log_p[2:] += np.log(special.hyp2f1(b, 0.5, b + 1, 1 - restated[2:]))
    log_p[:2] = stats.beta.logsf(restated[:2], 0.5, b)
    assert_allclose(log_p, 999 * np.log1p(-share), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.optimised
def test_many_levels_give_no_edge_and_the_null_rate_is_alpha(family):
    rng, selects, first = np.random.default_rng(0), [], []
    frame = pd.DataFrame(rng.normal(size=(96, 3))).assign(f=pd.Categorical(np.arange(96) % 8))
    for key in range(400):
        y = rng.poisson(5, 96)
        result = jaxpic.pic(frame, y, family=family, key=key, n_permutations=19, max_steps=1)
        selects.append(result.size > 0)
        first.append(result.order[0] == 3)
    assert_rate(selects, 0.2)
    assert_rate(first, 0.25)


@pytest.mark.slow
def test_blocks_hold_the_null_rate_under_a_strong_block_effect():
    rng, sites, within, free = np.random.default_rng(0), np.arange(60) % 5, [], []
    for key in range(500):
        data = rng.normal(size=(60, 9)) + 2 * rng.normal(size=(5, 9))[sites]
        options = {"key": key, "n_permutations": 19, "max_steps": 1}
        within.append(jaxpic.pic(data[:, 1:], data[:, 0], blocks=sites, **options).size)
        free.append(jaxpic.pic(data[:, 1:], data[:, 0], **options).size)
    assert_rate(within, 0.2)
    assert np.mean(free) > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": GROUPS[1:]}, "one label for each of the 8 columns"),
        ({"blocks": np.arange(60)}, "different label in every row"),
        ({"blocks": [None, *"a" * 59]}, "blocks has 1 missing value"),
        ({"blocks": np.arange(60) % 2, "reference": "rotation"}, "takes no account of blocks"),
        ({"missing": "omit"}, "missing must be one of"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(*regression(60, 8), **options)
