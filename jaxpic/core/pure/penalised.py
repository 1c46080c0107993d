"""Ridge, the lasso family and LARS as pure functions, for `jit` and `vmap`.

Columns are standardised to mean square one, the objective is RSS / 2n plus the penalty term, and
coefficients are in the user's units. Precision follows JAX's x64 flag.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpic.core.design.blocks import Scaling, standardise
from jaxpic.core.design.span import orthonormalise
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot, epsilon, rank_tolerance
from jaxpic.core.options import check_count, check_flag
from jaxpic.core.paths.layout import term_codes
from jaxpic.core.penalties.angles import Knot, first_knot, next_knot
from jaxpic.core.penalties.proximal import Penalty, descend, duality_gap, point
from jaxpic.core.penalties.ridge import ridge_fits
from jaxpic.core.pure.status import Status


class PenalisedOutput(NamedTuple):
    """The leading axes are those of the penalties."""

    coef: Array  # (..., p)
    intercept: Array
    penalty: Array
    status: Array  # () a Status


class _Unit(NamedTuple):
    X: Array  # (p, n)
    y: Array
    columns: Scaling
    response: Scaling

    def output(self, coef: Array, penalty: Array, trouble: Array) -> PenalisedOutput:
        status = jnp.select(
            [
                ~(self.columns.finite.all() & self.response.finite),
                ~jnp.all((penalty >= 0) & (penalty < jnp.inf)),
                self.response.constant,
            ],
            [Status.NOT_FINITE, Status.OUT_OF_RANGE, Status.CONSTANT_RESPONSE],
            trouble,
        ).astype(jnp.int32)
        coef = jnp.where(
            status < Status.NOT_FINITE, coef * self.response.scale / self.columns.scale, 0
        )
        return PenalisedOutput(
            coef, self.response.centre - dot(coef, self.columns.centre), penalty, status
        )

    @property
    def spread(self) -> Array:
        """The standard deviation of y."""
        return self.response.scale / len(self.y) ** 0.5


def _unit(X: ArrayLike, y: ArrayLike) -> _Unit:
    X, y = jnp.asarray(X, float), jnp.asarray(y, float)
    if X.ndim != 2 or y.shape != X.shape[:1] or not X.size:
        raise ValueError(f"X must have shape (n, p) and y shape (n,), not {X.shape} and {y.shape}.")
    (X, _, columns, _), (y, _, response, _) = (
        standardise(a, None, epsilon(a.dtype)) for a in (X.T, y)
    )
    return _Unit(X, y, columns, response)


def ridge(X: ArrayLike, y: ArrayLike, penalty: ArrayLike) -> PenalisedOutput:
    """Minimise RSS / 2n + penalty |b|^2 / 2, for one penalty or an array of them.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.core.ridge(X, y, [0.1, 1.0]).coef.shape
    (2, 10)
    """
    return _ridge(X, y, penalty)


@kernel()
def _ridge(X: ArrayLike, y: ArrayLike, penalty: ArrayLike) -> PenalisedOutput:
    unit, penalty = _unit(X, y), jnp.asarray(penalty, float)
    return unit.output(ridge_fits(unit.X, unit.y, penalty)[0], penalty, jnp.int32(Status.OK))


def lasso(
    X: ArrayLike,
    y: ArrayLike,
    penalty: ArrayLike,
    *,
    l1_ratio: ArrayLike = 1.0,
    groups: Sequence[Any] | None = None,
) -> PenalisedOutput:
    """Minimise RSS / 2n + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2), for one penalty.

    With `l1_ratio` below one it is the naive elastic net, and with `groups` the group lasso. It is
    not differentiable.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.core.lasso(X, y, 25.0).coef.nonzero()[0].tolist()
    [2, 8]
    """
    if jnp.ndim(penalty) or jnp.ndim(l1_ratio):
        raise ValueError("penalty and l1_ratio must be single numbers. Use jax.vmap for several.")
    return _lasso(
        None if groups is None else term_codes(groups, np.shape(X)[-1]), X, y, penalty, l1_ratio
    )


@kernel(0)
def _lasso(
    codes: tuple[int, ...] | None, X: ArrayLike, y: ArrayLike, strength: Any, ratio: Any
) -> PenalisedOutput:
    unit = _unit(X, y)
    values, recipes = unit.X, []
    for code in np.flatnonzero(np.bincount(codes or [0]) > 1):
        members = np.flatnonzero(np.equal(codes or (), code))
        basis, recipe, _ = orthonormalise(
            values[members], jnp.full(len(members), rank_tolerance(values.dtype))
        )
        values = values.at[members].set(basis)
        recipes.append((members, recipe))
    groups = None
    if codes is not None:  # A column that adds nothing does not count towards its group's size.
        alone = jnp.arange(len(values)) + len(values)
        groups = jnp.where(jnp.any(values != 0, axis=1), jnp.array(codes), alone)
        groups = jnp.searchsorted(jnp.sort(groups), groups)
    penalty = Penalty(strength * ratio / unit.spread, strength * (1 - ratio), groups)
    tolerance = jnp.asarray(max(1e-12, 20 * epsilon(values.dtype)))
    found = descend(values, unit.y, penalty, point(values, unit.y, 0 * values[:, 0]), tolerance)
    coef = found.coef
    for members, recipe in recipes:
        coef = coef.at[members].set(dot(coef[members], recipe))
    trouble = jnp.where(duality_gap(penalty, found) <= tolerance, Status.OK, Status.NOT_CONVERGED)
    return unit.output(
        coef, strength, jnp.where((ratio > 0) & (ratio <= 1), trouble, Status.OUT_OF_RANGE)
    )


def lars(
    X: ArrayLike, y: ArrayLike, *, max_steps: int = 20, lasso: bool = False
) -> PenalisedOutput:
    """The first `max_steps` + 1 knots of the LARS path, from the empty model. The last may repeat.

    With `lasso`, a column leaves when its coefficient reaches zero, which gives the lasso's path.
    That is a knot too, and counts as a step here, since the shapes are fixed.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.core.lars(X, y, max_steps=3).coef[3].nonzero()[0].tolist()
    [2, 3, 8]
    """
    return _lars(check_count("max_steps", max_steps, 0), check_flag("lasso", lasso), X, y)


@kernel(0, 1)
def _lars(steps: int, lasso: bool, X: ArrayLike, y: ArrayLike) -> PenalisedOutput:
    unit = _unit(X, y)

    def step(knot: Knot, _: None) -> tuple[Knot, tuple[Array, Array]]:
        knot = next_knot(lasso, unit.X, unit.y, knot)
        return knot, (knot.coef, knot.level)

    first = first_knot(unit.X, unit.y, min(steps, *unit.X.shape) + 1)
    coefs, levels = lax.scan(step, first, length=steps + 1)[1]
    trouble = jnp.select(
        [~jnp.isfinite(coefs).all(), levels[-1] > 0],
        [Status.NOT_FINITE, Status.MAX_STEPS],
        Status.OK,
    )
    return unit.output(coefs, jnp.nan_to_num(levels) * unit.spread, trouble)
