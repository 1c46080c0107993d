"""What is reported of the signals: their credible sets, and the evidence for every column.

Given the other signals, each term j is weighed by its gain in log likelihood,

    l_j = -(df / 2) log(1 - the share of the residual that it explains),

as exp(c l_j), with c = max(1 - 1 / (2 max l), 1/2). That is a Bayes factor under a normal prior on
the effect whose variance is fitted (George and Foster 2000). A credible set is the fewest terms
that hold `coverage` of the weight, as in Wang et al. (2020).
"""

from itertools import combinations

import numpy as np
from scipy import special

from jaxpic.methods.discover.search import Search
from jaxpic.problem.backends.base import Terms
from jaxpic.problem.backends.review import TermNames
from jaxpic.problem.backends.rows import Rows
from jaxpic.problem.vectors import independent, standardise
from jaxpic.results.columns import BayesFactors
from jaxpic.results.discover import Conclusion
from jaxpic.results.signals import Signal

_MOST_COMPARED = 200  # Members of a set from which its purity is taken.
_ALL_STORED = 50_000  # Up to so many columns, a signal keeps the Bayes factor of each.
_STRONGEST_STORED = 20_000  # Beyond that, it keeps those of its set and of so many more.
_NOTABLE_INFLATION = 1.3  # Up to here, a signal's variance is taken for that of equal variances.


def conclude(search: Search, terms: Terms, names: TermNames, coverage: float) -> Conclusion:
    """Describe the `terms` on which the `search` has settled, the most significant first."""
    survey = search.survey(terms)
    tests = search.test(terms)
    leads = sorted(terms, key=lambda term: (tests[term].weakness, term))
    signals = []
    likely = {}
    for lead in leads:
        logs = _log_bayes_factors(search, terms, lead)
        chances = special.softmax(logs)
        places = _credible_set(chances, survey.place(lead), coverage)
        members = survey.terms[places].tolist()
        likely[lead] = places[chances[places] >= 0.01]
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
            _bayes_factors=_as_stored(search, terms, names, logs, members),
        )
        signals.append(signal)
    columns, evidence = _by_column(search, terms, names, _evidence(search, terms, likely))
    return Conclusion(
        members=tuple(names.member(lead, survey.fit) for lead in leads),
        equation=search.back_end.fitter.problem.reported(survey.fit.equation()),
        reason=_stop_reason(search, terms),
        signals=tuple(signals),
        columns=columns,
        evidence=evidence,
    )


def ordinary_evidence(shares: np.ndarray, degrees: float) -> np.ndarray:
    """-log10 of the p-values of these `shares`, with no allowance for the search."""
    logs = special.log_ndtr(-np.sqrt(-degrees * np.log1p(-shares))) + np.log(2)
    return np.abs(logs / np.log(10)).round(3)


def _stop_reason(search: Search, terms: Terms) -> str:
    if search.fit(terms).is_exact:
        return "exact_fit"
    if search.best_outsider(terms) is None:
        return "rank"
    return "max_steps" if len(terms) >= search.limit else "rule"


def _log_bayes_factors(search: Search, terms: Terms, lead: int) -> np.ndarray:
    """For each term of the survey as the source of the `lead`'s signal; -inf if it cannot be."""
    survey = search.survey(terms)
    scores = survey.without(search.candidates.columns([lead]))
    is_lead = survey.terms == lead
    logs = -scores.degrees / 2 * np.log1p(-scores.shares)
    # The lead is the best by the exact fit, and a column equal to it is as good.
    top = max(logs[survey.place(lead)], 1e-9)
    is_equal = is_lead | (scores.likeness > 1 - 4 * survey.rounding)
    logs = np.where(is_equal, top, np.minimum(logs, top))
    whole = survey.fit
    if whole.root is not None and lead not in search.candidates.wide:
        # The working model is right near the lead. Far from it, the exact drop in deviance is.
        drop = search.fit(terms - {lead}).deviance - whole.deviance
        exact = whole.left.shares(np.array([drop]), np.array([1]))[0] * whole.degrees / 2
        ratio = float(np.clip(exact / top, 0.5, 4))
        behind = top - logs
        logs = ratio * top - behind * (1 + (ratio - 1) * behind / top)
    inflation = search.test(terms)[lead].inflation
    if inflation > _NOTABLE_INFLATION:
        logs /= inflation
    shrinkage = max(1 - 0.5 / logs.max(), 0.5)
    can_be_source = is_lead | ((scores.shares > 0) & ~np.isin(survey.terms, list(terms)))
    return np.where(can_be_source, shrinkage * logs + 0.5 * np.log1p(-shrinkage), -np.inf)


def _as_stored(
    search: Search, terms: Terms, names: TermNames, logs: np.ndarray, members: list[int]
) -> BayesFactors:
    """The terms' log Bayes factors by column. Of a very wide X, only the strongest are stored."""
    columns, values = _by_column(search, terms, names, logs)
    values[np.isin(columns, list(names.excluded))] = -np.inf
    schema = names.inputs.design.schema
    factors = BayesFactors.of(schema.n_columns, columns, values, float(special.logsumexp(logs)))
    if len(columns) <= _ALL_STORED:
        return factors
    in_set = schema.owners[search.candidates.columns(members)]
    return factors.only(np.append(factors.strongest(_STRONGEST_STORED), in_set))


def _credible_set(chances: np.ndarray, lead: int, coverage: float) -> np.ndarray:
    """The places of the fewest terms that hold `coverage`, and of any that tie with the last."""
    order = np.lexsort((np.arange(len(chances)) != lead, -chances))
    size = int(np.searchsorted(chances[order].cumsum(), coverage)) + 1
    least = chances[order[:size]].min()
    return order[(chances[order] >= least * (1 - 1e-4)) & (chances[order] > 0)]


def _purity(search: Search, members: list[int]) -> float:
    """The least |correlation| of two members; for wide terms, their first canonical one."""
    if len(members) == 1:
        return 1.0
    if len(members) > _MOST_COMPARED:
        members = [members[int(i)] for i in np.linspace(0, len(members) - 1, _MOST_COMPARED)]
    rows = search.back_end.fitter.rows
    values = _unweighted(rows, search.candidates.columns(members))
    if len(values) == len(members):
        return float(min(np.abs(values @ values.T).min(), 1))
    ends = np.cumsum([len(search.candidates.columns([term])) for term in members])
    bases = [independent(part, rows.cutoff)[1] for part in np.split(values, ends[:-1])]
    return min(1.0, *(float(np.linalg.norm(a @ b.T, 2)) for a, b in combinations(bases, 2)))


def _unweighted(rows: Rows, columns: np.ndarray) -> np.ndarray:
    values = rows.standardised(columns).values / np.sqrt(rows.weights)
    return standardise(values, np.ones(rows.n)).values


def _evidence(search: Search, terms: Terms, likely: dict[int, np.ndarray]) -> np.ndarray:
    """For each term, -log10 of its ordinary p-value given all signals but the one that it is like.

    `likely` has, for each signal, the places of the likelier members of its set.
    """
    survey = search.survey(terms)
    shares = survey.beside.shares
    closest = np.full(len(shares), min(20 / survey.fit.n, 0.5))  # Chance alone gives less likeness.
    for lead, members in likely.items():
        scores = survey.without(search.candidates.columns([lead]))
        likeness = scores.likeness.copy()
        likeness[members] += 2  # A set's claim comes before mere likeness.
        shares = np.where(likeness > closest, scores.shares, shares)
        closest = np.maximum(likeness, closest)
    return ordinary_evidence(shares, survey.beside.degrees)


def _by_column(
    search: Search, terms: Terms, names: TermNames, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of X that were searched, and for each its term's entry in `values`."""
    survey = search.survey(terms)
    columns = [survey.terms]
    repeated = [values]
    for term, own in search.candidates.wide.items():
        columns.append(own)
        repeated.append(np.full(len(own), values[survey.place(term)]))
    owners = names.inputs.design.schema.owners[np.concatenate(columns)]
    searched, first = np.unique(owners, return_index=True)
    return searched, np.concatenate(repeated)[first]
