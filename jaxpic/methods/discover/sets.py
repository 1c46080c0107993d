"""What is reported of the signals: their credible sets, and the evidence for every term.

Given the other signals, each term j is weighed by its gain in log likelihood,

    l_j = -(df / 2) log(1 - the share of the residual that it explains),

as exp(c l_j), with c = max(1 - 1 / (2 max l), 1/2). That is a Bayes factor under a normal prior on
the effect whose variance is fitted (George and Foster 2000). A credible set is the fewest terms
that hold `coverage` of the weight, as in Wang et al. (2020).
"""

import numpy as np
from scipy import special

from jaxpic.methods.discover.evidence import restated
from jaxpic.methods.discover.search import SignalSearch, Terms
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import independent, read_standardised
from jaxpic.results.discover import Conclusion, Signal
from jaxpic.results.subsets import Member

_MOST_COMPARED = 200  # Members of a set from which its purity is taken.
_NOTABLE_INFLATION = 1.3  # Up to here, a signal's variance is taken for that of equal variances.


def conclude(search: SignalSearch, terms: Terms, coverage: float) -> Conclusion:
    """Describe the `terms` on which the `search` has settled."""
    found, problem, equation = search.significance, search.problem, search.equation(terms)
    leads = sorted(terms, key=lambda term: (found[term].pvalue.value, -found[term].share, term))
    members = tuple(
        Member(
            *search.name_term(columns),
            problem.model.width * int(np.isin(columns, equation.columns).sum()),
        )
        for columns in map(search.columns, leads)
    )
    sets = [_signal(search, terms, lead, coverage) for lead in leads]
    reason = "max_steps" if len(terms) >= search.limit else "rule"
    if (exact := search.fit(terms).exact) or not search.evidence.beside.shares.any():
        reason = "exact_fit" if exact else "rank"
    logs = _evidence(search, leads, [likelier for _, likelier in sets])
    columns, places = search.evidence.terms, np.arange(len(logs))
    for place in np.flatnonzero(np.isin(columns, list(search.wide))):
        others = search.wide[int(columns[place])][1:]
        columns, places = np.append(columns, others), np.append(places, [place] * len(others))
    owners, first = np.unique(problem.design.schema.owners[columns[columns >= 0]], True)
    evidence = logs[places[columns >= 0][first].astype(int)]
    return Conclusion(members, equation, reason, tuple(s for s, _ in sets), owners, evidence)


def _signal(
    search: SignalSearch, terms: Terms, lead: int, coverage: float
) -> tuple[Signal, np.ndarray]:
    """A signal, and the places of its set's likelier members in the evidence."""
    evidence, (pvalue, _, inflation) = search.evidence, search.significance[lead]
    shares, likeness, df = evidence.without(search.columns(lead))
    is_lead = evidence.terms == lead
    logs = -df / 2 * np.log1p(-shares)
    # The lead is the best by the exact fit, and a column equal to it is as good.
    top = max(logs[is_lead][0], 1e-9)
    logs = np.where(is_lead | (likeness > 1 - 4 * evidence.rounding), top, np.minimum(logs, top))
    if not search.problem.model.least_squares and len(search.columns(lead)) == 1:
        # The working model is right near the lead. Far from it, the exact drop is.
        whole, behind = search.fit(terms), top - logs
        drop = search.fit(terms - {lead}).deviance - whole.deviance
        exact = restated(search.problem.model, drop, 1, whole.rss, whole.df) * whole.degrees / 2
        ratio = float(np.clip(exact / top, 0.5, 4))
        logs = ratio * top - behind * (1 + (ratio - 1) * behind / top)
    logs /= inflation if inflation > _NOTABLE_INFLATION else 1
    can_enter = is_lead | ((shares > 0) & ~np.isin(evidence.terms, list(terms)))
    weights = special.softmax(np.where(can_enter, max(1 - 0.5 / logs.max(), 0.5) * logs, -np.inf))
    order = np.lexsort((evidence.terms, ~is_lead, -weights))
    last = order[min(int(np.searchsorted(weights[order].cumsum(), coverage)), len(order) - 1)]
    chosen = order[can_enter[order] & (weights[order] >= weights[last] * (1 - 1e-4))]
    names, positions = search.name_terms(members := evidence.terms[chosen])
    if len(members) > _MOST_COMPARED:
        members = members[np.linspace(0, len(members) - 1, _MOST_COMPARED).astype(int)]
    purity = _purity(search.problem, [*map(search.columns, members.tolist())])
    signal = Signal(int(positions[0]), names[0], positions, names, weights[chosen], purity, *pvalue)
    return signal, chosen[weights[chosen] >= 0.01]


def _purity(problem: Problem, members: list[np.ndarray]) -> float:
    """The least |correlation| of two members; for wide terms, their first canonical one."""
    values = read_standardised(problem.design, np.concatenate(members), np.ones(problem.n)).values
    if len(values) == len(members):
        return float(min(np.abs(values @ values.T).min(), 1)) if len(members) > 1 else 1.0
    parts = np.split(values, np.cumsum([len(columns) for columns in members])[:-1])
    bases = [independent(part, problem.precision.cutoff())[1] for part in parts]
    pairs = ((a, b) for i, a in enumerate(bases) for b in bases[:i])
    return min([1.0, *(float(np.linalg.norm(a @ b.T, 2)) for a, b in pairs)])


def _evidence(search: SignalSearch, leads: list[int], sets: list[np.ndarray]) -> np.ndarray:
    """For each term, -log10 of its ordinary p-value given all signals but its own."""
    evidence, problem = search.evidence, search.problem
    shares, _, df = evidence.beside
    closest = np.full(len(shares), min(20 / problem.n, 0.5))  # Chance alone gives less likeness.
    for lead, members in zip(leads, sets, strict=True):
        gains = evidence.without(search.columns(lead))
        gains.likeness[members] += 2  # A set's claim comes before mere likeness.
        shares = np.where(gains.likeness > closest, gains.shares, shares)
        closest = np.maximum(gains.likeness, closest)
    return ordinary_evidence(shares, df)


def ordinary_evidence(shares: np.ndarray, df: float) -> np.ndarray:
    """-log10 of the p-values of these `shares`, with no allowance for the search."""
    logs = -(special.log_ndtr(-np.sqrt(-df * np.log1p(-shares))) + np.log(2)) / np.log(10)
    return np.abs(logs).round(3)
