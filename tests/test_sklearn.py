"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxpic
import jaxpic.sklearn as estimators
from jaxpic.sklearn import PICClassifier, PICRegressor, PICSelector
from tests.support import regression, survey


@parametrize_with_checks(
    [getattr(estimators, name)(n_permutations=19) for name in estimators.__all__ if "PIC" in name]
    + [estimators.CARTRegressor(), estimators.CARTClassifier()]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_is_tuned_and_pickled():
    X, y = regression(90)
    pipeline = make_pipeline(PICSelector(n_permutations=99), Ridge())
    search = GridSearchCV(pipeline, {"picselector__alpha": [0.05, 0.99]}, cv=3).fit(X, y)
    assert search.best_params_ == {"picselector__alpha": 0.05}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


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
