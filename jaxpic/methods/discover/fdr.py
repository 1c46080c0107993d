"""Further signals beside the sure ones, at a false discovery rate q.

The path goes on forwards from the sure signals. As for Benjamini and Hochberg (1995), it keeps the
most terms k for which the k-th beats the score T that noise would reach q k times on average.

Terms that were searched for take up more variance than their number, which flatters every later
one. The excess is the search's degrees of freedom (Tibshirani 2015): sqrt(T) times the density of
the terms' z-scores at sqrt(T). The m = q k false terms that are expected give m (T + 2) of them,
and the true terms' part is counted from those within one of the threshold. T is raised by the
factor exp(excess / df). This is derived for independent columns and normal errors, and checked by
simulation elsewhere.

A lead is also false if the effect belongs to a column that is only like it. The likelihoods give
each lead's chance of that, and terms are taken back until both kinds together are within the rate.
A lead that correlates with the source at over 0.7 counts as true.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from jaxpic.core.families.model import FitStatus
from jaxpic.methods.discover.beyond import STRIDE, own_shares, weakest_term
from jaxpic.methods.discover.fakes import Significance
from jaxpic.methods.discover.forward import forward_steps
from jaxpic.methods.discover.pvalues import Noise, PValue
from jaxpic.methods.discover.search import Search
from jaxpic.problem.backends.base import Terms
from jaxpic.problem.backends.fit import chi_square

_PATIENCE = 10  # The path ends when so many steps in a row have missed their thresholds.
_SAME = 0.5  # Above this squared correlation, two columns make the same discovery.


def further_terms(search: Search, sure: Terms, rate: float) -> dict[int, Significance]:
    """The terms that join the `sure` ones at this `rate`, each with its test given the rest."""
    base = search.fit(sure)
    if search.best_outsider(sure) is None:
        return {}
    noise = search.fakes.noise(base, level=0.5, count=search.fakes.count)

    def flattered(terms: Terms) -> Noise:
        return _flattered(search, noise, terms, sure, rate)

    def passes(chi_square: float, terms: Terms) -> bool:
        return flattered(terms).expected(chi_square) <= rate * len(terms)

    terms = accepted = sure
    limit = min(search.limit, len(sure) + base.df // 3)
    for step in forward_steps(search.models, sure, limit, STRIDE):
        terms |= {step.term}
        if search.fit(terms).status != FitStatus.CONVERGED:
            break
        if passes(step.chi_square, terms):
            accepted = terms
        elif len(terms) >= len(accepted) + _PATIENCE:
            break
    if accepted == sure:
        return {}
    accepted = search.swap(accepted, pairs=[], fixed=sure)
    # A term that entered early may have lost its place to later ones.
    while accepted != sure:
        weakest = weakest_term(search.fit(accepted), search.candidates, accepted - sure)
        if passes(_score(search, accepted, weakest), accepted):
            break
        accepted -= {weakest}
    # Each term that is taken back weakens the others, so the rate is worked out anew.
    while (fewer := _within_rate(search, accepted, sure, flattered(accepted), rate)) != accepted:
        accepted = fewer
    return {term: _test(search, accepted, term, flattered(accepted)) for term in accepted - sure}


def _flattered(search: Search, noise: Noise, terms: Terms, sure: Terms, rate: float) -> Noise:
    """What chance would give the last of these `terms`, once the others have been searched for."""
    fit = search.fit(terms)
    n_others = max(len(terms) - len(sure) - 1, 0)
    threshold = noise.threshold(rate * len(terms))
    z_scores = np.sqrt(fit.chi_square(own_shares(fit, search.candidates, terms - sure)))
    n_close = min(int(np.count_nonzero(z_scores < threshold**0.5 + 1)), n_others)
    n_false = min(rate * len(terms), n_others)
    excess = n_false * (threshold + 2) + max(n_close - n_false, 0) * threshold**0.5
    return replace(noise, inflation=noise.inflation * np.exp(excess / fit.df))


def _within_rate(search: Search, terms: Terms, sure: Terms, noise: Noise, rate: float) -> Terms:
    """Take further terms back until noise and misplaced leads together are within the `rate`."""
    misplaced = {term: _chance_misplaced(search, terms, term) for term in terms}
    by_chance = {term: noise.expected(_score(search, terms, term)) for term in terms - sure}

    def expected_false(model: Terms) -> float:
        from_noise = max((by_chance[term] for term in model - sure), default=0.0)
        return from_noise + sum(misplaced[term] for term in sorted(model))

    while terms != sure and expected_false(terms) > rate * len(terms):
        terms = min((terms - {term} for term in sorted(terms - sure)), key=expected_false)
    return terms


def _chance_misplaced(search: Search, terms: Terms, lead: int) -> float:
    """The chance that the `lead`'s effect is that of a term which is like it, but not the same."""
    survey = search.survey(terms)
    scores = survey.without(search.candidates.columns([lead]))
    is_related = (scores.likeness > survey.chance_likeness) | (survey.terms == lead)
    logs = chi_square(scores.shares, scores.degrees, survey.fit.has_known_variance) / 2
    chances = special.softmax(logs[is_related])
    return float(chances[scores.likeness[is_related] <= _SAME].sum())


def _score(search: Search, terms: Terms, term: int) -> float:
    """The chi-square statistic of one of the `terms`, given the others."""
    rest = search.fit(terms - {term})
    return float(rest.chi_square(search.back_end.share(rest, term)))


def _test(search: Search, terms: Terms, term: int, noise: Noise) -> Significance:
    """Its p-value is the chance that any term would reach its score, if such terms are Poisson."""
    rest = search.fit(terms - {term})
    columns = search.candidates.columns([term])
    own = search.fakes.own_test(rest, term)
    pvalue = max(-np.expm1(-noise.expected(_score(search, terms, term))), own.least)
    return Significance(
        pvalue=PValue(float(pvalue), pvalue < 1 / (search.fakes.count + 1)),
        share=rest.gain(columns).share,
        inflation=search.back_end.inflation(search.fit(terms), term),
        n_rows=own.n_rows,
    )
