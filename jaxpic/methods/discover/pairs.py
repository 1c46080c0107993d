"""Proposals that put two columns in the place of one term, or of two that are alike.

They escape the trap in which the best single column is false, and stands between two true ones.

The opposite trap is one effect that passes for two. Among many near-copies of its column, some two
differ by what the residual happens to hold. `count_choices` says how many had that chance.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxpic.problem.backends.base import Candidates, Terms
from jaxpic.problem.backends.fit import chi_square
from jaxpic.problem.backends.survey import Survey
from jaxpic.problem.vectors import squares

_SHORTLIST = 120  # Columns, by each of two measures, among which the best pair is sought.
_NEAR_COPY = 0.9  # The squared partial correlation from which two terms are near-copies.
# If the correlations are estimates, a pair's gain loses so many of its standard errors before it is
# proposed, and before it is weighed for a credible set. The best of thousands is flattered most.
_ERRORS_TO_ENTER = 2.5
_ERRORS_TO_RIVAL = 0.5


class Proposal(NamedTuple):
    terms: Terms  # the model that is proposed
    share: float  # of the present model's residual that it would explain


def best_pairs(survey: Survey, candidates: Candidates, terms: Terms) -> list[Proposal]:
    """The proposals that fit better than the surveyed model of these `terms`, the best first."""
    is_single = ~np.isin(survey.terms, list(candidates.wide))
    least = survey.chance_likeness
    is_alike = {
        term: is_single & (survey.without(candidates.columns([term])).likeness > least)
        for term in sorted(terms)
    }
    removals = [[term] for term in is_alike]
    removals += [[a, b] for a, b in combinations(is_alike, 2) if (is_alike[a] & is_alike[b]).any()]
    proposals = []
    for removed in removals:
        alike = np.flatnonzero(np.any([is_alike[term] for term in removed], axis=0))
        if len(alike) < len(removed) + 2:
            continue
        pair, gain = _best_in_place_of(survey, candidates.columns(removed), alike)
        if gain > survey.fit.rss * survey.rounding:
            share = survey.fit.left.shares(np.array([gain]), np.array([1]))[0]
            proposals.append(Proposal(terms.difference(removed).union(pair), float(share)))
    return sorted(proposals, key=lambda proposal: -proposal.share)


def count_choices(survey: Survey, candidates: Candidates, terms: Terms) -> dict[int, float]:
    """For each of the `terms` that has a near-copy among them, how many could have been that copy.

    Each term that is like the two counts by its likelihood in their place, relative to the best's.
    """
    fit = survey.fit
    is_single = np.isin(fit.columns, list(terms - candidates.wide.keys()))
    singles = fit.columns[is_single]
    duals = fit.duals.T[is_single]
    duals = duals / np.sqrt(np.maximum(squares(duals), 1e-300))[:, None]
    choices: dict[int, float] = {}
    for places in np.argwhere(np.triu((duals @ duals.T) ** 2 > _NEAR_COPY, 1)):
        scores = survey.without(singles[places])
        is_alike = scores.likeness > _NEAR_COPY / 2  # It is the mean over the two directions.
        logs = chi_square(scores.shares[is_alike], scores.degrees, fit.has_known_variance) / 2
        count = float(np.exp(logs - logs.max(initial=0)).sum())
        for term in singles[places].tolist():
            choices[term] = max(choices.get(term, 1.0), count)
    return choices


def _best_in_place_of(
    survey: Survey, removed: np.ndarray, alike: np.ndarray
) -> tuple[list[int], float]:
    """The best two of the terms at the places `alike`, and their gain over those `removed`."""
    places, gains, lost = _pair_gains(survey, removed, alike, _ERRORS_TO_ENTER)
    best = np.unravel_index(gains.argmax(), gains.shape)
    return survey.terms[places[list(best)]].tolist(), float(gains[best] - lost)


def pairs_in_place_of(survey: Survey, lead: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of some single terms, and each pair's chi-square statistic in place of `lead`."""
    removed = np.array([lead])
    scores = survey.without(removed)
    alike = np.flatnonzero(scores.likeness > survey.chance_likeness)
    places, gains, _ = _pair_gains(survey, removed, alike, _ERRORS_TO_RIVAL)
    shares = np.maximum(gains, 0) / scores.left.total
    return places, chi_square(shares, scores.degrees, survey.fit.has_known_variance)


def _pair_gains(
    survey: Survey, removed: np.ndarray, alike: np.ndarray, n_errors: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The likeliest of the places `alike`, each pair's gain, and the loss of those `removed`.

    The gains are less `n_errors` standard errors, in the upper triangle of a matrix.
    """

    def best_by(shares: np.ndarray) -> np.ndarray:
        return alike[np.argsort(-shares[alike])[:_SHORTLIST]]

    instead = best_by(survey.without(removed).shares)
    beside = best_by(survey.beside.shares)
    places = np.union1d(instead, beside)
    values, residual = survey.reduced(removed, survey.terms[places])
    values /= np.sqrt(np.maximum(squares(values), 1e-12))[:, None]
    along = values @ residual.T
    correlation = values @ values.T
    # Unit columns with the products a and b explain (a^2 + b^2 - 2 r a b) / (1 - r^2) together.
    apart = 1 - correlation**2
    together = squares(along) + squares(along)[:, None] - 2 * correlation * (along @ along.T)
    gains = np.where(np.triu(apart > 1e-4, 1), together / np.maximum(apart, 1e-4), 0)
    if np.any(errors := survey.fit.correlation_errors(correlation)):
        # An error in r changes the gain by twice the product of the two slopes times as much.
        slopes = (along - correlation * along.T) / np.maximum(apart, 1e-4)
        gains -= 2 * np.abs(slopes * slopes.T) * n_errors * errors
    return places, gains, float(np.sum(residual**2) - np.sum(survey.fit.residual**2))
