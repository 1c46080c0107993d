"""The solver of `lasso.py` for any family with one linear predictor. It minimises

    deviance / 2 + l1 * sum_g sqrt(size_g) |b_g| + l2 |b|^2 / 2

by the same accelerated steps, which need only the deviance's gradient. The intercept and the kept
columns are rows of X that the penalty leaves `free`. In place of a duality gap stands the square of
the largest violation of the optimality conditions, as a share of l1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.families.model import Model, Response
from jaxpic.core.lasso import MAX_ITERATIONS, Penalty, Point
from jaxpic.core.numerics import choose, dot, epsilon, sum_squares

_STEPS = 6  # Between two looks at the optimality conditions, each of which costs half a step.


class _Iterate(NamedTuple):
    now: tuple[Array, Array]  # coefficients, and their product with X
    before: tuple[Array, Array]
    age: Array  # steps since the last restart
    curvature: Array


@dataclass(frozen=True)
class FamilySolver:
    model: Model

    def _residual(self, response: Response, fitted: Array) -> Array:
        eta = fitted + response.centre + (0 if response.offset is None else response.offset)
        return -jax.grad(self.model.total, 1)(response, eta, None).astype(fitted.dtype) / 2

    def point(self, X: Array, y: Response, coef: Array) -> Point:
        residual = self._residual(y, dot(coef, X))
        return Point(coef, residual, dot(X, residual))

    def gap(self, penalty: Penalty, at: Point) -> Array:
        size, gradient = penalty.group_rms(at.coef), at.products - penalty.l2 * at.coef
        pull = penalty.l1 * at.coef / jnp.maximum(size, 1e-30)
        excess = penalty.group_rms(gradient - pull) - jnp.where(size > 0, 0, penalty.l1)
        if penalty.free is not None:
            excess = jnp.where(penalty.free, jnp.abs(at.products), excess)
        least = 1e-3 * jnp.sqrt(jnp.mean(at.residual**2))  # For a penalty near zero.
        share = jnp.maximum(jnp.max(excess), 0) / jnp.maximum(penalty.l1, least)
        return jnp.where(jnp.isnan(share), jnp.inf, share**2)

    def minimise(
        self, X: Array, y: Response, penalty: Penalty, start: Point, tolerance: Array
    ) -> Point:
        def step(_: Array, state: _Iterate) -> _Iterate:
            now, before, age, curvature = state
            ahead = jax.tree.map(lambda a, b: a + age / (age + 3) * (a - b), now, before)
            residual = self._residual(y, ahead[1])
            coef = penalty.shrink(ahead[0] + dot(X, residual) / curvature, 1 / curvature)
            fitted, move = dot(coef, X), coef - ahead[0]
            bend = jnp.sum((residual - self._residual(y, fitted)) * (fitted - ahead[1]))
            rounding = (4 * epsilon(X.dtype)) ** 2 * sum_squares(fitted)
            age = jnp.where(jnp.sum(move * (coef - now[0])) < 0, 0, age + 1)
            taken = _Iterate((coef, fitted), now, age, 0.93 * curvature)
            again = _Iterate(now, before, state.age * jnp.isfinite(bend), 2 * curvature)
            return choose(bend <= curvature * (sum_squares(move) + rounding), taken, again)

        def steps(carry: tuple[_Iterate, Point, Array]) -> tuple[_Iterate, Point, Array]:
            state = lax.fori_loop(0, _STEPS, step, carry[0])
            residual = self._residual(y, state.now[1])
            return state, Point(state.now[0], residual, dot(X, residual)), carry[2] + _STEPS

        def goes_on(carry: tuple[_Iterate, Point, Array]) -> Array:
            return (self.gap(penalty, carry[1]) > tolerance) & (carry[2] < MAX_ITERATIONS)

        # A score's variance is its information, if the model is right.
        now, curvature = (start.coef, dot(start.coef, X)), 3 * jnp.mean(start.residual**2) + 1e-20
        first = _Iterate(now, now, jnp.zeros_like(curvature), curvature)
        return lax.while_loop(goes_on, steps, (first, start, jnp.int32(0)))[1]
