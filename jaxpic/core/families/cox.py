"""Proportional hazards (Cox 1972), with Efron's (1977) treatment of ties.

y has the columns time and event, and perhaps then stratum and start. For d events at one time, with
the mean weight v, let R be the sum of w exp(eta) over all rows then at risk in the stratum, and D
that over the d:

    deviance = 2 sum_times v sum_{k < d} log(R - D k / d) - 2 sum_events w eta.

A row is at risk after its start, up to and including its time. To leave it out of the earlier sums,
it is counted once more: as censored at its start, with the weight -w.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.model import Fit, Response, plain_response
from jaxpic.core.families.newton import Newton
from jaxpic.core.numerics import AnyArray, shuffle


class RiskSets(NamedTuple):
    """The rows in an `order` in which all that are at risk come first. The rest follow it."""

    order: Array  # With starts, each row occurs twice.
    weights: Array
    events: Array  # the row's weight, or zero if it is censored
    tied: Array  # v, or zero
    ends: Array  # (2, n) the places before and at the end of the row's tied events
    shares: Array  # (2, n) R - D k / d is the mean of the running sums at the ends, by these
    depth: Array | None  # the place within the stratum, if there are strata
    sizes: Array | None  # of the weights, if some are negative because there are starts

    def running_sums(self, values: Array) -> Array:
        """Within strata. To subtract the earlier strata's sum would lose a small one."""
        if (depth := self.depth) is None:
            return jnp.cumsum(values)

        def double(sums: Array, shift: Array) -> tuple[Array, None]:
            return sums + jnp.where(depth >= shift, jnp.roll(sums, shift), 0), None

        return lax.scan(double, values, 2 ** jnp.arange((len(values) - 1).bit_length()))[0]

    def denominators(self, eta: Array) -> tuple[Array, Array]:
        """For `eta` in order: each event's R - D k / d over exp(top), and that top."""
        top = lax.stop_gradient(jnp.max(eta))
        risks = jnp.exp(eta - top)
        sums = self.running_sums(self.weights * risks)
        if self.sizes is not None:  # A sum that is lost to rounding must not look small.
            rounding = jnp.finfo(sums.dtype).eps * self.running_sums(self.sizes * risks)
            sums = jnp.maximum(sums, 4 * rounding)
        before, after = (shuffle(sums, ends) for ends in self.ends)
        return jnp.where(self.tied > 0, self.shares[0] * before + self.shares[1] * after, 1), top

    def deviance(self, eta: Array) -> Array:
        eta = shuffle(eta, self.order)
        denominators, top = self.denominators(eta)
        return 2 * jnp.sum(self.tied * jnp.log(denominators) - self.events * (eta - top))


def with_entries(xp: Any, y: AnyArray, weights: AnyArray) -> tuple[Any, Any]:
    """y without its starts, and the weights. With starts, a second copy of the rows follows."""
    if y.shape[1] < 4:
        return y, weights
    entries = xp.stack([y[:, 3], xp.zeros(len(y)), y[:, 2]], axis=1)
    return xp.concatenate([y[:, :3], entries]), xp.concatenate([weights, -weights])


def risk_sets(given: Array, weights: Array | None) -> RiskSets:
    y, weights = with_entries(jnp, given, jnp.ones(len(given)) if weights is None else weights)
    n = len(y)
    places = jnp.arange(n, dtype=jnp.int32)
    strata = y[:, 2] if y.shape[1] > 2 else jnp.zeros(n)
    keys = jnp.stack([(y[:, 1] > 0) & (weights > 0), -y[:, 0], strata])
    order = jnp.lexsort(keys).astype(jnp.int32)
    keys, weights = keys[:, order], weights[order]
    changes = keys != jnp.roll(keys, 1, axis=1)
    first = lax.cummax(jnp.where(changes.any(axis=0), places, 0))
    depth = places - lax.cummax(jnp.where(changes[2], places, 0))
    events = weights * (keys[0] > 0)
    size, total = (jax.ops.segment_sum(a, first, n)[first] for a in (jnp.ones_like(first), events))
    share = ((places - first) / size).astype(events.dtype)
    ends = jnp.stack([jnp.maximum(first - 1, 0), first + size - 1])
    shares = jnp.stack([share * (depth[first] > 0), 1 - share])
    return RiskSets(
        order=order % len(given),
        weights=weights,
        events=events,
        tied=total / size,
        ends=ends,
        shares=shares,
        depth=depth if y.shape[1] > 2 else None,
        sizes=jnp.abs(weights) if n > len(given) else None,
    )


class Cox(Newton):
    name, takes, has_intercept = "cox", "survival", False
    known_variance = self_concordant = True

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        y = y.astype(float)
        in_range = (y[:, 0] >= 0) & ((y[:, 1] == 0) | (y[:, 1] == 1)) & jnp.any(y[:, 1] == 1)
        if y.shape[1] > 3:
            in_range &= y[:, 3] < y[:, 0]
        response = plain_response(y, weights, offset, jnp.zeros(()), in_range)
        return response._replace(extra=risk_sets(y, weights))

    def deviance(self, eta: Array, y: Array, weights: Array | None) -> Array:
        return risk_sets(y, weights).deviance(eta)

    def total(self, response: Response, eta: Array, nuisance: Any) -> Array:
        return response.extra.deviance(eta)

    def working(self, response: Response, qr: QRFactor, fit: Fit) -> tuple[Array, Fit]:
        """W is each row's expected number of events, as in the equivalent Poisson model."""
        events = response.y[:, 1] * (1 if response.weights is None else response.weights)
        return events - fit.residual, fit

    def reported(self, xp: Any, intercept: Any, slopes: Any, nuisance: Any) -> tuple[Any, ...]:
        return xp.zeros_like(intercept), slopes, nuisance
