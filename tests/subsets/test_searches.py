"""Subset searches, against brute force and literal twins."""

import sys
from functools import cache
from itertools import chain, combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.core.criteria import LABELS
from jaxpic.core.options import as_generator
from jaxpic.core.subsets.local_search import eliminate
from tests.support import regression, survey
from tests.twins import subsets as twin

SEEDS = st.integers(0, 10**6)


def tangled(seed, n=40, p=9):
    """Columns that are sums of one another, where greedy searches go astray."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) @ (np.eye(p) + rng.normal(size=(p, p)) * (rng.random((p, p)) < 0.4))
    return X, X @ (rng.normal(size=p) * (rng.random(p) < 0.5)) + 1.5 * rng.normal(size=n)


@given(seed=SEEDS, kind=st.sampled_from(["plain", "plain", "collinear", "wide"]))
def test_best_subset_equals_brute_force(seed, kind):
    X, y = tangled(seed, 8 if kind == "wide" else 40)
    if kind == "collinear":
        X[:, 7:] = X[:, :3] @ [[1, 2], [1, 0], [0, -1]]
    result = jaxpic.best_subset(X, y)
    sizes = range({"plain": 10, "collinear": 8, "wide": 4}[kind])
    best = [min(combinations(range(9), k), key=lambda m: twin.rss(X, m, y)) for k in sizes]
    assert list(result.subsets) == list(sizes)
    assert_allclose(
        *([twin.rss(X, m, y) for m in models] for models in (result.subsets.values(), best))
    )
    assert_allclose(twin.bic(X, y)(result.selected), min(map(twin.bic(X, y), best)))


@given(seed=SEEDS)
def test_best_subset_with_groups_and_keep_equals_brute_force(seed):
    X, y = tangled(seed)
    terms = [[0, 1, 2], [3], [4, 5], [6], [7]]
    options = {"groups": [*"aaabccdef"], "keep": [8]}
    result, bic = jaxpic.best_subset(X, y, **options), twin.bic(X, y)
    by_size = [[[8, *chain(*chosen)] for chosen in combinations(terms, k)] for k in range(6)]
    best = [min(models, key=lambda model: twin.rss(X, model, y)) for models in by_size]
    best[result.size] = min(chain(*by_size), key=bic)
    assert [[8, *model] for model in result.subsets.values()] == best
    assert [8, *result.selected] == best[result.size]
    capped = jaxpic.best_subset(X, y, max_size=2, **options)
    assert [8, *capped.selected] == min(chain(*by_size[:3]), key=bic)


@given(seed=SEEDS)
def test_terms_that_share_a_direction_can_both_be_in(seed):
    X, y = tangled(seed)
    X[:, 4] = X[:, 0] - X[:, 1]
    terms, groups = [[0, 1, 2], [3], [4, 5], [6], [7], [8]], [*"aaabccdef"]

    def score(model):
        columns = [j for term in model for j in terms[term]]
        rank = len(columns) - ({0, 2} <= set(model))
        return 40 * np.log(twin.rss(X, columns, y)) + np.log(40) * rank

    def chosen(method):
        mask = method(X, y, groups=groups).mask
        return {t for t, term in enumerate(terms) if mask[term[0]]}

    models = [set(model) for k in range(7) for model in combinations(range(6), k)]
    assert chosen(jaxpic.best_subset) == min(models, key=score)
    assert chosen(jaxpic.backward) == twin.descend(score, range(6))
    assert chosen(jaxpic.stepwise) == twin.descend(score, [], range(6))


def test_best_subset_handles_thirty_columns_and_refuses_sixty():
    X, y, _ = jaxpic.datasets.scenario("A")
    exact, sought = (
        jaxpic.best_subset(X[:, :30], y),
        jaxpic.grouping_search(X[:, :30], y, n_schemes=8),
    )
    assert exact.names == sought.names
    with pytest.raises(ValueError, match=r"limit is 50.*grouping_search"):
        jaxpic.best_subset(X, y)
    assert jaxpic.best_subset(X, y, max_size=2).stop_reason == "max_steps"


@given(seed=SEEDS)
def test_backward_and_stepwise_match_their_twins(seed):
    X, y = tangled(seed)
    assert set(jaxpic.backward(X, y).selected) == twin.descend(twin.bic(X, y), range(9))
    assert set(jaxpic.stepwise(X, y).selected) == twin.descend(twin.bic(X, y), [], range(9))
    by_tests = jaxpic.stepwise(X, y, f_to_enter=4, f_to_delete=3.5)
    assert set(by_tests.selected) == twin.efroymson(X, y, 4, 3.5)


def test_stepwise_deletes_what_later_terms_make_useless():
    X, y = regression(200, 9, slopes=(4, 4), rho=0)
    X[:, 2] = X[:, 0] + X[:, 1] + 0.5 * X[:, 2]
    moves = [label for label, _ in jaxpic.stepwise(X, y).history]
    assert moves[1] == "+ x2"
    assert "- x2" in moves


@pytest.mark.parametrize("criterion", LABELS)
def test_every_criterion_is_the_one_that_paths_use(criterion):
    X, y = tangled(3)
    best, path = (
        jaxpic.best_subset(X, y, criterion=criterion),
        jaxpic.forward(X, y, stop=jaxpic.rules.Minimum(criterion)),
    )
    assert_allclose([best.history[k][1] for k in (0, 1, 9)], path.scores[[0, 1, 9]])
    assert jaxpic.grouping_search(X, y, criterion=criterion, n_schemes=4).names == best.names


@pytest.mark.parametrize("inner", ["backward", "stepwise", "forward"])
def test_grouping_search_matches_its_twin(inner):
    X, y, _ = jaxpic.datasets.scenario("B")
    X = X[:, 22:40]
    score = cache(twin.bic(X, y))

    def search(columns):
        start = [] if inner == "forward" else columns
        return twin.descend(
            score, start, columns if inner != "backward" else (), inner != "forward"
        )

    result = jaxpic.grouping_search(X, y, n_groups=2, n_schemes=3, patience=3, inner=inner)
    expected = twin.grouping(score, 18, as_generator(0), 2, 3, 3, search)
    assert_allclose(np.diff([value for _, value in result.history]), np.diff(expected), atol=1e-7)


@pytest.mark.parametrize("options", [{"start": "random"}, {"start": ["x1", 2]}, {"decay": 0.8}])
def test_grouping_searchs_options_reach_the_best_subset(options):
    X, y = tangled(3)
    assert (
        jaxpic.grouping_search(X, y, n_schemes=4, **options).names == jaxpic.best_subset(X, y).names
    )


@pytest.mark.parametrize("kind", ["plain", "tied"])
def test_searches_from_the_full_model_choose_as_the_general_ones_do(kind, monkeypatch):
    X, y = tangled(5, 30, 18)
    if kind == "tied":  # Each model has a mirror image that fits as well, and needs one of a pair.
        X = np.repeat(X[:, :9], 2, axis=1) + 0.1 * np.random.default_rng(0).normal(size=X.shape)
        X, y = np.vstack([X, X[:, np.arange(18) ^ 1]]), np.append(y, y)
    module, calls = sys.modules["jaxpic.methods.subsets.grouping_search"], []

    def runs():
        options = {"n_groups": 2, "n_schemes": 3, "patience": 2}
        results = (jaxpic.grouping_search(X, y, key=key, **options) for key in range(10))
        return [(result.names, [value for _, value in result.history]) for result in results]

    def counted(*arguments):
        calls.append(arguments)
        return eliminate(*arguments)

    monkeypatch.setattr(module, "eliminate", counted)
    quick = runs()
    assert len(calls) >= 10
    monkeypatch.setattr(module, "_full_model", lambda *_: None)
    for (names, scores), (expected, general) in zip(quick, runs(), strict=True):
        assert names == expected
        assert_allclose(scores, general)


METHODS = "backward stepwise best_subset grouping_search genetic_search omp stagewise sis isis "
METHODS += "pc_simple streamwise"


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS.split())
def test_every_method_takes_frames_and_keep_and_is_saved(name, tmp_path):
    table, y = survey()
    frame = pd.DataFrame(table)
    frame.loc[3, "age"] = None
    result = getattr(jaxpic, name)(
        frame, y, keep="visits", missing="mean", weights=1 + frame["visits"]
    )
    assert {"age", "site"} <= set(result.names)
    assert result.mask[3]
    assert_allclose(
        np.sum((1 + frame["visits"]) * (y - result.predict(frame)) ** 2), result.deviance
    )
    result.save(tmp_path / "r.json")
    assert jaxpic.load(tmp_path / "r.json").summary() == result.summary()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jaxpic.stepwise, {"f_to_enter": 2, "f_to_delete": 3}, "may cycle"),
        (jaxpic.stepwise, {"f_to_enter": 2, "criterion": "aic"}, "only one"),
        (jaxpic.backward, {"criterion": "cv"}, "criterion must be one of"),
        (jaxpic.grouping_search, {"decay": 2}, "decay can be at most 1"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(*tangled(0), **options)


def test_the_scenarios_have_the_papers_correlations():
    A, C = (np.corrcoef(jaxpic.datasets.scenario(name, 20_000).X.T) for name in "AC")
    assert_allclose([A[0, 9], A[0, 10], C[0, 29]], [0.75, 0.5, 0.5], atol=0.02)
    assert jaxpic.datasets.scenario("C", 10, p=270).X.shape == (10, 270)


def test_a_size_that_improves_on_no_smaller_one_has_no_subset():
    rng = np.random.default_rng(11)
    X = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1))
    X[:, [7, 8, 11]] = X[:, :3]
    y = X @ (rng.normal(size=12) * (rng.random(12) < 0.5)) + rng.normal(size=40)
    subsets = jaxpic.best_subset(X, y, groups=[*"aaabbccdeffg"]).subsets
    assert max(subsets) == 4
    assert (np.diff([twin.rss(X, model, y) for model in subsets.values()]) < 0).all()
