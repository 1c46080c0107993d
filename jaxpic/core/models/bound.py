"""An upper bound on the drop in deviance from adding a column, with no fit.

Let r and W be the working residual and weights, and B a W-orthonormal basis of the model. Then

    U = z'r        C = B W z        V = z'Wz - |C|^2

give Newton's first step, which moves the linear predictor by (U / V) (z - B'C). If each row's
deviance has |d'''| <= d'' and no row moves by more than t <= 1, that step yields a feasible point
of the dual problem, and

    drop <= (U^2 / V) * 2 ((1 - t) log(1 - t) + t) / t^2.

The factor may also be taken row by row, with each row's own move, as `irls` does once a fit has
begun. For all columns and permutations, U, V and C are rank + 2 matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.span import Span, orthonormalise
from jaxpic.core.numerics import dot, epsilon, inner, rank_tolerance, sum_squares


class Geometry(NamedTuple):
    """What the bound needs of the current fit. Residual and weights are scaled to suit float32."""

    residual: Array  # (n,) less its part in the model
    weight: Array  # (n,)
    weighted_basis: Array  # (capacity, n) B W
    peaks: Array  # (capacity,) max |B_l|
    leverage: Array  # max_i |B_i|
    rank: Array
    scale: Array  # of the weights
    decrement: Array  # what the fit itself has left to gain,
    move: Array  # and how far a row would move for that
    set_aside: Array  # the deviance of the rows that the bound leaves out


def inflation(t: Array) -> Array:
    """At least 2 ((1 - t) log(1 - t) + t) / t^2, and infinite beyond t = 1.

    That function is 1 + t / 3 + t^2 / 6 + ... with positive terms, and reaches 2 at t = 1.
    """
    return jnp.where(t <= 1, 1 + t * (1 / 3 + t * (1 / 6 + t / 2)), jnp.inf)


def geometry(span: Span, rows: Array, residual: Array, weight: Array, escaped: Array) -> Geometry:
    """Rows without curvature are left out: the most that they can gain is their deviance."""
    scale, tolerance = jnp.mean(weight), rank_tolerance(weight.dtype)
    counts = ~escaped & (weight > scale * max(100 * tolerance**2, 1e-9))
    residual, weight = (jnp.where(counts, a / scale, 0) for a in (residual, weight))
    vectors = span.basis * jnp.sqrt(weight)
    recipe = orthonormalise(vectors, tolerance * jnp.sqrt(sum_squares(vectors)))[1]
    basis = jnp.where(counts, dot(recipe, span.basis), 0)
    score = dot(basis, residual)
    move = dot(score, basis)
    return Geometry(
        residual - weight * move,
        weight,
        basis * weight,
        jnp.max(jnp.abs(basis), axis=1),
        jnp.sqrt(jnp.max(sum_squares(basis.T))),
        span.rank,
        scale,
        sum_squares(score),
        jnp.max(jnp.abs(move)),
        jnp.sum(jnp.where(counts, 0, rows)),
    )


def bound(fit: Geometry, columns: Array, move: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The score statistic and the bound, each (terms, c), for unit `columns` (terms, n).

    `move` gives the c permutations (c, n) of a vector. The products run in float32, and every
    quantity is pushed to its safe side by their rounding error.
    """
    z = columns.astype(jnp.float32)
    rounding = epsilon(z.dtype) * (16 + z.shape[1] ** 0.5)
    residual, weight, weighted_basis, peaks, leverage, rank, _, decrement, moved, _ = (
        a.astype(z.dtype) for a in fit
    )
    score = jnp.abs(inner(z, move(residual))) + rounding * jnp.linalg.norm(residual)
    square = inner(z * z, move(weight))

    def adjust(slot: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        loading = inner(z, move(weighted_basis[slot]))
        return sums[0] + loading**2, sums[1] + jnp.abs(loading) * peaks[slot]

    zeros = jnp.zeros_like(score)
    lost, reach = lax.fori_loop(jnp.int32(0), fit.rank, adjust, (zeros, zeros))
    variance = square * (1 - rounding * (1 + 2 * jnp.sqrt(rank))) - lost
    step = jnp.where(variance > 0, score / jnp.where(variance > 0, variance, 1), jnp.inf)
    reach = jnp.max(jnp.abs(z), axis=1)[:, None] + jnp.minimum(reach, jnp.sqrt(lost) * leverage)
    most = (score * step + decrement) * inflation(1.001 * step * reach + moved)
    return score * step, jnp.where(variance > 0, fit.scale * most + fit.set_aside, jnp.inf)
