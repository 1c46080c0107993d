"""Statistics on several degrees of freedom, restated on one with the same p-value.

This lets terms of different sizes compete. A statistic s on k degrees of freedom becomes the t with

    P(S_1 > t) = P(S_k > s),

where S is chi-square, or the beta-distributed share of the residual that an F test uses. Everything
is on the log scale, so a p-value of 1e-5000 ranks as well as one of 0.05.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, betaln, gammaincc, gammaln, logsumexp

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import epsilon

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(24)


class _Distribution(NamedTuple):
    """A distribution on s > 0 whose tail decays about exponentially."""

    tail: Callable[[Array], Array]  # may underflow
    log_density: Callable[[Array], Array]
    decay: Callable[[Array], Array]  # minus the slope of the log density

    def log_tail(self, s: Array) -> Array:
        """log P(S > s). Where the tail may underflow, it comes from Gauss-Laguerre quadrature."""
        near = self.tail(s)
        rate = jnp.maximum(self.decay(s), 1e-6)
        axes = (-1,) + (1,) * near.ndim
        nodes = jnp.asarray(_NODES.reshape(axes), s.dtype)
        weights = jnp.asarray((np.log(_WEIGHTS) + _NODES).reshape(axes), s.dtype)
        far = logsumexp(weights + self.log_density(s + nodes / rate), axis=0) - jnp.log(rate)
        return jnp.where(near > 1e-8, jnp.log(jnp.maximum(near, 1e-8)), far)


def equivalent_share(share: Array, rank: Array, df: Array) -> Array:
    """The share that one column must explain to have the same F-test p-value as a term.

    The term has this `rank`, and explains `share` of a residual with `df` degrees of freedom.
    """
    dtype = share.dtype
    a = jnp.maximum(rank, 1).astype(dtype) / 2
    df = jnp.maximum(df, 2).astype(dtype)
    s = -jnp.log1p(-jnp.clip(share, 1e-20, 1 - epsilon(dtype)))
    log_p = _log_beta(a, jnp.maximum(df / 2 - a, 0.5)).log_tail(s)
    b = (df - 1) / 2
    single = _invert(_log_beta(jnp.asarray(0.5, dtype), b), log_p, b)
    return jnp.where(rank > 1, -jnp.expm1(-single), share)


def equivalent_chi_square(statistic: Array, rank: Array) -> Array:
    """The chi-square on one degree of freedom with the p-value of `statistic` on `rank`."""
    dtype = statistic.dtype
    a = jnp.maximum(rank, 1).astype(dtype) / 2
    log_p = _gamma(a).log_tail(jnp.maximum(statistic, 1e-20) / 2)
    single = _invert(_gamma(jnp.asarray(0.5, dtype)), log_p, jnp.ones((), dtype))
    return jnp.where(rank > 1, 2 * single, statistic)


def _log_beta(a: Array, b: Array) -> _Distribution:
    """-log(1 - B) for B ~ Beta(a, b)."""
    return _Distribution(
        lambda s: betainc(b, a, jnp.exp(-s)),
        lambda s: (a - 1) * jnp.log(-jnp.expm1(-s)) - b * s - betaln(a, b),
        lambda s: b - (a - 1) / jnp.expm1(s),
    )


def _gamma(a: Array) -> _Distribution:
    return _Distribution(
        lambda s: gammaincc(a, s),
        lambda s: (a - 1) * jnp.log(s) - s - gammaln(a),
        lambda s: 1 - (a - 1) / s,
    )


def _invert(distribution: _Distribution, log_p: Array, rate: Array) -> Array:
    """Solve log_tail(s) = log_p, where the tail is at most exp(-rate * s).

    The log tail is concave in sqrt(s), so Newton's method closes in from that bound's side.
    """
    log_p = jnp.minimum(log_p, -1e-6)

    def improve(_: Array, root: Array) -> Array:
        log_tail = distribution.log_tail(root**2)
        slope = 2 * root * jnp.exp(distribution.log_density(root**2) - log_tail)
        return jnp.maximum(root + (log_tail - log_p) / slope, 1e-10)

    return lax.fori_loop(0, 6, improve, jnp.sqrt(-log_p / rate)) ** 2


# For use from Python.
restate_share = kernel()(lambda *numbers: equivalent_share(*numbers))
restate_chi_square = kernel()(lambda *numbers: equivalent_chi_square(*numbers))
