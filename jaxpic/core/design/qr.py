"""The QR factorisation of the model's columns, kept up to date by Gram-Schmidt (Bjorck 1994).

    Q = inverse_r @ A

The rows of A are the intercept and the model's standardised columns, and those of Q are
orthonormal. The arrays have a fixed capacity, so that a step changes no shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpic.core.design.blocks import Block
from jaxpic.core.device import loop_over
from jaxpic.core.numerics import dot, inner, sum_squares, unit

SLAB = 16  # Basis vectors per product in `project`.


class QRFactor(NamedTuple):
    """Slot 0 is the intercept, and slots from `rank` on are zero."""

    basis: Array  # (capacity, n)
    inverse_r: Array  # (capacity, capacity) basis = inverse_r @ (the slots' standardised columns)
    columns: Array  # (capacity,) each slot's position in X, or -1
    noise: Array  # (capacity,) each slot's `Block.noise`
    rank: Array
    n_rows: Array  # without any padding


def round_capacity(slots: int) -> int:
    """The smallest valid capacity that holds `slots`."""
    return slots if slots <= SLAB else -(-slots // SLAB) * SLAB


def intercept_qr(intercept: Array, capacity: int, n_rows: Array | None = None) -> QRFactor:
    """The span of the one vector `intercept` (n,)."""
    dtype = intercept.dtype
    return QRFactor(
        basis=jnp.zeros((capacity, len(intercept)), dtype).at[0].set(unit(intercept)),
        inverse_r=jnp.zeros((capacity, capacity), dtype).at[0, 0].set(1),
        columns=jnp.full(capacity, -1, jnp.int32),
        noise=jnp.zeros(capacity, dtype),
        rank=jnp.int32(1),
        n_rows=jnp.int32(len(intercept)) if n_rows is None else n_rows,
    )


def grow(qr: QRFactor, capacity: int) -> QRFactor:
    more = (0, capacity - len(qr.basis))
    return QRFactor(
        jnp.pad(qr.basis, (more, (0, 0))),
        jnp.pad(qr.inverse_r, more),
        jnp.pad(qr.columns, more, constant_values=-1),
        jnp.pad(qr.noise, more),
        qr.rank,
        qr.n_rows,
    )


def project(qr: QRFactor, vectors: Array) -> tuple[Array, Array]:
    """(I - QQ') v and Q'v for `vectors` (..., n), in their dtype.

    It takes the basis a slab at a time, so that the cost follows the rank and not the capacity.
    """
    capacity = len(qr.basis)

    def remove(i: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, loadings = carry
        slab = lax.dynamic_slice_in_dim(qr.basis, i * SLAB, min(SLAB, capacity))
        slab = slab.astype(rest.dtype)
        along = inner(rest, slab)
        loadings = lax.dynamic_update_slice_in_dim(loadings, along, i * SLAB, -1)
        return rest - dot(along, slab), loadings

    first = remove(0, (vectors, jnp.zeros((*vectors.shape[:-1], capacity), vectors.dtype)))
    if capacity <= SLAB:
        return first
    return loop_over((qr.rank + SLAB - 1) // SLAB, capacity // SLAB, remove, first, start=1)


def orthogonalise(basis: Array, vector: Array) -> tuple[Array, Array]:
    """(I - QQ') v and Q'v for one vector. Two passes keep a tiny remainder orthogonal too."""
    first = dot(basis, vector)
    vector = vector - dot(first, basis)
    second = dot(basis, vector)
    return vector - dot(second, basis), first + second


def extend(qr: QRFactor, term: Block) -> QRFactor:
    """Add one term's columns in turn. A column that adds nothing gets no slot."""
    capacity, dtype = len(qr.basis), qr.basis.dtype

    def add(i: Array, qr: QRFactor) -> QRFactor:
        rest, loadings = orthogonalise(qr.basis, term.values[i].astype(dtype))
        length = jnp.sqrt(sum_squares(rest))
        adds = length > term.floor[i]
        slot, length = jnp.where(adds, qr.rank, capacity), jnp.where(adds, length, 1)
        inverse_r = (jnp.arange(capacity) == slot) - dot(loadings, qr.inverse_r)
        return QRFactor(
            qr.basis.at[slot].set(rest / length, mode="drop"),
            qr.inverse_r.at[slot].set(inverse_r / length, mode="drop"),
            qr.columns.at[slot].set(term.columns[i], mode="drop"),
            qr.noise.at[slot].set(term.noise[i].astype(dtype), mode="drop"),
            qr.rank + adds,
            qr.n_rows,
        )

    if len(term.columns) == 1:
        return add(jnp.int32(0), qr)
    return lax.fori_loop(jnp.int32(0), jnp.sum(term.columns >= 0, dtype=jnp.int32), add, qr)


def without(qr: QRFactor, columns: Array) -> QRFactor:
    """The factorisation of the other columns, in their order. It recovers them from Q and R."""
    slots = jnp.arange(len(qr.basis))
    values = solve_triangular(qr.inverse_r + jnp.diag(slots >= qr.rank), qr.basis, lower=True)
    stays = (qr.columns >= 0) & ~jnp.any(qr.columns[:, None] == columns, axis=1)
    order = jnp.argsort(~stays, stable=True)
    rest = Block(values, jnp.where(stays, qr.columns, -1), qr.noise, jnp.zeros_like(qr.noise))
    empty = intercept_qr(qr.basis[0], len(slots), qr.n_rows)
    return extend(empty, Block._make(a[order] for a in rest))


def orthonormalise(
    vectors: Array, floor: Array, count: Array | None = None
) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on `vectors` (m, n): the basis W @ vectors, W (m, m), and the rank.

    A vector that is left no longer than its `floor` gives a row of zeros, as do all from `count`.
    """
    m = len(vectors)
    if m == 1:
        length = jnp.sqrt(sum_squares(vectors))
        scale = jnp.where(length > floor, 1 / jnp.maximum(length, floor), 0)[:, None]
        return vectors * scale, scale, jnp.sum(scale != 0, dtype=jnp.int32)

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, inverse_r = carry
        rest, loadings = orthogonalise(basis, vectors[i])
        length = jnp.sqrt(sum_squares(rest))
        scale = jnp.where(length > floor[i], 1 / jnp.maximum(length, floor[i]), 0)
        row = (jnp.arange(m) == i) - dot(loadings, inverse_r)
        return basis.at[i].set(rest * scale), inverse_r.at[i].set(row * scale)

    empty = jnp.zeros_like(vectors), jnp.zeros((m, m), vectors.dtype)
    basis, inverse_r = (
        lax.fori_loop(0, m, add, empty) if count is None else loop_over(count, m, add, empty)
    )
    return basis, inverse_r, jnp.sum(jnp.diagonal(inverse_r) != 0, dtype=jnp.int32)
