"""The steps of forward selection, with few passes over X.

After a survey of all the terms, the path goes on among a shortlist of the best, which is held in
memory. It surveys all again once a step gains less than the best term off the list did. A term that
this misses is found by a later swap.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpic.problem.backends.base import BackEnd, Terms
from jaxpic.problem.backends.fit import Fit, Gain
from jaxpic.problem.backends.host import HeldTerms
from jaxpic.problem.backends.survey import Survey

_MOST_LISTED = 256  # columns
_MOST_ENTRIES = 2**22  # of their values


class Step(NamedTuple):
    term: int
    gain: Gain  # in the model before it


class _Shortlist(NamedTuple):
    terms: HeldTerms
    best_left_out: float  # the greatest gain of any other term, when the list was made


def forward_steps(
    back_end: BackEnd,
    terms: Terms,
    limit: float,
    survey_all: Callable[[Terms], Survey],
    fit_of: Callable[[Terms], Fit],
) -> Iterator[Step]:
    """The steps from `terms` up to a model of `limit` terms. To ask for the next is to take one."""
    shortlist = None
    while len(terms) < limit and not (fit := fit_of(terms)).is_exact:
        step = _best_step(back_end, shortlist.terms.survey(fit)) if shortlist else None
        if shortlist and step and step.gain.share * fit.rss > shortlist.best_left_out:
            yield step
        else:
            survey = survey_all(terms)
            if (step := _best_step(back_end, survey)) is None:
                return
            yield step
            shortlist = _shortlist(back_end, survey)
        terms |= {step.term}


def _best_step(back_end: BackEnd, survey: Survey) -> Step | None:
    if (term := survey.best(survey.beside)) is None:
        return None
    return Step(term, survey.fit.gain(back_end.candidates.columns([term])))


def _shortlist(back_end: BackEnd, survey: Survey) -> _Shortlist | None:
    """None if the list would hold every term, or none."""
    shares = survey.beside.shares
    best_first = np.argsort(-shares, kind="stable")
    room = min(_MOST_LISTED, _MOST_ENTRIES // survey.fit.n)
    count = int(np.searchsorted(np.cumsum(survey.beside.ranks[best_first].clip(1)), room, "right"))
    if not 0 < count < len(shares):
        return None
    listed = back_end.candidates.only(survey.terms[best_first[:count]])
    return _Shortlist(
        HeldTerms(back_end.fitter, listed), shares[best_first[count]] * survey.fit.rss
    )
