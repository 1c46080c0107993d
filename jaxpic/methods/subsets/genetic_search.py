"""A genetic algorithm for the best subset. A model's genes say which terms it holds.

The population is kept in order of the criterion. Each generation takes these steps:

    1. Each child draws two parents, and each parent is the better of two random models.
    2. The child takes each gene from either parent, and each gene may then mutate.
    3. The best distinct models among the parents and the children are the next population.

`Search.scores` fits all the new models of a generation together.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import as_generator, as_key, check_count, check_level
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
from jaxpic.problem.running.progress import track
from jaxpic.results.subsets import Course, SubsetSelection

_FIRST_WIDTH = 30  # The most columns that the first models have on average: large fits are slow.


@dataclass(frozen=True, kw_only=True)
class _Breeding:
    """The checked options of `genetic_search`."""

    criterion: str
    population_size: int
    max_generations: int
    patience: int
    mutation_rate: float | None
    key: Key


@one_call
def genetic_search(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    criterion: str = "bic",
    population_size: int = 300,
    max_generations: int = 500,
    patience: int = 50,
    mutation_rate: float | None = None,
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
    """Seek the subset that minimises a criterion, by breeding a population of models.

    A model is a vector g of T booleans, one for each term. Parents a and b, each the better of two
    random models, have the child

        g_j = (a_j or b_j, by a fair coin) xor Bernoulli(mutation_rate).

    The best distinct models among parents and children survive. At the end a stepwise search starts
    from the best of them, so that no single addition or deletion improves the result. It may still
    not be the optimum. The first population is the empty model and random ones, which hold half of
    the columns on average, but no more than 30 or a quarter of the rows.

    Args:
        population_size: How many models survive each generation, and how many children they have.
        max_generations: It ends after this many generations at the latest, and then says so.
        patience: It ends after this many generations in a row without a better model.
        mutation_rate: The chance that a term changes sides in a child; by default 1 / T.

    The other options are those of `jaxpic.backward`, except that the criterion cannot be "pic".

    Returns:
        The final model, with `selected`, `coef` and `predict`. Its `history` has the best criterion
        in each generation.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.genetic_search(X, y).selected]
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    if mutation_rate is not None:
        mutation_rate = check_level("mutation_rate", mutation_rate)
    breeding = _Breeding(
        criterion=criterion,
        population_size=check_count("population_size", population_size, 2),
        max_generations=check_count("max_generations", max_generations, 1),
        patience=check_count("patience", patience, 1),
        mutation_rate=mutation_rate,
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
    return with_enough_precision(prepare(X, y, data), partial(_search, breeding))


def _search(breeding: _Breeding, problem: Problem) -> SubsetSelection | Precision:
    held = hold(problem)
    needed = breeding.population_size * (16 * len(held.free) + 100)
    memory.require_of_host(needed, "This search", "Lower population_size.")
    form = make_search(held, breeding.criterion)
    if form.finer:
        return form.finer
    label = LABELS[breeding.criterion]
    method = f"Genetic search by {label}"
    if not len(form.codes):
        empty = np.array([score for _, score in form.moves(form.mask([]), False)])
        return form.selection([], method, Course("generation", label, ("0",), empty))
    rate = breeding.mutation_rate or 1 / len(form.codes)
    generations = _evolve(form, breeding.population_size, rate, as_generator(breeding.key))
    population, score = next(generations)
    scores = [score]
    stale = 0  # Generations in a row without a better model.
    most = breeding.max_generations
    for population, score in track(islice(generations, most), "generations"):  # noqa: B007
        stale = 0 if improves(score, scores[-1]) else stale + 1
        scores.append(score)
        if stale == breeding.patience:
            break
    members, score = form.polish(population)
    labels = (*map(str, range(len(scores))), "stepwise")
    course = Course("generation", label, labels, np.array([*scores, score]))
    limit = (
        f"The search reached max_generations={most} before it ran out of patience, so a better "
        "model may exist. Raise max_generations."
    )
    chosen = np.flatnonzero(members).tolist()
    return form.selection(chosen, method, course, limit if stale < breeding.patience else None)


def _evolve(
    form: Search, size: int, rate: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float]]:
    """Each generation's distinct models, best first, and the best score."""
    shape = size, len(form.codes)
    children = rng.random(shape) < min(form.most_rank / 2, _FIRST_WIDTH) / form.sizes.sum()
    children[0] = False  # The empty model is always allowed, so the population cannot die out.
    population = children[:0]
    scores = np.zeros(0)
    while True:
        if not form.has_full_model:
            children = children[children @ form.sizes <= form.most_rank]
        models = np.vstack([population, children])
        models = models[first_of_each(models)]
        scores = np.append(scores, form.scores(models[len(population) :]))
        survivors = np.lexsort([models.sum(axis=1), scores])[:size]
        population = models[survivors]
        scores = scores[survivors]
        yield population, float(scores[0])
        mothers, fathers = population[rng.integers(len(population), size=(2, 2, size)).min(axis=0)]
        children = np.where(rng.random(shape) < 0.5, mothers, fathers) ^ (rng.random(shape) < rate)
