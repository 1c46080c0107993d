"""Backward elimination and stepwise selection (Efroymson 1960; see Miller 2002).

Both make the single move that most lowers a criterion of `core/criteria.py`, until none does.
`core/subsets/local_search.py` has the formula of a move for least squares. With PIC as the
criterion, `backward_pic.py` and `stepwise_pic.py` make the moves.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import as_key, check_choice, check_level, check_positive
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.stepwise.backward_pic import BackwardPIC
from jaxpic.methods.stepwise.stepwise_pic import StepwisePIC
from jaxpic.methods.stepwise.walk import Walk
from jaxpic.methods.subsets.refits import make_search
from jaxpic.methods.subsets.search import Search, Thresholds
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.resampling import check_permutations
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.problem.running.progress import track
from jaxpic.results.pic import warn_if_coarse
from jaxpic.results.subsets import Course, SubsetSelection


@one_call
def backward(
    X: TableLike,
    y: ResponseLike,
    *,
    criterion: str = "bic",
    key: Key | None = None,
    alpha: float | None = None,
    n_permutations: int | None = None,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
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

    Returns:
        The final model, with `selected`, `coef` and `predict`. Its `history` has the criterion
        after each move, or for "pic" the deviance.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.backward(X, y).selected]
    ['sex', 'bmi', 'bp', 's1', 's2', 's5']
    >>> [move.label for move in jaxpic.backward(X, y, criterion="pic").moves]
    ['- x0', '- x6', '- x9', '- x7']
    """
    test = _permutation_test(criterion, key, alpha, n_permutations)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        missing=missing,
    )
    if test:
        return _search_by_pic(BackwardPIC, prepare(X, y, data, pads=True), test)

    def attempt(problem: Problem) -> SubsetSelection | Precision:
        form = make_search(hold(problem), criterion)
        if not form.has_full_model:
            raise ValueError(
                f"Backward elimination starts from the full model, which {problem.n:,} rows cannot "
                f"fit with {len(form.held.free):,} columns. Use jaxpic.stepwise."
            )
        return _search(form, None, f"Backward elimination by {LABELS[criterion]}", adds=False)

    return with_enough_precision(prepare(X, y, data), attempt)


@one_call
def stepwise(
    X: TableLike,
    y: ResponseLike,
    *,
    criterion: str = "bic",
    f_to_enter: float | None = None,
    f_to_delete: float | None = None,
    key: Key | None = None,
    alpha: float | None = None,
    n_permutations: int | None = None,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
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

    Returns:
        The final model, with `selected`, `coef` and `predict`. Its `history` has the criterion
        after each move, or for "pic" the deviance.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.stepwise(X, y, f_to_enter=12).selected]
    ['bmi', 's5', 'bp']
    >>> [names[j] for j in jaxpic.stepwise(X, y, criterion="pic", alpha=0.005).selected]
    ['bmi', 's5', 'bp']
    """
    thresholds = _thresholds(criterion, f_to_enter, f_to_delete)
    test = _permutation_test(criterion, key, alpha, n_permutations)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        missing=missing,
    )
    if test:
        return _search_by_pic(StepwisePIC, prepare(X, y, data, pads=True), test)

    def attempt(problem: Problem) -> SubsetSelection | Precision:
        form = make_search(hold(problem), criterion)
        by = LABELS[criterion]
        if thresholds:
            by = f"F tests ({thresholds.enter:g} in, {thresholds.delete:g} out)"
        return _search(form, thresholds, f"Stepwise selection by {by}", adds=True)

    return with_enough_precision(prepare(X, y, data), attempt)


def _thresholds(criterion: str, enter: float | None, delete: float | None) -> Thresholds | None:
    """The checked F to enter and F to delete, or None if the criterion decides."""
    if enter is None and delete is None:
        return None
    if enter is not None:
        enter = check_positive("f_to_enter", enter)
    delete = enter if delete is None else check_positive("f_to_delete", delete)
    if enter is not None and criterion != "bic":
        raise ValueError("Either a criterion or F tests decide. Pass only one of them.")
    if enter is None or delete is None or delete > enter:
        raise ValueError(
            "f_to_delete needs an f_to_enter at least as large, or the search may cycle."
        )
    return Thresholds(enter=enter, delete=delete)


@dataclass(frozen=True, kw_only=True)
class _PermutationTest:
    """The checked options that only the criterion "pic" takes."""

    key: Key
    alpha: float
    n_permutations: int


def _permutation_test(
    criterion: str, key: Key | None, alpha: float | None, n_permutations: int | None
) -> _PermutationTest | None:
    """PIC's options, with the defaults of `jaxpic.pic`. Any other criterion refuses them."""
    check_choice("criterion", criterion, [*LABELS, "pic"])
    if criterion == "pic":
        return _PermutationTest(
            key=as_key(0 if key is None else key),
            alpha=check_level("alpha", 0.2 if alpha is None else alpha),
            n_permutations=check_permutations(1000 if n_permutations is None else n_permutations),
        )
    for name, value in [("key", key), ("alpha", alpha), ("n_permutations", n_permutations)]:
        if value is not None:
            raise ValueError(
                f'{name} goes with criterion="pic" only, since the others permute nothing. Pass '
                f"that criterion, or leave {name} out."
            )
    return None


def _search_by_pic(walk: type[Walk], problem: Problem, test: _PermutationTest) -> SubsetSelection:
    warn_if_coarse(test.alpha, test.n_permutations)

    def attempt(problem: Problem) -> SubsetSelection | Precision:
        return walk(problem, test.key, test.alpha, test.n_permutations).selection()

    with one_blas_thread():
        return with_enough_precision(problem, attempt)


def _search(
    form: Search, thresholds: Thresholds | None, method: str, adds: bool
) -> SubsetSelection | Precision:
    if form.finer:
        return form.finer
    moves = form.moves(np.full(len(form.codes), not adds), adds, thresholds)
    models, scores = zip(*track(moves, "moves"), strict=True)
    labels = ["empty" if adds else "full"]
    for before, after in pairwise(models):
        (term,) = set(before) ^ set(after)
        labels.append(f"{'+' if term in after else '-'} {form.held.term(form.codes[term])[0]}")
    course = Course("move", LABELS[form.criterion], tuple(labels), np.array(scores, float))
    return form.selection(models[-1], method, course)
