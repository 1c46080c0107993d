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
