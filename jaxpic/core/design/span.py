"""The space that the model's columns span, held as an orthonormal basis of fixed capacity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot, inner, sum_squares, unit

SLAB = 16  # Basis vectors per product in `project`.


class Span(NamedTuple):
    """Slot 0 is the intercept, and slots from `rank` on are zero."""

    basis: Array  # (capacity, n)
    recipe: Array  # (capacity, capacity) basis = recipe @ (the slots' standardised columns)
    columns: Array  # (capacity,) each slot's position in X, or -1
    noise: Array  # (capacity,) each slot's `Block.noise`
    rank: Array


def round_capacity(slots: int) -> int:
    """The smallest valid capacity that holds `slots`."""
    return slots if slots <= SLAB else -(-slots // SLAB) * SLAB


def intercept_span(intercept: Array, capacity: int) -> Span:
    """The span of the one vector `intercept` (n,)."""
    dtype = intercept.dtype
    return Span(
        basis=jnp.zeros((capacity, len(intercept)), dtype).at[0].set(unit(intercept)),
        recipe=jnp.zeros((capacity, capacity), dtype).at[0, 0].set(1),
        columns=jnp.full(capacity, -1, jnp.int32),
        noise=jnp.zeros(capacity, dtype),
        rank=jnp.int32(1),
    )


@kernel(1)
def grow(span: Span, capacity: int) -> Span:
    more = (0, capacity - len(span.basis))
    return Span(
        jnp.pad(span.basis, (more, (0, 0))),
        jnp.pad(span.recipe, more),
        jnp.pad(span.columns, more, constant_values=-1),
        jnp.pad(span.noise, more),
        span.rank,
    )


def project(span: Span, vectors: Array) -> tuple[Array, Array]:
    """(I - QQ') v and Q'v for `vectors` (..., n), in their dtype.

    It takes the basis a slab at a time, so that the cost follows the rank and not the capacity.
    """
    capacity = len(span.basis)

    def remove(i: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, loadings = carry
        slab = lax.dynamic_slice_in_dim(span.basis, i * SLAB, min(SLAB, capacity))
        slab = slab.astype(rest.dtype)
        along = inner(rest, slab)
        loadings = lax.dynamic_update_slice_in_dim(loadings, along, i * SLAB, -1)
        return rest - dot(along, slab), loadings

    first = remove(0, (vectors, jnp.zeros((*vectors.shape[:-1], capacity), vectors.dtype)))
    if capacity <= SLAB:
        return first
    return lax.fori_loop(jnp.int32(1), (span.rank + SLAB - 1) // SLAB, remove, first)


def orthogonalise(basis: Array, vector: Array) -> tuple[Array, Array]:
    """(I - QQ') v and Q'v for one vector. Two passes keep a tiny remainder orthogonal too."""
    first = dot(basis, vector)
    vector = vector - dot(first, basis)
    second = dot(basis, vector)
    return vector - dot(second, basis), first + second


def extend(span: Span, term: Block) -> Span:
    """Add one term's columns in turn. A column that adds nothing gets no slot."""
    capacity, dtype = len(span.basis), span.basis.dtype

    def add(i: Array, span: Span) -> Span:
        rest, loadings = orthogonalise(span.basis, term.values[i].astype(dtype))
        length = jnp.sqrt(sum_squares(rest))
        adds = length > term.floor[i]
        slot, length = jnp.where(adds, span.rank, capacity), jnp.where(adds, length, 1)
        recipe = (jnp.arange(capacity) == slot) - dot(loadings, span.recipe)
        return Span(
            span.basis.at[slot].set(rest / length, mode="drop"),
            span.recipe.at[slot].set(recipe / length, mode="drop"),
            span.columns.at[slot].set(term.columns[i], mode="drop"),
            span.noise.at[slot].set(term.noise[i].astype(dtype), mode="drop"),
            span.rank + adds,
        )

    return lax.fori_loop(jnp.int32(0), jnp.sum(term.columns >= 0, dtype=jnp.int32), add, span)


def orthonormalise(vectors: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on `vectors` (m, n): the basis W @ vectors, W (m, m), and the rank.

    A vector that is left no longer than its `floor` gives a row of zeros.
    """
    m = len(vectors)

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, recipe = carry
        rest, loadings = orthogonalise(basis, vectors[i])
        length = jnp.sqrt(sum_squares(rest))
        scale = jnp.where(length > floor[i], 1 / jnp.maximum(length, floor[i]), 0)
        row = (jnp.arange(m) == i) - dot(loadings, recipe)
        return basis.at[i].set(rest * scale), recipe.at[i].set(row * scale)

    empty = jnp.zeros_like(vectors), jnp.zeros((m, m), vectors.dtype)
    basis, recipe = lax.fori_loop(0, m, add, empty)
    return basis, recipe, jnp.sum(jnp.diagonal(recipe) != 0, dtype=jnp.int32)
