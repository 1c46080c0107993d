"""A column's drop in deviance, bracketed by a step or two from the model's own fit.

All columns share the model's information H, so a column z only borders it. In coordinates in which
the bordered matrix is the identity, Newton's first step is the score s itself, and each later step
takes one gradient (BFGS with a memory of one). What a step has gained is a lower bound.

If the family is self-concordant and the first step moves the predictors by a range t <= 1, then
drop <= |s|^2 inflation(t), as in `bound.py`, and no step need be taken. Otherwise the upper end is
that of a fit that has converged as far as the decision needs: its steps must have shrunk quickly,
and it is granted twenty times what the next one promises. Any pair left in doubt is fitted in full.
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

# (unit columns (m, n), floor, goal) -> the ends of their drop. They need only be close enough to
# show that it is below the floor or has reached the goal.
Bracket = Callable[[Array, Array, Array], tuple[Array, Array]]

_MOST_STEPS = 16


class _Climb(NamedTuple):
    at: Array
    gain: Array
    score: Array
    step: Array  # the next to try
    upper: Array
    count: Array


def stepping_bracket(model: Model, response: Response, active: ActiveSet) -> Bracket:
    (qr, fit, _), none = active, jnp.zeros(0, active.qr.basis.dtype)
    point = linear_predictor(response, qr, fit.coef), none if fit.nuisance is None else fit.nuisance
    space, damping = model_space(model, qr.basis), max(1e-10, 4 * epsilon(none.dtype))
    here, bend = expand(response, space, point)
    root = whitener(here.information, here.scale, damping)
    cross = dot(root, here.cross.reshape(len(root), -1)).reshape(len(root), model.width, -1)
    left_over = dot(root, here.score)

    def bracket(z: Array, floor: Array, goal: Array) -> tuple[Array, Array]:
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

        # Near the model's span, or without curvature, the damping has spoiled the step.
        is_regular = jnp.all(
            (jnp.diagonal(border) ** 2 * here.scale * damping < 1e-4) | (jnp.diagonal(whole) == 0)
        )
        # Where a few rows hold most of a column, its curvature can change abruptly.
        shrinkage = jnp.where(jnp.max(z * z) <= 0.1, 0.05, 1e-4)

        def climb(last: _Climb) -> _Climb:
            gain, slope = jax.value_and_grad(gained)(last.at + last.step)
            step = _next_step(last.step, last.score - slope / 2, slope / 2)
            promise = jnp.maximum(jnp.sum(step * slope) / 2, sum_squares(slope / 2))
            is_trusted = is_regular & (promise <= shrinkage * gain + fit.precision)
            upper = jnp.where(is_trusted, 1.01 * gain + 20 * promise + 4 * fit.precision, jnp.inf)
            upper = jnp.minimum(upper, last.upper)
            taken = _Climb(last.at + last.step, gain, slope / 2, step, upper, last.count + 1)
            shorter = last._replace(step=last.step / 4, count=last.count + 1)
            improves = jnp.isfinite(promise) & (gain >= last.gain - fit.precision)
            return choose(improves, taken, shorter)

        def is_open(last: _Climb) -> Array:
            is_wide = last.upper > 1.02 * last.gain + 30 * fit.precision
            return is_wide & (last.upper >= floor) & (last.gain < goal) & (last.count < _MOST_STEPS)

        upper = jnp.full_like(here.deviance, jnp.inf)
        if model.self_concordant:
            first = move(score)[0]
            reach = jnp.maximum(first.max(), 0) - jnp.minimum(first.min(), 0)
            proved = 1.001 * sum_squares(score) * inflation(reach) + 4 * fit.precision
            upper = jnp.where(is_regular & (proved >= 0), proved, upper)
        start = _Climb(0 * score, jnp.zeros_like(upper), score, score, upper, jnp.int32(0))
        last = lax.while_loop(is_open, climb, start)
        return jnp.maximum(last.gain - fit.precision, 0), last.upper

    return bracket


def _next_step(step: Array, change: Array, score: Array) -> Array:
    """By the identity, updated for the `change` in score that the last `step` brought."""
    curvature = jnp.sum(step * change)
    inverse = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)
    along = inverse * jnp.sum(step * score)
    rest = score - along * change
    return rest + (along - inverse * jnp.sum(change * rest)) * step
