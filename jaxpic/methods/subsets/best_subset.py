"""The exact best subset: the least information criterion among all subsets of the terms.

`core/subsets/best_subset.py` has the branch and bound (Furnival and Wilson 1974), which finds the
least RSS of each size and rank. The criterion then chooses among those models.
"""

import math
from dataclasses import replace

import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_limit
from jaxpic.core.subsets.best_subset import TIED_RSS
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.subsets.refits import make_search
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_TERMS = 50
_MOST_COLUMNS = 300
_MOST_WORK = 2e10  # Matrix entries touched if no branch can be cut.
_MOST_REFITTED = 30  # Terms, for a family that is fitted by iteration.
_MOST_FITS = 2e5  # With more terms, if no branch can be cut.


@one_call
def best_subset(
    X: TableLike,
    y: ResponseLike,
    *,
    criterion: str = "bic",
    max_size: int | None = None,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """The model with the least criterion among all subsets, by branch and bound.

    It takes up to 50 terms, or 30 with a `family`, if there are more rows than columns, and
    otherwise needs a small `max_size`. The other options are those of `jaxpic.backward`.

    Returns:
        The best model, with `selected`, `coef` and `predict`. `subsets` has the columns of the best
        model of each size, and `history` their criterion.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.best_subset(X, y).selected]
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    limit = check_limit("max_size", max_size)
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

    def attempt(problem: Problem) -> SubsetSelection | Precision:
        return _search(hold(problem), criterion, limit)

    return with_enough_precision(prepare(X, y, data), attempt)


def _search(held: HeldColumns, criterion: str, limit: float) -> SubsetSelection | Precision:
    most = _most_terms(held, limit)
    form = make_search(held, criterion)
    if form.finer:
        return form.finer
    most_rank = min(int(np.sort(form.sizes)[::-1][:most].sum()), form.most_rank)
    rss, ranks, members = form.best_subsets(most, most_rank)
    scores = form.score(rss, ranks)
    sizes = members.sum(axis=1)
    best = int(np.argmin(scores))
    by_size = _closest_fits(rss, sizes)
    by_size[int(sizes[best])] = best
    by_size = dict(sorted(by_size.items()))
    label = LABELS[criterion]
    course = Course("size", label, tuple(map(str, by_size)), scores[[*by_size.values()]])
    cut_off = "The model is as large as max_size. Raise it to see whether it would grow."
    method = f"Best subset by {label}"
    chosen = np.flatnonzero(members[best]).tolist()
    result = form.selection(chosen, method, course, cut_off if len(chosen) == limit else None)
    if isinstance(result, Precision):
        return result
    subsets = {
        size: tuple(j for code in form.codes[members[i]] for j in held.term(code)[1])
        for size, i in by_size.items()
    }
    return replace(result, _subsets=subsets)


def _closest_fits(rss: np.ndarray, sizes: np.ndarray) -> dict[int, int]:
    """For each size, which model fits best, if it fits better than all the smaller ones."""
    closest = {}
    least = np.inf
    for i in np.lexsort((rss, sizes)):
        if rss[i] + TIED_RSS * abs(rss[i]) < least:
            closest[int(sizes[i])] = i
            least = rss[i]
    return closest


def _most_terms(held: HeldColumns, limit: float) -> int:
    """The size of the largest model to try. A search that is out of reach is refused."""
    count = len(held.members)
    p = len(held.free)
    if p > _MOST_COLUMNS:
        raise ValueError(
            f"An exact search takes up to {_MOST_COLUMNS} columns, not {p:,}. "
            "Use jaxpic.grouping_search, or screen them with jaxpic.sis."
        )
    has_full_model = p + held.base_rank < held.n
    most = int(min(limit, count, p if has_full_model else held.n // 2))
    unpruned = sum(math.comb(count, k) for k in range(min(most, 60)))
    if held.problem.model.least_squares:
        reach = _MOST_TERMS
        is_long = unpruned * p * p > _MOST_WORK
    else:
        reach = _MOST_REFITTED
        is_long = unpruned + math.comb(count, most) > _MOST_FITS
    if (count > reach or not has_full_model) and is_long:
        raise ValueError(
            f"An exact search of {count:,} terms on {held.n:,} rows is out of reach: the limit "
            f"is {reach} terms, and there must be fewer columns than rows. Lower max_size, "
            "or use jaxpic.grouping_search."
        )
    return most
