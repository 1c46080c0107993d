"""Coefficients in the user's units, and their derivatives with the selection held fixed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.model import Model, Response
from jaxpic.core.numerics import dot, inner


def user_units(slots: Any, centre: Any, scale: Any, response: Response) -> tuple[Any, Any]:
    """Intercept and slopes from the coefficients `slots` (..., capacity) of standardised columns.

    `centre` and `scale` (capacity,) belong to the slots' columns. Slot 0 is the intercept, and its
    slope is returned as zero. Works on NumPy and JAX arrays.
    """
    slopes = slots * (response.scale / scale) * (np.arange(slots.shape[-1]) > 0)
    level = slots[..., 0] * response.scale / (response.intercept**2).sum() ** 0.5
    return response.centre + level - (slopes * centre).sum(-1), slopes


def differentiable_coefficients(
    model: Model,
    data: tuple[Array, Array, Array | None, Array | None],
    response: Response,
    qr: QRFactor,
    fitted: tuple[Array, Any],
    centre: Array,
    scale: Array,
) -> tuple[Array, Array]:
    """The intercept and the slopes (p, ...) as users get them, differentiable in `data`.

    `fitted` holds a fit's coefficients and nuisance parameters.
    """
    X, y, weights, offset = data
    slots = jnp.arange(len(qr.basis))
    used = (slots < qr.rank) & (slots >= (not model.has_intercept))
    flat, unravel = ravel_pytree(fitted)
    free = jnp.concatenate([jnp.repeat(used, model.width), jnp.ones(model.n_nuisance, bool)])
    centre, scale = centre[qr.columns], scale[qr.columns]
    design = (X[:, qr.columns] - centre) / scale
    design = design.at[:, 0].set(lax.rsqrt(jnp.sum(response.intercept**2)))

    def objective(flat: Array) -> Array:
        coef, nuisance = unravel(flat)
        eta = response.centre + response.scale * inner(dot(coef.T, qr.inverse_r), design)
        eta = eta if offset is None else eta + offset
        bound = model.bind(y / response.scale, nuisance)
        return model.deviance(eta / response.scale, bound, weights)

    coef, nuisance = unravel(_differentiable_minimum(objective, flat, free))
    intercept, slopes = user_units(dot(coef.T, qr.inverse_r), centre, scale, response)
    slopes = jnp.zeros((X.shape[1], *coef.shape[1:]), slopes.dtype).at[qr.columns].add(slopes.T)
    return model.reported(jnp, intercept, slopes, nuisance)[:2]


def _differentiable_minimum(objective: Callable[[Array], Array], coef: Array, free: Array) -> Array:
    """`coef`, which minimises `objective` over its `free` entries, as a function of the data.

    The derivatives come from the implicit function theorem, so no solver is differentiated.
    """

    def stationarity(coef: Array) -> Array:
        return jnp.where(free, jax.grad(objective)(jnp.where(free, coef, 0)), coef)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        # The pseudo-inverse leaves alone what the loss cannot see, such as a Cox intercept.
        with jax.default_matmul_precision("highest"):
            hessian = jax.jacfwd(linear)(right)
            size = jnp.max(jnp.where(free, jnp.abs(jnp.diagonal(hessian)), 0))
            hessian = jnp.where(free[:, None] & free, hessian, jnp.diag(size * ~free))
            return jnp.linalg.pinv(hessian, hermitian=True) @ right

    return lax.custom_root(stationarity, coef, lambda _, known: known, solve)
