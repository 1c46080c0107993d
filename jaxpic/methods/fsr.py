"""Forward selection tuned to a false selection rate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.models.choose import as_model
from jaxpic.core.options import check_choice, check_count, check_level
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import check_inputs
from jaxpic.methods.fsr_curve import estimate_curve
from jaxpic.methods.paths.forward_walk import ForwardWalk
from jaxpic.methods.precision import refining
from jaxpic.results.fsr import Curve, FSRSelection

_PSEUDO = ("permutation_residuals", "normal_residuals", "permutation", "normal")
_SHOWN = 10  # Steps past the model that are reported, of a path that runs on to an exact fit.


@refining
def fsr(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    gamma: float = 0.05,
    n_replicates: int = 500,
    estimator: str = "er",
    pseudo: str = "auto",
    family: Any = "gaussian",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
) -> FSRSelection:
    """Forward selection at a false selection rate of about `gamma` (Wu, Boos and Stefanski 2007).

    Each replicate adds p pseudo-variables to X. If S terms of X enter at the level a, and on
    average U pseudo-variables do, the rate is estimated as

        (p - S) U / p / (1 + S)

    and the largest a that keeps it at `gamma` or below is used.

    Args:
        estimator: "er" is the formula above. "re" divides by one plus the mean number of real terms
            that enter in the replicates.
        pseudo: "permutation" of X's rows, "normal" draws, or either less its regression on X:
            "permutation_residuals" or "normal_residuals". "auto" takes permutation residuals if
            there are more than twice as many rows as columns, and else permutations.

    The other options are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> result = jaxpic.fsr(X, y)
    >>> result.size, round(result.entry_level, 1)
    (6, 0.1)
    """
    gamma = check_level("gamma", gamma)
    count = check_count("n_replicates", n_replicates, 1)
    check_choice("estimator", estimator, ["er", "re"])
    check_choice("pseudo", pseudo, ["auto", *_PSEUDO])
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
        walk = ForwardWalk(model, inputs, key, None)
        curve = estimate_curve(walk, gamma, count, estimator, pseudo)
        context, base, steps = walk.describe()
    pvalues = walk.tests(len(steps))[1]
    for note in (doubts := _doubts(curve, pvalues)):
        warn(note)
    context = replace(context, notes=context.notes + doubts)
    if walk.dense.has_full_model or (shown := curve.size(pvalues) + _SHOWN) >= len(steps):
        return FSRSelection(context, base, steps, walk.ending or "rule", pvalues, curve)
    return FSRSelection(context, base, steps[:shown], "rule", pvalues[:shown], curve)


def _doubts(curve: Curve, pvalues: np.ndarray) -> tuple[str, ...]:
    """Whether gamma is too small for the replicates to resolve, or too large to be reached."""
    if curve.gamma * (curve.n_replicates + 1) < 1 - 1e-12:
        return (
            f"{curve.n_replicates:,} replicates cannot show a rate as small as gamma = "
            f"{curve.gamma:g}. Use n_replicates={math.ceil(10 / curve.gamma)} or more.",
        )
    peak = curve.rates[curve.levels <= curve.entry_level].max(initial=0)
    weakest = pvalues[: curve.size(pvalues)].max(initial=0)
    is_last = not (curve.rates > curve.gamma).any()
    if is_last and weakest > min(curve.gamma, 0.05):
        return (
            f"The estimated false selection rate peaks at {peak:.3g} and never reaches gamma = "
            f"{curve.gamma:g}, so nothing held the path back, not even at a p-value of "
            f"{weakest:.2g}. Lower gamma to below that peak, or use jaxpic.pic.",
        )
    return ()
