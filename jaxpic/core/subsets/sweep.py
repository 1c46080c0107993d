"""Least squares by the sweep operator (Goodnight 1979), at a cost that does not depend on n.

The matrix A starts as the Gram matrix of unit columns and, last, a unit response. Sweeping column j
into the model sets, for i and k other than j,

    A[i, k] -= A[i, j] A[j, k] / A[j, j],   A[i, j] /= A[j, j],   A[j, j] = -1 / A[j, j].

The last row then holds the model's slopes and its RSS. Forming A squares the condition number, so
all of this runs in float64.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.numerics import GRAM_PIVOT, dot


def forward_order(gram: Array, steps: int) -> tuple[Array, Array]:
    """Forward selection as a pivoted Cholesky factorisation.

    Returns the column that enters at each step, or -1, and the residual sum of squares after it.
    """
    p = len(gram) - 1

    def step(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, square, product, rss, order, history = carry
        is_open = (square > GRAM_PIVOT) & (rss > GRAM_PIVOT)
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
    row = matrix[j]
    is_j = (jnp.arange(len(matrix)) == j) & (sign != 0)
    inverse = jnp.where(sign != 0, 1 / jnp.where(sign != 0, row[j], 1), 0)
    edge = jnp.where(is_j, -inverse, sign * row * inverse)
    inside = matrix - (row * inverse)[:, None] * row
    return jnp.where(is_j[:, None], edge, jnp.where(is_j, edge[:, None], inside))


def is_swept(matrix: Array) -> Array:
    """Whether each column is in the model: its diagonal entry is then -1 or less."""
    return jnp.diagonal(matrix) < -0.5


def toggle(matrix: Array, columns: Array, sign: Array) -> Array:
    """`sweep` on those of a term's `columns` (m,), padded with -1, that can go in or come out."""
    if len(columns) == 1:
        return sweep(matrix, columns[0], sign)

    def one(i: Array, matrix: Array) -> Array:
        pivot = matrix[columns[i], columns[i]]
        can = (columns[i] >= 0) & jnp.where(sign > 0, pivot > GRAM_PIVOT, pivot < -0.5)
        return sweep(matrix, columns[i], sign * can)

    return lax.fori_loop(0, len(columns), one, matrix)


def columns_of(terms: Array, chosen: Array, size: int) -> Array:
    """A boolean per row of the matrix, for the `chosen` terms."""
    if terms.shape[1] == 1:
        return jnp.append(chosen, False)
    places = jnp.where((terms >= 0) & chosen[:, None], terms, size)
    return jnp.zeros(size, bool).at[places].set(True, mode="drop")


def refill(matrix: Array, wanted: Array) -> Array:
    """Sweep in every `wanted` column that adds something."""

    def pivots(matrix: Array) -> Array:
        return jnp.where(wanted, jnp.diagonal(matrix), 0)

    def sweep_next(matrix: Array) -> Array:
        return sweep(matrix, jnp.argmax(pivots(matrix)), jnp.ones((), int))

    return lax.while_loop(lambda matrix: jnp.max(pivots(matrix)) > GRAM_PIVOT, sweep_next, matrix)


def single_changes(diagonal: Array, along: Array) -> tuple[Array, Array]:
    """`changes` for single columns, from the diagonal and the last row."""
    pivots = jnp.abs(diagonal)
    counts = pivots > GRAM_PIVOT
    return jnp.where(counts, along**2 / jnp.maximum(pivots, GRAM_PIVOT), 0), 1 * counts


def changes(matrix: Array, terms: Array) -> tuple[Array, Array]:
    """How much the RSS and the rank change if each of the `terms` (T, m) enters or leaves."""
    m = terms.shape[1]
    if m == 1:
        return single_changes(jnp.diagonal(matrix)[:-1], matrix[-1, :-1])
    swept = (terms >= 0) & is_swept(matrix)[terms]
    leaves = jnp.any(swept, axis=1, keepdims=True)
    real = jnp.where(leaves, swept, terms >= 0)
    blocks = matrix[terms[:, :, None], terms[:, None, :]] * jnp.where(leaves, -1, 1)[:, :, None]
    blocks *= real[:, :, None] & real[:, None, :]

    def eliminate(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        blocks, along, total, rank = carry
        counts = blocks[:, i, i] > GRAM_PIVOT
        inverse = counts / jnp.maximum(blocks[:, i, i], GRAM_PIVOT)
        row = blocks[:, i] * inverse[:, None]
        rest = blocks - blocks[:, :, i, None] * row[:, None], along - along[:, i, None] * row
        return *rest, total + along[:, i] ** 2 * inverse, rank + counts

    start = blocks, real * matrix[-1, terms], jnp.zeros(len(terms)), jnp.zeros(len(terms), int)
    total, rank = lax.fori_loop(0, m, eliminate, start)[2:]
    return total, rank
