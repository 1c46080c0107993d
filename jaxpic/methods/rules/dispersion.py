"""Whether counts vary more than their family allows, which makes its tests too lenient.

Pearson's statistic, the sum of (y - mean)^2 / variance, is near its degrees of freedom if the
family is right. Their ratio is the dispersion, and a drop in deviance from noise is that many times
larger than the chi-square law says.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.families.model import Model, Response
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray
from jaxpic.problem.paths.record import PathRecord


def dispersion_notes(record: PathRecord, size: int) -> tuple[str, ...]:
    """A note, which is also a warning, if the model after `size` steps is overdispersed."""
    model = record.model
    problem = record.problem
    outcome = record.problem.inputs.observed.outcome
    if model.free_scale or not model.sums_over_rows or outcome.classes or model.n_nuisance:
        return ()
    base, steps = record.models()
    fit = steps[size - 1].equation if size else base
    columns = problem.inputs.design.read(np.array(fit.columns, int))
    eta = fit.intercept + np.array(fit.slopes) @ columns + problem.offset
    statistic = float(_pearson(model, problem.response, pad_rows(eta, problem.length)))
    df = max(len(eta) - record.ranks[size], 1)
    if not (statistic > 1.5 * df and special.chdtrc(df, statistic) < 1e-3):
        return ()
    wider = ' or family="negative_binomial",' * (outcome.family == "poisson")
    note = (
        f"y is overdispersed: it varies {statistic / df:,.1f} times as much as the "
        f"{outcome.family} family allows, so a rule that trusts the likelihood lets noise "
        f"in. Use jaxpic.pic,{wider} or cross-validation."
    )
    problem.pending_warnings.append(note)
    return (note,)


@kernel(0)
def _pearson(model: Model, response: Response, eta: AnyArray) -> Array:
    _, residual, weight = model.derivatives(response, jnp.asarray(eta))
    return jnp.sum(jnp.where(weight > 0, residual**2 / weight, 0))
