"""What the estimators share: the validation of their data, and prediction."""

import warnings

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxpic.core.settings import with_default_settings
from jaxpic.inputs.alignment import align_rows
from jaxpic.inputs.arrays import as_array
from jaxpic.inputs.columns import label
from jaxpic.inputs.genotypes import as_filesets
from jaxpic.inputs.labelled import is_default_index, is_pandas, take_rows
from jaxpic.inputs.response import encode_classes, read_present
from jaxpic.inputs.sources import as_source, from_jax_sparse
from jaxpic.inputs.tables import as_table
from jaxpic.inputs.types import TableLike, Vector
from jaxpic.inputs.xarrays import is_data_array
from jaxpic.results.trees.predictor import TreePredictor


class Estimator(BaseEstimator):
    """The validation that all the estimators share.

    Arrays of numbers get scikit-learn's checks. Any other X is passed on unchanged, because
    scikit-learn would turn categories into numbers and drop masks.
    """

    missing: str

    def _training_data(self, X: TableLike, y: Vector) -> TableLike:
        """Validate and return X. For a classifier, also set `classes_`."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        if getattr(y, "shape", ())[1:] == (1,):
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
                DataConversionWarning,
                stacklevel=3,
            )
        X = self._checked(X, reset=True)
        if isinstance(self, ClassifierMixin):
            self.classes_ = find_classes(y)
        if is_pandas(X) and is_default_index(X.index):
            # With pandas output, an earlier step numbers a fold's rows afresh while y keeps its
            # index. Such numbers identify no row, and a table has none to compare.
            return as_table(X)
        return X

    def _new_data(self, X: TableLike) -> TableLike:
        check_is_fitted(self)
        return self._checked(X, reset=False)

    @with_default_settings
    def _checked(self, X: TableLike, reset: bool) -> TableLike:
        X = from_jax_sparse(X)
        if hasattr(X, "columns"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if not issparse(X):
            if _is_table(X):
                if reset:
                    self.n_features_in_ = as_table(X).shape[1]
                    self.__dict__.pop("feature_names_in_", None)
                return X
            X = as_array("X", X)
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csc",
            ensure_all_finite=self.missing == "raise" or "allow-nan",
            ensure_min_samples=3 if reset else 1,
        )

    def _scored_rows(
        self, X: TableLike, y: Vector, sample_weight: Vector
    ) -> tuple[np.ndarray, Vector, Vector]:
        """Return the predictions, y and the weights, matched if X names its samples."""
        if not (as_filesets(X) or is_data_array(X)):
            return self.predict(X), y, sample_weight
        table, aligned = align_rows(X, {"y": y, "sample_weight": sample_weight}, self.missing)
        predictions = self.predict(X)
        y = aligned["y"]
        sample_weight = aligned["sample_weight"]
        if table.matched is None or table.matched.all():
            return predictions, y, sample_weight
        rows = np.flatnonzero(table.matched)
        y = tuple(take_rows(part, rows) for part in y) if type(y) is tuple else take_rows(y, rows)
        if sample_weight is not None:
            sample_weight = take_rows(sample_weight, rows)
        return predictions[rows], y, sample_weight

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the fall in deviance, or in a tree's impurity.

        Columns that enter together share equally, and so do the kept ones. The shares add up to
        one, unless nothing was selected. They describe this fit, and are no test.
        """
        check_is_fitted(self)
        gains = self.result_._gains()
        return gains / (gains.sum() or 1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


def either_weights(sample_weight: Vector, weights: Vector) -> Vector:
    """`sample_weight` is scikit-learn's name for `weights`, and `fit` takes both."""
    if sample_weight is not None and weights is not None:
        raise ValueError("sample_weight and weights are one option. Pass only one of them.")
    require_values({"sample_weight": sample_weight, "weights": weights})
    return weights if sample_weight is None else sample_weight


def require_values(vectors: dict[str, Vector]) -> None:
    """Refuse the name of a column. It would leave X, whose positions a pipeline relies on."""
    for name in (name for name, value in vectors.items() if isinstance(value, str)):
        raise TypeError(f"An estimator takes {name} as a value per row, not by name. Pass those.")


def _is_table(X: TableLike) -> bool:
    """Whether X has fields or text, or is read from a file."""
    has_fields = getattr(getattr(X, "dtype", None), "names", None)
    if has_fields or as_filesets(X) or is_data_array(X) or as_source(X) is not None:
        return True
    array = as_array("X", X)
    return array.dtype.kind in "OST" and any(isinstance(v, str | bytes) for v in array.flat)


def find_classes(y: Vector) -> np.ndarray:
    """The distinct labels of y in their own type, ordered as `encode_classes` orders them."""
    values = read_present(y)
    if values.dtype != object:
        check_classification_targets(values)
    labels = values[np.unique(encode_classes(values)[0], return_index=True)[1]]
    kinds = set(map(type, labels))
    return np.array(labels.tolist()) if len(kinds) == 1 and np.isscalar(labels[0]) else labels


class Regressor(RegressorMixin, Estimator):
    def predict(self, X: TableLike) -> np.ndarray:
        """Predict the mean response for each row of X. A Cox model gives its risk score."""
        X = self._new_data(X)
        return self.result_.predict(X)

    def score(self, X: TableLike, y: Vector, sample_weight: Vector = None) -> float:
        """Return the R^2 of the predictions for X."""
        predictions, y, sample_weight = self._scored_rows(X, y, sample_weight)
        return float(r2_score(y, predictions, sample_weight=sample_weight))


class Classifier(ClassifierMixin, Estimator):
    @with_default_settings
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Predict each row's probability of each of the `classes_`, shaped (rows, classes)."""
        X = self._new_data(X)
        if isinstance(self.result_, TreePredictor):
            shares = self.result_.predict_proba(X)
        else:
            shares = self.result_.predict(X)
            shares = shares if shares.ndim == 2 else np.column_stack([1 - shares, shares])
        # The event may sort first, and a class may have gone with the rows that were dropped.
        seen = [label(name) for name in self.result_.classes]
        known = [label(name) for name in self.classes_.tolist()]
        return shares @ np.equal.outer(seen, known)

    def predict(self, X: TableLike) -> np.ndarray:
        """Predict the most probable class for each row of X."""
        probabilities = self.predict_proba(X)
        for row in np.flatnonzero(np.isnan(probabilities).any(axis=1))[:1]:
            raise ValueError(
                f"Row {row} has a missing value, so it gets no class. "
                'Drop it, or fit with missing="mean".'
            )
        return self.classes_[probabilities.argmax(axis=1)]

    def score(self, X: TableLike, y: Vector, sample_weight: Vector = None) -> float:
        """Return the share of the rows of X whose class is predicted rightly."""
        predictions, y, sample_weight = self._scored_rows(X, y, sample_weight)
        return float(accuracy_score(y, predictions, sample_weight=sample_weight))
