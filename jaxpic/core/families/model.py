"""What a family is: it says how good a fit is, and fits any subset of terms.

A fit minimises the deviance of the linear predictor

    eta = offset + centre + coef' Q

where the rows of Q are an orthonormal basis of the intercept and the model's columns. A family sees
only Q, so it never deals with X, its units or its collinear columns.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.qr import QRFactor, extend, grow, intercept_qr, without
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot, pad_to

# (more orthonormal columns (m, n), floor, goal) -> (the drop in deviance, whether the fit failed).
# The fit may end as soon as its drop reaches the goal, or is known to stay below the floor.
Refit = Callable[[Array, Array, Array], tuple[Array, Array]]


class Response(NamedTuple):
    """The response as a family fits it: linear predictor = centre + scale * (what is fitted)."""

    y: Array  # (n, ...)
    weights: Array | None  # (n,)
    offset: Array | None  # (n,)
    intercept: Array  # (n,) the intercept's column
    centre: Array
    scale: Array
    noise: Array  # y's rounding error relative to its spread; 1 if y is constant
    in_range: Array  # (n,) or (), whether the family can take y
    n_rows: Array | None = None  # if the rows are padded, how many are real
    extra: Any = None  # what the family has worked out from y once for all its fits


class FitStatus(IntEnum):
    CONVERGED = 0
    SEPARATED = 1  # The deviance has converged, but some coefficient grows without limit.
    NOT_CONVERGED = 2
    PENALISED = 3  # The data separate y, and the coefficients are those of Firth's fit.


class Fit(NamedTuple):
    """`...` stands for the family's `predictor_shape`."""

    coef: Array  # (capacity, ...) on the basis Q
    residual: Array  # (..., n) minus half the deviance's gradient in the linear predictor
    deviance: Array
    drop: Array  # in deviance, from the fit that this one started from
    exact: Array  # whether nothing is left to explain
    status: Array  # a FitStatus
    precision: Array  # of the deviance, if it was found by iteration
    extra: Any = None  # the family's own arrays
    nuisance: Any = None  # (n_nuisance,) what is fitted besides the linear predictor


class ActiveSet(NamedTuple):
    """The terms that are in the model, and their fit."""

    qr: QRFactor
    fit: Fit
    extra: Any = None  # the path's own arrays


@dataclass(frozen=True)
class Model(ABC):
    """A family's arithmetic: pure JAX functions, and a declaration of what it supports.

    Callers read the declaration and never test a model's class. They refuse what it lacks.
    """

    name: ClassVar[str]  # as the summary and saved results call it
    link: ClassVar[str] = "identity"  # a key of `LINKS` in results/predictions.py
    # For y; or "two labels", "classes", "grades", "survival", or "columns" for any y of (n, ...).
    takes: ClassVar[str] = "numbers"
    takes_weights: ClassVar[bool] = True
    sums_over_rows: ClassVar[bool] = False  # It has `row_deviances`, so rows can be held out.
    least_squares: ClassVar[bool] = False  # The deviance is the RSS, so a drop needs no fit.
    free_scale: ClassVar[bool] = False  # The deviance is known up to a factor, so tests are F.
    known_variance: ClassVar[bool] = False  # y cannot be overdispersed, so scores are chi-square.
    curved: ClassVar[bool] = False  # Newton's method suits it, so a step or two bracket a drop.
    self_concordant: ClassVar[bool] = False  # |d'''| <= d'', so a bound spares most fits.
    has_intercept: ClassVar[bool] = True  # If not, the coefficient of Q's first row stays zero.
    predictor_shape: ClassVar[tuple[int, ...]] = ()  # (k,) for a linear predictor of (k, n)
    n_nuisance: ClassVar[int] = 0

    @property
    def width(self) -> int:
        """The coefficients that one column has."""
        return math.prod(self.predictor_shape)

    def n_parameters(self, rank: Any) -> Any:
        """Of a model whose basis, with the intercept's row, has this `rank`."""
        return (rank - (not self.has_intercept)) * self.width + self.n_nuisance

    def for_classes(self, count: int) -> "Model":
        """The model for a y that holds the numbers of so many classes or grades."""
        return self

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        """The response in the form that `fit` takes."""
        y = y.astype(float)
        eta = jnp.zeros((*self.predictor_shape, len(y))) + (0 if offset is None else offset)
        if (shape := jnp.shape(self.deviance(eta, y, None))) != ():
            raise ValueError(f"The loss gave shape {shape}, and must give one number. Sum it.")
        value, gradient = jax.value_and_grad(self.deviance)(eta, y, None)
        finite = jnp.isfinite(value + gradient).reshape(-1, len(y)).all(axis=0)
        return plain_response(y, weights, offset, jnp.zeros(()), finite)

    @abstractmethod
    def fit(self, response: Response, qr: QRFactor, start: Fit | None) -> Fit:
        """The best fit on `qr`, from a fit on its first slots or, with None, from nothing."""

    def bind(self, y: Array, nuisance: Any) -> Any:
        """What stands for y in the methods below: y with any nuisance parameters."""
        return y

    def total(self, response: Response, eta: Array, nuisance: Any) -> Array:
        """`deviance`, as a fit evaluates it."""
        return self.deviance(eta, self.bind(response.y, nuisance), response.weights)

    def deviance(self, eta: Array, y: Any, weights: Array | None) -> Array:
        """Twice the loss at the linear predictor `eta`. A family that couples rows overrides it."""
        return jnp.sum((1 if weights is None else weights) * self.row_deviances(eta, y))

    def row_deviances(self, eta: Array, y: Any) -> Array:
        """Each row's unweighted deviance, if the family `sums_over_rows`."""
        raise NotImplementedError

    def derivatives(self, response: Response, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's deviance, score and information: d, -d' / 2 and d'' / 2 in its own eta."""
        ones = jnp.ones_like(eta)

        def with_slope(eta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda eta: self.row_deviances(eta, response.y), (eta,), (ones,))

        (deviance, slope), (_, curvature) = jax.jvp(with_slope, (eta,), (ones,))
        weights = 1 if response.weights is None else response.weights
        # The absolute value keeps Newton's step downhill where a user's deviance is not convex.
        return weights * deviance, -weights * slope / 2, weights * jnp.abs(curvature) / 2

    def information(self, response: Response, eta: Array) -> Array:
        """Each row's weight W (n,) in the working linear model."""
        if self.sums_over_rows:
            return self.derivatives(response, eta)[2]
        # The rows' average curvature, from the curvature along one vector of signs.
        signs = jnp.asarray(np.random.default_rng(0).choice([-1, 1], len(eta)), eta.dtype)
        gradient = jax.grad(lambda eta: self.deviance(eta, response.y, response.weights))
        slope, change = jax.jvp(gradient, (eta,), (signs,))
        curvature = jnp.mean(signs * change) / 2
        weights = jnp.ones_like(eta) if response.weights is None else response.weights
        return weights / weights.mean() * jnp.where(curvature > 0, curvature, (slope**2).mean() / 4)

    def working(self, response: Response, qr: QRFactor, fit: Fit) -> tuple[Array, Fit]:
        """W at this fit, and the fit in coordinates in which one W serves every class."""
        bound = response._replace(y=self.bind(response.y, fit.nuisance))
        return self.information(bound, linear_predictor(response, qr, fit.coef)), fit

    def reported(self, xp: Any, intercept: Any, slopes: Any, nuisance: Any) -> tuple[Any, ...]:
        """The same three as users get them, in NumPy or JAX. `slopes` is (columns, ...)."""
        return intercept, slopes, nuisance

    def refitter(self, response: Response, qr: QRFactor, fit: Fit) -> Refit:
        """What fits `qr` with more columns, starting from `fit`. Least squares needs none."""
        raise NotImplementedError

    def column_weights(self, response: Response) -> Array | None:
        """Least squares folds its weights into the columns of X. Other families do not."""
        return response.weights if self.least_squares else None


def linear_predictor(response: Response, qr: QRFactor, coef: Array) -> Array:
    eta = response.centre + dot(coef.T, qr.basis)
    return eta if response.offset is None else eta + response.offset


def plain_response(
    y: Array, weights: Array | None, offset: Array | None, centre: Array, in_range: Array
) -> Response:
    """A response that is fitted in its own units, from the linear predictor `centre`."""
    one = jnp.ones_like(centre)
    constant = jnp.all(y == y[0]).astype(one.dtype)
    return Response(y, weights, offset, jnp.full(len(y), one), centre, one, constant, in_range)


@kernel(0, if_small=0)
def make_response(
    model: Model, y: Any, weights: Any | None, offset: Any | None, n_rows: Any | None
) -> tuple[Response, Array | None]:
    """The response, and the weights of X's columns. Any rows from `n_rows` on are padding."""
    if n_rows is None:
        response = model.response(y, weights, offset)
        return response, model.column_weights(response)
    real = (jnp.arange(len(y)) < n_rows).astype(float)
    response = model.response(y, real if weights is None else real * weights, offset)
    columns = model.column_weights(response)
    if (
        columns is not None and weights is None
    ):  # Least squares has taken them in, and is unweighted.
        response = response._replace(weights=None)
    response = response._replace(intercept=response.intercept * real, n_rows=n_rows)
    return response, real if columns is None else columns


@kernel(0, 3, if_small=0)
def fit_subset(
    model: Model, response: Response, columns: Block | None, capacity: int
) -> tuple[ActiveSet, Fit]:
    """The fit of any `columns`, given as a block of one term, and that of the intercept alone."""
    qr = intercept_qr(response.intercept, capacity, response.n_rows)
    null = model.fit(response, qr, None)
    if columns is None:
        return ActiveSet(qr, null), null
    qr = extend(qr, jax.tree.map(lambda field: field[0], columns))
    return ActiveSet(qr, model.fit(response, qr, null)), null


@kernel(0)
def drop_term(model: Model, response: Response, active: ActiveSet, columns: Array) -> ActiveSet:
    """The fit without `columns` (m,), which are positions in X. It does not read X."""
    qr = without(active.qr, columns)
    return ActiveSet(qr, model.fit(response, qr, None))


@kernel(1, if_small=0)
def with_capacity(active: ActiveSet, capacity: int) -> ActiveSet:
    fit = active.fit._replace(coef=pad_to(active.fit.coef, capacity))
    return active._replace(qr=grow(active.qr, capacity), fit=fit)
