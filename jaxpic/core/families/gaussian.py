"""The linear model, whose deviance is the residual sum of squares: sum_i w_i (y_i - eta_i)^2.

X, y and the intercept are multiplied by sqrt(w), and y is scaled to length one. A fit is then the
projection of y on the basis Q, with coefficients Q y.
"""

import jax.numpy as jnp
from jax import Array

from jaxpic.core.design.blocks import standardise
from jaxpic.core.design.qr import QRFactor, orthogonalise
from jaxpic.core.families.model import Fit, FitStatus, Model, Response
from jaxpic.core.numerics import dot, epsilon, sum_squares


class Gaussian(Model):
    name = "gaussian"
    sums_over_rows = least_squares = free_scale = True

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        wide = jnp.result_type(float, y.dtype)
        net = y.astype(wide) if offset is None else y.astype(wide) - offset
        values, noise, scaling, _ = standardise(net, weights, epsilon(y.dtype))
        intercept = jnp.ones_like(values) if weights is None else jnp.sqrt(weights)
        centre, scale, _, finite = scaling
        return Response(values, weights, offset, intercept, centre, scale, noise, finite)

    def row_deviances(self, eta: Array, y: Array) -> Array:
        return (y - eta) ** 2

    def fit(self, response: Response, qr: QRFactor, start: Fit | None) -> Fit:
        residual, gained = orthogonalise(qr.basis, start.residual if start else response.y)
        coef = start.coef + gained if start else gained
        rss = sum_squares(residual)
        rounding = response.noise + jnp.sum(jnp.abs(dot(coef, qr.inverse_r)) * qr.noise)
        exact = (rss <= rounding**2) & (rss < 1e-4)
        # The floor keeps the F statistic of an exact fit finite.
        rss = jnp.maximum(rss, epsilon(rss.dtype) ** 2)
        status = jnp.int32(FitStatus.CONVERGED)
        return Fit(coef, residual, rss, sum_squares(gained), exact, status, 0 * rss)
