"""The families of generalised linear models, each given by its deviance."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial
from numbers import Real

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logit, ndtri, xlogy

from jaxpic.core.options import check_choice

LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda mean: mean,
    "log": jnp.log,
    "logit": logit,
    "probit": ndtri,
    "cloglog": lambda mean: jnp.log(-jnp.log1p(-mean)),
}


@dataclass(frozen=True)
class Family:
    """A generalised linear model's family, to pass as `family=`.

    The fit minimises sum_i weight_i * deviance(eta_i, y_i) over the linear predictor eta.

    Args:
        name: What the summary calls it.
        deviance: A JAX function `(eta, y)` that gives each row's unit deviance: twice the
            log-likelihood that a perfect fit would gain. It works elementwise and has two
            derivatives in eta. A y at which it is not finite is refused as out of range.
        link: "identity", "log", "logit", "probit" or "cloglog". `predict` applies its inverse.
        fixed_scale: False if the deviance is only known up to a dispersion. That matters when
            terms with different numbers of columns compete.
        self_concordant: A promise that |deviance'''| <= deviance'' for all eta. It lets a bound
            spare nearly all fits; if it is false, the results are wrong.

    >>> import jax.numpy as jnp, jaxpic
    >>> def tweedie(eta, y):  # Variance = mean ** 1.5
    ...     return 4 * (y * jnp.exp(-eta / 2) + jnp.exp(eta / 2) - 2 * jnp.sqrt(y))
    >>> family = jaxpic.Family("tweedie", tweedie, link="log", fixed_scale=False)
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.pic(X, y, family=family, n_permutations=20, max_steps=2).names
    ['x2', 'x8']
    """

    name: str
    deviance: Callable[[Array, Array], Array]
    _: KW_ONLY
    link: str = "identity"
    fixed_scale: bool = True
    self_concordant: bool = False

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS)
        if not isinstance(self.name, str) or not callable(self.deviance):
            raise TypeError("Family takes a name, then a function deviance(eta, y).")

    @staticmethod
    def negative_binomial(dispersion: float) -> "Family":
        """Counts with a log link and variance = mean + dispersion * mean^2."""
        if not isinstance(dispersion, Real) or not 0 < float(dispersion) < math.inf:
            raise ValueError(
                f"dispersion must be a positive number, not {dispersion!r}. "
                'For none, pass family="poisson".'
            )
        return _negative_binomial(float(dispersion))


def _softplus(eta: Array, y: Array | float = 0) -> Array:
    """log(1 + exp(eta)) - y eta. Each branch is smooth, so derivatives are right at eta = 0 too."""
    size = jnp.where(eta > 0, eta, -eta)
    return jnp.where(eta > 0, 1 - y, y) * size + jnp.log1p(jnp.exp(-size))


def _saturated(y: Array) -> Array:
    return xlogy(y, y) + xlogy(1 - y, 1 - y)


def _logit(eta: Array, y: Array) -> Array:
    return 2 * (_saturated(y) + _softplus(eta, y))


def _probit(eta: Array, y: Array) -> Array:
    return 2 * (_saturated(y) - y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta))


def _cloglog(eta: Array, y: Array) -> Array:
    hazard = jnp.exp(jnp.clip(eta, -36, 36))
    log_mean = jnp.where(eta < -20, eta, jnp.log(-jnp.expm1(-jnp.maximum(hazard, 1e-9))))
    return 2 * (_saturated(y) - y * log_mean + (1 - y) * hazard)


def _poisson(eta: Array, y: Array) -> Array:
    return 2 * (xlogy(y, y) - y - y * eta + jnp.exp(eta))


def _gamma(eta: Array, y: Array) -> Array:
    log_ratio = jnp.log(y) - eta
    return 2 * (jnp.expm1(log_ratio) - log_ratio)


def _overdispersed(dispersion: float, eta: Array, y: Array) -> Array:
    gap = _softplus(eta + math.log(dispersion)) - jnp.log1p(dispersion * y)
    return 2 * (xlogy(y, y) - y * eta + (y + 1 / dispersion) * gap)


@lru_cache(1024)  # Equal families share their compiled code.
def _negative_binomial(dispersion: float) -> Family:
    name = f"negative binomial ({dispersion:g})"
    return Family(name, partial(_overdispersed, dispersion), link="log", self_concordant=True)


BINOMIALS = {
    "binomial": Family("binomial", _logit, link="logit", self_concordant=True),
    "probit": Family("binomial", _probit, link="probit"),
    "cloglog": Family("binomial", _cloglog, link="cloglog"),
}
FAMILIES = BINOMIALS | {
    "poisson": Family("poisson", _poisson, link="log", self_concordant=True),
    "gamma": Family("gamma", _gamma, link="log", fixed_scale=False, self_concordant=True),
}
