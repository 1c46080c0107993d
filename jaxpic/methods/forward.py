"""Forward selection with a classical stopping rule."""

from typing import Any

from jaxpic.core.kernels import driving
from jaxpic.core.models.choose import as_model
from jaxpic.inputs.checked import check_inputs
from jaxpic.methods.paths.forward_walk import ForwardWalk
from jaxpic.methods.precision import refining
from jaxpic.methods.stopping.choose import check_stop, conclude, decide
from jaxpic.results.ruled import RuleSelection


@refining
def forward(
    X: Any,
    y: Any,
    *,
    stop: Any = "ric",
    max_steps: int | None = None,
    key: Any = 0,
    family: Any = "gaussian",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
) -> RuleSelection:
    """Forward selection: at each step the term that most lowers the deviance enters.

    Args:
        stop: Where the model ends. "ric", "modified_ric" and "bh" stop at the first term that fails
            their test. "aic", "aicc", "bic", "cp", "gcv", "adjusted_r2", "loo", "cv", "bootstrap",
            "little_bootstrap" and "cic" minimise a score along the path. "forward_stop" and
            "strong_stop" take the last step that passes. It may also be a rule from `jaxpic.rules`,
            a number of steps, None for the whole path, or a function that gets the result for the
            whole path and returns a number of steps.
        key: For the rules that resample.

    The other options are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.forward(X, y, stop="bic").selected]
    ['bmi', 's5', 'bp', 's1', 'sex', 's2']
    """
    check_stop(stop)
    model = as_model(family, weights is not None)
    inputs = check_inputs(
        model,
        X,
        y,
        keep=keep,
        covariates=covariates,
        event=event,
        groups=groups,
        weights=weights,
        offset=offset,
        missing=missing,
    )
    with driving():
        walk = ForwardWalk(model, inputs, key, max_steps)
        return conclude(walk, decide(walk, stop))
