"""The genetic search, beside its twin and the exact best subset."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.core.criteria import LABELS
from jaxpic.core.options import as_generator
from jaxpic.methods.subsets.refits import make_search
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.options import DataOptions
from jaxpic.problem.prepared import prepare
from tests.subsets.test_searches import tangled
from tests.support import regression
from tests.twins import subsets as twin

small = partial(jaxpic.genetic_search, population_size=40, patience=10)


def values(result):
    return np.array([value for _, value in result.history])


@pytest.mark.parametrize(("key", "rate"), [(0, None), (1, None), (2, 0.15)])
def test_it_matches_its_twin(key, rate):
    X, y, _ = jaxpic.datasets.scenario("B")
    X = X[:, 22:40]
    score = cache(twin.bic(X, y))
    result = small(X, y, key=key, population_size=9, max_generations=10, mutation_rate=rate)
    bred, history = twin.genetic(score, 18, as_generator(key), 9, 10, rate or 1 / 18)
    best = twin.descend(score, bred, range(18))
    assert set(result.selected) == best
    assert len(set(history)) > 2
    assert_allclose(np.diff(values(result)), np.diff([*history, score(best)]), atol=1e-7)


def test_a_population_is_scored_by_the_rank_of_each_model():
    """The groups are scattered and share a direction, and the models fill more than one batch."""
    X, y = tangled(1)
    X[:, 4] = X[:, 0] - X[:, 3]
    groups = np.array([0, 1, 2, 0, 1, 3, 0, 4, 5])
    models = np.random.default_rng(0).random((300, 6)) < 0.5

    @one_call
    def scores():
        return make_search(hold(prepare(X, y, DataOptions(groups=groups))), "bic").scores(models)

    chosen = [np.flatnonzero(model[groups]) for model in models]
    ranks = models[:, groups].sum(axis=1) - (models[:, 0] & models[:, 1])
    expected = 40 * np.log([twin.rss(X, columns, y) for columns in chosen]) + np.log(40) * ranks
    assert_allclose(np.diff(scores()), np.diff(expected), atol=1e-7)


def test_the_population_finds_best_subsets_that_stepwise_misses():
    missed = 0
    for seed in range(20):
        X, y = tangled(seed)
        result, best = small(X, y, key=seed), jaxpic.best_subset(X, y)
        assert result.names == best.names
        assert_allclose(values(result)[-2:], values(best).min())
        missed += set(jaxpic.stepwise(X, y).names) != set(best.names)
    assert missed >= 3


@pytest.mark.parametrize("criterion", LABELS)
def test_every_criterion_with_weights_groups_and_keep(criterion):
    X, y = tangled(3)
    options = {"groups": [*"aaabccdef"], "keep": [8], "weights": 1 + np.arange(40) % 3}
    result, best = (m(X, y, criterion=criterion, **options) for m in (small, jaxpic.best_subset))
    assert result.names == best.names
    assert_allclose(result.coef, best.coef)


def test_patience_ends_it_and_a_limit_that_comes_first_is_reported():
    X, y = tangled(3)
    result = small(X, y)
    assert np.sum(values(result)[:-1] == values(result)[-2]) == 11
    assert (result.stop_reason, "max_generations" in result.summary()) == ("rule", False)
    cut = small(X, y, max_generations=2)
    assert [label for label, _ in cut.history] == ["0", "1", "2", "stepwise"]
    assert cut.stop_reason == "max_steps"
    assert "Raise max_generations" in cut.summary()


def test_without_a_full_model_it_stays_below_half_the_rows():
    result = small(*regression(n=20, p=40, slopes=(4, -3), rho=0), criterion="aic")
    assert result.size == 9
    assert (np.diff(values(result)) < 1e-7).all()
    assert "near the limit" in result.summary()


def test_progress_and_a_pickle_change_nothing(capsys):
    X, y = tangled(3)
    shown = small(X, y, progress=True)
    assert "generations" in capsys.readouterr().err
    copy = pickle.loads(pickle.dumps(small(X, y)))
    assert (copy.summary(), copy.history) == (shown.summary(), shown.history)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"population_size": 1}, ValueError, "population_size must be a whole number"),
        ({"population_size": 10**12}, MemoryError, "Lower population_size"),
        ({"max_generations": 0}, ValueError, "max_generations must be a whole number"),
        ({"patience": 0}, ValueError, "patience must be a whole number"),
        ({"mutation_rate": 1}, ValueError, "mutation_rate must be a number strictly between"),
        ({"criterion": "pic"}, ValueError, "Use stepwise or backward"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jaxpic.genetic_search(*tangled(0), **options)
