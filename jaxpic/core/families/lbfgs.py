"""Where Newton's method does not suit a deviance: optax's L-BFGS (Liu and Nocedal 1989)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.model import (
    Fit,
    FitStatus,
    Model,
    Refit,
    Response,
    linear_predictor,
)
from jaxpic.core.numerics import dot, epsilon

MAX_ITERATIONS = 200


class _Descent(NamedTuple):
    coef: Array
    state: Any
    value: Array
    calm: Array  # for how many iterations in a row the gain was negligible
    iterations: Array


class Differentiable(Model):
    """A family that needs only a `name`, and `deviance` or else `row_deviances`."""

    def _at(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """The deviance and its gradient."""
        return jax.value_and_grad(self.deviance)(eta, response.y, response.weights)

    def fit(self, response: Response, qr: QRFactor, start: Fit | None) -> Fit:
        def descend(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            eta = linear_predictor(response, qr, last[0])
            step, _, converged = self._minimise(response, eta, qr.basis, qr.basis[:0], -jnp.inf)
            return last[0] + step, converged

        # The second descent takes its scales from where the first one ended.
        zeros = jnp.zeros((len(qr.basis), *self.predictor_shape), qr.basis.dtype)
        first = start.coef if start else zeros, jnp.asarray(False)
        coef, converged = lax.fori_loop(0, 2, descend, first)
        deviance, gradient = self._at(response, linear_predictor(response, qr, coef))
        before = start.deviance if start else deviance
        tolerance = _tolerance(deviance)
        return Fit(
            coef,
            -gradient / 2,
            deviance,
            jnp.maximum(before - deviance, 0),
            jnp.abs(deviance) < tolerance * jnp.abs(before),
            jnp.where(converged, FitStatus.CONVERGED, FitStatus.NOT_CONVERGED).astype(jnp.int32),
            4 * tolerance * jnp.abs(deviance),
        )

    def refitter(self, response: Response, qr: QRFactor, fit: Fit) -> Refit:
        eta = linear_predictor(response, qr, fit.coef)

        def refit(z: Array, floor: Array, goal: Array) -> tuple[Array, Array]:
            _, value, ended = self._minimise(response, eta, qr.basis, z, fit.deviance - goal)
            return fit.deviance - value, ~ended

        return refit

    def _minimise(
        self, response: Response, eta: Array, basis: Array, extra: Array, enough: Array | float
    ) -> tuple[Array, Array, Array]:
        """Coefficients of [basis; extra], their deviance, and whether the descent came to an end.

        It also ends at a deviance of `enough`.
        """
        import optax  # Slow to import, and needed for nothing else.

        # In these units the curvature is near one, whatever the units of y and of the loss.
        value, gradient = self._at(response, eta)
        height = jnp.where(value == 0, 1, jnp.abs(value))
        slope = jnp.linalg.norm(gradient)
        length = jnp.where(slope > 0, height / slope, 1)
        solver, k = optax.lbfgs(), len(basis)
        basis = basis if self.has_intercept else basis.at[0].set(0)

        def objective(coef: Array) -> Array:
            move = dot(coef[:k].T, basis) + jnp.sum(coef[k:].T[..., None] * extra, axis=-2)
            return self.deviance(eta + length * move, response.y, response.weights) / height

        def iterate(last: _Descent) -> _Descent:
            value, gradient = optax.value_and_grad_from_state(objective)(
                last.coef, state=last.state
            )
            step, state = solver.update(
                gradient, last.state, last.coef, value=value, grad=gradient, value_fn=objective
            )
            reached = optax.tree.get(state, "value")
            improves = reached <= last.value
            calm = jnp.where(jnp.abs(last.value - reached) <= _tolerance(value), last.calm + 1, 0)
            coef = jnp.where(improves, last.coef + step, last.coef)
            count = jnp.where(improves | (calm > 0), last.iterations + 1, MAX_ITERATIONS)
            return _Descent(coef, state, jnp.where(improves, reached, last.value), calm, count)

        def ended(last: _Descent) -> Array:
            return (last.calm >= 2) | (last.value * height <= enough)

        zeros = jnp.zeros((k + len(extra), *self.predictor_shape), eta.dtype)
        # A gradient that is all rounding, as along a Cox model's intercept, would lead far astray.
        along = jnp.concatenate([dot(basis, gradient.T), dot(extra, gradient.T)])
        flat = jnp.linalg.norm(along) <= 0.01 * _tolerance(value) ** 0.5 * slope
        first = _Descent(
            zeros, solver.init(zeros), value / height, jnp.int32(2) * flat, jnp.int32(0)
        )
        last = lax.while_loop(
            lambda it: ~ended(it) & (it.iterations < MAX_ITERATIONS), iterate, first
        )
        return length * last.coef, last.value * height, ended(last)


def _tolerance(like: Array) -> float:
    return max(1e-12, 4 * epsilon(like.dtype))
