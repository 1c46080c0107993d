"""Further signals beside the sure ones, at a false discovery rate q.

The path goes on forwards from the sure signals. As for Benjamini and Hochberg (1995), it keeps the
most terms k for which the k-th beats the score T that noise would reach q k times on average.

A false term takes up variance, which flatters every later one. Beyond T, a chi-square statistic
averages about T + 2. So the m = q k false terms that are expected shrink the residual variance by
the factor exp(-m (T + 2) / df), and T is raised by as much. This is derived for independent columns
and normal errors, and checked by simulation elsewhere.
"""

from dataclasses import replace

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.methods.discover.beyond import STRIDE, weakest_term
from jaxpic.methods.discover.fakes import Significance, inflation
from jaxpic.methods.discover.forward import forward_steps
from jaxpic.methods.discover.pvalues import Noise, PValue
from jaxpic.methods.discover.search import Search
from jaxpic.problem.backends.base import Terms

_PATIENCE = 10  # The path ends when so many steps in a row have missed their thresholds.


def further_terms(search: Search, sure: Terms, rate: float) -> dict[int, Significance]:
    """The terms that join the `sure` ones at this `rate`, each with its test given the rest."""
    base = search.fit(sure)
    if search.best_outsider(sure) is None:
        return {}
    noise = search.fakes.noise(base, level=0.5, count=search.fakes.count)

    def flattered(terms: Terms) -> Noise:
        """What chance would give the last of these terms."""
        expected = rate * len(terms)
        n_false = min(expected, len(terms) - len(sure) - 1)
        taken = n_false * (noise.threshold(expected) + 2) / search.fit(terms).df
        return replace(noise, inflation=noise.inflation * np.exp(taken))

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
    # A term that entered early may have lost its place to later ones.
    while accepted != sure:
        weakest = weakest_term(search.fit(accepted), search.candidates, accepted - sure)
        if passes(_score(search, accepted, weakest), accepted):
            break
        accepted -= {weakest}
    return {term: _test(search, accepted, term, flattered(accepted)) for term in accepted - sure}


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
        inflation=inflation(search.fit(terms), columns),
        n_rows=own.n_rows,
    )
