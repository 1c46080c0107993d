"""Scores of a model from its deviance and rank; smaller is better. For NumPy and JAX alike."""

import math
from typing import Any, NamedTuple

from jax.scipy.special import gammaln as jax_gammaln
from scipy.special import gammaln

LABELS = {
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "ric": "RIC",
    "modified_ric": "modified RIC",
    "cp": "Cp",
    "gcv": "GCV",
    "adjusted_r2": "1 - adjusted R^2",
}
LINEAR_ONLY = ("cp", "gcv", "adjusted_r2")


class Setting(NamedTuple):
    """What a score needs to know besides the model."""

    n: Any
    p: Any  # candidate terms
    base_rank: Any  # of the intercept and the kept columns
    total: Any  # the null deviance
    variance: Any  # the full model's, for Cp


def score(xp: Any, name: str, free_scale: bool, setting: Setting, deviance: Any, rank: Any) -> Any:
    """`rank` counts the intercept. With a `free_scale`, the likelihood is the normal one."""
    n, p, base_rank, total, variance = setting
    left = xp.maximum(n - rank, 1e-300)
    if name == "cp":
        return deviance / variance - n + 2 * rank
    if name == "gcv":
        return deviance / left * n / left
    if name == "adjusted_r2":
        return deviance / left / (total / (n - 1))
    misfit = n * (xp.log(2 * math.pi * deviance / n) + 1) if free_scale else deviance
    k = rank - base_rank
    if name == "ric":
        return misfit + 2 * xp.log(p) * k
    if name == "modified_ric":  # The sum of 2 log(p / j) over the steps j.
        k = xp.minimum(k, p)
        log_factorial = (gammaln if xp.__name__ == "numpy" else jax_gammaln)(k + 1.0)
        return misfit + 2 * (k * xp.log(p) - log_factorial)
    if name == "aicc":
        return misfit + xp.where(left > 1, 2 * rank * n / xp.maximum(left - 1, 1), math.inf)
    return misfit + (xp.log(n) if name == "bic" else 2) * rank
