"""Backward elimination and stepwise selection (Efroymson 1960; see Miller 2002).

Both make the single move that most lowers a criterion of `core/criteria.py`, until none does.
`core/subsets/local_search.py` has the formula of a move for least squares. With PIC as the
criterion, `backward_pic.py` and `stepwise_pic.py` make the moves.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.options import check_choice, check_positive
from jaxpic.methods.stepwise.backward_pic import BackwardPIC
from jaxpic.methods.stepwise.stepwise_pic import DEFAULTS, StepwisePIC
from jaxpic.methods.subsets.refits import make_search
from jaxpic.methods.subsets.search import Search, Thresholds
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.prepared import prepare
from jaxpic.problem.running.progress import track
from jaxpic.results.subsets import Course, SubsetSelection


@one_call
def backward(
    X: Any,
    y: Any,
    *,
    criterion: str = "bic",
    key: Any = None,
    alpha: float | None = None,
    n_permutations: int | None = None,
    family: Any = "gaussian",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """From the full model, delete the term that most lowers the criterion, while one does.

    The criterion is "aic", "aicc", "bic", "ric", "modified_ric", and for a linear model also "cp",
    "gcv" or "adjusted_r2". The other options are those of `jaxpic.pic`.

    With the criterion "pic", the weakest term leaves unless, given the others, it beats its rivals:

        (1 + permutations whose rival scores as much) / (1 + n_permutations) <= alpha.

    The same elimination is run on each permuted copy of X, and its rival is the highest score that
    the weakest term has at any stage. So pure noise selects anything with probability alpha. Only
    this criterion takes `key`, `alpha` and `n_permutations`, by default 0, 0.2 and 1,000. Its
    result also has `moves` and `pvalues`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.backward(X, y).selected]
    ['sex', 'bmi', 'bp', 's1', 's2', 's5']
    >>> [move.label for move in jaxpic.backward(X, y, criterion="pic").moves]
    ['- x0', '- x6', '- x9', '- x7']
    """
    if _is_pic(locals()):
        return BackwardPIC.of(locals()).selection()
    form = make_search(hold(prepare(locals())), criterion)
    if not form.has_full_model:
        raise ValueError(
            f"Backward elimination starts from the full model, which {form.held.n:,} rows cannot "
            f"fit with {len(form.held.free):,} columns. Use jaxpic.stepwise."
        )
    return _search(form, None, f"Backward elimination by {LABELS[criterion]}", False)


@one_call
def stepwise(
    X: Any,
    y: Any,
    *,
    criterion: str = "bic",
    f_to_enter: float | None = None,
    f_to_delete: float | None = None,
    key: Any = None,
    alpha: float | None = None,
    n_permutations: int | None = None,
    family: Any = "gaussian",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """From the empty model, make the addition or deletion that most lowers the criterion.

    With `f_to_enter`, F tests decide instead: a term whose F is below `f_to_delete` leaves, and
    otherwise the best term enters if its F is above `f_to_enter`. `f_to_delete` defaults to
    `f_to_enter` and may not exceed it, which rules out cycles. For a family of fixed scale, the
    drop in deviance per degree of freedom stands for F. The other options are those of
    `jaxpic.backward`.

    With the criterion "pic", a term enters if it beats the best permuted copy of the terms outside
    the model at the level `alpha`, and leaves when, given the others, it no longer does. A better
    term, or a pair, may also take the place of one, as in `jaxpic.discover`. p may far exceed n.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.stepwise(X, y, f_to_enter=12).selected]
    ['bmi', 's5', 'bp']
    >>> [names[j] for j in jaxpic.stepwise(X, y, criterion="pic", alpha=0.005).selected]
    ['bmi', 's5', 'bp']
    """
    if f_to_enter is not None:
        f_to_enter = check_positive("f_to_enter", f_to_enter)
        f_to_delete = (
            f_to_enter if f_to_delete is None else check_positive("f_to_delete", f_to_delete)
        )
        if criterion != "bic":
            raise ValueError("Either a criterion or F tests decide. Pass only one of them.")
    if f_to_delete is not None and f_to_delete > (f_to_enter or 0):
        raise ValueError(
            "f_to_delete needs an f_to_enter at least as large, or the search may cycle."
        )
    if _is_pic(locals()):
        return StepwisePIC.of(locals()).selection()
    form = make_search(hold(prepare(locals())), criterion)
    by = f"F tests ({f_to_enter:g} in, {f_to_delete:g} out)" if f_to_enter else LABELS[criterion]
    thresholds = (f_to_enter, f_to_delete) if f_to_enter and f_to_delete else None
    return _search(form, thresholds, f"Stepwise selection by {by}", True)


def _is_pic(options: Mapping[str, Any]) -> bool:
    """Whether the criterion is PIC. If it is not, PIC's options are refused."""
    check_choice("criterion", options["criterion"], [*LABELS, "pic"])
    if options["criterion"] == "pic":
        return True
    if given := [name for name in DEFAULTS if options[name] is not None]:
        raise ValueError(
            f'{given[0]} goes with criterion="pic" only, since the others permute nothing. Pass '
            f"that criterion, or leave {given[0]} out."
        )
    return False


def _search(form: Search, thresholds: Thresholds, method: str, adds: bool) -> SubsetSelection:
    moves = form.moves(np.full(len(form.codes), not adds), adds, thresholds)
    models, scores = zip(*track(moves, "moves"), strict=True)
    labels = ["empty" if adds else "full"]
    for before, after in pairwise(models):
        (term,) = set(before) ^ set(after)
        labels.append(f"{'+' if term in after else '-'} {form.held.term(form.codes[term])[0]}")
    course = Course("move", LABELS[form.criterion], tuple(labels), np.array(scores, float))
    return form.selection(models[-1], method, course)
