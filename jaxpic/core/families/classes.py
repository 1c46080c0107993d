"""Models for K labels, numbered from 0 in y. The deviance is -2 sum_i w_i log P(y_i).

multinomial   P(y = k) is proportional to exp(eta_k), with eta_0 = 0
ordinal       P(y <= k) = expit(cutpoint_k - eta): proportional odds (McCullagh 1980)
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import expit, logit

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.glm import softplus
from jaxpic.core.families.model import Fit, Model, Response, linear_predictor, plain_response
from jaxpic.core.families.newton import Newton, whitener
from jaxpic.core.numerics import dot, inner

MOST_CLASSES = 100
_FAR = 1e30  # The cutpoints beyond the first and the last grade.


@dataclass(frozen=True)
class _Labelled(Newton):
    count: int = 2

    sums_over_rows = known_variance = True

    def for_classes(self, count: int) -> Model:
        return replace(self, count=count)

    def indicators(self, y: Array) -> Array:
        return y == jnp.arange(self.count)[:, None]

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        y = y.astype(float)
        marks = self.indicators(y)
        in_range = marks.any(axis=0) & marks.any(axis=1).all()
        return plain_response(y, weights, offset, jnp.zeros(()), in_range)


class Multinomial(_Labelled):
    name, link, takes, self_concordant = "multinomial", "softmax", "classes", True

    @property
    def predictor_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.count - 1,)

    def row_deviances(self, eta: Array, y: Array) -> Array:
        top = jax.lax.stop_gradient(jnp.maximum(jnp.max(eta, axis=0), 0))
        own = jnp.sum(jnp.where(self.indicators(y)[1:], eta, 0), axis=0)
        return 2 * (jnp.log(jnp.exp(-top) + jnp.sum(jnp.exp(eta - top), axis=0)) + (top - own))

    def working(self, response: Response, qr: QRFactor, fit: Fit) -> tuple[Array, Fit]:
        """A row's information, diag(p) - pp', is taken as a multiple W of that of all rows.

        That is exact without columns, and does not depend on which class comes first.
        """
        eta = linear_predictor(response, qr, fit.coef)
        shares = jax.nn.softmax(jnp.pad(eta, ((1, 0), (0, 0))), axis=0)[1:]
        weights = jnp.ones_like(eta[0]) if response.weights is None else response.weights
        pooled = jnp.diag(dot(shares, weights)) - inner(shares * weights, shares)
        pooled /= jnp.sum(weights)
        root = whitener(pooled, jnp.max(pooled) + 1e-20, 1e-8)
        traces = dot(jnp.sum(root**2, axis=0), shares) - jnp.sum(dot(root, shares) ** 2, axis=0)
        coef, residual = inner(dot(fit.coef, pooled), root), dot(root, fit.residual)
        return weights * traces / len(root), fit._replace(coef=coef, residual=residual)

    def reported(self, xp: Any, intercept: Any, slopes: Any, nuisance: Any) -> tuple[Any, ...]:
        return xp.pad(intercept, (1, 0)), xp.pad(slopes, ((0, 0), (1, 0))), nuisance


class Ordinal(_Labelled):
    """Its nuisance parameters are the cutpoints."""

    name, link, takes, has_intercept = "ordinal", "cumulative logit", "grades", False

    @property
    def n_nuisance(self) -> int:  # type: ignore[override]
        return self.count - 1

    def first_nuisance(self, response: Response, start: Fit | None) -> Array:
        if start:
            return start.nuisance
        y, weights, offset = response[:3]
        totals = jnp.sum(self.indicators(y) * (1.0 if weights is None else weights), axis=1)
        totals += 1e-6 * jnp.sum(totals) / len(y)  # A resample may lack a grade.
        level = 0 if offset is None else jnp.average(offset, weights=weights)
        return level + logit(jnp.cumsum(totals)[:-1] / jnp.sum(totals))

    def bind(self, y: Array, nuisance: Array) -> tuple[Array, Array]:
        return y, nuisance

    def row_deviances(self, eta: Array, y: tuple[Array, Array]) -> Array:
        marks, cutpoints = self.indicators(y[0]).astype(eta.dtype), y[1]
        ends = jnp.concatenate([jnp.full(1, -_FAR), cutpoints, jnp.full(1, _FAR)])
        gaps = -jnp.expm1(ends[:-1] - ends[1:])
        logs = jnp.log(jnp.where(gaps > 0, gaps, 1))
        low, high, log_gap = dot(jnp.stack([ends[:-1], ends[1:], logs]), marks)
        rows = 2 * (softplus(eta - high) + softplus(low - eta) - log_gap)
        # A grade whose cutpoints have crossed is all but impossible. A fit stays away from that.
        return jnp.where(high > low, rows, 1e4)

    def information(self, response: Response, eta: Array) -> Array:
        """Fisher's, which is (1 - sum_k p_k^3) / 3."""
        below = expit(response.y[1][:, None] - eta)
        shares = jnp.diff(below, axis=0, prepend=0.0, append=1.0)
        weights = 1 if response.weights is None else response.weights
        return weights * (1 - jnp.sum(shares**3, axis=0)) / 3

    def reported(self, xp: Any, intercept: Any, slopes: Any, nuisance: Any) -> tuple[Any, ...]:
        """An intercept for the log odds of lying above each grade."""
        return intercept - nuisance, slopes, nuisance[:0]
