"""What the penalised methods share: the grid of penalties, its tuning, and the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.core.options import as_key, check_count, check_flag, check_positive
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.types import Key, ResponseLike, TableLike, Vector
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.resampling import cross_validate
from jaxpic.problem.running.placement import across_cores
from jaxpic.results.penalised import PenalisedSelection, Profile, Tuning

# (X, y, penalties, the share of the rows' weight) -> coefficients (penalties, p), and convergence
Solver = Callable[[np.ndarray, np.ndarray, np.ndarray, float], tuple[np.ndarray, np.ndarray]]
_MOST_PROFILES = 200
LEAST_CORRELATION = 1e-6  # A grid starts no lower than this calls for, even if y is fitted exactly.


@dataclass(frozen=True, kw_only=True)
class PenaltyOptions:
    """The options that say which penalty is used, and how."""

    penalty: float | Vector | None
    one_se: bool
    refit: bool
    key: Key = 0
    n_folds: int = 5

    def __post_init__(self) -> None:
        as_key(self.key)
        check_flag("refit", self.refit)
        check_count("n_folds", self.n_folds, 2)
        if check_flag("one_se", self.one_se) and self.is_fixed:
            raise ValueError("one_se applies when the penalty is tuned. Leave out one of the two.")
        if self.penalty is not None and (np.ndim(self.penalty) > 1 or not np.size(self.penalty)):
            raise ValueError("penalty must be a number, a list of them to tune over, or None.")
        for penalty in () if self.penalty is None else np.ravel(self.penalty).tolist():
            check_positive("penalty", penalty)

    @property
    def is_fixed(self) -> bool:
        return self.penalty is not None and np.ndim(self.penalty) == 0

    def grid(self, largest: float, ratio: float, count: int) -> np.ndarray:
        """Falling penalties. A fixed one is approached from the `largest` that matters."""
        if self.penalty is None:
            return np.geomspace(largest, largest * ratio, count)
        if not self.is_fixed:
            return np.unique(np.array(self.penalty, float))[::-1]
        return np.geomspace(max(largest, 2 * self.penalty), self.penalty, count // 4)


class Errors(NamedTuple):
    """The held-out mean squared error, or deviance per row, at each penalty."""

    name: str
    mean: np.ndarray
    standard_error: np.ndarray
    failures: int = 0

    def times(self, factor: float) -> "Errors":
        return self._replace(mean=factor * self.mean, standard_error=factor * self.standard_error)

    def best(self, one_se: bool) -> int:
        """The position of the least error, or of the first within one standard error of it."""
        best = int(np.argmin(self.mean))
        return int(np.argmax(self.mean <= self.mean[best] + one_se * self.standard_error[best]))


def prepare_for_penalty(X: TableLike, y: ResponseLike, data: DataOptions) -> Problem:
    problem = prepare(X, y, data)
    model = problem.model
    if model.predictor_shape or model.n_nuisance or model.name == "loss":
        raise ValueError(
            f"The penalised methods do not take the {model.name} family. Pass a jaxpic.Family, "
            "such as Family.negative_binomial(dispersion), or select with jaxpic.pic."
        )
    return replace(problem, clips=False)  # The penalty is on the true columns' spread.


def compress(rows: np.ndarray) -> np.ndarray:
    """Vectors with the same inner products as `rows`, and fewer entries if that is worth it."""
    return _factor(rows @ rows.T) if rows.shape[1] > 2 * len(rows) else rows


def _factor(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(values, 0))


def held_out_errors(
    held: HeldColumns, X: np.ndarray, solve: Solver, penalties: np.ndarray, options: PenaltyOptions
) -> Errors:
    """Cross-validate `solve` along the `penalties`.

    Each fold fits its own intercept and kept columns. The columns keep the scale of all rows.
    """
    k = held.base_rank
    total = held.weights.sum()
    rows = np.vstack([np.sqrt(held.weights / total), held.basis, X, held.residual], dtype=X.dtype)
    gram = rows @ rows.T if held.n > 2 * len(rows) else None

    def one(held_out: np.ndarray) -> tuple[np.ndarray, int]:
        share = held.weights[held_out].sum() / total
        test = rows.compress(held_out, axis=1)
        train = rows.compress(~held_out, axis=1) if gram is None else _factor(gram - test @ test.T)
        loadings = train[k:] @ np.linalg.pinv(train[:k], rtol=1e-6)
        train, test = (part[k:] - loadings @ part[:k] for part in (train, compress(test)))
        coefs, converged = solve(train[:-1], train[-1], penalties, 1 - share)
        used = coefs.any(axis=0)
        left = test[-1] - coefs[:, used] @ test[:-1][used]
        return np.sum(left**2, axis=1) / share, int(np.sum(~converged))

    errors = fold_errors(one, held.n, X.size, options)
    return errors.times(held.spread**2)


def fold_errors(
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, int]],
    n: int,
    size: int,
    options: PenaltyOptions,
) -> Errors:
    """`evaluate` gets a fold's rows, and gives its errors and its failures. X has this `size`."""
    each = partial(across_cores if size > 2**16 else map, evaluate)
    found = cross_validate(options.key, n, options.n_folds, each)
    errors, failures = map(np.array, zip(*found, strict=True))
    spread = errors.std(axis=0, ddof=1) / np.sqrt(options.n_folds)
    return Errors(f"{options.n_folds}-fold CV", errors.mean(axis=0), spread, int(failures.sum()))


def penalised_selection(
    held: HeldColumns,
    method: str,
    options: PenaltyOptions,
    penalties: np.ndarray,
    coefs: np.ndarray,
    errors: Errors | None,
    converged: np.ndarray,
    dfs: np.ndarray | None = None,
    suspects: ArrayLike = (),
) -> PenalisedSelection | Precision:
    """The result at the chosen penalty, or the finer precision that its audit asks for.

    `coefs` (penalties, p) are for the rows of `held.X`. `suspects` are as for
    `HeldColumns.final_audit`.
    """
    best = errors.best(options.one_se) if errors else len(penalties) - 1
    positions = np.flatnonzero(coefs[best])
    entries = np.argmax(coefs[:, positions] != 0, axis=0)
    positions = positions[np.lexsort((-np.abs(coefs[best, positions]), entries))]
    equation = held.equation(positions, None if options.refit else coefs[best, positions])
    codes = held.codes[positions].tolist()
    counts = np.bincount(held.codes[positions])
    members = tuple(held.member(code, int(counts[code])) for code in dict.fromkeys(codes))

    shown = np.lexsort((-np.abs(coefs).max(axis=0), -np.abs(coefs[best])))[:_MOST_PROFILES]
    shown = shown[coefs[:, shown].any(axis=0)]
    profile = Profile(
        penalties=penalties,
        chosen=best,
        dfs=np.count_nonzero(coefs, axis=1).astype(float) if dfs is None else dfs,
        names=tuple(map(held.inputs.design.schema.design_name, held.free[shown])),
        coefs=coefs[:, shown] * held.spread,
        converged=bool(converged[best]),
    )
    tuning = None
    if errors:
        tuning = Tuning(
            name=errors.name,
            one_se=options.one_se,
            errors=errors.mean,
            standard_errors=errors.standard_error,
        )
    reason = "rule" if len(held.free) else "rank"
    if held.is_exact(equation):
        reason = "exact_fit"
    if options.refit:
        suspects = np.union1d(suspects, np.setdiff1d(held.free[positions], equation.columns))
    audit = held.final_audit(positions, suspects=suspects)
    if audit.finer:
        return audit.finer
    context = held.context(positions, audit.notes)
    fit = "least squares" if held.problem.model.least_squares else "an unpenalised fit"
    notes = _notes(fit, options, best, errors, converged)
    return PenalisedSelection(
        _context=context,
        _members=members,
        _fit=equation,
        _reason=reason,
        _method=method,
        _profile=profile,
        _tuning=tuning,
        _notes=notes,
    )


def _notes(
    fit: str, options: PenaltyOptions, best: int, errors: Errors | None, converged: np.ndarray
) -> tuple[str, ...]:
    notes = []
    failures = int(np.sum(~converged)) + (errors.failures if errors else 0)
    if failures:
        which = "but not this one" if converged[best] else "this one among them"
        notes.append(
            f"{failures:,} fits did not converge, {which}. Raise the penalty, or remove columns "
            "that are nearly equal."
        )
        warn(notes[-1])
    if errors and 0 < best == len(converged) - 1:
        notes.append("The smallest penalty tried is the best. Pass smaller ones to look further.")
    if options.refit:
        notes.append(f"The coefficients are those of {fit} on the selection.")
    return tuple(notes)
