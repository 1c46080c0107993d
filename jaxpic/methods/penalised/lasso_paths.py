"""Drives the lasso's solver along a grid of penalties, on all rows and on each fold."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.design.padding import pad_rows, padded_size
from jaxpic.core.families.model import Response
from jaxpic.core.family_lasso import FamilySolver
from jaxpic.core.kernels import kernel
from jaxpic.core.lasso import LeastSquares, Penalty, Point, Solutions, Solver, follow
from jaxpic.core.numerics import AnyArray
from jaxpic.methods.penalised.tuning import (
    Errors,
    PenaltyOptions,
    compress,
    fold_errors,
    held_out_errors,
)
from jaxpic.problem.forms.family import FamilyForm
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.resampling import held_out_deviances
from jaxpic.problem.running.progress import report

_FINAL_GAP = 1e-13  # What the fit at the chosen penalty aims for.
_CONVERGED_GAP = 1e-9  # A fit that reaches this has converged, whatever it aimed for.

_point = kernel(0, if_small=0)(lambda solver, *arguments: solver.point(*arguments))

Tuned = tuple[np.ndarray, Errors | None, np.ndarray]  # coefficients, errors and convergence


class Grid(NamedTuple):
    penalties: np.ndarray
    l1: float  # for each unit of the penalty
    l2: float
    groups: np.ndarray | None
    tolerance: float
    rescale: bool

    def uses_float32(self, X: np.ndarray) -> bool:
        """It halves the memory traffic, which is all that a large fit's time goes into."""
        return X.size > 2**20 and self.tolerance >= 1e-5 and 2 * len(X) > X.shape[1]


def tune_linear(held: HeldColumns, X: np.ndarray, grid: Grid, options: PenaltyOptions) -> Tuned:
    y = held.residual
    penalties = grid.penalties

    def rescaling(penalties: np.ndarray) -> np.ndarray:
        return 1 + grid.rescale * grid.l2 * penalties

    def solve(
        X: np.ndarray,
        y: np.ndarray,
        penalties: np.ndarray,
        share: float,
        gap: float = grid.tolerance,
        start: np.ndarray | int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        l1, l2 = np.outer([grid.l1, grid.l2], share * penalties)
        coefs, gaps = _linear_path(X, y, l1, l2, grid.groups, gap * share, start)
        return coefs * rescaling(penalties)[:, None], gaps <= max(gap, _CONVERGED_GAP) * share

    quick = X.astype(np.float32) if grid.uses_float32(X) else X
    errors = None if options.is_fixed else held_out_errors(held, quick, solve, penalties, options)
    if 2 * len(X) < held.n:
        both = compress(np.vstack([X, y]))
        X = both[:-1]
        quick = both[:-1]
        y = both[-1]
    coefs, converged = solve(quick, y, penalties, 1.0)
    best = errors.best(options.one_se) if errors else len(penalties) - 1
    start = coefs[best] / rescaling(penalties[best])
    (coefs[best],), (converged[best],) = solve(X, y, penalties[[best]], 1.0, _FINAL_GAP, start)
    return coefs, errors, converged


def tune_family(form: FamilyForm, X: np.ndarray, grid: Grid, options: PenaltyOptions) -> Tuned:
    """A fold is the same columns with some weights at zero, so nothing is copied for it."""
    solver = FamilySolver(form.model)
    problem = form.problem
    k = len(form.unpenalised)
    plain = np.vstack(
        [form.unpenalised, X * form.unweighted, np.zeros((int(not k + len(X)), form.n))]
    )
    groups = None if grid.groups is None else np.append(np.arange(k), k + grid.groups)
    free = np.arange(len(plain)) < k
    weights = form.weights / form.mean_weight
    quick = jax.device_put(plain.astype(np.float32 if grid.uses_float32(X) else float))

    def solve(
        columns: jax.Array,
        rows: np.ndarray | bool,
        penalties: np.ndarray,
        gap: float,
        start: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        dtype = columns.dtype
        share = np.mean(rows * weights)
        response = jax.tree.map(
            lambda a: a.astype(dtype) if a.dtype == float else a,
            jax.device_get(form.response(rows)),
        )
        l1, l2 = np.outer([grid.l1, grid.l2], share * penalties).astype(dtype)
        at = _point(solver, columns, response, start.astype(dtype))
        coefs, gaps = _follow(
            solver, columns, response, Penalty._make([l1, l2, groups, free]), gap, at
        )
        return coefs, gaps <= max(gap, _CONVERGED_GAP)

    def path(rows: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        return solve(quick, rows, grid.penalties, grid.tolerance, np.zeros(len(plain)))

    def fold(held_out: np.ndarray) -> tuple[np.ndarray, int]:
        coefs, converged = path(~held_out)
        used = coefs.any(axis=0)
        centre = float(form.response(~held_out).centre)
        etas = coefs[:, used] @ plain[used] + centre + problem.offset
        deviances = held_out_deviances(form.model, etas, problem.y, weights, held_out)
        return np.asarray(deviances) / weights[held_out].sum(), int(np.sum(~converged))

    errors = None if options.is_fixed else fold_errors(fold, form.n, X.size, options)
    coefs, converged = path(True)
    best = errors.best(options.one_se) if errors else len(coefs) - 1
    (coefs[best],), (converged[best],) = solve(
        jax.device_put(plain), True, grid.penalties[[best]], _FINAL_GAP, coefs[best]
    )
    return coefs[:, k : k + len(X)], errors, converged


def _linear_path(
    X: np.ndarray,
    y: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    groups: np.ndarray | None,
    gap: float,
    start: np.ndarray | int,
) -> tuple[np.ndarray, np.ndarray]:
    p = len(X)
    dtype = X.dtype
    if not p:
        return np.zeros((len(l1), 0)), np.zeros(len(l1))
    coef = np.broadcast_to(start, p).astype(dtype)
    y = y.astype(dtype)
    real = p
    p = padded_size(p, X.size)
    n = padded_size(len(y), X.size, 32)
    if (p, n) != X.shape:  # Zeros change no solution.
        X = np.pad(X, ((0, p - real), (0, n - len(y))))
        y = pad_rows(y, n, 0)
        coef = pad_rows(coef, p, 0)
        groups = None if groups is None else np.append(groups, np.arange(real, p))
    residual = y - coef @ X if coef.any() else y
    penalties = Penalty._make([l1.astype(dtype), l2.astype(dtype), groups, None])
    at = Point._make([coef, residual, X @ residual])
    coefs, gaps = _follow(LeastSquares(), X, y, penalties, gap, at)
    return coefs[:, :real], gaps


def _follow(
    solver: Solver, X: AnyArray, y: np.ndarray | Response, penalty: Penalty, gap: float, at: Point
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and gaps at each of the penalties. Working sets double as needed."""
    p = len(X)
    dtype = X.dtype
    count = len(penalty.l1)
    widest = 1 if penalty.groups is None else np.bincount(penalty.groups).max()
    columns, response, penalties, goal = jax.device_put((X, y, penalty, np.array(gap, dtype)))
    solutions = Solutions(np.zeros((count, p), dtype), np.zeros(count, dtype), np.array(0), at)
    while int(solutions.done) < count:
        done = int(solutions.done)
        report(f"penalties: {done} of {count}", done / count)
        needed = max(1.25 * np.count_nonzero(np.asarray(solutions.at.coef)) + 16, 8 * widest, 256)
        width = 1 << int(np.ceil(np.log2(needed)))
        solutions = follow(
            solver, p if 2 * width > p else width, columns, response, penalties, goal, solutions
        )
    return np.array(solutions.coefs, float), np.asarray(solutions.gaps)
