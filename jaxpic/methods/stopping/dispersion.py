"""Whether counts vary more than their family allows, which makes its tests too lenient.

Pearson's statistic, the sum of (y - mean)^2 / variance, is near its degrees of freedom if the
family is right. Their ratio is the dispersion, and a drop in deviance from noise is that many times
larger than the chi-square law says.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxpic.core.kernels import kernel
from jaxpic.core.models.irls import expand
from jaxpic.core.models.likelihood import Likelihood
from jaxpic.core.numerics import AnyArray
from jaxpic.inputs.cautions import warn
from jaxpic.methods.paths.walk import Walk


def dispersion_notes(walk: Walk, size: int) -> tuple[str, ...]:
    """A note, which is also a warning, if the model after `size` steps is overdispersed."""
    observed = walk.inputs.observed
    if not isinstance(walk.model, Likelihood) or walk.free_scale or observed.outcome.classes:
        return ()
    _, base, steps = walk.describe()
    fit = steps[size - 1].equation if size else base
    columns = walk.inputs.design.read(np.array(fit.columns, int))
    eta = fit.intercept + np.array(fit.slopes) @ columns + walk.dense.offset
    statistic = float(_pearson(walk.model, observed.y, walk.dense.weights, eta))
    df = max(len(eta) - walk.ranks[size], 1)
    if not (statistic > 1.5 * df and special.chdtrc(df, statistic) < 1e-3):
        return ()
    wider = " or jaxpic.Family.negative_binomial," * (observed.outcome.family == "poisson")
    note = (
        f"y is overdispersed: it varies {statistic / df:,.1f} times as much as the "
        f"{observed.outcome.family} family allows, so a rule that trusts the likelihood lets noise "
        f"in. Use jaxpic.pic,{wider} or cross-validation."
    )
    warn(note)
    return (note,)


@kernel(0)
def _pearson(model: Likelihood, y: AnyArray, weights: AnyArray, eta: AnyArray) -> Array:
    response = model.response(jnp.asarray(y), jnp.asarray(weights), None)
    _, residual, weight = expand(model.family, response, jnp.asarray(eta))
    return jnp.sum(jnp.where(weight > 0, residual**2 / weight, 0))
