"""The steps of forward selection, with few passes over X.

After a survey of all the terms, the path goes on among a shortlist of the best, which is held in
memory. It surveys all again once a step gains less than the best term off the list did. A term that
this misses is found by a later swap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpic.core.numerics import greatest
from jaxpic.methods.discover.models import Models
from jaxpic.problem.backends.base import BackEnd, HeldTerms, Terms
from jaxpic.problem.backends.survey import Survey

_MOST_LISTED = 256  # columns
_MOST_ENTRIES = 2**22  # of their values


class Step(NamedTuple):
    term: int
    chi_square: float  # its discounted score in the model before it


class _Shortlist(NamedTuple):
    terms: HeldTerms
    best_left_out: float  # the greatest gain of any other term, when the list was made


def forward_steps(models: Models, terms: Terms, limit: float, stride: int = 1) -> Iterator[Step]:
    """Yield the steps from `terms` up to a model of `limit` terms.

    Each step assumes that the caller has added the terms of all the steps before it. Each survey
    of all the terms serves for at least `stride` steps.
    """
    back_end = models.back_end
    survey = None
    shortlist = None
    served = 0  # the steps since the last survey of all the terms
    while len(terms) < limit and not (fit := models.fit(terms)).is_exact:
        if served == 1 and survey is not None:
            shortlist = _shortlist(back_end, survey)
        term = back_end.best(shortlist.terms.survey(fit)) if shortlist else None
        share = 0.0 if term is None else back_end.share(fit, term)
        is_enough = shortlist and (served < stride or share * fit.rss > shortlist.best_left_out)
        if term is None or not is_enough:
            survey = models.survey(terms)
            served = 0
            if (term := back_end.best(survey)) is None:
                return
            share = back_end.share(fit, term)
        yield Step(term, float(fit.chi_square(share)))
        terms |= {term}
        served += 1


def _shortlist(back_end: BackEnd, survey: Survey) -> _Shortlist | None:
    """The survey's best terms, read into memory. None if that would be every term, or none."""
    scores = back_end.discounted(survey, survey.beside)
    room = min(_MOST_LISTED, _MOST_ENTRIES // survey.fit.n)
    best_first = greatest(scores.shares, room + 1)
    widths = scores.ranks[best_first].clip(1)
    count = int(np.searchsorted(np.cumsum(widths), room, "right"))
    if not 0 < count < len(best_first):
        return None
    held = back_end.hold(back_end.candidates.only(survey.terms[best_first[:count]]))
    best_left_out = scores.shares[best_first[count]] * survey.fit.rss
    return _Shortlist(held, best_left_out) if held else None
