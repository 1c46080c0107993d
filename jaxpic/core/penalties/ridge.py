"""Ridge regression for many penalties, from one singular value decomposition."""

import jax.numpy as jnp
from jax import Array

from jaxpic.core.numerics import dot, rank_tolerance


def ridge_fits(X: Array, y: Array, penalties: Array) -> tuple[Array, Array, Array]:
    """For X (p, n): the coefficients, and D and V of the hat matrices V' D V."""
    left, sizes, right = jnp.linalg.svd(X, full_matrices=False)
    sizes = jnp.where(sizes > rank_tolerance(X.dtype), sizes, 0)
    gains = sizes / jnp.where(sizes > 0, sizes**2 + penalties[..., None], 1)
    return dot(gains * dot(right, y), left.T), gains * sizes, right
