"""What is reported of the signals: their credible sets, and the evidence for every column.

Given the other signals, each term j is weighed by its gain in log likelihood l_j (`likelihoods.py`)
as exp(c l_j), with c = max(1 - 1 / (2 max l), 1/2). That is a Bayes factor under a normal prior on
the effect whose variance is fitted (George and Foster 2000). A credible set is the fewest terms
that hold `coverage` of the weight, as in Wang et al. (2020).

A term that is unrelated to the lead may be an effect of its own, and then it is no rival. If B is
its Bayes factor beside the lead, and each of p terms has prior odds of 1 / p, its weight is divided
by 1 + B / p.

With a panel's correlations the search seldom dares to put two terms in the place of one. A lead may
then stand between two sources, so pairs that would fit in its place get a part of the weight too.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from jaxpic.methods.discover.fakes import Significance
from jaxpic.methods.discover.likelihoods import log_likelihoods
from jaxpic.methods.discover.pairs import pairs_in_place_of
from jaxpic.methods.discover.search import RELATED, Search
from jaxpic.problem.backends.base import Terms
from jaxpic.problem.backends.review import TermNames
from jaxpic.results.columns import BayesFactors, Locus
from jaxpic.results.discover import Conclusion
from jaxpic.results.signals import Signal

_MOST_COMPARED = 200  # Members of a set from which its purity is taken.
_MOST_IN_LOCUS = 10_000  # Terms around a lead that are kept for its plot.
_SECOND_SOURCES = 3  # The prior odds that a term is a second source are this over p.
_MOST_OF_PAIRS = 0.5  # The pairs' weight, over that of the single terms.


def conclude(
    search: Search,
    sure: Terms,
    names: TermNames,
    coverage: float,
    further: Mapping[int, Significance] = {},
) -> Conclusion:
    """Describe the `sure` terms on which the `search` has ended, and then any `further` ones.

    Within each kind, the most significant comes first. The further terms change no sure signal.
    """
    terms = sure.union(further)
    tests = {**search.test(sure), **further}
    leads = sorted(terms, key=lambda term: (term in further, tests[term].weakness, term))
    evidence = _Evidence(search, terms)
    signals = []
    for lead in leads:
        model = terms if lead in further else sure
        gains = log_likelihoods(search, model, lead)
        logs = _log_bayes_factors(search, model, lead, gains, tests[lead].inflation)
        chances = special.softmax(logs)
        places = _credible_set(chances, search.survey(model).place(lead), coverage)
        evidence.add(model, lead, gains, places[chances[places] >= 0.01])
        members = search.candidates.terms[places].tolist()
        positions = np.array([names.columns(term)[0] for term in members])
        signal = Signal(
            lead=int(positions[0]),
            name=names.name(members[0]),
            members=positions,
            names=tuple(map(names.name, members)),
            probabilities=chances[places],
            purity=_purity(search, members),
            pvalue=tests[lead].pvalue.value,
            fitted=tests[lead].pvalue.fitted,
            sure=lead not in further,
            n_rows=tests[lead].n_rows,
            _bayes_factors=_as_stored(search, names, logs, members),
            _locus=_locus(search, names, model, lead, int(places[0]), gains),
        )
        signals.append(signal)
    fit = search.fit(terms)
    columns, values = _by_column(search, names, ordinary_evidence(evidence.chi_squares))
    return Conclusion(
        members=tuple(names.member(lead, fit) for lead in leads),
        equation=search.back_end.equation(fit),
        reason=_stop_reason(search, terms),
        signals=tuple(signals),
        columns=columns,
        evidence=values,
    )


class _Evidence:
    """Each term's statistic, given all the signals but the one that the term is most like."""

    def __init__(self, search: Search, terms: Terms) -> None:
        self._search = search
        survey = search.survey(terms)
        fit = survey.fit
        shares = search.back_end.discounted(survey, survey.beside).shares
        self.chi_squares = fit.chi_square(shares)
        # Each term's greatest likeness to a signal so far. It starts above what chance would give.
        self._closest = np.full(len(shares), min(20 / fit.n, 0.5))

    def add(self, model: Terms, lead: int, gains: np.ndarray, likely: np.ndarray) -> None:
        """Take in a signal: each term's `gains` in its place, and its set's `likely` members."""
        columns = self._search.candidates.columns([lead])
        likeness = self._search.survey(model).without(columns).likeness.copy()
        likeness[likely] += 2  # A set's claim comes before mere likeness.
        self.chi_squares = np.where(likeness > self._closest, 2 * gains, self.chi_squares)
        self._closest = np.maximum(likeness, self._closest)


def ordinary_evidence(chi_squares: np.ndarray) -> np.ndarray:
    """-log10 of the p-values of these statistics, with no allowance for the search."""
    logs = special.log_ndtr(-np.sqrt(chi_squares)) + np.log(2)
    return np.abs(logs / np.log(10)).round(3)


def _stop_reason(search: Search, terms: Terms) -> str:
    """Why the search added no further term, as the result records it."""
    if search.fit(terms).is_exact:
        return "exact_fit"
    if search.best_outsider(terms) is None:
        return "rank"
    return "max_steps" if len(terms) >= search.limit else "rule"


def _log_bayes_factors(
    search: Search, terms: Terms, lead: int, gains: np.ndarray, inflation: float
) -> np.ndarray:
    """Each term's log Bayes factor as the source of the `lead`'s signal; -inf if it cannot be."""
    survey = search.survey(terms)
    scores = survey.without(search.candidates.columns([lead]))
    is_lead = survey.terms == lead
    shrunk = 0.5 / max(gains.max() / inflation, 1)  # 1 - c, which may be too small to take from one

    def log_factors(gains: np.ndarray) -> np.ndarray:
        return (1 - shrunk) * gains / inflation + 0.5 * np.log(shrunk)

    beside = search.back_end.discounted(survey, survey.beside).shares
    as_another = log_factors(survey.fit.chi_square(beside) / 2) - np.log(len(beside))
    is_unrelated = scores.likeness < RELATED
    logs = log_factors(gains) - is_unrelated * np.logaddexp(0, as_another)
    if np.any(survey.fit.correlation_errors(np.zeros(1))):
        places, chi_squares = pairs_in_place_of(survey, lead)
        as_two = log_factors(chi_squares / 2) + np.log(shrunk**0.5 * _SECOND_SOURCES / len(beside))
        logs = _with_pairs(logs, places, np.where(chi_squares > 0, as_two, -np.inf))
    can_be_source = is_lead | ((scores.shares > 0) & ~np.isin(survey.terms, list(terms)))
    return np.where(can_be_source, logs, -np.inf)


def _with_pairs(logs: np.ndarray, places: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Add the log weight of each of the `pairs` of `places` to the `logs` of its likelier term."""
    own = logs[places]
    is_likelier = own[:, None] >= own
    added = special.logsumexp(np.where(is_likelier, np.maximum(pairs, pairs.T), -np.inf), axis=1)
    excess = special.logsumexp(added) - special.logsumexp(logs) - np.log(_MOST_OF_PAIRS)
    raised = logs.copy()
    raised[places] = np.logaddexp(own, added - max(excess, 0))
    return raised


def _as_stored(
    search: Search, names: TermNames, logs: np.ndarray, members: list[int]
) -> BayesFactors:
    """The terms' log Bayes factors by column. Of a very wide X, only the strongest are stored."""
    columns, values = _by_column(search, names, logs)
    values[np.isin(columns, list(names.excluded))] = -np.inf
    schema = names.schema
    factors = BayesFactors.of(schema.n_columns, columns, values, float(special.logsumexp(logs)))
    return factors.trimmed(schema.owners[search.candidates.columns(members)])


def _locus(
    search: Search, names: TermNames, terms: Terms, lead: int, middle: int, gains: np.ndarray
) -> Locus:
    """The terms around the place `middle`, with their `gains` in the place of the `lead`."""
    candidates = search.candidates
    first = max(min(middle - _MOST_IN_LOCUS // 2, len(gains) - _MOST_IN_LOCUS), 0)
    near = slice(first, first + _MOST_IN_LOCUS)
    linkage = search.survey(terms).linkage(candidates.columns([lead]))
    columns = names.schema.owners[candidates.terms[near]]
    if candidates.wide:  # A group whose first column is excluded goes by its next.
        columns[middle - first] = names.columns(int(candidates.terms[middle]))[0]
    order = np.argsort(columns)
    return Locus.of(columns[order], ordinary_evidence(2 * gains[near])[order], linkage[near][order])


def _credible_set(chances: np.ndarray, lead: int, coverage: float) -> np.ndarray:
    """The places of the fewest terms that hold `coverage`, and of any that tie with the last."""
    # Terms below this hold less than is left out, so they need no sorting.
    likely = np.flatnonzero(chances >= 0.5 * (1 - coverage) / len(chances))
    order = likely[np.lexsort((likely != lead, -chances[likely]))]
    size = int(np.searchsorted(chances[order].cumsum(), coverage)) + 1
    least = chances[order[:size]].min()
    return order[(chances[order] >= least * (1 - 1e-4)) & (chances[order] > 0)]


def _purity(search: Search, members: list[int]) -> float:
    """The least |correlation| of two members. Of a large set, in an even sample of them."""
    if len(members) == 1:
        return 1.0
    if len(members) > _MOST_COMPARED:
        members = [members[int(i)] for i in np.linspace(0, len(members) - 1, _MOST_COMPARED)]
    return search.back_end.purity(members)


def _by_column(
    search: Search, names: TermNames, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of X that were searched, and for each its term's entry in `values`."""
    terms = search.candidates.terms
    columns = [terms]
    repeated = [values]
    for term, own in search.candidates.wide.items():
        columns.append(own)
        repeated.append(np.full(len(own), values[np.searchsorted(terms, term)]))
    owners = names.schema.owners[np.concatenate(columns)]
    searched, first = np.unique(owners, return_index=True)
    return searched, np.concatenate(repeated)[first]
