"""scikit-learn estimators. Their parameters are the options of the functions that they wrap."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse

from jaxpic.core.options import check_choice
from jaxpic.core.trees.impurity import CRITERIA
from jaxpic.inputs.arrays import as_array
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.inputs.columns import holds_labels, label
from jaxpic.inputs.response import encode_classes, read_present
from jaxpic.inputs.sources import as_source
from jaxpic.inputs.tables import as_table
from jaxpic.methods.discover.function import discover
from jaxpic.methods.pic.function import pic
from jaxpic.methods.survival import concordance
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.results.selection import Selection
from jaxpic.results.trees.tree import Tree

import_extra("sklearn", "scikit-learn", "jaxpic.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import DataConversionWarning  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = [
    "CARTClassifier",
    "CARTRegressor",
    "DiscoverSelector",
    "PICClassifier",
    "PICRegressor",
    "PICSelector",
    "PICTreeClassifier",
    "PICTreeRegressor",
]


_FOR_CLASSES = ("binomial", "probit", "cloglog", "multinomial", "ordinal")


class _Estimator(BaseEstimator):
    """The validation that all the estimators share.

    Arrays of numbers get scikit-learn's checks. Any other X is passed on unchanged, because
    scikit-learn would turn categories into numbers and drop masks.
    """

    missing: str

    def _training_data(self, X: Any, y: Any) -> Any:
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
            self.classes_ = _find_classes(y)
        return X

    def _new_data(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._checked(X, reset=False)

    def _checked(self, X: Any, reset: bool) -> Any:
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


def _is_table(X: Any) -> bool:
    """Whether X has fields or text, or is read from a file."""
    if getattr(getattr(X, "dtype", None), "names", None) or as_source(X) is not None:
        return True
    array = as_array("X", X)
    return array.dtype.kind in "OST" and any(isinstance(v, str | bytes) for v in array.flat)


def _find_classes(y: Any) -> np.ndarray:
    """The distinct labels of y in their own type, ordered as `encode_classes` orders them."""
    values = read_present(y)
    if values.dtype != object:
        check_classification_targets(values)
    labels = values[np.unique(encode_classes(values)[0], return_index=True)[1]]
    kinds = set(map(type, labels))
    return np.array(labels.tolist()) if len(kinds) == 1 and np.isscalar(labels[0]) else labels


class _Regressor(RegressorMixin, _Estimator):
    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean response for each row of X. A Cox model gives its risk score."""
        X = self._new_data(X)
        return self.result_.predict(X)


class _Classifier(ClassifierMixin, _Estimator):
    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict each row's probability of each of the `classes_`, shaped (rows, classes)."""
        X = self._new_data(X)
        if isinstance(self.result_, Tree):
            shares = self.result_.predict_proba(X)
        else:
            shares = self.result_.predict(X)
            shares = shares if shares.ndim == 2 else np.column_stack([1 - shares, shares])
        # The event may sort first, and a class may have gone with the rows that were dropped.
        seen, known = ([*map(label, c)] for c in (self.result_.classes, self.classes_.tolist()))
        return shares @ np.equal.outer(seen, known)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable class for each row of X."""
        probabilities = self.predict_proba(X)
        for row in np.flatnonzero(np.isnan(probabilities).any(axis=1))[:1]:
            raise ValueError(
                f"Row {row} has a missing value, so it gets no class. "
                'Drop it, or fit with missing="mean".'
            )
        return self.classes_[probabilities.argmax(axis=1)]


class _Selection(_Estimator):
    """What the estimators around `jaxpic.pic` and `jaxpic.discover` share."""

    family: Any

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        weights: Any = None,
        blocks: Any = None,
        clusters: Any = None,
    ) -> Self:
        """Run the function, and keep its result as `result_`.

        `sample_weight` is scikit-learn's name for `weights`. They are precisions, not counts of
        repeated rows: a row of weight two is still permuted as one row.
        """
        if sample_weight is not None and weights is not None:
            raise ValueError("sample_weight and weights are one option. Pass only one of them.")
        rows = {"weights": weights if sample_weight is None else sample_weight}
        rows |= {"blocks": blocks, "clusters": clusters}
        options = self.get_params(deep=False) | rows | {"progress": False}
        self.result_ = self._select(self._training_data(X, y), y, options)
        self.coef_, self.intercept_ = self.result_.coef.T, self.result_.intercept
        return self

    def _select(self, X: Any, y: Any, options: dict[str, Any]) -> Selection:
        raise NotImplementedError


class _Selector(SelectorMixin, _Selection):
    def transform(self, X: Any) -> Any:
        """The selected and the kept columns of X. A masked value becomes NaN."""
        return super().transform(as_array("X", X) if np.ma.isMaskedArray(X) else X)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.result_.mask


class DiscoverSelector(_Selector):
    """A feature selector that keeps the lead of each signal that `jaxpic.discover` finds.

    The parameters are those of `jaxpic.discover`. After `fit`, `result_.signals` has the sets.
    """

    def __init__(
        self,
        *,
        key: Any = 0,
        alpha: float = 0.05,
        coverage: float = 0.95,
        n_permutations: int = 1000,
        family: Any = "auto",
        event: Any = None,
        keep: Any = None,
        groups: Any = None,
        missing: str = "raise",
        max_steps: int | None = None,
    ) -> None:
        self.key, self.alpha, self.coverage = key, alpha, coverage
        self.n_permutations, self.family, self.event = n_permutations, family, event
        self.keep, self.groups, self.missing, self.max_steps = keep, groups, missing, max_steps

    def _select(self, X: Any, y: Any, options: dict[str, Any]) -> Selection:
        result = discover(X, y, **options)
        if self.family == "auto" and result.classes is None:
            _warn_if_labels(self, read_present(y))
        return result


class _PIC(_Selection):
    # For estimators that were pickled before these were options.
    event: Any = None
    statistic = "deviance"

    def __init__(
        self,
        *,
        key: Any = 0,
        alpha: float = 0.2,
        n_permutations: int = 1000,
        family: Any = None,
        event: Any = None,
        adjust: str = "paired",
        reference: str = "permutation",
        statistic: str = "deviance",
        path: str = "forward",
        keep: Any = None,
        groups: Any = None,
        missing: str = "raise",
        max_steps: int | None = None,
    ) -> None:
        self.key = key
        self.alpha = alpha
        self.n_permutations = n_permutations
        self.family = family
        self.event = event
        self.adjust = adjust
        self.reference = reference
        self.statistic = statistic
        self.path = path
        self.keep = keep
        self.groups = groups
        self.missing = missing
        self.max_steps = max_steps

    def _select(self, X: Any, y: Any, options: dict[str, Any]) -> Selection:
        classifies = isinstance(self, ClassifierMixin)
        if classifies and self.family not in (None, *_FOR_CLASSES):
            raise ValueError(
                f"family must be one of {', '.join(map(repr, _FOR_CLASSES))}, not {self.family!r}."
            )
        if classifies and len(self.classes_) < 2:
            raise ValueError("y has only one class. A classifier needs two or more.")
        if self.family is None:
            options["family"] = "gaussian"
            if classifies or (isinstance(self, SelectorMixin) and holds_labels(y, booleans=False)):
                options["family"] = "binomial" if len(_find_classes(y)) < 3 else "multinomial"
        result = pic(X, y, **options)
        if isinstance(self, SelectorMixin) and self.family is None and result.classes is None:
            _warn_if_labels(self, read_present(y))
        return result


def _warn_if_labels(selector: BaseEstimator, y: np.ndarray) -> None:
    """Warn if y may hold classes coded 0, 1, 2, ..., as it does in a classifier's pipeline."""
    distinct = len(np.unique(y))
    if np.all(y == np.round(y.astype(float))) and distinct <= min(len(y) / 3, 30):
        remedy = f'pass family="{"binomial" if distinct == 2 else "multinomial"}"'
        warn(
            f"y has only {distinct} distinct whole values, which {type(selector).__name__} takes "
            f"as numbers. If they are classes, {remedy}. If they are numbers, say so with "
            'family="gaussian".'
        )


class PICSelector(_Selector, _PIC):
    """A feature selector that keeps the columns that `jaxpic.pic` selects.

    The parameters are those of `jaxpic.pic`. The default family is "gaussian" for numbers, and
    "binomial" or "multinomial" for labels. After `fit`, `result_` holds the whole result.
    """


class PICRegressor(_Regressor, _PIC):
    """A regressor that predicts with the model that `jaxpic.pic` selects.

    The parameters are those of `jaxpic.pic`, and the default family is "gaussian". After `fit`,
    `coef_` and `intercept_` hold the model, and `result_` the whole result.
    """

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2, or for a Cox model the share of pairs of rows that its risk scores put in order."""
        if self.family != "cox":
            return super().score(X, y, sample_weight)
        if sample_weight is not None:
            raise ValueError("The concordance of a Cox model takes no weights. Leave them out.")
        return concordance(self.predict(X), y, self.event)


class PICClassifier(_Classifier, _PIC):
    """A classifier that predicts with the model that `jaxpic.pic` selects.

    The parameters are those of `jaxpic.pic`. The family is by default "binomial" for two classes
    and "multinomial" for more, and may be "probit", "cloglog" or "ordinal". After `fit`, `coef_`
    and `intercept_` hold the model, with a row for each class if it is multinomial, and `result_`
    the whole result.
    """


class _Tree(_Estimator):
    criterion: str

    def fit(self, X: Any, y: Any) -> Self:
        """Grow the tree, and keep it as `result_`."""
        X = self._training_data(X, y)
        classifies = isinstance(self, ClassifierMixin)
        allowed = CRITERIA[1:] if classifies else CRITERIA[:1]
        check_choice("criterion", self.criterion, ["auto", *allowed])
        options = self.get_params(deep=False)
        options["criterion"] = allowed[0] if self.criterion == "auto" else self.criterion
        method: Callable[..., Tree] = pic_tree if isinstance(self, _PICTree) else cart
        self.result_ = method(X, y, progress=False, **options)
        return self


class _PICTree(_Tree):
    def __init__(
        self,
        *,
        key: Any = 0,
        alpha: float = 0.1,
        n_permutations: int = 1000,
        criterion: str = "auto",
        min_leaf: int = 5,
        max_depth: int | None = None,
        missing: str = "raise",
    ) -> None:
        self.key, self.alpha, self.n_permutations = key, alpha, n_permutations
        self.criterion, self.min_leaf, self.max_depth = criterion, min_leaf, max_depth
        self.missing = missing


class _CART(_Tree):
    def __init__(
        self,
        *,
        key: Any = 0,
        prune: str | float | None = "cv",
        n_permutations: int | None = None,
        criterion: str = "auto",
        min_leaf: int = 5,
        max_depth: int | None = None,
        missing: str = "raise",
    ) -> None:
        self.key, self.prune, self.n_permutations = key, prune, n_permutations
        self.criterion, self.min_leaf, self.max_depth = criterion, min_leaf, max_depth
        self.missing = missing


class PICTreeRegressor(_Regressor, _PICTree):
    """A regression tree grown by `jaxpic.pic_tree`, whose parameters it takes."""


class PICTreeClassifier(_Classifier, _PICTree):
    """A classification tree grown by `jaxpic.pic_tree`, whose parameters it takes."""


class CARTRegressor(_Regressor, _CART):
    """A regression tree grown and pruned by `jaxpic.cart`, whose parameters it takes."""


class CARTClassifier(_Classifier, _CART):
    """A classification tree grown and pruned by `jaxpic.cart`, whose parameters it takes."""
