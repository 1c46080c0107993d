"""Exact fits of many subsets, for a family that has no Gram matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.qr import extend, intercept_qr
from jaxpic.core.device import accelerator_memory
from jaxpic.core.families.model import FitStatus, Model, Response
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray


@kernel(0)
def fit_subsets(
    model: Model, response: Response, columns: Array, subsets: AnyArray, count: int, floor: float
) -> Array:
    """The deviance, the rank and any failure (B, 3) of the first `count` of the `subsets` (B, k).

    Each lists fewer than k of the unit `columns` (p, n), and is padded with -1.
    """

    def fit(rows: Array) -> Array:
        term = Block(columns[rows], rows, jnp.zeros(len(rows)), jnp.full(len(rows), floor))
        qr = extend(intercept_qr(response.intercept, len(rows)), term)
        found = model.fit(response, qr, None)
        return jnp.array([found.deviance, qr.rank, found.status == FitStatus.NOT_CONVERGED])

    rows = jnp.asarray(subsets)
    if accelerator_memory():
        return jax.vmap(fit)(rows)
    empty = jnp.zeros((len(rows), 3))
    return lax.fori_loop(0, count, lambda b, found: found.at[b].set(fit(rows[b])), empty)
