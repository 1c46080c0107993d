"""From a path of penalised fits to its result."""

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.inputs.cautions import warn
from jaxpic.methods.linear import Linear
from jaxpic.methods.penalties.tuning import Choice, Errors
from jaxpic.results.penalised import PenalisedSelection, Profile, Tuning
from jaxpic.results.subset import Member

_MOST_PROFILES = 200


def conclude_penalised(
    linear: Linear,
    method: str,
    choice: Choice,
    penalties: np.ndarray,
    coefs: np.ndarray,
    errors: Errors | None,
    converged: np.ndarray,
    dfs: np.ndarray | None = None,
    suspects: ArrayLike = (),
) -> PenalisedSelection:
    """`coefs` (penalties, p) are for unit columns and a unit response.

    `suspects` are as for `Linear.context`.
    """
    best = errors.best(choice.one_se) if errors else len(penalties) - 1
    positions = np.flatnonzero(coefs[best])
    entries = np.argmax(coefs[:, positions] != 0, axis=0)
    positions = positions[np.lexsort((-np.abs(coefs[best, positions]), entries))]
    equation = linear.equation(positions, None if choice.refit else coefs[best, positions])
    codes = linear.codes[positions].tolist()
    counts = np.bincount(linear.codes[positions])
    members = tuple(Member(*linear.term(code), int(counts[code])) for code in dict.fromkeys(codes))

    shown = np.lexsort((-np.abs(coefs).max(axis=0), -np.abs(coefs[best])))[:_MOST_PROFILES]
    shown = shown[coefs[:, shown].any(axis=0)]
    profile = Profile(
        penalties=penalties,
        chosen=best,
        dfs=np.count_nonzero(coefs, axis=1).astype(float) if dfs is None else dfs,
        names=tuple(map(linear.inputs.design.schema.design_name, linear.free[shown])),
        coefs=coefs[:, shown] * linear.spread,
        converged=bool(converged[best]),
    )
    tuning, variance = None, linear.spread**2
    if errors:
        tuning = Tuning(
            errors.name, choice.one_se, errors.mean * variance, errors.standard * variance
        )
    reason = "rule" if len(linear.free) else "rank"
    if linear.is_exact(equation):
        reason = "exact_fit"
    if choice.refit:
        suspects = np.union1d(suspects, np.setdiff1d(linear.free[positions], equation.columns))
    context = linear.context(positions, None, suspects)
    notes = _notes(choice, best, errors, converged)
    return PenalisedSelection(context, members, equation, reason, method, profile, tuning, notes)


def _notes(
    choice: Choice, best: int, errors: Errors | None, converged: np.ndarray
) -> tuple[str, ...]:
    notes = []
    if failures := int(np.sum(~converged)) + (errors.failures if errors else 0):
        which = "but not this one" if converged[best] else "this one among them"
        notes.append(
            f"{failures:,} fits did not converge, {which}. Raise the penalty, or remove columns "
            "that are nearly equal."
        )
        warn(notes[-1])
    if errors and 0 < best == len(converged) - 1:
        notes.append("The smallest penalty tried is the best. Pass smaller ones to look further.")
    if choice.refit:
        notes.append("The coefficients are those of least squares on the selection.")
    return tuple(notes)
