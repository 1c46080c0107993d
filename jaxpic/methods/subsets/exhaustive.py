"""The exact best subset."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.branch_and_bound import begin, proceed
from jaxpic.core.criteria import LABELS
from jaxpic.core.kernels import driving
from jaxpic.core.numerics import power_of_two
from jaxpic.core.options import check_count
from jaxpic.core.sweep import PIVOT
from jaxpic.methods.subsets.space import Space, linear_problem
from jaxpic.results.subset import Course, SubsetSelection

_MOST_TERMS = 50
_MOST_COLUMNS = 300
_MOST_WORK = 2e10  # Matrix entries touched if no branch can be cut.


def best_subset(
    X: Any,
    y: Any,
    *,
    criterion: str = "bic",
    max_size: int | None = None,
    keep: Any = None,
    groups: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> SubsetSelection:
    """The linear model with the least criterion among all subsets, by branch and bound.

    The result's `subsets` holds the best model of each size. A size counts coefficients, so a
    factor counts as its dummies. It takes up to 50 terms if there are more rows than columns, and
    otherwise needs a small `max_size`. The other options are those of `jaxpic.backward`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.best_subset(X, y).selected]
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    limit = math.inf if max_size is None else check_count("max_size", max_size, 0)
    linear = linear_problem(X, y, keep=keep, groups=groups, weights=weights, missing=missing)
    count, p = int(linear.codes.max(initial=-1)) + 1, len(linear.free)
    most = int(min(limit, p, p if p + linear.base_rank < linear.n else linear.n // 2))
    unpruned = sum(math.comb(count, k) for k in range(min(most, 60))) * p * p
    if p > _MOST_COLUMNS:
        raise ValueError(
            f"An exact search takes up to {_MOST_COLUMNS} columns, not {p:,}. "
            "Use jaxpic.grouping_search, or screen them with jaxpic.sis."
        )
    if (count > _MOST_TERMS or p + linear.base_rank >= linear.n) and unpruned > _MOST_WORK:
        raise ValueError(
            f"An exact search of {count:,} terms on {linear.n:,} rows is out of reach: the limit "
            f"is {_MOST_TERMS}, and fewer columns than rows. Lower max_size, or use "
            "jaxpic.grouping_search."
        )
    with driving():
        space = Space(linear, criterion)
        rss, members = _search(space, min(most, space.most_rank))
    ranks = np.flatnonzero(np.isfinite(rss))
    scores = space.score(rss[ranks], ranks)
    course = Course("size", LABELS[criterion], tuple(map(str, ranks)), scores)
    best = ranks[np.argmin(scores)]
    result = space.conclude(
        np.flatnonzero(members[best]).tolist(), f"Best subset by {LABELS[criterion]}", course
    )
    subsets = {
        int(rank): tuple(j for code in space.codes[members[rank]] for j in linear.term(code)[1])
        for rank in ranks
    }
    if best == limit and result.stop_reason == "rule":
        notes = (
            *result._notes,
            "The model is as large as max_size. Raise it to see whether it would grow.",
        )
        result = replace(result, _reason="max_steps", _notes=notes)
    return replace(result, _subsets=subsets)


def _search(space: Space, most_rank: int) -> tuple[np.ndarray, np.ndarray]:
    """For each rank, the least RSS and its members; infinite if it improves on no smaller model."""
    if not most_rank:
        return np.array([space.base_rss]), np.zeros((1, len(space.codes)), bool)
    singular = bool(np.linalg.eigvalsh(np.asarray(space.gram)[:-1, :-1])[0] < 10 * PIVOT)
    batch = power_of_two(min(2**16 / space.gram.size, 2 ** (len(space.codes) / 2)), 1, 64)
    search = begin(singular, batch, most_rank, space.terms, space.gram)
    while search.height:
        search = proceed(singular, batch, space.terms, search)
    return np.asarray(search.rss), np.asarray(search.members)
