"""Signals and their credible sets, in one call.

Given the other signals, each term j is weighed by its gain in log likelihood,

    l_j = -(df / 2) log(1 - the share of the residual that it explains),

as exp(c l_j), with c = max(1 - 1 / (2 max l), 1/2). That is a Bayes factor under a normal prior on
the effect whose variance is fitted (George and Foster 2000). A credible set is the fewest terms
that hold `coverage` of the weight, as in Wang et al. (2020).
"""

import os
from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_choice, check_level, check_limit
from jaxpic.inputs.arrays import count
from jaxpic.inputs.columns import Column, encode
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.response import read_present
from jaxpic.inputs.tables import split_response
from jaxpic.methods.discover.evidence import restated
from jaxpic.methods.discover.search import SignalSearch, Terms
from jaxpic.methods.pic.run import PICRun
from jaxpic.methods.problem import Problem, one_call, prepare
from jaxpic.methods.resampling import check_permutations
from jaxpic.methods.variances import estimate_weights
from jaxpic.methods.vectors import independent, read_standardised
from jaxpic.results.discover import DiscoverSelection, Settings, Signal
from jaxpic.results.pic import warn_if_coarse
from jaxpic.results.subsets import Member

_PIC = {"adjust": "calibrated", "reference": "robust", "statistic": "score", "path": "forward"}
_MOST_COMPARED = 200  # Members of a set from which its purity is taken.
_NOTABLE_INFLATION = 1.3  # Up to here, a signal's variance is taken for that of equal variances.


@one_call
def discover(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    alpha: float = 0.05,
    coverage: float = 0.95,
    n_permutations: int = 1000,
    family: str | Family | Loss = "auto",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    blocks: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    max_steps: int | None = None,
    progress: bool | str = "auto",
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> DiscoverSelection:
    """Find the signals in X, and for each the columns that could be its source.

    It runs calibrated PIC against both permutations and sign flips, so that unequal variances do
    not let noise in. It then swaps and prunes until each signal is the best term given the others,
    and beats the fakes at `alpha`. Each gets a credible set, and a p-value that allows for the
    search.

    Args:
        alpha: On pure noise, the most that the chance of any signal can be.
        coverage: The share of a signal's weight that its credible set holds.
        family: As for `jaxpic.pic`. "auto" is "binomial" if y has two labels or two distinct
            values, "multinomial" for more labels, and "gaussian" for other numbers. The summary
            says which.
        weights: Precisions (n,), or "estimated" to fit them as a power of each row's spread in X.
        max_steps: The most signals to find.
        checkpoint: A file that saves PIC's steps. The moves after them are repeated on resuming.

    The other options are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[signal.lead] for signal in jaxpic.discover(X, y).signals][:3]
    ['bmi', 's5', 'bp']
    """
    alpha, coverage = check_level("alpha", alpha), check_level("coverage", coverage)
    draws, limit = check_permutations(n_permutations), check_limit("max_steps", max_steps)
    notes = []
    if isinstance(family, str) and family == "auto":
        family, reason = _choose_family(X, y)
        notes.append(f"y holds {reason}, so the family is {family}.")
    if isinstance(weights, str):
        check_choice("weights", weights, ["estimated"])
        weights, power = estimate_weights(prepare(locals() | {"weights": None}))
        notes.append(f"The weights are each row's mean square in X to the power -{power:.2f}.")
    problem = prepare(locals(), pads=True)
    warn_if_coarse(alpha, draws)
    options = {**locals(), **_PIC, "exhaustive": False, "method": f"discover at alpha {alpha:g}"}
    run = PICRun(problem, options, int(alpha * draws * (1 + 2e-7)))
    run.finish(limit)
    size = run.size(alpha)
    search = SignalSearch(run, alpha, limit)
    terms = search.settle(frozenset(int(step.columns[0]) for step in run.records[1 : size + 1]))

    found = search.significance
    leads = sorted(terms, key=lambda term: (found[term].pvalue.value, -found[term].share, term))
    fit, used = search.fit(terms), search.columns(*leads)
    context = run.context(used)
    (equation,) = problem.equations(fit.active.qr, [fit.record], run.null_deviance)
    equation, width = problem.reported(equation), problem.model.width
    members = tuple(
        Member(*run.name_term(columns), width * int(np.isin(columns, equation.columns).sum()))
        for columns in map(search.columns, leads)
    )
    sets = [_signal(run, search, terms, lead, coverage) for lead in leads]
    signals = tuple(signal for signal, _ in sets)
    reason = "max_steps" if len(terms) >= limit else "rule"
    if bool(fit.active.fit.exact) or not search.evidence.without([]).shares.any():
        reason = "exact_fit" if bool(fit.active.fit.exact) else "rank"
    settings = Settings(alpha, coverage, draws)
    evidence = _evidence(search, leads, [members for _, members in sets])
    return DiscoverSelection(
        context, members, equation, reason, "Discover", signals, evidence, settings, tuple(notes)
    )


def _choose_family(X: Any, y: Any) -> tuple[str, str]:
    """The family for "auto", and what it is about y that decides it."""
    y = split_response(X, y)[1]
    if y is None or isinstance(y, str):
        return "gaussian", ""  # The inputs' own check says what is wrong.
    values = read_present(y)
    if values.dtype != object:
        two = len(np.unique(values)) == 2
        return ("binomial", "two distinct values") if two else ("gaussian", "numbers")
    codes, labels = encode(Column(values))
    if len(labels) > 2:
        refuse_disguised("y", codes, labels, "Convert it to numbers.")
        return "multinomial", count(len(labels), "label")
    return "binomial", "two labels"


def _signal(
    run: PICRun, search: SignalSearch, terms: Terms, lead: int, coverage: float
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
    members = [search.columns(term) for term in evidence.terms[chosen].tolist()]
    names, columns = zip(*map(run.name_term, members), strict=True)
    positions = np.array([own[0] for own in columns])
    purity = _purity(search.problem, members)
    signal = Signal(int(positions[0]), names[0], positions, names, weights[chosen], purity, *pvalue)
    return signal, chosen[weights[chosen] >= 0.01]


def _purity(problem: Problem, members: list[np.ndarray]) -> float:
    """The least |correlation| of two members; for wide terms, their first canonical one."""
    if len(members) > _MOST_COMPARED:
        members = [members[int(i)] for i in np.linspace(0, len(members) - 1, _MOST_COMPARED)]
    values = read_standardised(problem.design, np.concatenate(members), np.ones(problem.n)).values
    if len(values) == len(members):
        return float(min(np.abs(values @ values.T).min(), 1)) if len(members) > 1 else 1.0
    parts = np.split(values, np.cumsum([len(columns) for columns in members])[:-1])
    bases = [independent(part)[1] for part in parts]
    pairs = ((a, b) for i, a in enumerate(bases) for b in bases[:i])
    return min([1.0, *(float(np.linalg.norm(a @ b.T, 2)) for a, b in pairs)])


def _evidence(search: SignalSearch, leads: list[int], sets: list[np.ndarray]) -> np.ndarray:
    """For each column of X, -log10 of its ordinary p-value given all signals but its own."""
    evidence, problem = search.evidence, search.problem
    shares, _, df = evidence.without([])
    closest = np.full(len(shares), min(20 / problem.n, 0.5))  # Chance alone gives less likeness.
    for lead, members in zip(leads, sets, strict=True):
        gains = evidence.without(search.columns(lead))
        gains.likeness[members] += 2  # A set's claim comes before mere likeness.
        shares = np.where(gains.likeness > closest, gains.shares, shares)
        closest = np.maximum(gains.likeness, closest)
    logs = -(special.log_ndtr(-np.sqrt(-df * np.log1p(-shares))) + np.log(2)) / np.log(10)
    values, owners = np.zeros(problem.design.schema.n_columns), problem.design.schema.owners
    ends = np.cumsum([len(plan) for plan in problem.blocks.plans])
    for plan, own in zip(problem.blocks.plans, np.split(logs, ends), strict=False):
        values[owners[plan[plan >= 0]]] = np.broadcast_to(own[:, None], plan.shape)[plan >= 0]
    return np.abs(values).round(3)
