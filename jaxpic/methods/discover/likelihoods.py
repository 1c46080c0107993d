"""How well each term would fit in the place of a signal's lead, given the other signals.

A term's gain in log likelihood is half its chi-square statistic. For least squares the survey gives
that exactly. For other families it gives the working model's value, which is right near the lead,
and is bent so that the lead gets its exact drop in deviance. Near separation the working model says
nothing, so the likeliest terms are fitted one by one.
"""

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.core.numerics import greatest
from jaxpic.methods.discover.search import Search
from jaxpic.problem.backends.base import Terms
from jaxpic.problem.backends.fit import Fit, chi_square
from jaxpic.problem.backends.survey import Scores

_MOST_BENT = 1.6  # If the lead's exact gain and its working one differ by more, terms are refitted.
_LEAST_REFITTED = 20
_MOST_REFITTED = 200
_FAR_BEHIND = 10  # A term whose log likelihood is so far below the lead's has no chance.


def log_likelihoods(search: Search, terms: Terms, lead: int) -> np.ndarray:
    """Each candidate's gain in log likelihood if it replaced `lead` in the model of `terms`."""
    survey = search.survey(terms)
    whole = survey.fit
    scores = survey.without(search.candidates.columns([lead]))
    own = survey.place(lead)
    logs = _gains(search, whole, scores, own)
    # The lead is the best by the exact fit, and a column equal to it is as good.
    top = max(logs[own], 1e-9)
    is_equal = (survey.terms == lead) | (scores.likeness > 1 - 4 * survey.rounding)
    logs = np.where(is_equal, top, np.minimum(logs, top))
    if whole.is_least_squares or whole.plain is not whole:
        return logs
    rest = search.fit(terms - {lead})
    exact = _exact_gain(rest, whole, whole)
    ratio = exact / top
    if whole.status == FitStatus.CONVERGED and 1 / _MOST_BENT < ratio < _MOST_BENT:
        behind = top - logs
        return np.maximum(exact - behind * (1 + (ratio - 1) * behind / top), 0)
    return np.where(is_equal, exact, _refitted(search, terms - {lead}, own, whole, exact))


def _gains(search: Search, fit: Fit, scores: Scores, lead: int) -> np.ndarray:
    """The gains in log likelihood that a survey's `scores` amount to.

    `lead` is the lead's place in them. A term that rests on fewer rows than it gets its discount.
    """
    discounts = search.back_end.discounts(fit, search.candidates.terms)
    shares = scores.shares
    if (relative := np.minimum(discounts / discounts[lead], 1)).min() < 1:
        shares = scores.left.shares(scores.gains * relative**2, scores.ranks)
    return chi_square(shares, scores.degrees, fit.has_known_variance) / 2


def _exact_gain(rest: Fit, fit: Fit, whole: Fit) -> float:
    """The gain in log likelihood from the model `rest` to `fit`, at the dispersion of `whole`."""
    drop = np.array([max(rest.deviance - fit.deviance, 0)])
    rank = np.array([max(rest.df - fit.df, 1)])
    # A drop in deviance is a chi-square statistic once it is divided by the dispersion.
    scale = whole.rss / whole.degrees
    return float(whole.left.as_chi_square(drop / scale, rank)[0] / 2)


def _refitted(search: Search, others: Terms, lead: int, whole: Fit, top: float) -> np.ndarray:
    """Each candidate's gain beside the `others`, from an exact fit for the best of them.

    Terms are fitted for as long as they come close to `top`, the gain of the lead, whose place is
    `lead`. The rest keep their scores, which understate a gain the more, the stronger it is.
    """
    rest = search.fit(others)
    survey = search.back_end.survey(rest)
    logs = _gains(search, rest, survey.beside, lead)
    last_close = 0
    for done, place in enumerate(greatest(logs, _MOST_REFITTED).tolist()):
        if done >= last_close + _LEAST_REFITTED or not survey.beside.ranks[place]:
            break
        fit = search.back_end.fit([*sorted(others), int(survey.terms[place])])
        logs[place] = _exact_gain(rest, fit, whole)
        if logs[place] > top - _FAR_BEHIND:
            last_close = done
    return np.minimum(logs, top)
