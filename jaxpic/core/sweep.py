"""Least squares on a Gram matrix, whose cost does not depend on the number of rows.

The matrix is that of unit columns and, last, a unit response. Forming it squares the condition
number, so all of this runs in float64.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.numerics import dot

PIVOT = 1e-11  # A column whose adjusted squared length is below this adds nothing.


def forward_order(gram: Array, steps: int) -> tuple[Array, Array]:
    """Forward selection as a pivoted Cholesky factorisation.

    Returns the column that enters at each step, or -1, and the residual sum of squares after it.
    """
    p = len(gram) - 1

    def step(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, square, product, rss, order, history = carry
        is_open = (square > PIVOT) & (rss > PIVOT)
        gains = jnp.where(is_open, product**2 / jnp.where(is_open, square, 1), -1)
        j = jnp.argmax(gains)
        scale = jnp.where(is_open[j], lax.rsqrt(jnp.where(is_open[j], square[j], 1)), 0)
        row = scale * (gram[j, :p] - dot(factor[:, j], factor))
        along = scale * product[j]
        rss = jnp.maximum(rss - along**2, 1e-30)
        entered = order.at[k].set(jnp.where(is_open[j], j, -1))
        rest = (square - row**2).at[j].set(0), product - along * row
        return factor.at[k].set(row), *rest, rss, entered, history.at[k].set(rss)

    start = jnp.diagonal(gram)[:p], gram[p, :p], gram[p, p], jnp.zeros(steps, int), jnp.zeros(steps)
    carry = jnp.zeros((0, p)), *start
    for last in sorted({steps // 2, steps} - {0}):  # The first half needs only half the factor.
        first = len(carry[0])
        factor = jnp.pad(carry[0], ((0, last - first), (0, 0)))
        carry = lax.fori_loop(first, last, step, (factor, *carry[1:]))
    return carry[-2:]


def sweep(matrix: Array, j: Array, sign: Array) -> Array:
    """Bring column j into the model (`sign` 1) or take it out (-1); with 0, change nothing.

    Among swept columns the matrix is minus the inverse, and its last entry is always the RSS.
    """
    row, is_j = matrix[j], (jnp.arange(len(matrix)) == j) & (sign != 0)
    inverse = jnp.where(sign != 0, 1 / jnp.where(sign != 0, row[j], 1), 0)
    edge = jnp.where(is_j, -inverse, sign * row * inverse)
    inside = matrix - (row * inverse)[:, None] * row
    return jnp.where(is_j[:, None], edge, jnp.where(is_j, edge[:, None], inside))


def toggle(matrix: Array, columns: Array, sign: Array) -> Array:
    """`sweep` on each of a term's `columns` (m,), which are padded with -1."""
    if len(columns) == 1:
        return sweep(matrix, columns[0], sign)
    return lax.fori_loop(
        0, len(columns), lambda i, a: sweep(a, columns[i], sign * (columns[i] >= 0)), matrix
    )


def single_changes(diagonal: Array, along: Array) -> tuple[Array, Array]:
    """`changes` for single columns, from the diagonal and the last row."""
    pivots = jnp.abs(diagonal)
    return jnp.where(pivots > PIVOT, along**2 / jnp.maximum(pivots, PIVOT), 0), pivots > PIVOT


def changes(matrix: Array, terms: Array) -> tuple[Array, Array]:
    """By how much toggling each of the `terms` (T, m) moves the RSS, and whether it can be toggled.

    A term cannot enter if the model spans any part of it.
    """
    m, real = terms.shape[1], terms >= 0
    if m == 1:
        return single_changes(jnp.diagonal(matrix)[:-1], matrix[-1, :-1])
    both = real[:, :, None] & real[:, None, :]
    blocks = matrix[terms[:, :, None], terms[:, None, :]]
    blocks = jnp.where(both, blocks * jnp.sign(blocks[:, :1, :1]), jnp.eye(m))

    def eliminate(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        blocks, along, total, sound = carry
        pivot = jnp.maximum(blocks[:, i, i], PIVOT)
        row = blocks[:, i] / pivot[:, None]
        rest = blocks - blocks[:, :, i, None] * row[:, None], along - along[:, i, None] * row
        return *rest, total + along[:, i] ** 2 / pivot, sound & (pivot > PIVOT)

    start = blocks, jnp.where(real, matrix[-1, terms], 0), jnp.zeros(len(terms)), real[:, 0]
    total, sound = lax.fori_loop(0, m, eliminate, start)[2:]
    return jnp.where(sound, total, 0), sound
