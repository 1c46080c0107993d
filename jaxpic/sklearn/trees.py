"""The estimators around `jaxpic.pic_tree`, `cart`, `pic_forest` and `pic_boost`."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from jaxpic.core.options import check_choice
from jaxpic.core.trees.impurity import CRITERIA
from jaxpic.inputs.types import TableLike, Vector
from jaxpic.methods.trees.ensembles import pic_boost, pic_forest
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.sklearn.base import Classifier, Estimator, Regressor, either_weights


class _Trees(Estimator):
    criterion: str
    _method: ClassVar[Callable[..., Any]]
    _class_criteria: ClassVar[tuple[str, ...]] = CRITERIA[1:]  # The first is the default.

    def fit(
        self, X: TableLike, y: Vector, sample_weight: Vector = None, *, weights: Vector = None
    ) -> Self:
        """Run the function, and keep its result as `result_`.

        `sample_weight` is scikit-learn's name for `weights`. A row of weight two is still one row
        for `min_leaf` and for the permutations.
        """
        X = self._training_data(X, y)
        allowed = self._class_criteria if isinstance(self, ClassifierMixin) else CRITERIA[:1]
        check_choice("criterion", self.criterion, ["auto", *allowed])
        options = self.get_params(deep=False) | {"weights": either_weights(sample_weight, weights)}
        options["criterion"] = allowed[0] if self.criterion == "auto" else self.criterion
        self.result_ = type(self)._method(X, y, progress=False, **options)
        return self


class _PICTree(_Trees):
    _method = pic_tree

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
        self.key = key
        self.alpha = alpha
        self.n_permutations = n_permutations
        self.criterion = criterion
        self.min_leaf = min_leaf
        self.max_depth = max_depth
        self.missing = missing


class _CART(_Trees):
    _method = cart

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
        self.key = key
        self.prune = prune
        self.n_permutations = n_permutations
        self.criterion = criterion
        self.min_leaf = min_leaf
        self.max_depth = max_depth
        self.missing = missing


class _Ensemble(_Trees):
    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which columns the fit selected: a boolean for each, or their positions."""
        check_is_fitted(self)
        mask = np.isin(np.arange(len(self.result_.importance)), self.result_.selected)
        return np.flatnonzero(mask) if indices else mask


class _Forest(_Ensemble):
    _method = pic_forest

    def __init__(
        self,
        *,
        key: Any = 0,
        n_trees: int = 100,
        alpha: float = 0.95,
        n_permutations: int = 20,
        max_features: int | float | None = None,
        criterion: str = "auto",
        min_leaf: int = 1,
        max_depth: int | None = None,
        missing: str = "raise",
    ) -> None:
        self.key = key
        self.n_trees = n_trees
        self.alpha = alpha
        self.n_permutations = n_permutations
        self.max_features = max_features
        self.criterion = criterion
        self.min_leaf = min_leaf
        self.max_depth = max_depth
        self.missing = missing


class _Boost(_Ensemble):
    _method = pic_boost
    _class_criteria = ("entropy",)

    def __init__(
        self,
        *,
        key: Any = 0,
        n_trees: int = 2000,
        alpha: float = 0.5,
        n_permutations: int = 20,
        learning_rate: float = 0.1,
        max_features: int | float | None = None,
        criterion: str = "auto",
        min_leaf: int = 1,
        max_depth: int | None = None,
        missing: str = "raise",
    ) -> None:
        self.key = key
        self.n_trees = n_trees
        self.alpha = alpha
        self.n_permutations = n_permutations
        self.max_features = max_features
        self.criterion = criterion
        self.min_leaf = min_leaf
        self.max_depth = max_depth
        self.learning_rate = learning_rate
        self.missing = missing


class PICTreeRegressor(Regressor, _PICTree):
    """A regression tree grown by `jaxpic.pic_tree`, whose parameters it takes."""


class PICTreeClassifier(Classifier, _PICTree):
    """A classification tree grown by `jaxpic.pic_tree`, whose parameters it takes."""


class CARTRegressor(Regressor, _CART):
    """A regression tree grown and pruned by `jaxpic.cart`, whose parameters it takes."""


class CARTClassifier(Classifier, _CART):
    """A classification tree grown and pruned by `jaxpic.cart`, whose parameters it takes."""


class PICForestRegressor(Regressor, _Forest):
    """A regression forest grown by `jaxpic.pic_forest`, whose parameters it takes."""


class PICForestClassifier(Classifier, _Forest):
    """A classification forest grown by `jaxpic.pic_forest`, whose parameters it takes."""


class PICBoostRegressor(Regressor, _Boost):
    """A regression model boosted by `jaxpic.pic_boost`, whose parameters it takes."""


class PICBoostClassifier(Classifier, _Boost):
    """A classification model boosted by `jaxpic.pic_boost`, whose parameters it takes."""
