"""Backward elimination and stepwise selection by PIC: their twins, their level and their result."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.methods.discover.search import Search
from tests.support import assert_rate, orders, outcome, regression, survey
from tests.twins import backward as twin
from tests.twins import likelihoods

PIC = {"criterion": "pic", "n_permutations": 39}
SINGLES = [(j,) for j in range(12)]
both = pytest.mark.parametrize("search", [jaxpic.backward, jaxpic.stepwise])


def stand_in(seed, noise=0.5):
    """Column 2 is the best single column, but only because it is near the sum of 0 and 1."""
    X, errors = regression(slopes=(), seed=seed, rho=0)
    X[:, 2] = X[:, 0] + X[:, 1] + noise * X[:, 2]
    return X, X[:, 0] + X[:, 1] + 0.4 * errors


def assert_moves(result, expected):
    assert [move.name for move in result.moves] == [f"x{term[0]}" for term, _ in expected]
    assert_allclose([move.pvalue for move in result.moves], [pvalue for _, pvalue in expected])


def test_backward_matches_its_twin():
    X, y = regression(p=7, rho=0.6, seed=3)
    moves, stay = twin.backward(X, y, SINGLES[:7], orders(60, 39, seed=5), 0.2)
    result = jaxpic.backward(X, y, key=5, **PIC)
    assert_moves(result, moves)
    assert [(j,) for j in result.selected] == stay != []
    fit = sm.OLS(y, sm.add_constant(X[:, result.selected])).fit()
    assert_allclose([result.intercept, *result.coef[result.selected]], fit.params)
    assert_allclose(result.to_frame().statistic, stats.chi2.isf(fit.pvalues[1:], 1), rtol=0.01)
    assert_allclose(result.history[-1][1], fit.ssr)


@pytest.mark.slow
def test_backward_matches_its_twin_on_groups():
    X, y = regression(p=7, slopes=(0.5, 0.5, 0.8), seed=1)
    terms = [(0, 1), (2,), (3, 4, 5), (6,)]
    moves, stay = twin.backward(X, y, terms, orders(60, 39), 0.2)
    result = jaxpic.backward(X, y, groups=[0, 0, 1, 2, 2, 2, 3], **PIC)
    assert result.selected.tolist() == [j for term in stay for j in term] == [0, 1, 2]
    assert_allclose([move.pvalue for move in result.moves], [pvalue for _, pvalue in moves])


def test_stepwise_matches_its_twin():
    X, y = regression(slopes=(1, -0.7, 0.4, 0.3), rho=0, seed=2)
    moves, inside = twin.stepwise(X, y, SINGLES, orders(60, 39), 0.2)
    result = jaxpic.stepwise(X, y, **PIC)
    assert_moves(result, moves)
    assert [(j,) for j in result.selected] == [*inside] != []
    assert_allclose(result.pvalues, [*inside.values()])


@pytest.mark.slow
def test_logistic_scores_are_raos():
    X, _ = regression(n=120, p=6)
    y = outcome("binomial", 1.5 * X[:, 0], np.random.default_rng(1))
    path = twin.eliminate(X, y, SINGLES[:6], test=twin.logistic_test)
    moves = jaxpic.backward(X, y, family="binomial", **PIC).moves
    assert [move.name for move in moves[:3]] == [f"x{term[0]}" for term, _ in path[:3]]
    expected = stats.chi2.isf([pvalue for _, pvalue in path[:3]], 1)
    assert_allclose([move.statistic for move in moves[:3]], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "family", "n", "p", "rho"),
    [
        (jaxpic.backward, "gaussian", 18, 12, 0.9),  # Single copies would let in far more.
        (jaxpic.backward, "binomial", 120, 3, 0.9),
        (jaxpic.stepwise, "gaussian", 18, 12, 0.9),
        (jaxpic.stepwise, "binomial", 120, 3, 0),
    ],
)
def test_pure_noise_selects_with_probability_alpha(search, family, n, p, rho):
    def selects(seed):
        X, y = regression(n, p, (), seed, rho)
        return search(X, y if family == "gaussian" else y > 0, family=family, key=seed, **PIC).size

    assert_rate([selects(seed) > 0 for seed in range(150)], 0.2)


@pytest.mark.slow
def test_stepwise_takes_more_columns_than_rows():
    X, y = regression(p=200, slopes=(2, -1.5), rho=0)
    assert sorted(jaxpic.stepwise(X, y, alpha=0.05, **PIC).selected) == [0, 1]
    with pytest.raises(ValueError, match=r"60 rows cannot fit with 200 columns. Use jaxpic.step"):
        jaxpic.backward(X, y, **PIC)


@both
def test_a_stand_in_for_two_true_columns_is_removed(search):
    for seed in range(3):
        X, y = stand_in(seed)
        forward = jaxpic.pic(X, y, alpha=0.05, n_permutations=39)
        result = search(X, y, alpha=0.05, **PIC)
        assert forward.selected[0] == 2
        assert sorted(result.selected) == [0, 1]
        assert "- x2" in [move.label for move in result.moves]


def test_backward_finds_columns_that_tell_only_together():
    X, errors = regression(slopes=(), rho=0)
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    y = 20 * (X[:, 1] - X[:, 0]) + errors
    assert jaxpic.stepwise(X, y, alpha=0.05, **PIC).size == 0
    assert jaxpic.backward(X, y, alpha=0.05, **PIC).selected.tolist() == [0, 1]


def test_a_cycle_ends_with_a_warning(monkeypatch):
    """Real cycles are rare, so one is forced: x1 enters, and is then pruned."""
    monkeypatch.setattr(Search, "prune", lambda _, terms, tests: terms - {1})
    with pytest.warns(UserWarning, match="would cycle: x1"):
        result = jaxpic.stepwise(*regression(slopes=(2, 1), rho=0), **PIC)
    assert [label for label, _ in result.history] == ["empty", "+ x0", "+ x1", "- x1"]
    assert "would cycle" in result.summary()


@pytest.mark.slow
@both
def test_weights_offset_covariates_and_missing_values(search):
    table, y = survey()
    X, rng = pd.DataFrame(table), np.random.default_rng(1)
    w, offset, z = rng.uniform(0.5, 2, 120), 5 * rng.normal(size=120), rng.normal(size=120)
    X.loc[3, "age"] = np.nan
    options = {"weights": w, "offset": offset, "covariates": z, "keep": ["visits"]}
    result = search(X, y + offset + z, missing="drop", alpha=0.05, **options, **PIC)
    assert sorted(result.to_frame().variable) == ["age", "site"]
    columns = np.c_[np.ones(120), X.age, pd.get_dummies(X.site).iloc[:, 1:], X.visits, z]
    fit = sm.WLS(y + z, columns.astype(float), w, missing="drop").fit()
    assert_allclose(result.coef[0], fit.params[1])
    assert_allclose(result.history[-1][1], result.deviance)


@pytest.mark.slow
def test_a_family_with_a_slope_for_each_class():
    X, _ = regression(n=120, p=5)
    y = likelihoods.outcome("multinomial", X[:, 1] - X[:, 3], np.random.default_rng(0))
    frame = jaxpic.backward(X, y, family="multinomial", alpha=0.05, **PIC).to_frame()
    assert (frame.variable.tolist(), frame.df.tolist()) == (["x1", "x3"], [2, 2])


@pytest.mark.slow
def test_a_full_model_that_separates_keeps_the_true_column():
    X, _ = regression(n=120, p=6)
    result = jaxpic.backward(X, X[:, 5] > 0, family="binomial", **PIC)
    assert result.selected.tolist() == [5]
    assert "predicted perfectly" in result.summary()


@pytest.mark.slow
def test_a_fit_that_nears_separation_lets_in_no_more_noise():
    def keeps_noise(seed):
        X, _ = regression(120, 6, (), seed, 0)
        y = outcome("binomial", 12 * X[:, 0], np.random.default_rng(seed + 1000))
        return jaxpic.backward(X, y, family="binomial", key=seed, **PIC).mask[1:].any()

    assert_rate([keeps_noise(seed) for seed in range(25)], 0.2)


@both
def test_the_result_shows_each_test_and_can_be_saved(search, tmp_path):
    result = search(*stand_in(0), **PIC)
    frame, lines = result.to_frame(), [line.split() for line in result.summary().splitlines()]
    assert_array_equal(frame.pvalue, result.pvalues)
    assert (frame.statistic > frame.threshold).all()
    for move in result.moves:
        assert (move.statistic > move.threshold) == (move.pvalue <= result.alpha)
        figures = f"{move.statistic:.2f} {move.threshold:.2f} {move.pvalue:.3f}"
        assert f"{move.move} {move.name} {move.action} {figures}".split() in lines
    drawn = np.concatenate([each.get_offsets()[:, 1] for each in result.plot().collections[2:]])
    assert {*frame.statistic, *(move.statistic for move in result.moves)} <= set(drawn)
    result.save(tmp_path / "result.json")
    for copy in jaxpic.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result)):
        assert (copy.summary(), copy.moves) == (result.summary(), result.moves)


@both
def test_options_are_checked(search):
    X, y = regression()
    for options, message in [
        ({"alpha": 0.2}, 'alpha goes with criterion="pic"'),
        ({"key": 0, "criterion": "aic"}, "key goes with"),
        ({"n_permutations": 9}, "n_permutations goes with"),
        ({"criterion": "PIC"}, "Did you mean 'pic'"),
        ({"criterion": "pic", "alpha": 0}, "alpha must"),
        ({"criterion": "pic", "n_permutations": 0}, "n_permutations must"),
    ]:
        with pytest.raises(ValueError, match=message):
            search(X, y, **options)
    with pytest.warns(UserWarning, match="cannot be held"):
        assert search(X, y, alpha=0.001, **PIC).mask[0]
    with pytest.raises(ValueError, match="only one"):
        jaxpic.stepwise(X, y, criterion="pic", f_to_enter=4)
