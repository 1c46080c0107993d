"""Forests and boosting against a literal twin, scikit-learn and simulations."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine, make_friedman1
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor

import jaxpic
from jaxpic.methods.trees import ensembles
from jaxpic.methods.trees.twins import Lots
from jaxpic.sklearn import PICBoostClassifier, PICForestRegressor
from tests.support import regression, survey
from tests.twins import trees as twin

both = pytest.mark.parametrize(
    "grow", [partial(jaxpic.pic_forest, n_trees=20), jaxpic.pic_boost], ids=["forest", "boost"]
)
TABLE, Y = survey(60)
FRAME = pd.DataFrame(TABLE).rename(columns={"age": "<b>$a_b$</b>"})


def twin_case(n, classes, weighted):
    rng = np.random.default_rng(4)
    X = np.column_stack([rng.normal(size=n).round(1), *(rng.integers(0, k, n) for k in (2, 3))])
    y = X[:, 0] + 1.5 * (X[:, 2] % 2) + 0.7 * rng.normal(size=n)
    y = np.digitize(y, [0.6, 1.4][: classes - 1]) if classes else y
    w = rng.uniform(0.3, 3, n) if weighted else np.ones(n)
    lots, options = Lots(jax.random.key(0)), {"weights": w if weighted else None, "min_leaf": 3}

    def tree(t, y, by, size, needed, earned, criterion):
        sample = np.isin(np.arange(n), lots.samples(np.array([t]), n, size))

        def columns(path):
            return lots.columns(np.array([t]), [path], np.arange(3), 2)[0]

        parts = sample, lots.priorities(20, n), columns, needed, earned, [2]
        return sample, twin.twinned_tree(
            X, y, w / w.mean(), by, *parts, criterion=criterion, min_leaf=3
        )

    return pd.DataFrame(X).astype({2: "category"}), y, w, lots, options, tree


@pytest.mark.parametrize(
    ("criterion", "classes", "weighted"),
    [
        ("squared_error", 0, False),
        pytest.param("gini", 3, False, marks=pytest.mark.slow),
        pytest.param("entropy", 2, True, marks=pytest.mark.slow),
    ],
)
def test_a_forest_matches_the_twin(criterion, classes, weighted):
    frame, y, w, _, options, tree = twin_case(40, classes, weighted)
    forest = jaxpic.pic_forest(frame, y, n_trees=3, alpha=0.9, criterion=criterion, **options)
    target = np.eye(classes)[y] if classes else y[:, None]
    earned, fitted, left_out, sizes = np.zeros((2, 3, 21)), np.zeros((3, *target.shape)), [], []
    for t in range(3):
        sample, leaves = tree(t, y, y, 26, 2, earned, criterion)
        for leaf in leaves:
            fitted[t, leaf] = np.average(target, 0, w * (leaf & sample))
        left_out.append(~sample), sizes.append(len(leaves))
    assert forest.n_leaves.tolist() == sizes
    assert max(sizes) > 2
    found = forest.predict_proba(frame) if classes else forest.predict(frame)[:, None]
    assert_allclose(found, fitted.mean(axis=0), atol=1e-12)
    assert_allclose(forest.importance, earned[0, :, 0] / (3 * 26))
    assert_allclose(forest.twin_importance, earned[0, :, 1:].mean(axis=1) / (3 * 26))
    assert earned[0, :, 1:].any()
    assert_allclose(forest.pvalues, twin.pvalues(earned[1]))
    rows = np.flatnonzero(np.any(left_out, axis=0))
    means = np.array([fitted[np.array(left_out)[:, i], i].mean(axis=0) for i in rows])
    errors = means.argmax(axis=1) != y[rows] if classes else (means[:, 0] - y[rows]) ** 2
    assert forest.oob_error == pytest.approx(np.average(errors, weights=w[rows]))


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "weighted"), [(0, True), (2, False), (3, False)])
def test_boosting_matches_the_twin(classes, weighted):
    frame, y, w, lots, options, tree = twin_case(44, classes, weighted)
    options |= {"criterion": "entropy" if classes else "auto", "learning_rate": 0.4}
    options["max_features"] = 2
    model, rounds = jaxpic.pic_boost(frame, y, alpha=0.1, **options), []
    samples = [np.isin(np.arange(44), rows) for rows in lots.samples(np.arange(200), 44, 22)]

    def grow(t, residuals, by):
        rounds.append(np.zeros((2, 3, 21)))
        return tree(t, residuals, by, 22, 18, rounds[-1], "squared_error")[1]

    expected = twin.boost(y, w, classes, grow, samples, 0.4)
    assert_allclose(
        model.predict_proba(frame) if classes else model.predict(frame)[:, None], expected
    )
    earlier_wins = np.cumsum(np.array(rounds) > 0, axis=0) - 1
    earned = (rounds * 0.36**earlier_wins).sum(axis=0) * (1 - 0.36) / 22
    assert_allclose(model.importance, earned[0, :, 0])
    assert_allclose(model.twin_importance, earned[0, :, 1:].mean(axis=1))
    assert_allclose(model.pvalues, twin.pvalues(earned[0]))
    assert (len(model.n_leaves) > 1, model.stop_reason) == (True, "rule")


def mixed_columns(rng, n):
    """A binary column, and noise with ever more possible splits."""
    return pd.DataFrame(
        {
            "binary": rng.integers(0, 2, n),
            "coin": rng.integers(0, 2, n),
            "grade": rng.integers(0, 5, n),
            "normal": rng.normal(size=n),
            "region": pd.Categorical(rng.integers(0, 25, n)),
        }
    )


@pytest.mark.slow
@pytest.mark.optimised
@both
def test_noise_is_seldom_selected_and_many_values_get_no_edge(grow):
    rng, fits = np.random.default_rng(0), []
    for key in range(40):
        frame = mixed_columns(rng, 200)
        fits.append(grow(frame, 1.5 * frame["binary"] + rng.normal(size=200), key=key))
    assert np.mean(["binary" in fit.names for fit in fits]) > 0.9
    assert np.mean([bool(set(fit.names) - {"binary"}) for fit in fits]) <= 0.1
    # What noise earns by chance rises with its number of splits, and its twins earn as much.
    real, twins = np.mean([(fit.importance, fit.twin_importance) for fit in fits], axis=0)
    assert real[4] > 3 * real[1]
    assert (real[1:] < 1.5 * twins[1:]).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("grow", "peer"),
    [(jaxpic.pic_forest, RandomForestRegressor), (jaxpic.pic_boost, GradientBoostingRegressor)],
)
def test_friedmans_function_is_fitted_and_its_columns_are_selected(grow, peer):
    X, y = make_friedman1(2600, 12, noise=1, random_state=1)
    fits = grow(X[:600], y[:600]), peer(random_state=0).fit(X[:600], y[:600])
    ours, theirs = (np.mean((fit.predict(X[600:]) - y[600:]) ** 2) for fit in fits)
    assert ours < 1.15 * theirs
    assert sorted(fits[0].selected) == [0, 1, 2, 3, 4]


@both
def test_an_ensemble_prints_plots_saves_and_predicts_by_name(grow, tmp_path):
    fit = grow(FRAME, Y)
    assert fit.names
    assert "<b>" not in fit._repr_html_()
    frame = fit.to_frame()
    assert frame["variable"][frame["selected"]].tolist() == fit.names
    assert len(fit.to_frame("polars")) == FRAME.shape[1]
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == frame["importance"].tolist()
    fit.save(tmp_path / "fit.json")
    for copy in jaxpic.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert copy.summary() == fit.summary()
        assert_array_equal(copy.predict(FRAME.iloc[:, ::-1]), fit.predict(FRAME))
    with pytest.warns(UserWarning, match="no row with 'moon'"):
        fit.predict(FRAME.assign(site="moon"))


@both
def test_gaps_and_unseen_levels_are_predicted(grow):
    holed = FRAME.astype({"site": pd.CategoricalDtype([*np.unique(FRAME["site"]), "zenith"])})
    holed.loc[3, "site"] = None
    filled = grow(holed, Y, missing="mean")
    commonest = holed.fillna({"site": holed["site"].mode()[0]})
    assert_allclose(filled.predict(holed), grow(commonest, Y).predict(commonest))
    holed.loc[4, "site"] = "zenith"
    with pytest.warns(UserWarning, match="zenith"):
        assert Y.min() < filled.predict(holed)[4] < Y.max()
    holed.loc[4, "site"] = commonest["site"][4]
    with pytest.warns(UserWarning, match="no prediction for 1 row"):
        assert np.isnan(grow(holed, Y, missing="drop").predict(holed)[3])


@both
def test_degenerate_data_ends_cleanly(grow, tmp_path):
    X, y = regression(60, 3)
    for fit in grow(0 * X, y), grow(X[:3], y[:3]), grow(X, 0 * y), grow(X, ["a"] * 60):
        assert (fit.names, fit.importance.any()) == ([], False)
        assert len(set(fit.predict(X))) == 1
        fit.save(tmp_path / "fit.json")
        assert_array_equal(jaxpic.load(tmp_path / "fit.json").predict(X), fit.predict(X))
        fit.plot().figure.canvas.draw()


@pytest.mark.slow
@both
def test_a_strong_column_does_not_hide_a_clear_one(grow):
    X, noise = regression(300, 4, slopes=(0,), rho=0)
    X[:, 1] = X[:, 1] > np.median(X[:, 1])
    y = 2 * X[:, 0] / X[:, 0].std() + 1e4 * X[:, 1] + noise / noise.std()
    fit = grow(X, y)
    assert sorted(fit.selected) == [0, 1]
    assert fit.stop_reason != "exact_fit"


def test_twins_earn_nothing_where_no_real_column_can():
    """Every column and twin splits two rows equally well. Such wins would discount the twins."""
    fit = jaxpic.pic_boost(*regression(4, 3))
    assert not fit.importance.any()
    assert not fit.twin_importance.any()


def test_narrow_integers_and_tiny_shares_are_ordinary_options():
    X, y = regression(60, 3)
    narrow = jaxpic.pic_forest(X, y, n_trees=np.int8(12), max_features=1e-12)
    assert narrow.summary() == jaxpic.pic_forest(X, y, n_trees=12, max_features=1).summary()
    assert type(jaxpic.rules.NoiseAddition(n_replicates=np.int8(100)).n_replicates) is int


def test_a_forest_does_not_depend_on_its_batches(monkeypatch):
    X, y = regression(60, 3)
    whole = jaxpic.pic_forest(X, y, n_trees=12)
    monkeypatch.setattr(ensembles, "_BATCH_ROWS", 1)
    assert_allclose(jaxpic.pic_forest(X, y, n_trees=12).predict(X), whole.predict(X))
    assert not np.allclose(jaxpic.pic_forest(X, y, n_trees=12, key=1).predict(X), whole.predict(X))


def test_boosting_says_why_it_stopped():
    X, y = regression(60, 3, slopes=(5,))
    with pytest.warns(UserWarning, match="still split after 2 trees"):
        short = jaxpic.pic_boost(X, y, n_trees=2)
    assert (len(short.n_leaves), short.stop_reason) == (2, "n_trees")
    assert "Raise n_trees" in short.summary()
    X[:, 0] = X[:, 0] > 0
    for step in X[:, 0], X[:, 0] > 0:
        exact = jaxpic.pic_boost(X, step, learning_rate=0.5)
        assert exact.stop_reason == "exact_fit"
        assert_allclose(exact.predict(X), step, atol=0.05)


@pytest.mark.slow
def test_the_estimators_are_the_functions():
    X, y = load_wine(return_X_y=True)
    weights = 1.0 + y
    booster = PICBoostClassifier().fit(X, y, sample_weight=weights)
    fit = jaxpic.pic_boost(X, y, criterion="entropy", weights=weights)
    assert_allclose(booster.predict_proba(X), fit.predict_proba(X))
    assert booster.score(X, y) > 0.97
    forest = PICForestRegressor(n_trees=20).fit(X[:, 1:], X[:, 0])
    assert_array_equal(forest.get_support(indices=True), np.sort(forest.result_.selected))
    assert forest.feature_importances_.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("grow", "options", "message"),
    [
        (jaxpic.pic_forest, {"n_permutations": 18}, "at least 19"),
        (jaxpic.pic_forest, {"n_trees": 0}, "n_trees must be"),
        (jaxpic.pic_forest, {"max_features": 99}, "columns from 1 to"),
        (jaxpic.pic_forest, {"max_features": 1.5}, "a share of them"),
        (jaxpic.pic_boost, {"max_features": "sqrt"}, "max_features must be"),
        (jaxpic.pic_boost, {"learning_rate": 0}, "learning_rate must be"),
        (jaxpic.pic_boost, {"criterion": "gini"}, "'entropy'"),
        (jaxpic.pic_boost, {"weights": -np.ones(60)}, "cannot be negative"),
    ],
)
def test_mistakes_are_explained(grow, options, message):
    with pytest.raises(ValueError, match=message):
        grow(FRAME, Y, **options)
