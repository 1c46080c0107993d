"""Generalised linear models (McCullagh and Nelder 1989), each given by its unit deviance d.

    deviance = sum_i w_i d(eta_i, y_i),    mean_i = inverse link(eta_i)

JAX supplies the derivatives, and `irls` the fit.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial
from numbers import Real
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import expit, log_ndtr, logit, logsumexp, ndtr, ndtri, xlogy

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.irls import diagnose, irls, negligible, resolution
from jaxpic.core.families.model import (
    Fit,
    Model,
    Refit,
    Response,
    linear_predictor,
    plain_response,
)
from jaxpic.core.options import check_choice


class Link(NamedTuple):
    of_mean: Callable[[Array], Array]  # for the start of a fit
    mean: Callable[[Array], Array]


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta),
    "log": Link(jnp.log, jnp.exp),
    "logit": Link(logit, expit),
    "probit": Link(ndtri, ndtr),
    "cloglog": Link(
        lambda mean: jnp.log(-jnp.log1p(-mean)),
        lambda eta: -jnp.expm1(-jnp.exp(jnp.minimum(eta, 40))),
    ),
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


def softplus(eta: Array, y: Array | float = 0) -> Array:
    """log(1 + exp(eta)) - y eta. Each branch is smooth, so derivatives are right at eta = 0 too."""
    size = jnp.where(eta > 0, eta, -eta)
    return jnp.where(eta > 0, 1 - y, y) * size + jnp.log1p(jnp.exp(-size))


def _saturated(y: Array) -> Array:
    return xlogy(y, y) + xlogy(1 - y, 1 - y)


def _logit(eta: Array, y: Array) -> Array:
    return 2 * (_saturated(y) + softplus(eta, y))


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
    gap = softplus(eta + math.log(dispersion)) - jnp.log1p(dispersion * y)
    return 2 * (xlogy(y, y) - y * eta + (y + 1 / dispersion) * gap)


@lru_cache(1024)  # Equal families share their compiled code.
def _negative_binomial(dispersion: float) -> Family:
    name = f"negative binomial ({dispersion:g})"
    return Family(name, partial(_overdispersed, dispersion), link="log", self_concordant=True)


LOGIT = Family("binomial", _logit, link="logit", self_concordant=True)
PROBIT = Family("binomial", _probit, link="probit")
CLOGLOG = Family("binomial", _cloglog, link="cloglog")
POISSON = Family("poisson", _poisson, link="log", self_concordant=True)
GAMMA = Family("gamma", _gamma, link="log", fixed_scale=False, self_concordant=True)


@dataclass(frozen=True)
class GLM(Model):
    """A fit's `extra` marks the separated rows, whose linear predictor has no finite limit."""

    family: Family

    sums_over_rows = curved = True

    def __post_init__(self) -> None:
        family = self.family
        vars(self).update(
            name=family.name,
            link=family.link,
            takes="two labels" if family in (LOGIT, PROBIT, CLOGLOG) else "numbers",
            free_scale=not family.fixed_scale,
            self_concordant=family.self_concordant,
        )

    def row_deviances(self, eta: Array, y: Array) -> Array:
        return self.family.deviance(eta, y)

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        y = y.astype(float)
        centre = LINKS[self.link].of_mean(jnp.average(y, weights=weights))
        if offset is not None and self.link == "log":
            centre -= logsumexp(offset) - jnp.log(len(y))
        elif offset is not None:
            centre -= jnp.mean(offset)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        rows = self.row_deviances(jnp.full_like(y, centre) + (0 if offset is None else offset), y)
        if jnp.shape(rows) != y.shape:
            raise ValueError(
                f"The family's deviance gave shape {jnp.shape(rows)}, and must give one value per "
                "row. For a total over the rows, use jaxpic.Loss."
            )
        return plain_response(y, weights, offset, centre, jnp.isfinite(rows))

    def fit(self, response: Response, qr: QRFactor, start: Fit | None) -> Fit:
        coef = start.coef if start else jnp.zeros_like(qr.noise)
        eta = linear_predictor(response, qr, coef)
        last, converged = irls(self, response, eta, qr, qr.basis[:0])
        coef += last.coef
        eta = linear_predictor(response, qr, coef)
        rows, residual, weight = self.derivatives(response, eta)
        deviance, floor = jnp.sum(rows), resolution(response, eta, weight)
        status, separated = diagnose(converged, last.move, eta, start)
        return Fit(
            coef,
            residual,
            deviance,
            jnp.maximum(start.deviance - deviance, 0) if start else jnp.zeros_like(deviance),
            jnp.abs(deviance) <= 100 * floor,
            status,
            negligible(deviance, floor),
            separated,
        )

    def information(self, response: Response, eta: Array) -> Array:
        """Fisher's expected information, which unlike the observed one does not follow y."""
        return self.derivatives(response._replace(y=LINKS[self.link].mean(eta)), eta)[2]

    def refitter(self, response: Response, qr: QRFactor, fit: Fit) -> Refit:
        eta = linear_predictor(response, qr, fit.coef)

        def refit(z: Array, floor: Array, goal: Array) -> tuple[Array, Array]:
            between = fit.deviance - goal, fit.deviance - floor
            last, ended = irls(self, response, eta, qr, z, fit.precision, between)
            return fit.deviance - last.deviance, ~ended

        return refit
