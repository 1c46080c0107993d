"""The scikit-learn estimators."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxpic
import jaxpic.sklearn as estimators
from jaxpic.sklearn import PICClassifier, PICRegressor, PICSelector
from tests.support import regression, survey
from tests.twins import likelihoods


def quick(name):
    # One check takes alpha for a penalty and sets it to 0.01, at which a node needs every column.
    options = {"n_trees": 8, "max_features": 1.0} if "Forest" in name else {}
    options |= {"learning_rate": 0.5, "alpha": 0.1} if "Boost" in name else {}
    return getattr(estimators, name)(n_permutations=19, **options)


@pytest.mark.slow
@parametrize_with_checks(
    [quick(name) for name in estimators.__all__ if "PIC" in name]
    + [quick(name).set_params(alpha=0.2) for name in estimators.__all__ if "Discover" in name]
    + [estimators.CARTRegressor(), estimators.CARTClassifier()],
    expected_failed_checks=lambda estimator: dict.fromkeys(
        [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
        "Weights are precisions, and a row is permuted as one row whatever its weight.",
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_is_tuned_and_pickled():
    X, y = regression(90)
    pipeline = make_pipeline(PICSelector(n_permutations=99), Ridge())
    search = GridSearchCV(pipeline, {"picselector__alpha": [0.05, 0.99]}, cv=3).fit(X, y)
    assert search.best_params_ == {"picselector__alpha": 0.05}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


@pytest.mark.slow
def test_frames_keep_their_names_and_factors():
    table, y = survey()
    frame = pd.DataFrame(table)
    selector = PICSelector(keep=["visits"]).set_output(transform="pandas")
    assert selector.fit_transform(frame, y).equals(frame[["age", "site", "visits"]])
    assert_array_equal(
        PICRegressor().fit(frame, y).predict(frame), jaxpic.pic(frame, y).predict(frame)
    )


def test_a_class_that_went_with_dropped_rows_keeps_its_column():
    X, labels = np.arange(42.0)[:, None], np.repeat(["a", "b", "c"], [2, 20, 20])
    X[:2] = np.nan
    assert_array_equal(
        estimators.CARTClassifier(missing="drop").fit(X, labels).predict(X[2:]), labels[2:]
    )


def test_the_classifier_predicts_labels():
    X, y = regression(90)
    labels = np.where(y > 0, "high", "low")
    classifier = PICClassifier(n_permutations=19, missing="drop").fit(X, labels)
    assert classifier.score(X, labels) > 0.7
    with (
        pytest.warns(UserWarning, match="no prediction"),
        pytest.raises(ValueError, match="no class"),
    ):
        classifier.predict(X * np.nan)


def test_sample_weight_is_the_functions_weights():
    X, y = regression()
    weights = np.random.default_rng(0).uniform(0.2, 3, 60)
    fitted = PICRegressor(n_permutations=99).fit(X, y, sample_weight=weights)
    assert_array_equal(fitted.coef_, jaxpic.pic(X, y, n_permutations=99, weights=weights).coef)
    with pytest.raises(ValueError, match="one option"):
        fitted.fit(X, y, weights, weights=weights)


def test_importances_are_the_shares_of_what_is_explained():
    X, y = regression()
    ours = estimators.CARTRegressor(prune=None, max_depth=2).fit(X, y)
    theirs = DecisionTreeRegressor(max_depth=2, min_samples_leaf=5).fit(X, y)
    assert_allclose(ours.feature_importances_, theirs.feature_importances_)
    fitted = PICRegressor(n_permutations=99, keep=[11]).fit(X, y)
    columns = [11, *fitted.result_.selected]
    fits = [X[:, columns[: k + 1]] for k in range(len(columns))]
    gains = np.diff([0, *(LinearRegression().fit(part, y).score(part, y) for part in fits)])
    assert_allclose(fitted.feature_importances_[columns], gains / gains.sum())
    assert_array_equal(fitted.feature_importances_ > 0, fitted.result_.mask)


def test_masks_gaps_and_categories_mean_what_they_do_to_the_functions():
    X, y = regression()
    rows = np.arange(60)
    masked = np.ma.masked_array(X, (rows == 5)[:, None] & (np.arange(12) == 0))
    tree = estimators.CARTRegressor(prune=None, max_depth=2)
    with pytest.raises(ValueError, match="NaN"):
        tree.fit(masked, y)
    with pytest.raises(TypeError, match="y holds labels"):
        tree.fit(X, pd.Series(1 * (y > 0), dtype="category"))
    mixed = np.column_stack([X.astype(object), np.where(y > 0, "up", "down")])
    for data, response in (masked, np.ma.masked_array(y, rows == 9)), (mixed, y):
        expected = jaxpic.cart(data, response, prune=None, max_depth=2, missing="mean")
        tree.set_params(missing="mean").fit(data, response)
        assert_array_equal(tree.predict(data), expected.predict(data))
    labels = pd.Series(np.where(y > 0, "up", "down")).mask(rows == 9)
    assert estimators.CARTClassifier(missing="drop").fit(X, labels).classes_.tolist() == [
        "down",
        "up",
    ]
    assert np.isnan(PICSelector(missing="mean").fit(masked, y).transform(masked)[5, 0])


def test_the_event_changes_the_signs_and_not_the_probabilities():
    X, y = regression()
    labels = np.where(y > 0, "case", "control")
    plain, turned = (
        PICClassifier(n_permutations=19, event=event).fit(X, labels) for event in (None, "case")
    )
    assert_allclose(turned.coef_, -plain.coef_)
    assert_allclose(turned.predict_proba(X), plain.predict_proba(X), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The fit had no row")
@pytest.mark.parametrize("estimator", [estimators.CARTRegressor(), PICRegressor(n_permutations=19)])
def test_a_level_of_one_row_does_not_break_cross_validation(estimator):
    table, y = survey()
    frame = pd.DataFrame(table)
    frame.loc[5, "site"] = "island"
    assert (cross_val_score(estimator, frame.astype({"site": "category"}), y, cv=2) > 0.3).all()


def test_whole_numbers_that_may_be_classes_are_pointed_out():
    X, y = regression()
    with pytest.warns(UserWarning, match="only 3 distinct whole values"):
        PICSelector().fit(X, np.digitize(y, [-1, 1]))
    with warnings.catch_warnings(action="error"):
        PICSelector(family="gaussian").fit(X, np.digitize(y, [-1, 1]))
        PICSelector().fit(X, np.round(100 * y))


@pytest.mark.slow
def test_several_classes_are_predicted_as_by_scikit_learn():
    X, y = regression(90)
    labels = np.array(["low", "medium", "high"])[np.digitize(y, [-1, 1])]
    ours = PICClassifier(n_permutations=19).fit(X, labels)
    chosen = PICSelector(n_permutations=19).fit_transform(X, labels)
    theirs = LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(chosen, labels)
    assert ours.coef_.shape == (3, 12)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(chosen), atol=1e-5)
    assert_array_equal(ours.predict(X), theirs.predict(chosen))


@pytest.mark.slow
def test_a_cox_model_is_scored_by_concordance():
    X, y = regression(90)
    survival = likelihoods.outcome("cox", y / 2, np.random.default_rng(0))
    fitted = PICRegressor(family="cox", n_permutations=19).fit(X, survival)
    risk, (time, event) = fitted.predict(X), survival.T
    ordered = [
        risk[i] > risk[j]
        for i in np.flatnonzero(event)
        for j in np.flatnonzero((time > time[i]) | ((time == time[i]) & (event == 0)))
    ]
    assert fitted.score(X, survival) == pytest.approx(np.mean(ordered))
    assert np.mean(ordered) > 0.65
