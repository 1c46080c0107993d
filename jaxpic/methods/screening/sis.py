"""Sure independence screening, plain and iterated (Fan and Lv 2008).

SIS keeps the d = n / log n terms with the greatest |corr(x_j, y)|. ISIS repeats that with partial
correlations given the model so far, and after each screen selects the model afresh. A term of
several columns competes by the correlation that would give a single column the same p-value.
"""

import math

import numpy as np

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_count
from jaxpic.core.statistics.tails import restate_share
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.screening.correlations import Correlations, correlate
from jaxpic.methods.screening.drops import Screened, screen_by_drops
from jaxpic.methods.subsets.refits import make_search
from jaxpic.methods.subsets.selection import subset_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.vectors import adjusted, independent
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_ROUNDS = 10


@one_call
def sis(
    X: TableLike,
    y: ResponseLike,
    *,
    size: int | None = None,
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
    """Keep the `size` terms that correlate most with y, by default n / log n (Fan and Lv 2008).

    It reads X once, which may be on disk. It screens, and leaves noise in for another method to
    remove. With `keep`, correlations are partial. With a `family`, each term is fitted, and ranked
    by its drop in deviance (Fan and Song 2010). The other options are those of `jaxpic.pic`.

    Returns:
        The fit of the terms that were kept, with the strongest first in `selected`. Its `history`
        has the correlation, or the drop in deviance, of each.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.sis(X, y, size=3).selected]
    ['bmi', 's5', 'bp']
    """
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
    return with_enough_precision(prepare(X, y, data), lambda problem: _screen_once(problem, size))


@one_call
def isis(
    X: TableLike,
    y: ResponseLike,
    *,
    size: int | None = None,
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
    """Iterated screening, which also finds terms that matter only beside others (Fan and Lv 2008).

    Each round screens `size` terms by their partial correlation given the model so far. A stepwise
    search by RIC then chooses among those and the model's own. It ends when the model stays the
    same. X is read once a round. The other options are those of `jaxpic.sis`.

    Returns:
        The final model, with `selected`, `coef` and `predict`. Its `history` has the RIC after each
        round.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.isis(X, y, size=2).selected[:3]]
    ['sex', 'bmi', 'bp']
    """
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
    return with_enough_precision(prepare(X, y, data), lambda problem: _iterate(problem, size))


def _screen_once(problem: Problem, size: int | None) -> SubsetSelection | Precision:
    base, size = _base_and_size(problem, size)
    found = _screen(base, np.zeros(0, int), size)
    held = hold(base.problem, [j for term in found.terms for j in term])
    code_of = dict(zip(held.free.tolist(), held.codes.tolist(), strict=True))
    known = [[code_of[j] for j in term.tolist() if j in code_of] for term in found.terms]
    codes = [own[0] for own in known if own]
    names = tuple(held.term(c)[0] for c in codes)
    strengths = found.strengths[[*map(bool, known)]]
    measure = "|correlation|" if base.problem.model.least_squares else "drop in deviance"
    course = Course("variable", measure, names, strengths)
    return subset_selection(
        held, codes, "SIS", course, unusable=found.unusable, doubts=found.doubts
    )


def _iterate(problem: Problem, size: int | None) -> SubsetSelection | Precision:
    """Screen and select in turn, until the model stays the same."""
    base, size = _base_and_size(problem, size)
    model = np.zeros(0, int)
    scores = []
    first = found = _screen(base, model, size)
    limit: str | None = f"The model was still changing after {_MOST_ROUNDS} rounds. Raise size."
    for _ in range(_MOST_ROUNDS):
        held = hold(problem, np.concatenate([model, *found.terms]))
        form = make_search(held, "ric", problem.inputs.terms.count)
        if form.finer:
            return form.finer
        start = np.isin(form.codes, held.codes[np.isin(held.free, model)])
        *_, (members, score) = form.moves(start, True)
        if form.finer:
            return form.finer
        scores.append(score)
        chosen = held.free[np.isin(held.codes, form.codes[members])]
        if np.array_equal(chosen, model):
            limit = None
            break
        model = chosen
        found = _screen(base, model, size)
    course = Course("round", "RIC", tuple(str(k + 1) for k in range(len(scores))), np.array(scores))
    spanned = np.flatnonzero(found.unusable.spanned & ~found.unusable.constant)
    return subset_selection(
        held,
        form.codes[members].tolist(),
        "ISIS",
        course,
        limit=limit,
        unusable=first.unusable,
        suspects=np.setdiff1d(spanned, model),
        doubts=() if problem.model.least_squares else found.doubts + form.doubts,
    )


def _base_and_size(problem: Problem, size: int | None) -> tuple[HeldColumns, int]:
    base = hold(problem, [])
    return base, int(base.n / math.log(base.n)) if size is None else check_count("size", size, 1)


def _screen(base: HeldColumns, model: np.ndarray, size: int) -> Screened:
    """The strongest terms beside these design columns."""
    if not isinstance(base, LinearForm):
        return screen_by_drops(base.problem, model, size)
    basis = base.basis
    residual = base.residual
    if len(model):
        basis = np.vstack([basis, independent(LinearForm(base.problem, model).X, base.cutoff)[1]])
        residual = adjusted(residual, basis)
    found = correlate(base, basis, residual)
    terms, shares = _strongest(base, found, basis, residual, size)
    return Screened(terms, np.sqrt(shares), found.unusable)


def _strongest(
    base: LinearForm, found: Correlations, basis: np.ndarray, residual: np.ndarray, size: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The design columns of the `size` strongest terms, and their squared partial correlations."""
    useless = found.unusable.spanned
    shares = np.where(useless, -1, found.partial**2)
    codes = base.inputs.terms.design_codes
    wide: dict[int, np.ndarray] = {}
    if codes is not None:
        usable = np.flatnonzero(~useless)
        for code in np.flatnonzero(np.bincount(codes[usable]) > 1):
            columns = usable[codes[usable] == code]
            values = LinearForm(base.problem, columns).X
            own = independent(adjusted(values, basis), base.cutoff)[1]
            share = np.sum((own @ residual) ** 2) / max(residual @ residual, 1e-300)
            wide[columns[0]] = columns
            shares[columns] = -1
            rank = np.int64(len(own))
            df = np.int64(base.n - 1 - len(basis))
            shares[columns[0]] = restate_share(share, rank, df)
    # Rounding the last digits away lets the first of equal columns come first.
    order = np.argsort(-np.round(shares, 14), stable=True)[:size]
    order = order[shares[order] >= 0]
    return [wide.get(j, np.array([j])) for j in order], shares[order]
