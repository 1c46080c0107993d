"""The exact best subset: the least information criterion among all subsets of the terms.

`core/subsets/best_subset.py` has the branch and bound (Furnival and Wilson 1974), which finds the
least RSS of each size and rank. The criterion then chooses among those models.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.options import check_limit
from jaxpic.methods.subsets.refits import make_search
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.prepared import prepare
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_TERMS = 50
_MOST_COLUMNS = 300
_MOST_WORK = 2e10  # Matrix entries touched if no branch can be cut.
_MOST_REFITTED = 30  # Terms, for a family that is fitted by iteration.
_MOST_FITS = 2e5  # With more terms, if no branch can be cut.


@one_call
def best_subset(
    X: Any,
    y: Any,
    *,
    criterion: str = "bic",
    max_size: int | None = None,
    family: Any = "gaussian",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """The model with the least criterion among all subsets, by branch and bound.

    The result's `subsets` holds the best model of each size. It takes up to 50 terms, or 30 with
    a `family`, if there are more rows than columns, and otherwise needs a small `max_size`. The
    other options are those of `jaxpic.backward`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.best_subset(X, y).selected]
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    limit = check_limit("max_size", max_size)
    problem = prepare(locals())
    held = hold(problem)
    count, p = len(held.members), len(held.free)
    most = int(min(limit, count, p if p + held.base_rank < held.n else held.n // 2))
    unpruned = sum(math.comb(count, k) for k in range(min(most, 60)))
    if p > _MOST_COLUMNS:
        raise ValueError(
            f"An exact search takes up to {_MOST_COLUMNS} columns, not {p:,}. "
            "Use jaxpic.grouping_search, or screen them with jaxpic.sis."
        )
    reach, is_long = _MOST_TERMS, unpruned * p * p > _MOST_WORK
    if not problem.model.least_squares:
        reach, is_long = _MOST_REFITTED, unpruned + math.comb(count, most) > _MOST_FITS
    if (count > reach or p + held.base_rank >= held.n) and is_long:
        raise ValueError(
            f"An exact search of {count:,} terms on {held.n:,} rows is out of reach: the limit "
            f"is {reach} terms, and there must be fewer columns than rows. Lower max_size, "
            "or use jaxpic.grouping_search."
        )
    form = make_search(held, criterion)
    most_rank = min(int(np.sort(form.sizes)[::-1][:most].sum()), form.most_rank)
    rss, ranks, members = form.best_subsets(most, most_rank)
    scores, sizes = form.score(rss, ranks), members.sum(axis=1)
    best = int(np.argmin(scores))
    closest, least = {}, np.inf
    for i in np.lexsort((rss, sizes)):
        if rss[i] + 1e-11 * abs(rss[i]) < least:
            closest[int(sizes[i])], least = i, rss[i]
    by_size = dict(sorted((closest | {int(sizes[best]): best}).items()))
    label = LABELS[criterion]
    course = Course("size", label, tuple(map(str, by_size)), scores[[*by_size.values()]])
    cut_off = "The model is as large as max_size. Raise it to see whether it would grow."
    method = f"Best subset by {label}"
    chosen = np.flatnonzero(members[best]).tolist()
    result = form.selection(chosen, method, course, cut_off if len(chosen) == limit else None)
    subsets = {
        size: tuple(j for code in form.codes[members[i]] for j in held.term(code)[1])
        for size, i in by_size.items()
    }
    return replace(result, _subsets=subsets)
