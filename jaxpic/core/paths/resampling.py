"""Whole paths in compiled code, on many responses or weights, for the rules that resample."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.device import by_device
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, dot
from jaxpic.core.paths.coefficients import user_units
from jaxpic.core.paths.data import Layout, lay_out
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import Stepper


def batch_size(most: int) -> int | None:
    """How many paths `lax.map` runs at once: `most` on an accelerator, and one on a CPU.

    Paths in a batch all run as long as the slowest, and only an accelerator makes up for that
    waste.
    """
    return by_device(None, most if most > 1 else None)


@kernel(0, 1, 2)
def refit(
    path: Forward,
    layout: Layout,
    steps: int,
    columns: AnyArray,
    offset: AnyArray | None,
    ys: AnyArray,
    weights: AnyArray,
) -> tuple[Array, Any, Array]:
    """The linear predictors (B, steps + 1, ..., n) along the paths for B responses and weights.

    A row of weight zero is predicted but not fitted. Also gives the nuisance parameters, and says
    which paths had a failed fit.
    """
    X = jnp.asarray(columns)

    def one(drawn: tuple[Array, Array]) -> tuple[Array, Any, Array]:
        response = path.model.response(*drawn, None if offset is None else jnp.asarray(offset))
        data, centre, scale = lay_out(path.model, layout, X, response)
        records, state = Stepper(path, data).follow(steps)
        used = state.active.qr.columns
        slots = dot(jnp.moveaxis(records.coef, 1, -1), state.active.qr.inverse_r)
        level, slopes = user_units(slots, jnp.zeros(()), scale[used], response)
        eta = level[..., None] + dot(slopes, X[used] - centre[used, None])
        return eta if offset is None else eta + offset, records.nuisance, jnp.any(records.failed)

    return lax.map(one, (ys, weights), batch_size=batch_size(2**26 // X.size))
