"""Orthogonal matching pursuit with a stopping rule. `core/paths/omp.py` has its formula."""

from jaxpic.core.paths.omp import OMP
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.rules.stop import Stop, check_stop, decide, rule_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.driver import follow
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.results.rules import RuleSelection


@one_call
def omp(
    X: TableLike,
    y: ResponseLike,
    *,
    stop: Stop = "ric",
    max_steps: int | None = None,
    key: Key = 0,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> RuleSelection:
    """Orthogonal matching pursuit: the column that correlates most with the residual enters.

    Unlike forward selection, it does not adjust the columns for the model. A group competes by its
    mean squared correlation. The other options are those of `jaxpic.forward`.

    Returns:
        The model at which `stop` ended the path, with `selected` in order of entry, `coef` and
        `predict`. `order`, `statistics` and `deviances` describe the path.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.omp(X, y).selected]
    ['bmi', 's5', 'bp', 's3', 'sex']
    """
    check_stop(stop)
    data = DataOptions(
        keep=keep, covariates=covariates, groups=groups, weights=weights, missing=missing
    )

    def attempt(problem: Problem) -> RuleSelection | Precision:
        record = follow(problem, OMP, key, max_steps)
        return rule_selection(record, decide(record, stop))

    return with_enough_precision(prepare(X, y, data, pads=True), attempt)
