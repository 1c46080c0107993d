"""Forward stagewise regression (see Efron et al. 2004), as a path for the stopping rules.

With unit columns x_j and the residual r, it repeats

    j = argmax |x_j' r|,   b_j += step_size * sign(x_j' r)

until no such change lowers the RSS, which is when every |x_j' r| is at most step_size / 2.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxpic.core.options import check_level
from jaxpic.inputs.types import ColumnChoice, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.rules.stop import Stop, check_stop, decide, rule_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.shrunken import ShrunkenPath, ShrunkenStep
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.vectors import first_of_equals
from jaxpic.results.rules import RuleSelection


@one_call
def stagewise(
    X: TableLike,
    y: ResponseLike,
    *,
    stop: Stop = "cv",
    step_size: float = 0.002,
    max_steps: int | None = None,
    key: Key = 0,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> RuleSelection:
    """Forward stagewise regression: nudge the slope of the column that correlates most, repeatedly.

    A nudge is `step_size` standard deviations of y per standard deviation of the column. A step of
    the path runs until a new term would be nudged, and the path ends when no nudge helps. The
    coefficients are shrunken. The other options are those of `jaxpic.forward`.

    Returns:
        The model at which `stop` ended the path, with `selected` in order of entry, `coef` and
        `predict`. `order`, `statistics` and `deviances` describe the path.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.stagewise(X, y, stop=4).selected]
    ['bmi', 's5', 'bp', 's3']
    """
    check_stop(stop)
    if check_level("step_size", step_size) < 1e-6:
        raise ValueError("step_size must be 1e-6 or more. For its limit, use jaxpic.lars.")
    make_steps = partial(_stagewise_steps, step_size)
    data = DataOptions(keep=keep, covariates=covariates, weights=weights, missing=missing)

    def attempt(problem: Problem) -> RuleSelection | Precision:
        record = ShrunkenPath("Forward stagewise", make_steps, problem, key, max_steps)
        return rule_selection(record, decide(record, stop))

    return with_enough_precision(prepare(X, y, data), attempt)


def _stagewise_steps(size: float, linear: LinearForm) -> Iterator[ShrunkenStep]:
    """The model just before each new term gets a slope, and at the end of the path."""
    products = linear.X @ linear.residual
    slopes: dict[int, float] = {}
    gram_rows: dict[int, np.ndarray] = {}
    terms: list[int] = []
    is_open = first_of_equals(linear.X, linear.cutoff)
    while len(products):
        j = int(np.argmax(np.abs(products) * is_open))
        ends = abs(products[j]) * is_open[j] <= size * 0.5000001
        if j not in gram_rows or ends:
            ends |= len(gram_rows) + linear.base_rank >= linear.n - 1
            if terms and (ends or linear.codes[j] not in terms):
                yield ShrunkenStep(terms[-1], np.array([*slopes]), np.array([*slopes.values()]))
            if ends:
                return
            gram_rows[j] = linear.X @ linear.X[j]
            terms += [linear.codes[j]] * (linear.codes[j] not in terms)
        nudge = np.copysign(size, products[j])
        slopes[j] = slopes.get(j, 0) + nudge
        products -= nudge * gram_rows[j]
