"""Iteratively reweighted least squares: Newton's method on a deviance, with step-halving."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.design.span import Span
from jaxpic.core.models.bound import inflation
from jaxpic.core.models.families import Family
from jaxpic.core.models.fit import Response
from jaxpic.core.numerics import choose, dot, epsilon, inner

MAX_ITERATIONS = 200  # A halving counts as one.
_ENTRIES = 32  # Of a Hessian, per product.


class Iterate(NamedTuple):
    coef: Array
    deviance: Array
    step: Array  # the next to try
    move: Array  # (n,) what a whole step would add to the linear predictor
    most: Array  # a bound on what is left to gain, if the family is self-concordant
    calm: Array  # for how many iterations in a row a step promised next to nothing
    iterations: Array


def expand(family: Family, response: Response, eta: Array) -> tuple[Array, Array, Array]:
    """Each row's deviance, and its working residual and weight: -1/2 and 1/2 the derivatives."""
    ones = jnp.ones_like(eta)

    def with_slope(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda eta: family.deviance(eta, response.y), (eta,), (ones,))

    (deviance, slope), (_, curvature) = jax.jvp(with_slope, (eta,), (ones,))
    weights = 1 if response.weights is None else response.weights
    # The absolute value keeps the step downhill where a user's deviance is not convex.
    return weights * deviance, -weights * slope / 2, weights * jnp.abs(curvature) / 2


def resolution(response: Response, eta: Array, weight: Array) -> Array:
    """The change in deviance that is lost in the rounding of the rows' terms."""
    eps = epsilon(eta.dtype)
    scale = 1 if response.weights is None else jnp.mean(response.weights)
    return 16 * eps * jnp.linalg.norm(weight * (1 + jnp.abs(eta))) + max(1e-10, 8 * eps) * scale


def negligible(deviance: Array, floor: Array) -> Array:
    return max(1e-11, 8 * epsilon(deviance.dtype)) * jnp.abs(deviance) + floor


def irls(
    family: Family,
    response: Response,
    eta: Array,
    span: Span,
    extra: Array,
    floor: Array | None = None,
    between: tuple[Array, Array] | None = None,
) -> tuple[Iterate, Array]:
    """Minimise the deviance of eta + coef @ [basis; extra] from coef = 0, and say if that ended.

    The `span` is shared by all fits under a `vmap`, and `extra` (m, n) is each fit's own. With
    `between`, the fit also ends once its minimum is known to lie outside that range; without it,
    two more steps polish the coefficients. `floor` is the `resolution`, if it is known.
    """
    basis, k = span.basis, len(span.basis)
    patience = 3 if between is None else 1

    def combine(coef: Array) -> Array:
        return dot(coef[:k], basis) + jnp.sum(coef[k:, None] * extra, axis=0)

    def hessian(weight: Array) -> Array:
        shared = inner(basis * weight, basis) if between is None else _batched_gram(span, weight)
        cross, own = inner(extra * weight, basis), inner(extra * weight, extra)
        return jnp.block([[shared, cross.T], [cross, own]])

    def iterate(last: Iterate) -> Iterate:
        return examine(last, last.coef + last.step, eta + combine(last.coef + last.step))

    def examine(last: Iterate, coef: Array, trial: Array) -> Iterate:
        rows, residual, weight = expand(family, response, trial)
        deviance = jnp.sum(rows)
        score = jnp.concatenate([inner(residual, basis), jnp.sum(extra * residual, axis=1)])
        step = solve(hessian(weight), score, span.rank, k)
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
        if family.self_concordant:
            done |= last.deviance - last.most > high
        return done

    zeros = jnp.zeros(k + len(extra), eta.dtype)
    infinity = jnp.asarray(jnp.inf, eta.dtype)
    first = Iterate(zeros, infinity, zeros, 0 * eta, infinity, jnp.int32(0), jnp.int32(0))
    if between is not None:  # Under a vmap, most of this first look is shared by all the fits.
        first = examine(first, zeros, eta)
    last = lax.while_loop(lambda it: ~ended(it) & (it.iterations < MAX_ITERATIONS), iterate, first)
    return last, ended(last)


def _batched_gram(span: Span, weight: Array) -> Array:
    """B W B' in a form that is one matrix product for all the weights under a `vmap`.

    It takes a few entries at a time, so that the cost follows the rank and not the capacity.
    """
    k = len(span.basis)
    lower, places = np.tril_indices(k), np.zeros((k, k), int)
    places[lower] = places.T[lower] = np.arange(count := len(lower[0]))
    pairs = jnp.asarray(np.pad(lower, ((0, 0), (0, -count % _ENTRIES))))

    def fill(i: Array, entries: Array) -> Array:
        left, right = lax.dynamic_slice_in_dim(pairs, i * _ENTRIES, _ENTRIES, axis=1)
        products = inner(weight, span.basis[left] * span.basis[right])
        return lax.dynamic_update_slice_in_dim(entries, products, i * _ENTRIES, 0)

    rounds = -(-span.rank * (span.rank + 1) // (2 * _ENTRIES))
    return lax.fori_loop(jnp.int32(0), rounds, fill, jnp.zeros_like(pairs[0], weight.dtype))[places]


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
    return lax.fori_loop(jnp.int32(0), used, eliminate, jnp.column_stack([hessian, score]))[:, -1]
