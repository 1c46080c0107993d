"""Forward selection with a classical stopping rule.

`core/paths/forward.py` has the formula of the path, and `methods/rules/` those of the rules.
"""

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.paths.forward import Forward
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.rules.stop import Stop, check_stop, decide, rule_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.driver import follow
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.results.rules import RuleSelection


@one_call
def forward(
    X: TableLike,
    y: ResponseLike,
    *,
    stop: Stop = "ric",
    max_steps: int | None = None,
    key: Key = 0,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    blocks: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> RuleSelection:
    """Forward selection: at each step the term that most lowers the deviance enters.

    Args:
        stop: Where the model ends. "ric", "modified_ric" and "bh" stop at the first term that fails
            their test. "aic", "aicc", "bic", "cp", "gcv", "adjusted_r2", "loo", "cv", "bootstrap",
            "little_bootstrap" and "cic" minimise a score along the path. "forward_stop" and
            "strong_stop" take the last step that passes. "nams" tunes the p-to-enter by adding
            noise to y. It may also be a rule from `jaxpic.rules`, a number of steps, None for the
            whole path, or a function that gets the result for the whole path and returns a number
            of steps.
        key: For the rules that resample.
        blocks: The strata of a Cox model.

    The other options are those of `jaxpic.pic`.

    Returns:
        The model at which `stop` ended the path, with `selected` in order of entry, `coef` and
        `predict`. `order`, `statistics` and `deviances` describe the path.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.forward(X, y, stop="bic").selected]
    ['bmi', 's5', 'bp', 's1', 'sex', 's2']
    """
    check_stop(stop)
    if blocks is not None and as_model(family).takes != "survival":
        raise ValueError(
            'Here blocks are the strata of family="cox". For another family, keep their label in '
            "the model as a factor."
        )
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        blocks=blocks,
        missing=missing,
    )

    def attempt(problem: Problem) -> RuleSelection | Precision:
        record = follow(problem, Forward, key, max_steps)
        return rule_selection(record, decide(record, stop))

    return with_enough_precision(prepare(X, y, data, pads=True), attempt)
