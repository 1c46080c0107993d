"""Iteratively reweighted least squares (Nelder and Wedderburn 1972), with step-halving.

With the rows' scores r and information W at the present fit, and the model's basis B, a step is

    coef += (B W B')^-1 B r.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.device import loop_over, loop_while
from jaxpic.core.families.model import Fit, FitStatus, Model, Response
from jaxpic.core.numerics import choose, dot, epsilon, inner

MAX_ITERATIONS = 200  # A halving counts as one.
PATIENCE = 3  # A fit ends when so many steps in a row have promised next to nothing.
_ENTRIES = 32  # Of a Hessian, per product.


class Iterate(NamedTuple):
    coef: Array
    deviance: Array
    step: Array  # the next to try
    move: Array  # (n,) what a whole step would add to the linear predictor
    most: Array  # a bound on what is left to gain, if the family is self-concordant
    calm: Array  # for how many iterations in a row a step promised next to nothing
    iterations: Array


def inflation(t: Array) -> Array:
    """At least 2 ((1 - t) log(1 - t) + t) / t^2, and infinite beyond t = 1.

    If no row moves by more than t, a self-concordant fit gains at most this many times what
    Newton's step promises. The function is 1 + t / 3 + t^2 / 6 + ... with positive terms, and
    reaches 2 at t = 1.
    """
    return jnp.where(t <= 1, 1 + t * (1 / 3 + t * (1 / 6 + t / 2)), jnp.inf)


def resolution(response: Response, eta: Array, weight: Array) -> Array:
    """The change in deviance that is lost in the rounding of the rows' terms."""
    eps = epsilon(eta.dtype)
    scale = 1 if response.weights is None else jnp.mean(response.weights)
    return 16 * eps * jnp.linalg.norm(weight * (1 + jnp.abs(eta))) + max(1e-10, 8 * eps) * scale


def negligible(deviance: Array, floor: Array | float) -> Array:
    return max(1e-11, 8 * epsilon(deviance.dtype)) * jnp.abs(deviance) + floor


def is_moving(move: Any, eta: Any) -> Any:
    """For each row of a converged fit, whether it is separated. It takes NumPy's or JAX's arrays.

    Newton's steps shrink to nothing at a minimum. Under separation they keep their length in the
    separated rows while the deviance stands still.
    """
    return abs(move) > 2e-3 * (1 + abs(eta))


def diagnose(converged: Array, move: Array, eta: Array, start: Fit | None) -> tuple[Array, Array]:
    """A fit's status and its separated rows, from the `move` of `eta` that it would make next."""
    separated = converged & is_moving(move, eta).reshape(-1, eta.shape[-1]).any(axis=0)
    before = start.extra if start else jnp.zeros_like(separated)
    status = jnp.select(
        [~converged, jnp.any(separated & ~before)],
        [FitStatus.NOT_CONVERGED, FitStatus.SEPARATED],
        FitStatus.CONVERGED,
    )
    return status.astype(jnp.int32), before | separated


def irls(
    model: Model,
    response: Response,
    eta: Array,
    qr: QRFactor,
    extra: Array,
    floor: Array | None = None,
    between: tuple[Array, Array] | None = None,
) -> tuple[Iterate, Array]:
    """Minimise the deviance of eta + coef @ [basis; extra] from coef = 0, and say if that ended.

    The `qr` is shared by all fits under a `vmap`, and `extra` (m, n) is each fit's own. With
    `between`, the fit also ends once its minimum is known to lie outside that range; without it,
    two more steps polish the coefficients. `floor` is the `resolution`, if it is known.
    """
    basis, k = qr.basis, len(qr.basis)
    patience = PATIENCE if between is None else 1

    def combine(coef: Array) -> Array:
        return dot(coef[:k], basis) + jnp.sum(coef[k:, None] * extra, axis=0)

    def hessian(weight: Array) -> Array:
        shared = inner(basis * weight, basis) if between is None else _batched_gram(qr, weight)
        cross, own = inner(extra * weight, basis), inner(extra * weight, extra)
        return jnp.block([[shared, cross.T], [cross, own]])

    def iterate(last: Iterate) -> Iterate:
        return examine(last, last.coef + last.step, eta + combine(last.coef + last.step))

    def examine(last: Iterate, coef: Array, trial: Array) -> Iterate:
        rows, residual, weight = model.derivatives(response, trial)
        deviance = jnp.sum(rows)
        score = jnp.concatenate([inner(residual, basis), jnp.sum(extra * residual, axis=1)])
        step = solve(hessian(weight), score, qr.rank, k)
        decrement = jnp.sum(step * score)
        small = negligible(
            deviance, resolution(response, trial, weight) if floor is None else floor
        )
        calm = jnp.where(decrement <= small, last.calm + 1, 0)
        move = combine(step)
        most = jnp.sum(weight * move**2 * inflation(jnp.abs(move)))
        taken = Iterate(coef, deviance, step, move, most, calm, last.iterations + 1)
        halved = last._replace(step=last.step / 2, iterations=last.iterations + 1)
        improves = jnp.isfinite(deviance + decrement) & (deviance <= last.deviance + small)
        return choose(improves, taken, halved)

    def ended(last: Iterate) -> Array:
        if between is None:
            return last.calm >= patience
        low, high = between
        done = (last.calm >= patience) | (last.deviance <= low)
        if model.self_concordant:
            done |= last.deviance - last.most > high
        return done

    zeros = jnp.zeros(k + len(extra), eta.dtype)
    infinity = jnp.asarray(jnp.inf, eta.dtype)
    first = Iterate(zeros, infinity, zeros, 0 * eta, infinity, jnp.int32(0), jnp.int32(0))
    if between is not None:  # Under a vmap, most of this first look is shared by all the fits.
        first = examine(first, zeros, eta)
    last = loop_while(lambda it: ~ended(it) & (it.iterations < MAX_ITERATIONS), iterate, first)
    return last, ended(last)


def _batched_gram(qr: QRFactor, weight: Array) -> Array:
    """B W B' in a form that is one matrix product for all the weights under a `vmap`.

    It takes a few entries at a time, so that the cost follows the rank and not the capacity.
    """
    k = len(qr.basis)
    lower, places = np.tril_indices(k), np.zeros((k, k), int)
    places[lower] = places.T[lower] = np.arange(count := len(lower[0]))
    pairs = jnp.asarray(np.pad(lower, ((0, 0), (0, -count % _ENTRIES))))

    def fill(i: Array, entries: Array) -> Array:
        left, right = lax.dynamic_slice_in_dim(pairs, i * _ENTRIES, _ENTRIES, axis=1)
        products = inner(weight, qr.basis[left] * qr.basis[right])
        return lax.dynamic_update_slice_in_dim(entries, products, i * _ENTRIES, 0)

    rounds = -(-qr.rank * (qr.rank + 1) // (2 * _ENTRIES))
    empty = jnp.zeros_like(pairs[0], weight.dtype)
    return loop_over(rounds, len(empty) // _ENTRIES, fill, empty)[places]


def solve(hessian: Array, score: Array, rank: Array, capacity: int) -> Array:
    """The Newton step, by Gauss-Jordan elimination. A direction without curvature stays put.

    The slots from `rank` to `capacity` are empty.
    """
    least = 4 * epsilon(score.dtype) * jnp.diagonal(hessian)

    def eliminate(i: Array, system: Array) -> Array:
        i = jnp.where(i < rank, i, i - rank + capacity)
        pivot = system[i, i]
        row = jnp.where(pivot > least[i], system[i] / jnp.where(pivot > 0, pivot, 1), 0)
        return (system - system[:, i, None] * row).at[i].set(row)

    used = rank + len(score) - capacity
    return loop_over(used, len(score), eliminate, jnp.column_stack([hessian, score]))[:, -1]
