"""Two cheaper relatives of forward selection, as paths for the same rules."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.models.pursuit import Pursuit
from jaxpic.core.options import check_level
from jaxpic.inputs.checked import check_inputs
from jaxpic.methods.linear import Linear
from jaxpic.methods.paths.forward_walk import ForwardWalk
from jaxpic.methods.paths.shrunken import ShrunkenWalk, Stage
from jaxpic.methods.precision import refining
from jaxpic.methods.stopping.choose import check_stop, conclude, decide
from jaxpic.methods.vectors import first_of_equals
from jaxpic.results.ruled import RuleSelection


@refining
def omp(
    X: Any,
    y: Any,
    *,
    stop: Any = "ric",
    max_steps: int | None = None,
    key: Any = 0,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> RuleSelection:
    """Orthogonal matching pursuit: the column that correlates most with the residual enters.

    Unlike forward selection, it does not adjust the columns for the model. A group competes by its
    mean squared correlation. The options are those of `jaxpic.forward`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.omp(X, y).selected]
    ['bmi', 's5', 'bp', 's3', 'sex']
    """
    check_stop(stop)
    inputs = check_inputs(
        Pursuit(),
        X,
        y,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        missing=missing,
    )
    with driving():
        walk = ForwardWalk(Pursuit(), inputs, key, max_steps)
        walk.name = "OMP"
        return conclude(walk, decide(walk, stop))


@refining
def stagewise(
    X: Any,
    y: Any,
    *,
    stop: Any = "cv",
    step_size: float = 0.002,
    max_steps: int | None = None,
    key: Any = 0,
    keep: Any = None,
    covariates: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> RuleSelection:
    """Forward stagewise regression: nudge the slope of the column that correlates most, repeatedly.

    A nudge is `step_size` standard deviations of y per standard deviation of the column. A step of
    the path runs until a new term would be nudged, and the path ends when no nudge helps. The
    coefficients are shrunken. The other options are those of `jaxpic.forward`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.stagewise(X, y, stop=4).selected]
    ['bmi', 's5', 'bp', 's3']
    """
    check_stop(stop)
    if check_level("step_size", step_size) < 1e-6:
        raise ValueError("step_size must be 1e-6 or more. For its limit, use jaxpic.lars.")
    inputs = check_inputs(
        Pursuit(), X, y, keep=keep, covariates=covariates, weights=weights, missing=missing
    )
    with driving():
        walk = ShrunkenWalk("Forward stagewise", partial(_nudge, step_size), inputs, key, max_steps)
        return conclude(walk, decide(walk, stop))


def _nudge(size: float, linear: Linear) -> Iterator[Stage]:
    products, slopes = linear.X @ linear.residual, dict[int, float]()
    rows, terms = dict[int, np.ndarray](), list[int]()
    is_open = first_of_equals(linear.X)
    while len(products):
        j = int(np.argmax(np.abs(products) * is_open))
        ends = abs(products[j]) * is_open[j] <= size * 0.5000001
        if j not in rows or ends:
            ends |= len(rows) + linear.base_rank >= linear.n - 1
            if terms and (ends or linear.codes[j] not in terms):
                yield Stage(terms[-1], np.array(list(slopes)), np.array(list(slopes.values())))
            if ends:
                return
            rows[j] = linear.X @ linear.X[j]
            terms += [linear.codes[j]] * (linear.codes[j] not in terms)
        nudge = np.copysign(size, products[j])
        slopes[j] = slopes.get(j, 0) + nudge
        products -= nudge * rows[j]
