"""Least angle regression (Efron et al. 2004), from one knot of its path to the next.

The active columns X_A share the greatest absolute correlation C with the residual, which is called
the level here. With s the signs of their correlations, the coefficients move as

    b_A(t) = b_A + t (X_A' X_A)^-1 s,

so that all those correlations fall equally, to C - t. A knot is where the correlation of another
column reaches the level or, for the lasso, where a coefficient reaches zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from jaxpic.core.kernels import kernel, pure_call
from jaxpic.core.numerics import dot, epsilon, inner
from jaxpic.core.options import check_count, check_flag
from jaxpic.core.penalised import PenalisedOutput, standardise_problem
from jaxpic.core.status import Status


class Knot(NamedTuple):
    """The state of the path at a knot. The active columns fill slots, in no fixed order."""

    coef: Array  # (p,)
    level: Array  # zero at the end of the path
    active: Array  # (capacity,) columns, or -1
    signs: Array  # (capacity,) of their correlations
    gram: Array  # (capacity, capacity) their inner products
    entering: Array  # the column that has just joined, or -1
    leaving: Array  # the one that has just left, or -1


def first_knot(X: Array, y: Array, capacity: int) -> Knot:
    """The empty model, at a level above every correlation, so that the next knot is an entry."""
    level = 2 * jnp.max(jnp.abs(dot(X, y)))
    coef, signs, none = jnp.zeros(len(X), X.dtype), jnp.zeros(capacity, X.dtype), jnp.int32(-1)
    return Knot(coef, level, jnp.full(capacity, none), signs, jnp.diag(signs), none, none)


@kernel(0)
def next_knot(lasso: bool, X: Array, y: Array, knot: Knot) -> Knot:
    """Move to the next knot, for X (p, n). Of tied columns the first joins.

    There must be a free slot in `knot.active`.
    """
    coef, level, active, signs, gram, _, _ = knot
    used, small = active >= 0, max(1e-9, 100 * epsilon(X.dtype))
    columns = X[active] * used[:, None]
    places = jnp.where(used, active, len(X))
    factor = cho_factor(jnp.where(used & used[:, None], gram, jnp.eye(len(used), dtype=X.dtype)))
    direction = cho_solve(factor, signs * used)
    vectors = jnp.stack([y - dot(coef[active], columns), dot(direction, columns)])
    products, rates = inner(X, vectors).T

    # How far the level must fall before each column catches up, from above or from below.
    sides = jnp.array([[1], [-1]], X.dtype)
    closing = 1 - sides * rates
    falls = jnp.where(
        closing > small,
        jnp.maximum(level - sides * products, 0) / jnp.maximum(closing, small),
        jnp.inf,
    )
    joins = falls.min(axis=0).at[places].set(jnp.inf, mode="drop")
    j = jnp.argmax(joins <= joins.min() + 1e-3 * small * level).astype(jnp.int32)
    shrinks = used & lasso & (signs * direction < 0)
    drops = jnp.where(
        shrinks, jnp.maximum(-coef[active] / jnp.where(shrinks, direction, 1), 0), jnp.inf
    )
    slot = jnp.argmin(drops)

    fall = jnp.minimum(joins[j], drops[slot])
    ends = level - fall <= jnp.maximum(small * level, 1e-3 * small)
    fall = jnp.where(ends, level, fall)
    leaves, enters = ~ends & (drops[slot] <= joins[j]), ~ends & (drops[slot] > joins[j])
    coef = coef.at[places].add(fall * direction, mode="drop")
    coef = coef.at[jnp.where(leaves, active[slot], len(X))].set(0, mode="drop")
    free = jnp.where(enters, jnp.argmin(used), len(used))
    row = dot(columns, X[j]).at[free].set(dot(X[j], X[j]), mode="drop")
    vacated = jnp.where(leaves, slot, len(used))
    return Knot(
        coef,
        level - fall,
        active.at[free].set(j, mode="drop").at[vacated].set(-1, mode="drop"),
        signs.at[free].set(sides[jnp.argmin(falls[:, j]), 0], mode="drop"),
        gram.at[free].set(row, mode="drop").at[:, free].set(row, mode="drop"),
        jnp.where(enters, j, -1),
        jnp.where(leaves, active[slot], -1),
    )


@pure_call
def lars(
    X: ArrayLike, y: ArrayLike, *, max_steps: int = 20, lasso: bool = False
) -> PenalisedOutput:
    """The first `max_steps` + 1 knots of the LARS path, from the empty model. The last may repeat.

    With `lasso`, a column leaves when its coefficient reaches zero, which gives the lasso's path.
    That is a knot too, and counts as a step here, since the shapes are fixed.

    Returns:
        A `jaxpic.core.PenalisedOutput`, with one row of `coef` for each knot.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.core.lars(X, y, max_steps=3).coef[3].nonzero()[0].tolist()
    [2, 3, 8]
    """
    return _lars(check_count("max_steps", max_steps, 0), check_flag("lasso", lasso), X, y)


@kernel(0, 1, plain=True)
def _lars(steps: int, lasso: bool, X: ArrayLike, y: ArrayLike) -> PenalisedOutput:
    unit = standardise_problem(X, y)

    def step(knot: Knot, _: None) -> tuple[Knot, tuple[Array, Array]]:
        knot = next_knot(lasso, unit.X, unit.y, knot)
        return knot, (knot.coef, knot.level)

    first = first_knot(unit.X, unit.y, min(steps, *unit.X.shape) + 1)
    coefs, levels = lax.scan(step, first, length=steps + 1)[1]
    status = jnp.select(
        [~jnp.isfinite(coefs).all(), levels[-1] > 0],
        [Status.NOT_FINITE, Status.MAX_STEPS],
        Status.OK,
    )
    return unit.output(coefs, jnp.nan_to_num(levels) * unit.spread, status)
