"""scikit-learn estimators. Their parameters are the options of the functions that they wrap."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxpic.core.models.loss import Loss
from jaxpic.core.options import check_choice
from jaxpic.core.trees.impurity import CRITERIA
from jaxpic.inputs.cautions import import_extra
from jaxpic.methods.pic import pic
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.results.tree import Tree

import_extra("sklearn", "scikit-learn", "jaxpic.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import Tags, column_or_1d  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = [
    "CARTClassifier",
    "CARTRegressor",
    "PICClassifier",
    "PICRegressor",
    "PICSelector",
    "PICTreeClassifier",
    "PICTreeRegressor",
]


class _Estimator(BaseEstimator):
    """Arrays get scikit-learn's checks. Frames go through whole, so that factors survive."""

    missing: str

    def _training_data(self, X: Any, y: Any) -> tuple[Any, Any]:
        if hasattr(X, "columns"):
            X, y = validate_data(self, X, y, skip_check_array=True)
        else:
            columns = isinstance(getattr(self, "family", None), Loss)
            checks = self._array_checks | {"ensure_min_samples": 3, "multi_output": columns}
            X, y = validate_data(self, X, y, **checks)
        if getattr(y, "shape", ())[1:] == (1,):
            y = column_or_1d(y, warn=True)
        if isinstance(self, ClassifierMixin):
            check_classification_targets(y)
            self.classes_ = np.unique(y)
        return X, y

    def _new_data(self, X: Any) -> Any:
        check_is_fitted(self)
        is_frame = hasattr(X, "columns")
        return validate_data(self, X, reset=False, skip_check_array=is_frame, **self._array_checks)

    @property
    def _array_checks(self) -> dict[str, Any]:
        return {"ensure_all_finite": self.missing == "raise" or "allow-nan", "accept_sparse": "csc"}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


class _Regressor(RegressorMixin, _Estimator):
    def predict(self, X: Any) -> np.ndarray:
        X = self._new_data(X)
        return self.result_.predict(X)


class _Classifier(ClassifierMixin, _Estimator):
    def predict_proba(self, X: Any) -> np.ndarray:
        X = self._new_data(X)
        if isinstance(self.result_, Tree):
            # A class may have gone with the rows that were dropped.
            seen = np.array(self.result_.classes, self.classes_.dtype)
            return self.result_.predict_proba(X) @ (seen[:, None] == self.classes_)
        event = self.result_.predict(X)
        return np.column_stack([1 - event, event])

    def predict(self, X: Any) -> np.ndarray:
        probabilities = self.predict_proba(X)
        for row in np.flatnonzero(np.isnan(probabilities).any(axis=1))[:1]:
            raise ValueError(
                f"Row {row} has a missing value, so it gets no class. "
                'Drop it, or fit with missing="mean".'
            )
        return self.classes_[probabilities.argmax(axis=1)]


class _PIC(_Estimator):
    def __init__(
        self,
        *,
        key: Any = 0,
        alpha: float = 0.2,
        n_permutations: int = 1000,
        family: Any = None,
        adjust: str = "paired",
        reference: str = "permutation",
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
        self.adjust = adjust
        self.reference = reference
        self.path = path
        self.keep = keep
        self.groups = groups
        self.missing = missing
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, *, weights: Any = None, blocks: Any = None) -> Self:
        """Run `jaxpic.pic`, and keep its result as `result_`."""
        X, y = self._training_data(X, y)
        classifies = isinstance(self, ClassifierMixin)
        if classifies and (found := len(self.classes_)) != 2:
            raise ValueError(
                f"Only binary classification is supported, and y has {found} class(es). "
                "For more, use sklearn.multiclass.OneVsRestClassifier."
            )
        options = self.get_params(deep=False)
        options["family"] = self.family or ("binomial" if classifies else "gaussian")
        self.result_ = pic(X, y, weights=weights, blocks=blocks, progress=False, **options)
        self.coef_, self.intercept_ = self.result_.coef, self.result_.intercept
        return self


class PICSelector(SelectorMixin, _PIC):
    """Keeps the columns that `jaxpic.pic` selects. The default family is "gaussian"."""

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.result_.mask


class PICRegressor(_Regressor, _PIC):
    """Predicts with the model that `jaxpic.pic` selects. The default family is "gaussian"."""


class PICClassifier(_Classifier, _PIC):
    """Two classes, by the model that `jaxpic.pic` selects. The default family is "binomial"."""

    def fit(self, X: Any, y: Any, *, weights: Any = None, blocks: Any = None) -> Self:
        if self.family not in (None, "binomial", "probit", "cloglog"):
            raise ValueError(
                f"family must be 'binomial', 'probit' or 'cloglog', not {self.family!r}."
            )
        return super().fit(X, y, weights=weights, blocks=blocks)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class _Tree(_Estimator):
    criterion: str

    def fit(self, X: Any, y: Any) -> Self:
        """Grow the tree, and keep it as `result_`."""
        X, y = self._training_data(X, y)
        classifies = isinstance(self, ClassifierMixin)
        allowed = CRITERIA[1:] if classifies else CRITERIA[:1]
        check_choice("criterion", self.criterion, ["auto", *allowed])
        options = self.get_params(deep=False)
        options["criterion"] = allowed[0] if self.criterion == "auto" else self.criterion
        method: Callable[..., Tree] = pic_tree if isinstance(self, _PICTree) else cart
        self.result_ = method(X, y, **options)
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
    """A regression tree by `jaxpic.pic_tree`."""


class PICTreeClassifier(_Classifier, _PICTree):
    """A classification tree by `jaxpic.pic_tree`."""


class CARTRegressor(_Regressor, _CART):
    """A regression tree by `jaxpic.cart`."""


class CARTClassifier(_Classifier, _CART):
    """A classification tree by `jaxpic.cart`."""
