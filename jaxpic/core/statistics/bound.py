"""An upper bound on the drop in deviance from adding a column, with no fit.

Let r and W be the working residual and weights, and B a W-orthonormal basis of the model. Then

    U = z'r        C = B W z        V = z'Wz - |C|^2

give Newton's first step, which moves the linear predictor by (U / V) (z - B'C). If each row's
deviance has |d'''| <= d'' and no row moves by more than t <= 1, that step yields a feasible point
of the dual problem, and

    drop <= (U^2 / V) * 2 ((1 - t) log(1 - t) + t) / t^2.

The factor may also be taken row by row, with each row's own move, as `irls` does once a fit has
begun. For all columns and permutations, U, V and C are rank + 2 matrix products.

A few extreme values in z would make t large. But the step need not be Newton's: write z = x + e,
with x free of extremes, and take V and C of x. A step of U / K along x - B'C is feasible too, for

    K = z'W(x - B'C) >= V + e'Wx - sqrt(e'We) |C|,

and U^2 V / K^2 takes the place of U^2 / V. That costs two more products.

For the pairs that this leaves open, `bracket` takes Newton's first step. The deviance that it
reaches bounds the drop from below. The new residual less its part in the model, by the old weights,
is again feasible, and bounds it from above. The two are so close that few pairs need a fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpic.core.design.qr import QRFactor, orthonormalise
from jaxpic.core.device import by_device, loop_over, unless_idle
from jaxpic.core.families.irls import inflation, resolution
from jaxpic.core.families.model import Model, Response
from jaxpic.core.numerics import (
    as_bfloat16,
    bfloat16_bits,
    dot,
    epsilon,
    inner,
    narrow_inner,
    pad_to,
    rank_tolerance,
    sum_squares,
    unit,
)

# Gets what gives the c permutations (..., c, n) of vectors. Returns each pair's score statistic,
# and a bound on its drop, both (terms, c).
Bound = Callable[[Callable[[Array], Array]], tuple[Array, Array]]


class WorkingFit(NamedTuple):
    """What the bound needs of the current fit. Residual and weights are scaled to suit float32."""

    residual: Array  # (n,) less its part in the model
    weight: Array  # (n,)
    basis: Array  # (capacity, n) B
    peaks: Array  # (capacity,) max |B_l|
    leverage: Array  # max_i |B_i|
    rank: Array
    scale: Array  # of the weights
    decrement: Array  # what the fit itself has left to gain,
    move: Array  # and how far a row would move for that
    set_aside: Array  # the deviance of the rows that the bound leaves out


def working_fit(
    qr: QRFactor, rows: Array, residual: Array, weight: Array, separated: Array
) -> WorkingFit:
    """Rows without curvature are left out: the most that they can gain is their deviance."""
    scale, tolerance = jnp.mean(weight), rank_tolerance(weight.dtype)
    counts = ~separated & (weight > scale * max(100 * tolerance**2, 1e-9))
    residual, weight = (jnp.where(counts, a / scale, 0) for a in (residual, weight))
    vectors = qr.basis * jnp.sqrt(weight)
    inverse_r = orthonormalise(vectors, tolerance * jnp.sqrt(sum_squares(vectors)), qr.rank)[1]
    basis = jnp.where(counts, dot(inverse_r, qr.basis), 0)
    score = dot(basis, residual)
    move = dot(score, basis)
    return WorkingFit(
        residual - weight * move,
        weight,
        basis,
        jnp.max(jnp.abs(basis), axis=1),
        jnp.sqrt(jnp.max(sum_squares(basis.T))),
        qr.rank,
        scale,
        sum_squares(score),
        jnp.max(jnp.abs(move)),
        jnp.sum(jnp.where(counts, 0, rows)),
    )


def clip_extremes(fit: WorkingFit, columns: Array) -> Array:
    """x for unit `columns` (terms, n): the column itself, or the nearest multiple of it clipped."""
    # A column's step is about its z-score / root. The two factors left the fewest pairs to fit in
    # simulations; any x gives a valid bound.
    root = jnp.sqrt(fit.scale).astype(columns.dtype)
    level = jnp.maximum(0.12 * root, columns.shape[1] ** -0.5)
    clipped = jnp.clip(columns, -level, level)
    clipped = unit(clipped - jnp.mean(clipped, axis=1, keepdims=True))
    nearest = clipped * jnp.sum(clipped * columns, axis=1, keepdims=True)
    return jnp.where(
        jnp.max(jnp.abs(columns), axis=1, keepdims=True) > 0.4 * root, nearest, columns
    )


def bounder(fit: WorkingFit, columns: Array, bfloat16: bool = False) -> Bound:
    """For unit `columns` (terms, n).

    The products run in float32, and those for C may run in `bfloat16`. Every quantity is pushed to
    its safe side by their rounding.
    """
    z = columns.astype(jnp.float32)
    x = clip_extremes(fit, z)
    squares = x * x
    peak, any_clipped = jnp.max(jnp.abs(x), axis=1)[:, None], jnp.any(x != z)
    residual, weight, _, peaks, leverage, rank, _, decrement, moved, _ = (
        a.astype(z.dtype) for a in fit
    )
    slab = by_device(2, 4)  # Basis vectors per product.
    slabs = -(-len(peaks) // slab)
    weighted_basis = pad_to((fit.basis * fit.weight).astype(z.dtype), slabs * slab)
    weighted_basis, peaks = weighted_basis.reshape(slabs, slab, -1), pad_to(peaks, slabs * slab)
    rounding = epsilon(z.dtype) * (16 + z.shape[1] ** 0.5)

    margins = jnp.zeros(weighted_basis.shape[:2], z.dtype)
    if bfloat16:  # Each factor of a product is off by at most 2^-8.
        margins = 1.01 * 2**-7 * jnp.sqrt(sum_squares(weighted_basis))
        narrow, weighted_basis = as_bfloat16(bfloat16_bits(x)), bfloat16_bits(weighted_basis)

    def bound(move: Callable[[Array], Array]) -> tuple[Array, Array]:
        score = jnp.abs(inner(z, move(residual))) + rounding * jnp.linalg.norm(residual)
        weights = move(weight)
        square = inner(squares, weights)
        error = square * rounding * (1 + 2 * jnp.sqrt(rank))

        def adjust(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            moved, (lost, reach) = move(weighted_basis[i]), sums
            loadings = narrow_inner(narrow, as_bfloat16(moved)) if bfloat16 else inner(x, moved)
            for k in range(slab):
                size = jnp.abs(loadings[:, k]) + margins[i, k]
                lost, reach = lost + size**2, reach + size * peaks[i * slab + k]
            return lost, reach

        zeros = jnp.zeros_like(score)
        lost, reach = loop_over((fit.rank + slab - 1) // slab, slabs, adjust, (zeros, zeros))

        def with_extremes(cross: Array) -> Array:
            e = z - x
            spread = jnp.sqrt(inner(e * e, weights) * (1 + rounding) * (lost + error))
            return cross + inner(e * x, weights) - spread * (1 + rounding**0.5)

        cross = unless_idle(any_clipped, with_extremes, square - lost - error)
        step = jnp.where(cross > 0, score / jnp.where(cross > 0, cross, 1), jnp.inf)
        gain = step**2 * (square - (0 if bfloat16 else lost) + error)
        reach = peak + jnp.minimum(reach, jnp.sqrt(lost) * leverage)
        most = (gain + decrement) * inflation(1.001 * step * reach + moved)
        return gain, jnp.where(cross > 0, fit.scale * most + fit.set_aside, jnp.inf)

    return bound


def bracket(
    model: Model, response: Response, eta: Array, fit: WorkingFit
) -> Callable[..., tuple[Array, Array]]:
    """What gives a lower and an upper bound on the drop of a column z (n,), in float32."""
    exact = model.derivatives(response, eta)[0]
    response, eta, fit = jax.tree.map(
        lambda a: a.astype(jnp.float32) if jnp.issubdtype(a.dtype, jnp.floating) else a,
        (response, eta, fit),
    )
    before, _, information = model.derivatives(response, eta)
    rounding = epsilon(eta.dtype) * (16 + len(eta) ** 0.5)
    floor = 4 * resolution(response, eta, information) + rounding * jnp.sum(jnp.abs(before))
    # A deviance may be a small difference of large terms, so its rounding is also measured.
    floor += 4 * jnp.sum(jnp.abs(before - exact)).astype(floor.dtype)

    def bounds(z: Array, *_: Array) -> tuple[Array, Array]:
        z = z.astype(eta.dtype).reshape(-1)
        rest = z - dot(inner(z, fit.basis * fit.weight), fit.basis)
        square = jnp.sum(fit.weight * rest**2)
        after, residual, weight = model.derivatives(
            response, eta + rest * (jnp.sum(rest * fit.residual) / square)
        )
        left = dot(inner(residual, fit.basis), fit.basis) + rest * (
            jnp.sum(rest * residual) / square
        )
        move = jnp.where(fit.weight > 0, fit.weight * left / weight, 0)
        drop, most = jnp.sum(before - after), jnp.sum(weight * move**2 * inflation(jnp.abs(move)))
        error = floor + 1e-3 * jnp.abs(drop)
        # Rows that are set aside, or a column near the model's span, leave the pair to a fit.
        holds = (fit.set_aside == 0) & (square > 0.1 * jnp.sum(fit.weight * z**2))
        holds &= jnp.isfinite(drop + error)
        upper = jnp.where(holds & (most >= 0), drop + 1.1 * most + error, jnp.inf)
        return jnp.where(holds, drop - error, 0), upper

    return bounds
