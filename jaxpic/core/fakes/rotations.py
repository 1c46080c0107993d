"""Random rotations of the residual, with no n x n matrix (Lysen 2009, chapter 4).

The residuals r_0, ..., r_k of a forward path have an orthonormal frame u_0, ..., u_k in which

    r_k / |r_k| = cos(t) r_{k-1} / |r_{k-1}| + sin(t) u_k,    cos(t) = |r_k| / |r_{k-1}|.

A rotation is known by what it does to that frame. A uniform one is a product of random Householder
reflections (Stewart 1980), and only the first k + 1 of them move u_0, ..., u_k.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.numerics import unit


def turn(coordinates: Array, step: Array, share: Array) -> Array:
    """The unit residual in the frame, after `step` has explained `share` of the one before it."""
    share = jnp.clip(share, 0, 1)
    return (coordinates * jnp.sqrt(1 - share)).at[step + 1].set(jnp.sqrt(share), mode="drop")


def rotate(key: Array, coordinates: Array, step: Array, intercept: Array) -> Array:
    """The image of the unit residual at `step`, under the rotation that `key` stands for.

    The rotation leaves the unit vector `intercept` (n,) alone.
    """
    n, dtype = len(intercept), intercept.dtype
    axes = jnp.arange(n)

    def reflect(done: Array, vector: Array) -> Array:
        i = step - done
        # Always float32, so that the rotation is the same at every precision.
        normal = jax.random.normal(jax.random.fold_in(key, i), (n,), jnp.float32).astype(dtype)
        image = unit(jnp.where(axes > i, normal, 0))
        return _send(i + 1, image, vector) + coordinates[i].astype(dtype) * image

    centred = lax.fori_loop(jnp.zeros_like(step), step + 1, reflect, jnp.zeros(n, dtype))
    return _send(0, intercept, centred)


def _send(axis: Array | int, image: Array, vector: Array) -> Array:
    """Reflect `vector` in the mirror that puts `axis` on the line of the unit vector `image`."""
    normal = image.at[axis].add(jnp.where(image[axis] < 0, -1, 1))
    return vector - normal * (jnp.sum(normal * vector) / jnp.abs(normal[axis]))
