"""The rotation reference (Lysen 2009, chapter 4): draw b is the residual under a random rotation.

    r_b = O_b r

O_b is uniform among the rotations that leave the intercept alone, so x' r_b is sub-Gaussian with
variance 1 / (n - 1). No n x n matrix is formed.

The residuals r_0, ..., r_k of a forward path have an orthonormal frame u_0, ..., u_k in which

    r_k / |r_k| = cos(t) r_{k-1} / |r_{k-1}| + sin(t) u_k,    cos(t) = |r_k| / |r_{k-1}|.

A rotation is known by what it does to that frame. A uniform one is a product of random Householder
reflections (Stewart 1980), and only the first k + 1 of them move u_0, ..., u_k.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.numerics import unit
from jaxpic.core.references.reference import Reference


class Rotation(Reference):
    """Its state is the number of steps, and the unit residual's coordinates in the frame."""

    name = "rotation"

    def prepared(self, n: int, count: int) -> Self:
        return self.with_steady_key("rbg", "unsafe_rbg")

    def init(self, n: int) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.zeros(n).at[0].set(1)

    def update(self, state: tuple[Array, Array], share: Array) -> tuple[Array, Array]:
        (step, coordinates), share = state, jnp.clip(share, 0, 1)
        turned = (coordinates * jnp.sqrt(1 - share)).at[step + 1].set(jnp.sqrt(share), mode="drop")
        return step + 1, turned

    def draw(
        self, state: tuple[Array, Array], number: Array, residual: Array, intercept: Array
    ) -> Array:
        (step, coordinates), key = state, self.key_of(number)
        n, dtype = len(intercept), intercept.dtype

        def reflect(done: Array, vector: Array) -> Array:
            i = step - done
            # Always float32, so that the rotation is the same at every precision.
            normal = jax.random.normal(jax.random.fold_in(key, i), (n,), jnp.float32).astype(dtype)
            image = unit(jnp.where(jnp.arange(n) > i, normal, 0))
            return _send(i + 1, image, vector) + coordinates[i].astype(dtype) * image

        centred = lax.fori_loop(jnp.zeros_like(step), step + 1, reflect, jnp.zeros(n, dtype))
        return _send(0, intercept, centred)

    def tail_variance(self, residual: Array, weighted: bool) -> Array:
        return jnp.asarray(1 / (len(residual) - 1))


def _send(axis: Array | int, image: Array, vector: Array) -> Array:
    """Reflect `vector` in the mirror that puts `axis` on the line of the unit vector `image`."""
    normal = image.at[axis].add(jnp.where(image[axis] < 0, -1, 1))
    return vector - normal * (jnp.sum(normal * vector) / jnp.abs(normal[axis]))
