"""Information criteria: scores of a model from its deviance D and rank r. Smaller is better.

With n rows, p candidate terms, and k coefficients besides the intercept and the kept columns:

    AIC           L + 2 r                             (Akaike 1973)
    AICc          L + 2 r n / (n - r - 1)             (Hurvich and Tsai 1989)
    BIC           L + r log n                         (Schwarz 1978)
    RIC           L + 2 k log p                       (Foster and George 1994)
    modified RIC  L + 2 sum_{j <= k} log(p / j)       (see Lysen 2009, section 2.1)
    Cp            D / variance - n + 2 r              (Mallows 1973)
    GCV           n D / (n - r)^2                     (Craven and Wahba 1979)
    1 - adj. R^2  D / (n - r) / (total / (n - 1))

L is D for a family of fixed scale, and the normal n (log(2 pi D / n) + 1) if the scale is free.
"""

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
    """The criterion `name`, with `xp` as NumPy or jax.numpy. `rank` counts the intercept."""
    n, p, base_rank, total, variance = setting
    residual_df = xp.maximum(n - rank, 1e-300)
    if name == "cp":
        return deviance / variance - n + 2 * rank
    if name == "gcv":
        return deviance / residual_df * n / residual_df
    if name == "adjusted_r2":
        return deviance / residual_df / (total / (n - 1))
    misfit = n * (xp.log(2 * math.pi * deviance / n) + 1) if free_scale else deviance
    k = rank - base_rank
    if name == "ric":
        return misfit + 2 * xp.log(p) * k
    if name == "modified_ric":  # The sum of 2 log(p / j) over the steps j.
        k = xp.minimum(k, p)
        log_factorial = (gammaln if xp.__name__ == "numpy" else jax_gammaln)(k + 1.0)
        return misfit + 2 * (k * xp.log(p) - log_factorial)
    if name == "aicc":
        return misfit + xp.where(
            residual_df > 1, 2 * rank * n / xp.maximum(residual_df - 1, 1), math.inf
        )
    return misfit + (xp.log(n) if name == "bic" else 2) * rank
