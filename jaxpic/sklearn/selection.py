"""The estimators around `jaxpic.pic` and `jaxpic.discover`."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from jaxpic.inputs.arrays import as_array
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import holds_labels
from jaxpic.inputs.labelled import beside_identifiers
from jaxpic.inputs.response import read_present
from jaxpic.inputs.sources import from_jax_sparse
from jaxpic.inputs.types import ColumnChoice, Label, TableLike, Vector
from jaxpic.methods.discover.function import discover
from jaxpic.methods.pic.function import pic
from jaxpic.problem.survival import concordance
from jaxpic.results.selection import Selection
from jaxpic.sklearn.base import (
    Classifier,
    Estimator,
    Regressor,
    either_weights,
    find_classes,
    require_values,
)

_FOR_CLASSES = ("binomial", "probit", "cloglog", "multinomial", "ordinal")


class _Selection(Estimator):
    """What the estimators around `jaxpic.pic` and `jaxpic.discover` share."""

    family: Any

    def fit(
        self,
        X: TableLike,
        y: Vector,
        sample_weight: Vector = None,
        *,
        weights: Vector = None,
        blocks: Vector = None,
        clusters: Vector = None,
    ) -> Self:
        """Run the function, and keep its result as `result_`.

        `sample_weight` is scikit-learn's name for `weights`. They are precisions, not counts of
        repeated rows: a row of weight two is still permuted as one row.
        """
        rows = {"weights": either_weights(sample_weight, weights)}
        rows |= {"blocks": blocks, "clusters": clusters}
        require_values(rows)
        options = self.get_params(deep=False) | rows | {"progress": False}
        self.result_ = self._select(self._training_data(X, y), y, options)
        self.coef_ = self.result_.coef.T
        self.intercept_ = self.result_.intercept
        return self

    def _select(self, X: TableLike, y: Vector, options: dict[str, Any]) -> Selection:
        raise NotImplementedError


class _Selector(SelectorMixin, _Selection):
    def transform(self, X: TableLike) -> TableLike:
        """The selected and the kept columns of X. A masked value becomes NaN."""
        X = from_jax_sparse(X)
        return super().transform(as_array("X", X) if np.ma.isMaskedArray(X) else X)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.result_.mask


class _Discover(_Selection):
    # For estimators that were pickled before these were options.
    fdr: float | None = None
    curves = False
    interactions = False

    def __init__(
        self,
        *,
        key: Any = 0,
        alpha: float = 0.05,
        fdr: float | None = None,
        curves: bool = False,
        interactions: bool = False,
        coverage: float = 0.95,
        n_permutations: int = 1000,
        family: Any = "auto",
        event: Label | None = None,
        keep: ColumnChoice = None,
        groups: Vector = None,
        missing: str = "raise",
        max_steps: int | None = None,
    ) -> None:
        self.key = key
        self.alpha = alpha
        self.fdr = fdr
        self.curves = curves
        self.interactions = interactions
        self.coverage = coverage
        self.n_permutations = n_permutations
        self.family = family
        self.event = event
        self.keep = keep
        self.groups = groups
        self.missing = missing
        self.max_steps = max_steps

    def _select(self, X: TableLike, y: Vector, options: dict[str, Any]) -> Selection:
        if isinstance(self, ClassifierMixin):
            options["family"] = _family_for_classes(self.family, "auto", self.classes_)
        elif isinstance(self, RegressorMixin) and self.family == "auto":
            options["family"] = "gaussian"
        result = discover(X, y, **options)
        if isinstance(self, SelectorMixin) and self.family == "auto" and result.classes is None:
            _warn_if_labels(self, read_present(y))
        return result


class _ModelRegressor(Regressor, _Selection):
    event: Label | None

    def score(self, X: TableLike, y: Vector, sample_weight: Vector = None) -> float:
        """R^2, or for a Cox model the share of pairs of rows that its risk scores put in order."""
        if self.family != "cox":
            return super().score(X, y, sample_weight)
        if sample_weight is not None:
            raise ValueError("The concordance of a Cox model takes no weights. Leave them out.")
        risks, y, _ = self._scored_rows(X, y, None)
        return concordance(risks, y, self.event)


class DiscoverSelector(_Selector, _Discover):
    """A feature selector that keeps the lead of each signal that `jaxpic.discover` finds.

    The parameters are those of `jaxpic.discover`. After `fit`, `result_.signals` has the sets.
    With `fdr`, it also keeps the leads of the signals that are not sure.
    """


class DiscoverRegressor(_ModelRegressor, _Discover):
    """A regressor that predicts with the model that `jaxpic.discover` finds.

    The parameters are those of `jaxpic.discover`, and the default family is "gaussian". After
    `fit`, `coef_` and `intercept_` hold the model, and `result_` the whole result.
    """


class DiscoverClassifier(Classifier, _Discover):
    """A classifier that predicts with the model that `jaxpic.discover` finds.

    The parameters are those of `jaxpic.discover`. The family is by default "binomial" for two
    classes and "multinomial" for more, and may be "probit", "cloglog" or "ordinal". After `fit`,
    `coef_` and `intercept_` hold the model, and `result_` the whole result.
    """


def _family_for_classes(family: Any, default: str | None, classes: np.ndarray) -> Any:
    """The `family` of a classifier. If it is the `default`, the number of `classes` decides."""
    if family not in (default, *_FOR_CLASSES):
        raise ValueError(
            f"family must be one of {', '.join(map(repr, _FOR_CLASSES))}, not {family!r}."
        )
    if len(classes) < 2:
        raise ValueError("y has only one class. A classifier needs two or more.")
    if family != default:
        return family
    return "binomial" if len(classes) == 2 else "multinomial"


class _PIC(_Selection):
    # For estimators that were pickled before these were options.
    event: Label | None = None
    statistic = "deviance"

    def __init__(
        self,
        *,
        key: Any = 0,
        alpha: float = 0.2,
        n_permutations: int = 1000,
        family: Any = None,
        event: Label | None = None,
        adjust: str = "paired",
        reference: str = "permutation",
        statistic: str = "deviance",
        path: str = "forward",
        keep: ColumnChoice = None,
        groups: Vector = None,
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

    def _select(self, X: TableLike, y: Vector, options: dict[str, Any]) -> Selection:
        if isinstance(self, ClassifierMixin):
            options["family"] = _family_for_classes(self.family, None, self.classes_)
        elif self.family is None:
            options["family"] = "gaussian"
            selects = isinstance(self, SelectorMixin)
            if selects and holds_labels(beside_identifiers(y), booleans=False):
                options["family"] = "binomial" if len(find_classes(y)) < 3 else "multinomial"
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


class PICRegressor(_ModelRegressor, _PIC):
    """A regressor that predicts with the model that `jaxpic.pic` selects.

    The parameters are those of `jaxpic.pic`, and the default family is "gaussian". After `fit`,
    `coef_` and `intercept_` hold the model, and `result_` the whole result.
    """


class PICClassifier(Classifier, _PIC):
    """A classifier that predicts with the model that `jaxpic.pic` selects.

    The parameters are those of `jaxpic.pic`. The family is by default "binomial" for two classes
    and "multinomial" for more, and may be "probit", "cloglog" or "ordinal". After `fit`, `coef_`
    and `intercept_` hold the model, with a row for each class if it is multinomial, and `result_`
    the whole result.
    """
