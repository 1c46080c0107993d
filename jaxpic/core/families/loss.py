"""A user's loss as a family, with deviance = 2 loss(eta, y). The loss may couple rows."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.families.lbfgs import Differentiable
from jaxpic.core.families.model import Model, Response
from jaxpic.core.families.newton import Newton
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import epsilon
from jaxpic.core.options import check_choice

NOT_A_SUM = (
    "A Loss takes weights only if it is the sum of what it gives for each row alone, and this one "
    "is not. Return the sum and not the mean, or pass the weights as a column of y and use them."
)


@dataclass(frozen=True)
class Loss:
    """A loss of your own, to pass as `family=`.

    `fn(linear_predictor, y)` is a differentiable JAX function that returns the total loss over the
    rows. The linear predictor is (n,) and includes any `offset`; y is (n,) or (n, columns). A
    step's statistic is twice its drop in loss, which for a negative log-likelihood is the drop in
    deviance. `predict` returns the linear predictor. A loss that is a sum over rows takes
    `weights`.

    The `solver` "newton" needs a convex loss with a continuous slope, and is far quicker. "lbfgs"
    takes any. "auto" chooses by trying the loss on y; `jaxpic.core.pic` cannot, and takes "lbfgs".

    >>> import jaxpic, optax
    >>> huber = jaxpic.Loss(lambda eta, y: optax.huber_loss(eta, y, delta=50).sum())
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.pic(X, y, family=huber, n_permutations=20, max_steps=2).names
    ['x2', 'x8']
    """

    fn: Callable[[Array, Array], Array]
    _: KW_ONLY
    solver: str = "auto"

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Loss takes a function fn(linear_predictor, y), not {self.fn!r}.")
        check_choice("solver", self.solver, ["auto", "newton", "lbfgs"])


@dataclass(frozen=True)
class _OwnLoss(Model):
    loss: Loss

    name, takes = "loss", "columns"

    def deviance(self, eta: Array, y: Array, weights: Array | None) -> Array:
        if weights is None:
            return 2 * self.loss.fn(eta, y).astype(eta.dtype)
        rows = jax.vmap(self.loss.fn)(eta[:, None], y[:, None])
        return 2 * jnp.sum(weights * rows.astype(eta.dtype))

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        response = super().response(y, weights, offset)
        if weights is None:
            return response
        return response._replace(in_range=response.in_range & _is_sum(self, response.y))


class LossModel(_OwnLoss, Differentiable):
    pass


class ConvexLoss(_OwnLoss, Newton):
    pass


def loss_model(loss: Loss, y: np.ndarray, weights: Any, offset: np.ndarray | None) -> Model:
    """The model with the solver that suits the loss on this y."""
    model, y = LossModel(loss), y.astype(float)
    jax.eval_shape(model.response, y, None, offset)  # It refuses a loss of the wrong shape.
    if weights is not None and not _is_sum(model, y):
        raise ValueError(NOT_A_SUM)
    is_auto = loss.solver == "auto"
    suits = _suits_newton(model, y, offset) if is_auto else loss.solver == "newton"
    return ConvexLoss(loss) if suits else model


@kernel(0, if_small=0)
def _is_sum(model: Model, y: Any) -> Array:
    eta = jnp.sin(jnp.arange(len(y), dtype=y.dtype))
    whole = model.deviance(eta, y, None)
    try:
        parts = model.deviance(eta, y, jnp.ones_like(eta))
    except (TypeError, ValueError, IndexError):  # It cannot even take a single row.
        raise ValueError(NOT_A_SUM) from None
    return ~jnp.isfinite(whole) | (jnp.abs(parts - whole) <= epsilon(y.dtype) ** 0.5 * abs(whole))


def _suits_newton(model: Model, y: np.ndarray, offset: np.ndarray | None) -> bool:
    """Whether the loss curves upwards at random points, and by as much as its slope changes.

    The points lie about zero or, if the loss is less there, about the middle of y in y's units.
    """
    rng, base = np.random.default_rng(0), np.zeros(len(y)) if offset is None else offset
    net = y.reshape(len(y), -1)[:, 0] - base
    spread = np.median(np.abs(net - np.median(net))) or net.std() or 1.0
    sizes = np.repeat([0, 0.3, 0.3, 0.3, 1, 3, 10, 30], [1, *[4] * 7])[:, None]
    noise, signs = rng.normal(size=(len(sizes), len(y))), rng.choice([-1.0, 1.0], len(y))
    trials = [
        jax.device_get(_probe(model, y, base + centre + scale * sizes * noise, signs, scale / 10))
        for centre, scale in ((0.0, 1.0), (float(np.median(net)), float(spread)))
    ]
    _, rows, change, is_diagonal = min(trials, key=lambda found: np.fmin(found[0][0], np.inf))
    finite, curvature = np.isfinite(rows).all(axis=1), rows.sum(axis=1)
    lowest = np.where(is_diagonal, rows.min(axis=1), curvature)[finite]
    near = finite & (sizes[:, 0] == 0.3)
    is_convex = np.all(lowest >= -1e-9 * np.abs(rows[finite]).max(initial=0))
    return bool(is_convex and 0.8 * change[near].sum() < curvature[near].sum() > 0)


@kernel(0, if_small=0)
def _probe(model: Model, y: Any, etas: Any, signs: Any, step: Any) -> tuple[Array, ...]:
    """At each of the `etas`: the deviance, each row's part of the curvature along `signs`, that
    curvature by the change in slope over a `step`, and whether the Hessian is diagonal.
    """

    def at(eta: Array) -> tuple[Array, ...]:
        slope = jax.grad(lambda eta: model.deviance(eta, y, None))
        bend = jax.linearize(slope, eta)[1]
        rows, plain = signs * bend(signs), bend(jnp.ones_like(eta))
        change = jnp.sum(signs * (slope(eta + step * signs) - slope(eta - step * signs)))
        is_diagonal = jnp.allclose(rows, plain, atol=1e-9 * jnp.max(jnp.abs(rows)))
        return model.deviance(eta, y, None), rows, change / (2 * step), is_diagonal

    return lax.map(at, etas)
