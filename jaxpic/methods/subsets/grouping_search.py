"""The grouping search (Cai, Tsay and Chen 2009), a randomised search for the best subset.

It keeps q sets of terms, called cores, and repeats these steps until the best model stays the same:

    1. For each core, divide the other terms at random into k groups.
    2. Run a stepwise search on the core with each of the 2^k combinations of groups.
    3. Take the q best distinct models, by the criterion, as the next cores.

`core/subsets/local_search.py` runs the q 2^k searches of an iteration in batches: by `improve`,
or by the quicker `eliminate` if they are backward searches among columns far from collinear.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import as_generator, as_key, check_choice, check_count, check_positive
from jaxpic.core.subsets.local_search import eliminate, improve
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.subsets.refits import make_search
from jaxpic.methods.subsets.search import Search, first_of_each, improves
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import hold
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import across_cores, count_workers
from jaxpic.problem.running.progress import report
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_COLUMNS = 1000
_LEAST_EIGENVALUE = 1e-5  # Of a Gram matrix whose inverse is precise enough to start from.
_TIED = 1e-10  # Objectives closer than this share may be ordered by rounding.


@dataclass(frozen=True, kw_only=True)
class _Grouping:
    """The checked options of `grouping_search`."""

    criterion: str
    n_groups: int
    n_schemes: int
    patience: int
    inner: str
    decay: float
    start: str | ColumnChoice
    key: Key


@one_call
def grouping_search(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    criterion: str = "bic",
    n_groups: int = 6,
    n_schemes: int = 30,
    patience: int = 10,
    inner: str = "backward",
    decay: float = 1.0,
    start: str | ColumnChoice = "empty",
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
    """Seek the best subset where there are too many to try (Cai, Tsay and Chen 2009).

    Each of q schemes has a core of good terms, and splits the others into k random groups. A quick
    search runs on the core with each of the 2^k combinations of groups, and the q best distinct
    models become the next cores. The result is the best model seen, which may not be the optimum.

    Args:
        n_groups: k.
        n_schemes: q.
        patience: It ends after this many iterations in a row without a better model.
        inner: The quick search: "backward" (the paper's GBK), "stepwise" (GBF) or "forward" (GFW).
        decay: q is multiplied by this at each iteration.
        start: The first cores: "empty", "random", or a list of columns.

    The other options are those of `jaxpic.backward`, except that the criterion cannot be "pic".

    Returns:
        The final model, with `selected`, `coef` and `predict`. Its `history` has the best criterion
        after each iteration.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.grouping_search(X, y).selected]
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    n_groups = check_count("n_groups", n_groups, 1)
    check_choice("inner", inner, ["backward", "stepwise", "forward"])
    if check_positive("decay", decay) > 1 or n_groups > 16:
        raise ValueError(
            f"decay can be at most 1 and n_groups at most 16, not {decay} and {n_groups}."
        )
    grouping = _Grouping(
        criterion=criterion,
        n_groups=n_groups,
        n_schemes=check_count("n_schemes", n_schemes, 1),
        patience=check_count("patience", patience, 1),
        inner=inner,
        decay=decay,
        start=start,
        key=as_key(key),
    )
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
    problem = prepare(X, y, data)
    if problem.model.predictor_shape:
        raise ValueError('The grouping search takes no "multinomial" family. Use jaxpic.stepwise.')
    return with_enough_precision(problem, partial(_search, grouping))


def _search(grouping: _Grouping, problem: Problem) -> SubsetSelection | Precision:
    held = hold(problem)
    p = len(held.free)
    if p > _MOST_COLUMNS:
        raise ValueError(
            f"The search takes up to {_MOST_COLUMNS:,} columns, not {p:,}. Screen them with "
            "jaxpic.sis."
        )
    needed = grouping.n_schemes * p * (32 * p + 2**grouping.n_groups * 8)
    memory.require(needed, "This search", "Lower n_groups or n_schemes.")
    form = make_search(held, grouping.criterion)
    if form.finer:
        return form.finer
    members = form.mask([])
    empty_misfit = form.best_subsets(0, 0)[0][0]
    scores = [form.score(empty_misfit, 0)]
    stale = 0  # Iterations in a row without a better model.
    rng = as_generator(grouping.key)
    cores = _first_cores(form, grouping.start, grouping.n_schemes, rng)
    iterations = _iterate(form, cores, grouping.n_groups, grouping.inner, grouping.decay, rng)
    for found, score in iterations if len(form.codes) else ():
        if form.finer:
            return form.finer
        status = f"iteration {len(scores)}, {stale} without a better model"
        report(status, stale / grouping.patience)
        if improves(score, scores[-1]):
            members = found
            scores.append(score)
            stale = 0
        else:
            scores.append(scores[-1])
            stale += 1
        if stale == grouping.patience:
            break
    if not form.has_full_model and len(form.codes):
        form.audit(members)
    label = LABELS[grouping.criterion]
    course = Course("iteration", label, tuple(map(str, range(len(scores)))), np.array(scores))
    return form.selection(np.flatnonzero(members).tolist(), f"Grouping search by {label}", course)


def _first_cores(
    form: Search, start: str | ColumnChoice, q: int, rng: np.random.Generator
) -> np.ndarray:
    if isinstance(start, str):
        check_choice("start", start, ["empty", "random"])
        return (rng.random((q, len(form.codes))) < 0.5) & (start == "random")
    wanted = set(form.held.inputs.design.schema.positions("start", start))
    return np.tile([bool(wanted & set(form.held.term(code)[1])) for code in form.codes], (q, 1))


def _iterate(
    form: Search, cores: np.ndarray, k: int, inner: str, decay: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float]]:
    """Each iteration's best members and their score."""
    combinations = (np.arange(2**k)[:, None] >> np.arange(k) & 1).astype(bool)
    combinations = combinations[np.argsort(combinations.sum(axis=1), stable=True)]
    q = float(len(cores))
    full = len(cores)
    best = form.mask([])
    inverted = full_model = None
    while True:
        # The core sorts last, so the other terms are divided evenly.
        places = np.argsort(np.argsort(rng.random(cores.shape) + cores, axis=1), axis=1)
        sets = cores | combinations[:, places % k]
        # Fewer schemes are padded to a few sizes, so that few kernels are compiled.
        count = 1 << (len(cores) - 1).bit_length() if q < full / 2 else full
        workers = min(count_workers(), count)
        shares = np.resize(np.arange(len(cores)), (workers, -(-count // workers)))
        objective, gram = form.quadratic(best)
        if inner == "backward" and gram is not inverted:
            inverted = gram
            full_model = _full_model(form, np.asarray(gram))
        if full_model:
            quick = partial(eliminate, objective, *full_model)
            *results, tied = _gathered(quick, [(sets[:, share],) for share in shares])
            found, objectives, rss = _ranked(*results)
            # Rounding decides a tie, and there a key stands for the choice that `improve` makes.
            leading = objectives[: len(cores) + 1]
            if tied.any() or (np.diff(leading) <= _TIED * leading[1:]).any():
                full_model = None
        if not full_model:
            general = partial(improve, inner, objective, form.terms, gram)
            results = _gathered(general, [(cores[share], sets[:, share]) for share in shares])
            found, _, rss = _ranked(*results)
        distinct, best, score = form.judge(found, rss[0])
        yield best, score
        q *= decay
        cores = np.resize(distinct, (max(round(q), 1), len(best)))


def _full_model(form: Search, gram: np.ndarray) -> tuple[jax.Array, ...] | None:
    """The full model's inverse of X'X, slopes and RSS, if `eliminate` can start from it."""
    is_plain = form.has_full_model and form.sizes.max() == 1 and np.isfinite(gram).all()
    if not is_plain or np.linalg.eigvalsh(gram)[0] < _LEAST_EIGENVALUE:
        return None
    inverse = np.linalg.inv(gram[:-1, :-1])
    slopes = np.linalg.solve(gram[:-1, :-1], gram[-1, :-1])
    return jax.device_put((inverse, slopes, gram[-1, -1] - slopes @ gram[-1, :-1]))


def _gathered(
    search: Callable[..., tuple[jax.Array, ...]], shares: list[tuple[np.ndarray, ...]]
) -> list[np.ndarray]:
    """The results of a `search` with each share of the arguments, joined."""
    found = across_cores(lambda share: tuple(map(np.asarray, search(*share))), shares)
    return [*map(np.concatenate, zip(*found, strict=True))]


def _ranked(members: np.ndarray, objectives: np.ndarray, rss: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same for the distinct models only, best first."""
    order = np.argsort(objectives, stable=True)
    order = order[first_of_each(members[order])]
    return members[order], objectives[order], rss[order]
