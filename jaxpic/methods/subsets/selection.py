"""From a set of terms, which a search or a screen has found, to its result."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.problem.forms.held import HeldColumns, Unusable
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import adjusted, squares
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_COLUMNS = 2**12  # Beyond this, whether the model has reached the rank is not worked out.


def subset_selection(
    held: HeldColumns,
    codes: Sequence[int],
    method: str,
    course: Course,
    *,
    notes: Sequence[str] = (),
    limit: str | None = None,
    unusable: Unusable | None = None,
    suspects: ArrayLike = (),
    doubts: tuple[str, ...] = (),
) -> SubsetSelection | Precision:
    """The fit of these terms, or the finer precision that their audit asks for.

    `limit` says what cut the method short, if anything did. `unusable` is needed if `held` does
    not hold all of X. `suspects` are as for `HeldColumns.final_audit`, and `doubts` as for
    `Problem.context`.
    """
    positions = np.array([j for code in codes for j in held.members[code]], int)
    adding, basis, equation = held.fit(positions)
    suspects = np.union1d(suspects, held.free[np.setdiff1d(positions, adding)])
    audit = held.final_audit(positions, unusable, suspects)
    if audit.finer:
        return audit.finer
    context = held.context(positions, doubts + audit.notes, unusable)
    dfs = np.bincount(held.codes[adding], minlength=len(held.members)) * held.problem.model.width
    members = tuple(held.member(code, int(dfs[code])) for code in codes)
    if unusable is not None:
        nothing_left = bool(unusable.spanned.all())
    else:
        small = len(held.X) <= _MOST_COLUMNS
        nothing_left = small and squares(adjusted(held.X, basis)).max(initial=0) <= held.cutoff**2
    notes = list(notes)
    if held.is_exact(equation):
        reason = "exact_fit"
    elif nothing_left:
        reason = "rank"
    elif limit:
        reason = "max_steps"
        notes.append(limit)
    else:
        reason = "rule"
    if len(adding) < len(positions):
        notes.append(
            "Selected columns that add nothing to those before them have a zero coefficient."
        )
    return SubsetSelection(
        _context=context,
        _members=members,
        _fit=equation,
        _reason=reason,
        _method=method,
        _course=course,
        _notes=tuple(notes),
    )


def screened_selection(
    problem: Problem,
    columns: Sequence[int] | np.ndarray,
    method: str,
    course: Course,
    unusable: Unusable,
    limit: str | None = None,
    suspects: ArrayLike = (),
) -> SubsetSelection | Precision:
    """The least-squares fit of these design `columns`. A factor is in if any of its dummies is."""
    schema = problem.design.schema
    linear = LinearForm(problem, schema.design_columns(np.unique(schema.owners[columns])))
    codes = range(len(linear.members))
    return subset_selection(
        linear, codes, method, course, limit=limit, unusable=unusable, suspects=suspects
    )
