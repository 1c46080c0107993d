"""A proof that a strong term beats every permutation, which spares the step its product.

If mean(exp(t r)) <= exp(t^2 s / 2) for all t, the permanent inequality of Carlen, Lieb and Loss
(2006) makes x' r[perm] sub-Gaussian with variance v = 2 s for every unit vector x, so

    P(max_j |x_j' r[perm]| >= c) <= 2 p exp(-c^2 / (2 v)).

A rotated unit residual is sub-Gaussian with v = 1 / (n - 1).
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

RISK = 1e-9  # The chance that a given permutation would have stopped at a skipped step.
_GRID = 24


def sure_share(variance: Array, n_columns: int, rescaled_for: Array) -> Array:
    """The share of a unit residual that no fake explains, but for `RISK`.

    Fakes may be rescaled for what `rescaled_for` basis vectors take from the permuted residual.
    The tail bound of Hsu, Kakade and Zhang (2012) limits that loss.
    """
    level = math.log(2 / RISK)
    lost = variance * (rescaled_for + 2 * jnp.sqrt(rescaled_for * level) + 2 * level)
    left = jnp.where(rescaled_for > 0, 1 - lost, 1)
    share = 2 * variance * (math.log(2 * n_columns) + level)
    return jnp.where(left > 0, share / jnp.where(left > 0, left, 1), jnp.inf)


def subgaussian_variance(residual: Array) -> Array:
    """An upper bound on s = sup 2 K(t) / t^2, K(t) = log mean(exp(t r)), for a centred unit r."""
    n = len(residual)
    r = residual * math.sqrt(n)
    peak = jnp.maximum(jnp.max(jnp.abs(r)), 1)
    # Below the grid Bennett's inequality holds K down. Above it K(t) <= t peak <= t^2 / 2.
    low, high = 0.125 / peak, 2 * peak
    bennett = 2 * (math.expm1(0.125) - 0.125) / 0.125**2
    ratio = (high / low) ** (1 / (_GRID - 1))
    t = low * ratio ** jnp.arange(_GRID, dtype=r.dtype)
    t = jnp.concatenate([t, -t])
    on_grid = jnp.max(2 * (logsumexp(t[:, None] * r, axis=1) - math.log(n)) / t**2)
    # K is convex, so it lies below its chords, and a chord of t^2 is at most this much above t^2.
    chord = (1 + ratio) ** 2 / (4 * ratio)
    return jnp.maximum(on_grid * chord, bennett) / n
