"""A column's drop in deviance, bracketed by a step or two from the model's own fit.

All columns share the model's information H, so a column z only borders it. In coordinates in which
the bordered matrix is the identity, Newton's first step is the score s itself, and each later step
takes one gradient (BFGS). What the steps have gained is a lower bound.

If the family is self-concordant and the first step moves the predictors by a range t <= 1, then
drop <= |s|^2 inflation(t), as in `bound.py`, and no step need be taken. Otherwise the upper end is
that of a fit that has converged as far as the decision needs: it is granted 1,000 times what its
next step promises, or 20 times if its column is spread over many rows and its steps have shrunk
quickly. Any pair that is left in doubt is fitted in full.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.families.irls import inflation
from jaxpic.core.families.model import ActiveSet, Model, Response, linear_predictor
from jaxpic.core.families.newton import Point, Space, expand, model_space, shifted, whitener
from jaxpic.core.numerics import choose, dot, epsilon, inner, sum_squares

# (unit columns (m, n), floor, goal, the most steps) -> the ends of their drop. They need only be
# close enough to show that it is below the floor or has reached the goal.
Bracket = Callable[[Array, Array, Array, Array], tuple[Array, Array]]

# A batch waits for its slowest pair, so all get a few steps first, and the rest start again.
ROUNDS = (1, 4, 60)


class _Climb(NamedTuple):
    at: Array
    gain: Array
    score: Array
    inverse: Array
    step: Array  # the next to try
    upper: Array
    tries: Array


def stepping_bracket(model: Model, response: Response, active: ActiveSet) -> Bracket:
    (qr, fit, _), none = active, jnp.zeros(0, active.qr.basis.dtype)
    point = linear_predictor(response, qr, fit.coef), none if fit.nuisance is None else fit.nuisance
    space, damping = model_space(model, qr.basis), max(1e-10, 4 * epsilon(none.dtype))
    here, bend = expand(response, space, point)
    root = whitener(here.information, here.scale, damping)
    cross = dot(root, here.cross.reshape(len(root), -1)).reshape(len(root), model.width, -1)
    left_over = dot(root, here.score)

    def bracket(z: Array, floor: Array, goal: Array, most: Array) -> tuple[Array, Array]:
        own = Space(model, z)

        def curvature(coef: Array) -> Array:
            return own.along((bend((own.move(coef)[0], 0 * point[1]))[0], none))

        whole = jax.vmap(curvature)(jnp.eye(len(z) * model.width, dtype=z.dtype))
        loadings = inner(z, cross).transpose(0, 2, 1).reshape(len(whole), -1)
        border = whitener(whole - inner(loadings, loadings), here.scale, damping)
        score = dot(border, own.along((here.residual, none)) - dot(loadings, left_over))
        score = jnp.concatenate([left_over, score])

        def move(at: Array) -> Point:
            coef = dot(at[len(root) :], border)
            eta, nuisance = space.move(dot(at[: len(root)] - dot(coef, loadings), root))
            return eta + own.move(coef)[0], nuisance

        def gained(at: Array) -> Array:
            return here.deviance - model.total(response, *shifted(point, move(at)))

        # Where a few rows hold most of a column, its curvature can change abruptly.
        is_spread = jnp.max(z * z) <= 0.1

        def climb(last: _Climb) -> _Climb:
            gain, slope = jax.value_and_grad(gained)(last.at + last.step)
            inverse = _updated(last.inverse, last.step, last.score - slope / 2)
            step = jnp.sum(inverse * slope / 2, axis=1)
            promise = jnp.maximum(jnp.sum(step * slope) / 2, sum_squares(slope / 2))
            margin = jnp.where(is_spread & (promise <= 0.05 * gain), 20, 1000)
            upper = jnp.minimum(1.01 * gain + margin * promise + 4 * fit.precision, proved)
            taken = _Climb(last.at + last.step, gain, slope / 2, inverse, step, upper, last.tries)
            improves = jnp.isfinite(promise) & (gain >= last.gain - fit.precision)
            climbed = choose(improves, taken, last._replace(step=last.step / 4))
            return climbed._replace(tries=last.tries + 1)

        def is_open(last: _Climb) -> Array:
            is_wide = last.upper > 1.02 * last.gain + 30 * fit.precision
            return is_wide & (last.upper >= floor) & (last.gain < goal) & (last.tries < most)

        proved = jnp.full_like(here.deviance, jnp.inf)
        if model.self_concordant:
            first = move(score)[0]
            reach = jnp.maximum(first.max(), 0) - jnp.minimum(first.min(), 0)
            bound = 1.001 * sum_squares(score) * inflation(reach) + 4 * fit.precision
            # The proof needs Newton's step, which the damping spoils where curvature is lacking.
            lacks = (border.diagonal() ** 2 * here.scale * damping > 1e-4) & (whole.diagonal() > 0)
            proved = jnp.where((bound >= 0) & ~lacks.any(), bound, proved)
        identity, zero = jnp.eye(len(score), dtype=z.dtype), jnp.zeros_like(proved)
        start = _Climb(0 * score, zero, score, identity, score, proved, jnp.int32(0))
        last = lax.while_loop(is_open, climb, start)
        return jnp.maximum(last.gain - fit.precision, 0), last.upper

    return bracket


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """BFGS's `inverse` of the information, after a `step` has lowered the score by `change`."""
    curvature, turned = jnp.sum(step * change), jnp.sum(inverse * change, axis=1)
    share = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)
    half = share * ((1 + share * jnp.sum(change * turned)) * step / 2 - turned)
    return inverse + step[:, None] * half + half[:, None] * step
