"""Counts with a log link and variance = mean + a mean^2, where each fit estimates a.

The deviance is minus twice the log likelihood, since a perfect fit's likelihood depends on a too:

    log P(y) = sum_{j < y} log(1 + j a) + y eta - (y + 1 / a) log(1 + a mean) - log y!

The nuisance parameter is sqrt(a), so the Poisson model at a = 0 is an ordinary minimum.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxpic.core.families.glm import GLM, POISSON
from jaxpic.core.families.model import Fit, Response
from jaxpic.core.families.newton import Newton


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, with its derivatives down to x = 0."""
    is_small = x < 0.02
    small, large = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    series = jnp.zeros_like(x)
    for k in range(9, 0, -1):
        series = 1 / k - small * series
    return jnp.where(is_small, series, jnp.log1p(large) / large)


def _log_rising(y: Array, a: Array) -> Array:
    """log Gamma(y + 1 / a) - log Gamma(1 / a) + y log a, whose terms would cancel for a small a.

    Both arguments are raised by eight, from where Stirling's series is good to 1e-11.
    """

    def stirling(x: Array) -> Array:
        return x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 / 1680)))

    b, rates = a / (1 + 8 * a), a / (1 + a * np.arange(8, dtype=a.dtype))
    factors = [1 + y * rate for rate in rates]
    raised = sum(jnp.log(w * x * u * v) for w, x, u, v in (factors[:4], factors[4:]))
    main = y * ((1 + (y - 0.5) * b) * _log1p_ratio(y * b) - 1 + jnp.log1p(8 * a))
    return main + stirling(b / (1 + y * b)) - stirling(b) - raised


class NegativeBinomial(Newton):
    name, link, n_nuisance, sums_over_rows = "negative binomial", "log", 1, True

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        return GLM(POISSON).response(y, weights, offset)

    def first_nuisance(self, response: Response, start: Fit | None) -> Array:
        """Never zero, where the slope vanishes even if that is no minimum."""
        mean = jnp.average(response.y, weights=response.weights)
        if start:
            return jnp.maximum(jnp.abs(start.nuisance), 0.1 / jnp.sqrt(1 + mean))
        excess = jnp.average((response.y - mean) ** 2, weights=response.weights) - mean
        return jnp.sqrt(jnp.clip(excess / mean**2, 0.01 / (1 + mean), 4))[None]

    def bind(self, y: Array, nuisance: Array) -> tuple[Array, Array]:
        return y, nuisance[0] ** 2

    def row_deviances(self, eta: Array, y: tuple[Array, Array]) -> Array:
        (counts, a), mean = y, jnp.exp(eta)
        fitted = counts * eta - (1 + a * counts) * mean * _log1p_ratio(a * mean)
        return 2 * (gammaln(counts + 1) - _log_rising(counts, a) - fitted)

    def information(self, response: Response, eta: Array) -> Array:
        weights = 1 if response.weights is None else response.weights
        return weights / (jnp.exp(-eta) + response.y[1])

    def reported(self, xp: Any, intercept: Any, slopes: Any, nuisance: Any) -> tuple[Any, ...]:
        return intercept, slopes, nuisance**2
