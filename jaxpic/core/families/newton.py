"""Newton's method for any smooth deviance, with JAX's derivatives and Marquardt's (1963) damping.

The parameters are the coefficients on a basis, and then any nuisance parameters. With their score
s and information H, which are minus half the deviance's gradient and half its Hessian, a step is

    (H + damping)^-1 s,

and it promises a drop of s' step. The deviance may couple rows, and have a predictor per class.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.irls import MAX_ITERATIONS, diagnose, negligible
from jaxpic.core.families.model import Fit, Model, Refit, Response, linear_predictor
from jaxpic.core.numerics import choose, dot, epsilon, inner, sum_squares

Point = tuple[Array, Array]  # a linear predictor and nuisance parameters, or a change in them


class Space(NamedTuple):
    """Turns a vector of parameters into a change of `Point`, and slopes there into a score."""

    model: Model
    basis: Array  # (k, n)

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """The coefficients (k, ...), and the rest."""
        size = len(self.basis) * self.model.width
        return parameters[:size].reshape(-1, *self.model.predictor_shape), parameters[size:]

    def move(self, parameters: Array) -> Point:
        coef, nuisance = self.split(parameters)
        return dot(coef.T, self.basis), nuisance

    def along(self, slopes: Point) -> Array:
        return jnp.concatenate([inner(self.basis, slopes[0]).ravel(), slopes[1]])


def model_space(model: Model, basis: Array) -> Space:
    return Space(model, basis if model.has_intercept else basis.at[0].set(0))


def shifted(point: Point, change: Point) -> Point:
    return point[0] + change[0], point[1] + change[1]


class Expansion(NamedTuple):
    """The deviance to the second order, about one point."""

    deviance: Array
    residual: Array  # (..., n)
    score: Array  # (q,)
    information: Array  # (q, q)
    scale: Array  # a curvature of the right size, even where the true one is zero
    cross: Array  # (q, ..., n) the information between each parameter and each row's predictor


def expand(
    response: Response, space: Space, point: Point
) -> tuple[Expansion, Callable[[Point], Point]]:
    """Also gives the function that multiplies a change of the point by the information."""

    def slopes(point: Point) -> tuple[Point, Array]:
        value, gradient = jax.value_and_grad(lambda at: space.model.total(response, *at))(point)
        return (gradient[0] / 2, gradient[1] / 2), value

    gradient, bend, deviance = jax.linearize(slopes, point, has_aux=True)
    if space.model.sums_over_rows:
        bend = _by_rows(bend, point)
    score = -space.along(gradient)
    cross = jax.vmap(lambda x: bend(space.move(x)))(jnp.eye(len(score), dtype=score.dtype))
    information = jax.vmap(space.along)(cross)
    scale = jnp.sum(gradient[0] ** 2) / jnp.where(deviance == 0, 1, jnp.abs(deviance))
    scale += jnp.max(jnp.abs(space.split(jnp.diagonal(information))[0])) + 1e-30
    return Expansion(deviance, -gradient[0], score, information, scale, cross[0]), bend


def _by_rows(bend: Callable[[Point], Point], point: Point) -> Callable[[Point], Point]:
    """The same product where rows are not coupled, from one trial for each class and nuisance."""
    shape, count = point[0].shape, len(point[1])
    width = point[0].size // shape[-1]

    def trial(unit: Array) -> Point:
        rows, rest = bend((jnp.repeat(unit[:width], shape[-1]).reshape(shape), unit[width:]))
        return rows.reshape(width, -1), rest

    rows, rest = jax.vmap(trial)(jnp.eye(width + count, dtype=point[0].dtype))

    def product(change: Point) -> Point:
        eta, nuisance = change[0].reshape(width, -1), change[1]
        moved = jnp.sum(rows[:width] * eta[:, None], axis=0)
        moved += jnp.sum(rows[width:] * nuisance[:, None, None], axis=0)
        others = jnp.sum(rows[width:] * eta, axis=(1, 2)) + jnp.sum(rest[width:] * nuisance, axis=1)
        return moved.reshape(shape), others

    return product


def whitener(information: Array, scale: Array, damping: Array | float) -> Array:
    """T with T'T = (H + damping)^-1, by elimination. A negative pivot counts as positive."""
    q = len(information)
    least = damping * (jnp.abs(jnp.diagonal(information)) + scale)

    def eliminate(i: Array, system: Array) -> Array:
        pivot = jnp.abs(system[i, i]) + least[i]
        factors = jnp.where(jnp.arange(q) > i, system[:, i] / pivot, 0)
        return (system - factors[:, None] * system[i]).at[i].set(system[i] * lax.rsqrt(pivot))

    if q == 1:
        return lax.rsqrt(jnp.abs(information) + least)
    system = jnp.hstack([information, jnp.eye(q, dtype=information.dtype)])
    return lax.fori_loop(0, q, eliminate, system)[:, q:]


class _Iterate(NamedTuple):
    parameters: Array
    at: Expansion
    step: Array  # the next to try
    damping: Array
    floor: Array  # the change in deviance that is lost in rounding
    calm: Array  # for how many iterations in a row a step promised next to nothing
    iterations: Array


def minimise(
    response: Response, space: Space, point: Point, enough: Array | float = -jnp.inf
) -> tuple[_Iterate, Array]:
    """Descend from `point`, and say if that came to an end. A deviance of `enough` ends it too."""
    eps, start = epsilon(point[0].dtype), jnp.abs(space.model.total(response, *point))

    def iterate(last: _Iterate) -> _Iterate:
        parameters = last.parameters + last.step
        trial = shifted(point, space.move(parameters))
        new = expand(response, space, trial)[0]._replace(cross=last.at.cross)
        old, promised = last.at, jnp.sum(last.step * last.at.score)
        improves = new.deviance <= old.deviance + negligible(old.deviance, last.floor)
        # Close to the minimum, the score shows progress that the deviance may round away.
        is_close = promised < 1e-8 * jnp.abs(old.deviance)
        improves |= is_close & (sum_squares(new.score) < sum_squares(old.score) / 4)
        improves &= jnp.isfinite(new.deviance + jnp.sum(new.information) + jnp.sum(new.score))
        floor = 16 * eps * jnp.sum(jnp.abs(new.residual * trial[0])) + max(1e-13, eps) * start
        parameters, at, floor = choose(
            improves, (parameters, new, floor), (last.parameters, old, last.floor)
        )
        eased = jnp.maximum(last.damping / 10, 4 * eps)
        # Without curvature, a step can jump to a point as far beyond the minimum, and back again.
        kept_promise = old.deviance - new.deviance >= promised / 10 - negligible(at.deviance, floor)
        eases = improves & (is_close | kept_promise)
        damping = jnp.where(eases, eased, jnp.maximum(10 * last.damping, 1e-4))
        root = whitener(at.information, at.scale, damping)
        whitened = dot(root, at.score)
        is_calm = (sum_squares(whitened) <= negligible(at.deviance, floor)) & (damping <= 1e-3)
        calm = jnp.where(is_calm, last.calm + 1, 0)
        step = dot(whitened, root)
        return _Iterate(parameters, at, step, damping, floor, calm, last.iterations + 1)

    def ended(last: _Iterate) -> Array:
        return (last.calm >= 3) | (last.at.deviance <= enough)

    zeros, zero = jnp.zeros_like(space.along(point)), jnp.zeros_like(start)
    nowhere = Expansion(zero + jnp.inf, 0 * point[0], zeros, jnp.diag(zeros), zero, zeros[:0])
    first = _Iterate(zeros, nowhere, zeros, zero + 1e-5, zero, jnp.int32(0), jnp.int32(0))
    last = lax.while_loop(lambda it: ~ended(it) & (it.iterations < MAX_ITERATIONS), iterate, first)
    return last, ended(last)


class Newton(Model):
    """A smooth family that needs only a `name`, and `deviance` or else `row_deviances`.

    A fit's `extra` marks the separated rows.
    """

    curved = True

    def first_nuisance(self, response: Response, start: Fit | None) -> Array:
        """Where a fit starts its nuisance parameters."""
        return jnp.zeros(0, response.centre.dtype)

    def fit(self, response: Response, qr: QRFactor, start: Fit | None) -> Fit:
        zeros = jnp.zeros((len(qr.basis), *self.predictor_shape), qr.basis.dtype)
        coef, nuisance = start.coef if start else zeros, self.first_nuisance(response, start)
        space = model_space(self, qr.basis)
        last, ended = minimise(response, space, (linear_predictor(response, qr, coef), nuisance))
        coef, nuisance = shifted((coef, nuisance), space.split(last.parameters))
        eta, deviance = linear_predictor(response, qr, coef), last.at.deviance
        status, separated = diagnose(ended, space.move(last.step)[0], eta, start)
        return Fit(
            coef,
            last.at.residual,
            deviance,
            jnp.maximum(start.deviance - deviance, 0) if start else jnp.zeros_like(deviance),
            jnp.abs(deviance) <= 100 * last.floor,
            status,
            negligible(deviance, last.floor),
            separated,
            nuisance,
        )

    def refitter(self, response: Response, qr: QRFactor, fit: Fit) -> Refit:
        point = linear_predictor(response, qr, fit.coef), fit.nuisance

        def refit(z: Array, floor: Array, goal: Array) -> tuple[Array, Array]:
            space = model_space(self, jnp.concatenate([qr.basis, z]))
            last, ended = minimise(response, space, point, fit.deviance - goal)
            return fit.deviance - last.at.deviance, ~ended

        return refit
