"""A response, and a model's fit to it."""

from enum import IntEnum
from typing import NamedTuple

from jax import Array


class Response(NamedTuple):
    """The response as a model fits it: linear predictor = centre + scale * (what is fitted)."""

    y: Array  # (n, ...)
    weights: Array | None  # (n,)
    offset: Array | None  # (n,)
    intercept: Array  # (n,) the intercept's column
    centre: Array
    scale: Array
    noise: Array  # y's rounding error relative to its spread; 1 if y is constant
    in_range: Array  # (n,) or (), whether the model can take y


class FitStatus(IntEnum):
    CONVERGED = 0
    SEPARATED = 1  # The deviance has converged, but some coefficient grows without limit.
    NOT_CONVERGED = 2


class Slide(NamedTuple):
    """Where LARS stands: its residual is the least-squares one plus level * direction."""

    direction: Array  # (n,)
    level: Array  # at which the last column joined


class Fit(NamedTuple):
    coef: Array  # (capacity,) on the span's basis
    residual: Array  # (n,) minus half the deviance's gradient in the linear predictor
    deviance: Array
    drop: Array  # in deviance, from the fit before
    exact: Array  # whether nothing is left to explain
    status: Array  # a FitStatus
    precision: Array  # of the deviance, if it was found by iteration
    escaped: Array | None  # (n,) the rows whose linear predictor has no finite limit
    slide: Slide | None = None
