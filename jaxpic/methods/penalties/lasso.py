"""The lasso, the elastic net and the group lasso."""

from typing import Any

from jaxpic.core.options import check_flag, check_positive
from jaxpic.methods.linear import linear_problem
from jaxpic.methods.penalties.sparse import fit_sparse
from jaxpic.methods.penalties.tuning import Choice
from jaxpic.methods.precision import refining
from jaxpic.results.penalised import PenalisedSelection


@refining
def lasso(
    X: Any,
    y: Any,
    *,
    penalty: Any = None,
    one_se: bool = False,
    refit: bool = False,
    key: Any = 0,
    n_folds: int = 5,
    tolerance: float = 1e-5,
    keep: Any = None,
    covariates: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty |b|_1 over the slopes b of standardised columns.

    This is the lasso of Tibshirani (1996).

    Args:
        penalty: A number; a list to choose from by cross-validation; or None for 100 values, from
            the least that selects nothing down to a thousandth of it.
        one_se: Take the largest penalty whose error is within one standard error of the least.
        refit: Give the selection its least-squares coefficients. Tuning uses the shrunken ones.
        key: For the folds.
        tolerance: The duality gap, as a share of y's sum of squares, at which a fit on the way
            counts as converged. The model that is returned is solved to 1e-13.

    Kept columns are not penalised. A factor's dummies are penalised one by one. The other options
    are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.lasso(X, y, penalty=10).selected]
    ['bmi', 's5', 'bp', 's3']
    """
    choice = Choice(penalty, one_se, refit, key, n_folds)
    linear = linear_problem(
        X, y, keep=keep, covariates=covariates, weights=weights, missing=missing
    )
    return fit_sparse("Lasso", linear, choice, tolerance)


@refining
def elastic_net(
    X: Any,
    y: Any,
    *,
    penalty: Any = None,
    l1_ratio: float = 0.5,
    rescale: bool = False,
    one_se: bool = False,
    refit: bool = False,
    key: Any = 0,
    n_folds: int = 5,
    tolerance: float = 1e-5,
    keep: Any = None,
    covariates: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2).

    That is the naive elastic net of Zou and Hastie (2005). `rescale` multiplies its slopes by
    1 + penalty (1 - l1_ratio), which undoes the double shrinkage. The other options are those of
    `jaxpic.lasso`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.elastic_net(X, y, penalty=60).size
    4
    """
    if check_positive("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be above 0 and at most 1, not {l1_ratio}.")
    choice = Choice(penalty, one_se, refit, key, n_folds)
    rescale = check_flag("rescale", rescale)
    linear = linear_problem(
        X, y, keep=keep, covariates=covariates, weights=weights, missing=missing
    )
    name = f"{'Rescaled elastic' if rescale else 'Elastic'} net (l1_ratio = {l1_ratio:g})"
    return fit_sparse(name, linear, choice, tolerance, l1_ratio, rescale)


@refining
def group_lasso(
    X: Any,
    y: Any,
    *,
    penalty: Any = None,
    groups: Any = None,
    one_se: bool = False,
    refit: bool = False,
    key: Any = 0,
    n_folds: int = 5,
    tolerance: float = 1e-5,
    keep: Any = None,
    covariates: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty sum_g sqrt(p_g / n) |X_g b_g| (Yuan and Lin 2006).

    The terms g, of p_g centred columns each, are the factors and the `groups`. The penalty is on
    each term's fitted values, so it does not depend on how a factor is coded. The other options are
    those of `jaxpic.lasso`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.group_lasso(X, y, penalty=10, groups=[0, 1, 2, 3, *["serum"] * 6]).size
    3
    """
    choice = Choice(penalty, one_se, refit, key, n_folds)
    linear = linear_problem(
        X, y, keep=keep, covariates=covariates, groups=groups, weights=weights, missing=missing
    )
    return fit_sparse("Group lasso", linear, choice, tolerance, grouped=True)
