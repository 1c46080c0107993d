"""The lasso, the elastic net and the group lasso."""

from typing import Any

import jax
import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.options import check_flag, check_level, check_positive
from jaxpic.core.proximal import Course, Penalty, Point, follow
from jaxpic.methods.linear import Linear, first_of_equals, independent
from jaxpic.methods.penalties.tuning import Choice, compress, conclude, cross_validate
from jaxpic.methods.subsets.space import linear_problem
from jaxpic.results.penalised import PenalisedSelection

_FINAL_GAP = 1e-13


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
    weights: Any = None,
    missing: str = "raise",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty |b|_1 over the slopes b of standardised columns (Tibshirani
    1996).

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
    linear = linear_problem(X, y, keep=keep, weights=weights, missing=missing)
    return _fit("Lasso", linear, choice, tolerance)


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
    choice, rescale = Choice(penalty, one_se, refit, key, n_folds), check_flag("rescale", rescale)
    linear = linear_problem(X, y, keep=keep, weights=weights, missing=missing)
    name = f"{'Rescaled elastic' if rescale else 'Elastic'} net (l1_ratio = {l1_ratio:g})"
    return _fit(name, linear, choice, tolerance, l1_ratio, rescale)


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
    linear = linear_problem(X, y, keep=keep, groups=groups, weights=weights, missing=missing)
    return _fit("Group lasso", linear, choice, tolerance, grouped=True)


def _fit(
    name: str,
    linear: Linear,
    choice: Choice,
    tolerance: float,
    ratio: float = 1.0,
    rescale: bool = False,
    grouped: bool = False,
) -> PenalisedSelection:
    tolerance, y = check_level("tolerance", tolerance), linear.residual
    X, groups, recipes = _orthonormal_terms(linear) if grouped else (linear.X, None, [])
    alone = np.ones(len(X), bool) if groups is None else np.bincount(groups)[groups] == 1
    if ratio == 1 and (repeats := alone & ~first_of_equals(X, alone)).any():
        X = X * ~repeats[:, None]  # Equal columns may share a slope in any way: the first gets it.
    spread, products = linear.unit / np.sqrt(linear.weights.sum()), (X @ y) ** 2
    pulls = (
        products
        if groups is None
        else np.bincount(groups, products) / np.maximum(np.bincount(groups), 1)
    )
    penalties = choice.grid(
        max(np.sqrt(pulls.max(initial=0)), 1e-6) * spread / ratio * (1 + 1e-9), 1e-3, 100
    )

    def solve(
        X: np.ndarray,
        y: np.ndarray,
        penalties: np.ndarray,
        share: float,
        gap: float = tolerance,
        start: Any = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        l1, l2 = np.outer([ratio / spread, 1 - ratio], share * penalties)
        coefs, gaps = _path(X, y, l1, l2, groups, gap * share, start)
        return coefs * (1 + rescale * (1 - ratio) * penalties)[:, None], gaps <= max(
            gap, 1e-9
        ) * share

    # Float32 halves the memory traffic, which is all that a large fit's time goes into.
    narrow = X.size > 2**20 and tolerance >= 1e-5 and 2 * len(X) > linear.n
    quick = X.astype(np.float32) if narrow else X
    errors = None if choice.is_fixed else cross_validate(linear, quick, solve, penalties, choice)
    if 2 * len(X) < linear.n:
        both = compress(np.vstack([X, y]))
        X, quick, y = both[:-1], both[:-1], both[-1]
    coefs, converged = solve(quick, y, penalties, 1.0)
    best = errors.best(choice.one_se) if errors else len(penalties) - 1
    start = coefs[best] / (1 + rescale * (1 - ratio) * penalties[best])
    (coefs[best],), (converged[best],) = solve(X, y, penalties[[best]], 1.0, _FINAL_GAP, start)
    for members, recipe in recipes:
        coefs[:, members] = coefs[:, members] @ recipe
    return conclude(linear, name, choice, penalties, coefs, errors, converged)


def _orthonormal_terms(
    linear: Linear,
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """X with each term orthonormal, each column's group, and the way back for each wide term."""
    X, groups, recipes = linear.X.copy(), linear.codes.copy(), []
    for code in np.flatnonzero(np.bincount(linear.codes) > 1):
        members = np.flatnonzero(linear.codes == code)
        adding, basis = independent(X[members])
        recipes.append((members[adding], np.linalg.inv(X[members[adding]] @ basis.T)))
        spare = np.delete(members, adding)
        X[members[adding]], X[spare], groups[spare] = basis, 0, len(X) + spare
    return X, np.unique(groups, return_inverse=True)[1], recipes


def _path(
    X: np.ndarray,
    y: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    groups: np.ndarray | None,
    gap: float,
    start: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and duality gaps. Working sets double as the model grows."""
    p, dtype = len(X), X.dtype
    if not p:
        return np.zeros((len(l1), 0)), np.zeros(len(l1))
    coef, y = np.broadcast_to(start, p).astype(dtype), y.astype(dtype)
    residual = y - coef @ X if coef.any() else y
    widest = 1 if groups is None else np.bincount(groups).max()
    with driving():
        penalties = Penalty._make([l1.astype(dtype), l2.astype(dtype), groups])
        columns, response, penalties, goal = jax.device_put((X, y, penalties, np.array(gap, dtype)))
        at = Point._make([coef, residual, X @ residual])
        course = Course(np.zeros((len(l1), p), dtype), np.zeros(len(l1), dtype), np.array(0), at)
        while course.done < len(l1):
            needed = max(1.25 * np.count_nonzero(np.asarray(course.at.coef)) + 16, 8 * widest, 256)
            width = 1 << int(np.ceil(np.log2(needed)))
            course = follow(
                p if 2 * width > p else width, columns, response, penalties, goal, course
            )
        return np.array(course.coefs, float), np.asarray(course.gaps)
