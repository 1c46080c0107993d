"""The lasso, the elastic net and the group lasso, along a grid of penalties.

`core/lasso.py` has their common objective, its sources and the solver. `methods/penalised.py` tunes
the penalty.
"""

from typing import Any

import jax
import numpy as np

from jaxpic.core.design.padding import pad_rows, padded_size
from jaxpic.core.lasso import Penalty, Point, Solutions, follow
from jaxpic.core.options import check_flag, check_level, check_positive
from jaxpic.methods.linear import LinearForm
from jaxpic.methods.penalised import PenaltyOptions, compress, held_out_errors, penalised_selection
from jaxpic.methods.problem import one_call, prepare
from jaxpic.methods.running.progress import report
from jaxpic.methods.vectors import first_of_equals, independent
from jaxpic.results.penalised import PenalisedSelection

_FINAL_GAP = 1e-13


@one_call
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
    progress: bool | str = "auto",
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
    options = PenaltyOptions(penalty, one_se, refit, key, n_folds)
    linear = LinearForm(prepare(locals()))
    return _fit("Lasso", linear, options, tolerance)


@one_call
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
    progress: bool | str = "auto",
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
    options = PenaltyOptions(penalty, one_se, refit, key, n_folds)
    rescale = check_flag("rescale", rescale)
    linear = LinearForm(prepare(locals()))
    name = f"{'Rescaled elastic' if rescale else 'Elastic'} net (l1_ratio = {l1_ratio:g})"
    return _fit(name, linear, options, tolerance, l1_ratio, rescale)


@one_call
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
    progress: bool | str = "auto",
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
    options = PenaltyOptions(penalty, one_se, refit, key, n_folds)
    linear = LinearForm(prepare(locals()))
    return _fit("Group lasso", linear, options, tolerance, grouped=True)


def _fit(
    name: str,
    linear: LinearForm,
    options: PenaltyOptions,
    tolerance: float,
    ratio: float = 1.0,
    rescale: bool = False,
    grouped: bool = False,
) -> PenalisedSelection:
    """Solve along the grid, choose the penalty, and solve for that one to full precision."""
    tolerance = check_level("tolerance", tolerance)
    y = linear.residual
    X, groups, inverses = _orthonormal_terms(linear) if grouped else (linear.X, None, [])
    spare = linear.free[~X.any(axis=1)] if grouped else ()
    alone = np.ones(len(X), bool) if groups is None else np.bincount(groups)[groups] == 1
    if ratio == 1 and (repeats := alone & ~first_of_equals(X, alone)).any():
        X = X * ~repeats[:, None]  # Equal columns may share a slope in any way: the first gets it.
    mean_squares = (X @ y) ** 2
    if groups is not None:
        mean_squares = np.bincount(groups, mean_squares) / np.maximum(np.bincount(groups), 1)
    largest = max(np.sqrt(mean_squares.max(initial=0)), 1e-6) * linear.spread / ratio
    penalties = options.grid(largest * (1 + 1e-9), 1e-3, 100)

    def rescaling(penalties: np.ndarray) -> np.ndarray:
        return 1 + rescale * (1 - ratio) * penalties

    def solve(
        X: np.ndarray,
        y: np.ndarray,
        penalties: np.ndarray,
        share: float,
        gap: float = tolerance,
        start: Any = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        l1, l2 = np.outer([ratio / linear.spread, 1 - ratio], share * penalties)
        coefs, gaps = _path(X, y, l1, l2, groups, gap * share, start)
        return coefs * rescaling(penalties)[:, None], gaps <= max(gap, 1e-9) * share

    # Float32 halves the memory traffic, which is all that a large fit's time goes into.
    use_float32 = X.size > 2**20 and tolerance >= 1e-5 and 2 * len(X) > linear.n
    quick = X.astype(np.float32) if use_float32 else X
    errors = None if options.is_fixed else held_out_errors(linear, quick, solve, penalties, options)
    if 2 * len(X) < linear.n:
        both = compress(np.vstack([X, y]))
        X, quick, y = both[:-1], both[:-1], both[-1]
    coefs, converged = solve(quick, y, penalties, 1.0)
    best = errors.best(options.one_se) if errors else len(penalties) - 1
    start = coefs[best] / rescaling(penalties[best])
    (coefs[best],), (converged[best],) = solve(X, y, penalties[[best]], 1.0, _FINAL_GAP, start)
    for members, inverse_r in inverses:
        coefs[:, members] = coefs[:, members] @ inverse_r
    return penalised_selection(
        linear, name, options, penalties, coefs, errors, converged, suspects=spare
    )


def _orthonormal_terms(
    linear: LinearForm,
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """X with each term's columns made orthonormal, and each column's group.

    Also gives, for each term of several columns, the matrix that turns its coefficients back.
    """
    X, groups, inverses = linear.X.copy(), linear.codes.copy(), []
    for members in (members for members in linear.members if len(members) > 1):
        adding, basis = independent(X[members])
        inverses.append((members[adding], np.linalg.inv(X[members[adding]] @ basis.T)))
        spare = np.delete(members, adding)
        X[members[adding]], X[spare], groups[spare] = basis, 0, len(X) + spare
    return X, np.unique(groups, return_inverse=True)[1], inverses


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
    coef, y, real = np.broadcast_to(start, p).astype(dtype), y.astype(dtype), p
    p, n = padded_size(p, X.size), padded_size(len(y), X.size, 32)
    if (p, n) != X.shape:  # Zeros change no solution.
        X, y = np.pad(X, ((0, p - real), (0, n - len(y)))), pad_rows(y, n, 0)
        coef = pad_rows(coef, p, 0)
        groups = None if groups is None else np.append(groups, np.arange(real, p))
    residual = y - coef @ X if coef.any() else y
    widest = 1 if groups is None else np.bincount(groups).max()
    penalties = Penalty._make([l1.astype(dtype), l2.astype(dtype), groups])
    columns, response, penalties, goal = jax.device_put((X, y, penalties, np.array(gap, dtype)))
    at = Point._make([coef, residual, X @ residual])
    solutions = Solutions(np.zeros((len(l1), p), dtype), np.zeros(len(l1), dtype), np.array(0), at)
    while int(solutions.done) < len(l1):
        report(f"penalties: {(done := int(solutions.done))} of {len(l1)}", done / len(l1))
        needed = max(1.25 * np.count_nonzero(np.asarray(solutions.at.coef)) + 16, 8 * widest, 256)
        width = 1 << int(np.ceil(np.log2(needed)))
        solutions = follow(
            p if 2 * width > p else width, columns, response, penalties, goal, solutions
        )
    return np.array(solutions.coefs, float)[:, :real], np.asarray(solutions.gaps)
