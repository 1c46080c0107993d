"""Least angle regression (Efron et al. 2004), as a path for the stopping rules.

`core/lars.py` has the formula and finds the knots. Here they are joined into steps, one per term.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxpic.core.kernels import kernel
from jaxpic.core.lars import Knot, first_knot, next_knot
from jaxpic.core.options import check_flag
from jaxpic.inputs.types import ColumnChoice, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.rules.stop import Stop, check_stop, decide, rule_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.shrunken import ShrunkenPath, ShrunkenStep
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.results.rules import RuleSelection

_first_knot = kernel(2)(first_knot)


@one_call
def lars(
    X: TableLike,
    y: ResponseLike,
    *,
    stop: Stop = "auto",
    lasso: bool = False,
    refit: bool = False,
    max_steps: int | None = None,
    key: Key = 0,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> RuleSelection:
    """Least angle regression (Efron, Hastie, Johnstone and Tibshirani 2004).

    A step runs from one term's entry to the next, so the coefficients are shrunken. A model's
    degrees of freedom are its nonzero coefficients.

    Args:
        stop: As for `jaxpic.forward`. "auto" is "cp" if the full model can be fitted, else "cv".
        lasso: A column leaves when its coefficient reaches zero, which gives the lasso's path.
        refit: Give each model its least-squares coefficients. The rule sees the shrunken ones.

    The other options are those of `jaxpic.forward`.

    Returns:
        The model at which `stop` ended the path, with `selected` in order of entry, `coef` and
        `predict`. `order`, `statistics` and `deviances` describe the path.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.lars(X, y).selected]
    ['bmi', 's5', 'bp', 's3', 'sex', 's6', 's1']
    """
    is_auto = isinstance(stop, str) and stop == "auto"
    refit = check_flag("refit", refit)
    check_stop(None if is_auto else stop)
    make_steps = partial(_lars_steps, check_flag("lasso", lasso))
    name = "LARS (lasso)" if lasso else "LARS"
    data = DataOptions(keep=keep, covariates=covariates, weights=weights, missing=missing)

    def attempt(problem: Problem) -> RuleSelection | Precision:
        record = ShrunkenPath(name, make_steps, problem, key, max_steps)
        record.ends_unshrunken = True
        default = "cp" if problem.has_full_model else "cv"
        decision = decide(record, default if is_auto else stop)
        if refit:
            record.unshrink()
        return rule_selection(record, decision)

    return with_enough_precision(prepare(X, y, data), attempt)


def _lars_steps(lasso: bool, linear: LinearForm) -> Iterator[ShrunkenStep]:
    """The model at each knot where a new term is about to enter, and at the end of the path."""
    if not len(linear.X):
        return
    X, y = jax.device_put((linear.X, linear.residual))
    knot = _first_knot(X, y, 32)
    term = None
    active = np.zeros(0, int)
    for _ in range(50 * min(X.shape) + 50):
        knot = next_knot(lasso, X, y, knot)
        coef = np.asarray(knot.coef)
        entering = int(knot.entering)
        leaving = int(knot.leaving)
        slots = np.asarray(knot.active)
        if not np.isfinite(coef).all():
            if linear.problem.has_full_model:
                return  # The result says how far short of the full model the path has ended.
            break
        ends = float(knot.level) == 0
        if ends or (entering >= 0 and linear.codes[entering] not in linear.codes[active]):
            if term is not None:
                yield ShrunkenStep(term, active, coef[active])
            if ends:
                return
            term = linear.codes[entering]
        active = np.append(active, entering) if entering >= 0 else active[active != leaving]
        knot = _with_more_slots(knot) if slots.min() >= 0 else knot
    raise ValueError(
        "LARS cannot go on, because some columns are nearly collinear. Lower max_steps, or use "
        "jaxpic.lasso."
    )


@kernel()
def _with_more_slots(knot: Knot) -> Knot:
    more = (0, len(knot.active))
    active = jnp.pad(knot.active, more, constant_values=-1)
    return knot._replace(
        active=active, signs=jnp.pad(knot.signs, more), gram=jnp.pad(knot.gram, more)
    )
