"""The lasso, the elastic net and the group lasso, along a grid of penalties.

`core/lasso.py` has their common objective, its sources and the solver. `lasso_paths.py`
drives it, and tunes the penalty.
"""

import numpy as np

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_flag, check_level, check_positive
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.penalised.lasso_paths import Grid, tune_family, tune_linear
from jaxpic.methods.penalised.tuning import (
    LEAST_CORRELATION,
    PenaltyOptions,
    penalised_selection,
    prepare_for_penalty,
)
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import FamilyForm, hold
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import first_of_equals, independent
from jaxpic.results.penalised import PenalisedSelection


@one_call
def lasso(
    X: TableLike,
    y: ResponseLike,
    *,
    penalty: float | ArrayLike | None = None,
    one_se: bool = False,
    refit: bool = False,
    key: Key = 0,
    n_folds: int = 5,
    tolerance: float = 1e-5,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty |b|_1 over the slopes b of standardised columns.

    This is the lasso of Tibshirani (1996). With a `family`, its deviance stands for the RSS.

    Args:
        penalty: A number; a list to choose from by cross-validation; or None for 100 values, from
            the least that selects nothing down to a thousandth of it, or for a family with more
            columns than half the rows, a hundredth.
        one_se: Take the largest penalty whose error is within one standard error of the least.
        refit: Give the selection its unpenalised coefficients. Tuning uses the shrunken ones.
        key: For the folds.
        tolerance: The duality gap, as a share of y's sum of squares, at which a fit on the way
            counts as converged. The model that is returned is solved to 1e-13. For a family, it
            is the square of the share of the penalty by which a gradient may be off.

    Kept columns are not penalised. A factor's dummies are penalised one by one. The other options
    are those of `jaxpic.pic`.

    Returns:
        The fit at the chosen `penalty`, with `selected`, `coef` and `predict`. If the penalty was
        tuned, `errors` has the held-out error at each of the `penalties`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.lasso(X, y, penalty=10).selected]
    ['bmi', 's5', 'bp', 's3']
    """
    options = PenaltyOptions(penalty=penalty, one_se=one_se, refit=refit, key=key, n_folds=n_folds)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        weights=weights,
        offset=offset,
        missing=missing,
    )

    def attempt(problem: Problem) -> PenalisedSelection | Precision:
        return _fit("Lasso", hold(problem), options, tolerance)

    return with_enough_precision(prepare_for_penalty(X, y, data), attempt)


@one_call
def elastic_net(
    X: TableLike,
    y: ResponseLike,
    *,
    penalty: float | ArrayLike | None = None,
    l1_ratio: float = 0.5,
    rescale: bool = False,
    one_se: bool = False,
    refit: bool = False,
    key: Key = 0,
    n_folds: int = 5,
    tolerance: float = 1e-5,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2).

    That is the naive elastic net of Zou and Hastie (2005). `rescale` multiplies its slopes by
    1 + penalty (1 - l1_ratio), which undoes the double shrinkage. The other options are those of
    `jaxpic.lasso`.

    Returns:
        The fit at the chosen `penalty`, with `selected`, `coef` and `predict`. If the penalty was
        tuned, `errors` has the held-out error at each of the `penalties`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.elastic_net(X, y, penalty=60).size
    4
    """
    if check_positive("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be above 0 and at most 1, not {l1_ratio}.")
    options = PenaltyOptions(penalty=penalty, one_se=one_se, refit=refit, key=key, n_folds=n_folds)
    rescale = check_flag("rescale", rescale)
    name = f"{'Rescaled elastic' if rescale else 'Elastic'} net (l1_ratio = {l1_ratio:g})"
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        weights=weights,
        offset=offset,
        missing=missing,
    )

    def attempt(problem: Problem) -> PenalisedSelection | Precision:
        if rescale and not problem.model.least_squares:
            raise ValueError('rescale exists for family="gaussian" only. Leave it out.')
        return _fit(name, hold(problem), options, tolerance, l1_ratio, rescale)

    return with_enough_precision(prepare_for_penalty(X, y, data), attempt)


@one_call
def group_lasso(
    X: TableLike,
    y: ResponseLike,
    *,
    penalty: float | ArrayLike | None = None,
    groups: ArrayLike | None = None,
    one_se: bool = False,
    refit: bool = False,
    key: Key = 0,
    n_folds: int = 5,
    tolerance: float = 1e-5,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty sum_g sqrt(p_g / n) |X_g b_g| (Yuan and Lin 2006).

    The terms g, of p_g centred columns each, are the factors and the `groups`. The penalty is on
    each term's fitted values, so it does not depend on how a factor is coded. The other options are
    those of `jaxpic.lasso`.

    Returns:
        The fit at the chosen `penalty`, with `selected`, `coef` and `predict`. If the penalty was
        tuned, `errors` has the held-out error at each of the `penalties`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.group_lasso(X, y, penalty=10, groups=[0, 1, 2, 3, *["serum"] * 6]).size
    3
    """
    options = PenaltyOptions(penalty=penalty, one_se=one_se, refit=refit, key=key, n_folds=n_folds)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        missing=missing,
    )

    def attempt(problem: Problem) -> PenalisedSelection | Precision:
        return _fit("Group lasso", hold(problem), options, tolerance, grouped=True)

    return with_enough_precision(prepare_for_penalty(X, y, data), attempt)


def _fit(
    name: str,
    held: HeldColumns,
    options: PenaltyOptions,
    tolerance: float,
    ratio: float = 1.0,
    rescale: bool = False,
    grouped: bool = False,
) -> PenalisedSelection | Precision:
    """Solve along the grid, choose the penalty, and solve for that one to full precision."""
    tolerance = check_level("tolerance", tolerance)
    X, groups, inverses = _orthonormal_terms(held) if grouped else (held.X, None, [])
    spare = held.free[~X.any(axis=1)] if grouped else ()
    alone = np.ones(len(X), bool) if groups is None else np.bincount(groups)[groups] == 1
    if ratio == 1:  # Equal columns may share a slope in any way: the first gets it.
        repeats = alone & ~first_of_equals(X, held.cutoff, alone)
        X = X * ~repeats[:, None] if repeats.any() else X
    mean_squares = (X @ held.residual) ** 2
    if groups is not None:
        mean_squares = np.bincount(groups, mean_squares) / np.maximum(np.bincount(groups), 1)
    largest = max(np.sqrt(mean_squares.max(initial=0)), LEAST_CORRELATION) * held.spread / ratio
    # With many columns, classes and counts are fitted perfectly long before a thousandth.
    is_crowded = isinstance(held, FamilyForm) and 2 * len(X) > held.n
    penalties = options.grid(largest * (1 + 1e-9), 1e-2 if is_crowded else 1e-3, 100)
    grid = Grid(
        penalties=penalties,
        l1=ratio / held.spread,
        l2=1 - ratio,
        groups=groups,
        tolerance=tolerance,
        rescale=rescale,
    )
    coefs, errors, converged = (
        tune_family(held, X, grid, options)
        if isinstance(held, FamilyForm)
        else tune_linear(held, X, grid, options)
    )
    for members, inverse_r in inverses:
        coefs[:, members] = coefs[:, members] @ inverse_r
    return penalised_selection(
        held, name, options, penalties, coefs, errors, converged, suspects=spare
    )


def _orthonormal_terms(
    held: HeldColumns,
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """X with each term's columns made orthonormal, and each column's group.

    Also gives, for each term of several columns, the matrix that turns its coefficients back.
    """
    X = held.X.copy()
    groups = held.codes.copy()
    inverses = []
    for members in (members for members in held.members if len(members) > 1):
        adding, basis = independent(X[members], held.cutoff)
        inverses.append((members[adding], np.linalg.inv(X[members[adding]] @ basis.T)))
        spare = np.delete(members, adding)
        X[members[adding]] = basis
        X[spare] = 0
        groups[spare] = len(X) + spare  # Each gets a group of its own.
    return X, np.unique(groups, return_inverse=True)[1], inverses
