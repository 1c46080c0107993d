"""Signals and their credible sets, in one call."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_choice, check_level, check_limit
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.columns import Column
from jaxpic.inputs.tables import split_response
from jaxpic.methods.discover.run import RunSearch
from jaxpic.methods.discover.search import complete
from jaxpic.methods.discover.sets import conclude
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.resampling import check_permutations
from jaxpic.problem.variances import estimate_weights
from jaxpic.results.discover import DiscoverSelection, Settings
from jaxpic.results.pic import warn_if_coarse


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
    draws = check_permutations(n_permutations)
    check_limit("max_steps", max_steps)
    notes = []
    if isinstance(family, str) and family == "auto":
        family, note = choose_family(split_response(X, y)[1])
        notes.append(note)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        blocks=blocks,
        clusters=clusters,
        missing=missing,
        devices=devices,
    )
    if isinstance(weights, str):
        check_choice("weights", weights, ["estimated"])
        weights, note = estimate_weights(prepare(X, y, replace(data, weights=None)))
        data = replace(data, weights=Column(weights))  # A Column is in X's order, whatever y's is.
        notes.append(note)
    options = dict(locals())
    problem = prepare(X, y, data, pads=True)
    warn_if_coarse(alpha, draws)

    def attempt(problem: Problem) -> DiscoverSelection | Precision:
        search = RunSearch(problem, options)
        terms = complete(search.find())
        audit = search.run.audit()
        if audit.finer:
            return audit.finer
        context = search.run.context(audit.notes, search.columns(*terms))
        found = conclude(search, terms, coverage)
        evidence, settings = np.zeros(context.schema.n_columns), Settings(alpha, coverage, draws)
        evidence[found.columns] = found.evidence
        model = found.members, found.equation, found.reason, "Discover", found.signals
        return DiscoverSelection(context, *model, evidence, settings, tuple(notes))

    return with_enough_precision(problem, attempt)
