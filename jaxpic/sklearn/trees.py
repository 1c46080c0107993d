"""The estimators around `jaxpic.pic_tree` and `jaxpic.cart`."""

from collections.abc import Callable
from typing import Any, Self

from sklearn.base import ClassifierMixin

from jaxpic.core.options import check_choice
from jaxpic.core.trees.impurity import CRITERIA
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.results.trees.tree import Tree
from jaxpic.sklearn.base import Classifier, Estimator, Regressor


class _Tree(Estimator):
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


class PICTreeRegressor(Regressor, _PICTree):
    """A regression tree grown by `jaxpic.pic_tree`, whose parameters it takes."""


class PICTreeClassifier(Classifier, _PICTree):
    """A classification tree grown by `jaxpic.pic_tree`, whose parameters it takes."""


class CARTRegressor(Regressor, _CART):
    """A regression tree grown and pruned by `jaxpic.cart`, whose parameters it takes."""


class CARTClassifier(Classifier, _CART):
    """A classification tree grown and pruned by `jaxpic.cart`, whose parameters it takes."""
