"""The one fit behind the lasso, the elastic net and the group lasso."""

from typing import Any

import jax
import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.options import check_level
from jaxpic.core.penalties.proximal import Penalty, Point, Solutions, follow
from jaxpic.methods.linear import Linear
from jaxpic.methods.penalties.conclusion import conclude_penalised
from jaxpic.methods.penalties.folds import compress, cross_validate
from jaxpic.methods.penalties.tuning import Choice
from jaxpic.methods.vectors import first_of_equals, independent
from jaxpic.results.penalised import PenalisedSelection

_FINAL_GAP = 1e-13


def fit_sparse(
    name: str,
    linear: Linear,
    choice: Choice,
    tolerance: float,
    ratio: float = 1.0,
    rescale: bool = False,
    grouped: bool = False,
) -> PenalisedSelection:
    tolerance = check_level("tolerance", tolerance)
    y = linear.residual
    X, groups, recipes = _orthonormal_terms(linear) if grouped else (linear.X, None, [])
    spare = linear.free[~X.any(axis=1)] if grouped else ()
    alone = np.ones(len(X), bool) if groups is None else np.bincount(groups)[groups] == 1
    if ratio == 1 and (repeats := alone & ~first_of_equals(X, alone)).any():
        X = X * ~repeats[:, None]  # Equal columns may share a slope in any way: the first gets it.
    pulls = (X @ y) ** 2
    if groups is not None:
        pulls = np.bincount(groups, pulls) / np.maximum(np.bincount(groups), 1)
    largest = max(np.sqrt(pulls.max(initial=0)), 1e-6) * linear.spread / ratio
    penalties = choice.grid(largest * (1 + 1e-9), 1e-3, 100)

    def stretch(penalties: np.ndarray) -> np.ndarray:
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
        return coefs * stretch(penalties)[:, None], gaps <= max(gap, 1e-9) * share

    # Float32 halves the memory traffic, which is all that a large fit's time goes into.
    narrow = X.size > 2**20 and tolerance >= 1e-5 and 2 * len(X) > linear.n
    quick = X.astype(np.float32) if narrow else X
    errors = None if choice.is_fixed else cross_validate(linear, quick, solve, penalties, choice)
    if 2 * len(X) < linear.n:
        both = compress(np.vstack([X, y]))
        X, quick, y = both[:-1], both[:-1], both[-1]
    coefs, converged = solve(quick, y, penalties, 1.0)
    best = errors.best(choice.one_se) if errors else len(penalties) - 1
    start = coefs[best] / stretch(penalties[best])
    (coefs[best],), (converged[best],) = solve(X, y, penalties[[best]], 1.0, _FINAL_GAP, start)
    for members, recipe in recipes:
        coefs[:, members] = coefs[:, members] @ recipe
    return conclude_penalised(
        linear, name, choice, penalties, coefs, errors, converged, None, spare
    )


def _orthonormal_terms(
    linear: Linear,
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """X with each term orthonormal, each column's group, and the way back for each wide term."""
    X, groups, recipes = linear.X.copy(), linear.codes.copy(), []
    for members in (members for members in linear.members if len(members) > 1):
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
        solutions = Solutions(
            np.zeros((len(l1), p), dtype), np.zeros(len(l1), dtype), np.array(0), at
        )
        while solutions.done < len(l1):
            needed = max(
                1.25 * np.count_nonzero(np.asarray(solutions.at.coef)) + 16, 8 * widest, 256
            )
            width = 1 << int(np.ceil(np.log2(needed)))
            solutions = follow(
                p if 2 * width > p else width, columns, response, penalties, goal, solutions
            )
        return np.array(solutions.coefs, float), np.asarray(solutions.gaps)
