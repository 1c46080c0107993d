"""The exact best subset: the least information criterion among all subsets of the terms.

`core/subsets/best_subset.py` has the branch and bound (Furnival and Wilson 1974), which finds the
least RSS of each size and rank. The criterion then chooses among those models.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.numerics import GRAM_PIVOT, power_of_two
from jaxpic.core.options import check_limit
from jaxpic.core.subsets.best_subset import continue_search, start_search
from jaxpic.methods.linear import LinearForm
from jaxpic.methods.problem import one_call, prepare
from jaxpic.methods.running.progress import report
from jaxpic.methods.subsets.gram import GramForm
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_TERMS = 50
_MOST_COLUMNS = 300
_MOST_WORK = 2e10  # Matrix entries touched if no branch can be cut.
_UNFINISHED = (
    "Nearly collinear columns or a nearly exact fit called for a slower search, which was cut "
    "short, so a better subset may exist. Lower max_size, or centre a variable before taking its "
    "powers or products."
)


@one_call
def best_subset(
    X: Any,
    y: Any,
    *,
    criterion: str = "bic",
    max_size: int | None = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """The linear model with the least criterion among all subsets, by branch and bound.

    The result's `subsets` holds the best model of each size. It takes up to 50 terms if there are
    more rows than columns, and otherwise needs a small `max_size`. The other options are those of
    `jaxpic.backward`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.best_subset(X, y).selected]
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    limit = check_limit("max_size", max_size)
    linear = LinearForm(prepare(locals()))
    count, p = len(linear.members), len(linear.free)
    most = int(min(limit, count, p if p + linear.base_rank < linear.n else linear.n // 2))
    unpruned = sum(math.comb(count, k) for k in range(min(most, 60))) * p * p
    if p > _MOST_COLUMNS:
        raise ValueError(
            f"An exact search takes up to {_MOST_COLUMNS} columns, not {p:,}. "
            "Use jaxpic.grouping_search, or screen them with jaxpic.sis."
        )
    if (count > _MOST_TERMS or p + linear.base_rank >= linear.n) and unpruned > _MOST_WORK:
        raise ValueError(
            f"An exact search of {count:,} terms on {linear.n:,} rows is out of reach: the limit "
            f"is {_MOST_TERMS} terms, and there must be fewer columns than rows. Lower max_size, "
            "or use jaxpic.grouping_search."
        )
    form = GramForm(linear, criterion)
    rss, ranks, members = _search(form, most)
    scores, sizes = form.score(rss, ranks), members.sum(axis=1)
    best = int(np.argmin(scores))
    closest, least = {}, np.inf
    for i in np.lexsort((rss, sizes)):
        if rss[i] < least * (1 - 1e-11):
            closest[int(sizes[i])], least = i, rss[i]
    by_size = dict(sorted((closest | {int(sizes[best]): best}).items()))
    label = LABELS[criterion]
    course = Course("size", label, tuple(map(str, by_size)), scores[[*by_size.values()]])
    cut_off = "The model is as large as max_size. Raise it to see whether it would grow."
    method = f"Best subset by {label}"
    chosen = np.flatnonzero(members[best]).tolist()
    result = form.selection(chosen, method, course, cut_off if len(chosen) == limit else None)
    subsets = {
        size: tuple(j for code in form.codes[members[i]] for j in linear.term(code)[1])
        for size, i in by_size.items()
    }
    return replace(result, _subsets=subsets)


def _search(form: GramForm, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The RSS, rank and members of each model that no model of at most its size and rank beats."""
    most_rank = min(int(np.sort(form.sizes)[::-1][:most].sum()), form.most_rank)
    if not most_rank:
        return np.array([form.base_rss]), np.zeros(1, int), np.zeros((1, len(form.codes)), bool)
    if form.qr:
        fits, complete = form.qr.best_subsets(most, most_rank)
        if not complete:
            form.doubts += (_UNFINISHED,)
        members = np.array([form.mask(fit.members) for fit in fits])
        return np.array([fit.rss for fit in fits]), np.array([fit.rank for fit in fits]), members
    singular = bool(np.linalg.eigvalsh(np.asarray(form.gram)[:-1, :-1])[0] < 10 * GRAM_PIVOT)
    batch = power_of_two(min(2**16 / form.gram.size, 2 ** (len(form.codes) / 2)), 1, 64)
    search = start_search(singular, batch, (most, most_rank), form.terms, form.gram)
    while search.height:
        report(f"{int(search.height):,} branches are open")
        search = continue_search(singular, batch, form.terms, search)
    found = np.isfinite(rss := np.asarray(search.rss))
    return rss[found], found.nonzero()[1], np.asarray(search.members)[found]
