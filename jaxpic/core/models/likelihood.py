"""The `Model` for a generalised linear model."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxpic.core.design.span import Span
from jaxpic.core.models.bound import Bound, bounder, geometry
from jaxpic.core.models.families import LINKS, Family
from jaxpic.core.models.fit import Fit, FitStatus, Response
from jaxpic.core.models.irls import expand, irls, negligible, resolution
from jaxpic.core.models.iterative import Gain, Iterative, linear_predictor, plain_response
from jaxpic.core.models.tails import equivalent_share


@dataclass(frozen=True)
class Likelihood(Iterative):
    family: Family

    @property
    def bounded(self) -> bool:
        return self.family.self_concordant

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        y = y.astype(float)
        centre = LINKS[self.family.link](jnp.average(y, weights=weights))
        if offset is not None and self.family.link == "log":
            centre -= logsumexp(offset) - jnp.log(len(y))
        elif offset is not None:
            centre -= jnp.mean(offset)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        rows = self.family.deviance(jnp.full_like(y, centre) + (0 if offset is None else offset), y)
        if jnp.shape(rows) != y.shape:
            raise ValueError(
                f"The family's deviance gave shape {jnp.shape(rows)}, and must give one value per "
                "row. For a total over the rows, use jaxpic.Loss."
            )
        return plain_response(y, weights, offset, centre, jnp.isfinite(rows))

    def deviance(self, eta: Array, y: Array, weights: Array | None, scale: Array) -> Array:
        return jnp.sum((1 if weights is None else weights) * self.family.deviance(eta, y))

    def fit(self, response: Response, span: Span, start: Fit | None) -> Fit:
        coef = start.coef if start else jnp.zeros_like(span.noise)
        eta = linear_predictor(response, span, coef)
        last, converged = irls(self.family, response, eta, span, span.basis[:0])
        coef += last.coef
        eta = linear_predictor(response, span, coef)
        rows, residual, weight = expand(self.family, response, eta)
        deviance, floor = jnp.sum(rows), resolution(response, eta, weight)
        # Newton's steps shrink to nothing at a minimum. Under separation they keep their length
        # in the separated rows while the deviance stands still.
        escapes = converged & (jnp.abs(last.move) > 2e-3 * (1 + jnp.abs(eta)))
        escaped = start.escaped if start else jnp.zeros_like(escapes)
        assert escaped is not None
        status = jnp.select(
            [~converged, jnp.any(escapes & ~escaped)],
            [FitStatus.NOT_CONVERGED, FitStatus.SEPARATED],
            FitStatus.CONVERGED,
        )
        return Fit(
            coef,
            residual,
            deviance,
            jnp.maximum(start.deviance - deviance, 0) if start else jnp.zeros_like(deviance),
            jnp.abs(deviance) <= 100 * floor,
            status.astype(jnp.int32),
            negligible(deviance, floor),
            escaped | escapes,
        )

    def merit(self, drop: Array, rank: Array, span: Span, fit: Fit) -> Array:
        if self.family.fixed_scale:
            return super().merit(drop, rank, span, fit)
        df = len(fit.residual) - span.rank
        return fit.deviance * equivalent_share(drop / fit.deviance, rank, df)

    def gainer(self, response: Response, span: Span, fit: Fit) -> Gain:
        eta = linear_predictor(response, span, fit.coef)

        def gain(z: Array, floor: Array, goal: Array) -> tuple[Array, Array]:
            between = fit.deviance - goal, fit.deviance - floor
            last, ended = irls(self.family, response, eta, span, z, fit.precision, between)
            return fit.deviance - last.deviance, ~ended

        return gain

    def bounder(self, response: Response, span: Span, fit: Fit, columns: Array) -> Bound | None:
        if not self.bounded:
            return None
        assert fit.escaped is not None
        rows = expand(self.family, response, linear_predictor(response, span, fit.coef))
        return bounder(geometry(span, *rows, fit.escaped), columns)
