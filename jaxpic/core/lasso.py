"""One solver for the lasso, the elastic net and the group lasso.

For those methods (Tibshirani 1996; Zou and Hastie 2005; Yuan and Lin 2006) it minimises

    |y - b'X|^2 / 2 + l1 * sum_g sqrt(size_g) |b_g| + l2 |b|^2 / 2

by accelerated proximal gradient steps with restarts (Beck and Teboulle 2009; O'Donoghue and Candes
2015), until the duality gap is small. A step is two matrix-vector products, which suits a GPU as
coordinate descent does not. Along a path of penalties it works on a small set of columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpic.core.design.qr import orthonormalise
from jaxpic.core.kernels import kernel, pure_call
from jaxpic.core.numerics import AnyArray, choose, dot, epsilon, rank_tolerance, sum_squares
from jaxpic.core.paths.data import term_codes
from jaxpic.core.penalised import PenalisedOutput, standardise_problem
from jaxpic.core.status import Status

MAX_ITERATIONS = 20_000
_MAX_ROUNDS = 30  # Working sets for one penalty.


class Penalty(NamedTuple):
    """The weights l1 and l2 of the objective, for one fit or for each fit of a path."""

    l1: Array
    l2: Array
    groups: Array | None  # (p,) numbers below p; None if each column stands alone
    free: Array | None = None  # (p,) marks any columns that are not penalised

    def norms(self, vector: Array) -> tuple[Array, Array | float]:
        """For each column, the length of its group's part of `vector`, and the group's size."""
        if self.groups is None:
            return jnp.abs(vector), 1.0
        both = jnp.stack([vector**2, jnp.ones_like(vector)], axis=1)
        squares, sizes = jax.ops.segment_sum(both, self.groups, len(vector))[self.groups].T
        return jnp.sqrt(squares), sizes

    def group_rms(self, vector: Array) -> Array:
        """For each column, the root mean square of `vector` over the column's group.

        A group's coefficients stay at zero for as long as that of the gradient is at most l1.
        """
        norms, sizes = self.norms(vector)
        return norms / sizes**0.5

    def shrink(self, vector: Array, step: Array) -> Array:
        """The proximal operator of the penalty: soft thresholding by group, and then scaling."""
        share = 1 - step * self.l1 / jnp.maximum(self.group_rms(vector), 1e-30)
        shrunk = vector * jnp.maximum(share, 0) / (1 + step * self.l2)
        return shrunk if self.free is None else jnp.where(self.free, vector, shrunk)


class Point(NamedTuple):
    """Coefficients, with what the gradient and the duality gap need of them."""

    coef: Array
    residual: Array
    products: Array  # X @ residual


def point(X: Array, y: Array, coef: Array) -> Point:
    residual = y - dot(coef, X)
    return Point(coef, residual, dot(X, residual))


def duality_gap(penalty: Penalty, at: Point) -> Array:
    """How far the objective can be above its minimum. The ridge part counts as extra rows."""
    gradient = at.products - penalty.l2 * at.coef
    feasible = jnp.minimum(penalty.l1 / jnp.maximum(jnp.max(penalty.group_rms(gradient)), 1e-30), 1)
    squares = sum_squares(at.residual) + penalty.l2 * sum_squares(at.coef)
    slack = penalty.l1 * penalty.group_rms(at.coef) - feasible * at.coef * gradient
    return squares * (1 - feasible) ** 2 / 2 + jnp.sum(slack)


class _Iterate(NamedTuple):
    now: Point
    before: Point
    age: Array  # steps since the last restart
    curvature: Array
    iterations: Array


def minimise(X: Array, y: Array, penalty: Penalty, start: Point, tolerance: Array) -> Point:
    """Iterate from `start` until the duality gap is within `tolerance`, or to the limit."""

    def iterate(state: _Iterate) -> _Iterate:
        now, before, age, curvature, iterations = state
        # Residual and products are linear in the coefficients, so they are carried along.
        ahead = jax.tree.map(lambda a, b: a + age / (age + 3) * (a - b), now, before)
        new = point(X, y, penalty.shrink(ahead.coef + ahead.products / curvature, 1 / curvature))
        move = new.coef - ahead.coef
        rounding = (8 * jnp.finfo(y.dtype).eps) ** 2
        fits = (
            sum_squares(new.residual - ahead.residual) <= curvature * sum_squares(move) + rounding
        )
        age = jnp.where(jnp.sum(move * (new.coef - now.coef)) < 0, 0, age + 1)
        taken = _Iterate(new, now, age, 0.98 * curvature, iterations + 1)
        return choose(
            fits, taken, state._replace(curvature=1.6 * curvature, iterations=iterations + 1)
        )

    def goes_on(state: _Iterate) -> Array:
        return (duality_gap(penalty, state.now) > tolerance) & (state.iterations < MAX_ITERATIONS)

    first = _Iterate(start, start, jnp.zeros((), y.dtype), jnp.full((), 2, y.dtype), jnp.int32(0))
    return lax.while_loop(goes_on, iterate, first).now


class Solver(Protocol):
    """What `follow` needs of a loss. `y` is the response in whichever form the solver takes."""

    def point(self, X: Array, y: Any, coef: Array) -> Point: ...

    def gap(self, penalty: Penalty, at: Point) -> Array: ...

    def minimise(
        self, X: Array, y: Any, penalty: Penalty, start: Point, tolerance: Array
    ) -> Point: ...


@dataclass(frozen=True)
class LeastSquares:
    point = staticmethod(point)
    gap = staticmethod(duality_gap)
    minimise = staticmethod(minimise)


class Solutions(NamedTuple):
    """The solutions along a list of penalties, of which the first `done` are final."""

    coefs: AnyArray  # (penalties, p)
    gaps: AnyArray
    done: AnyArray
    at: Point  # the latest, perhaps on the way to the next penalty's solution


@kernel(0, 1, if_small=1)
def follow(
    solver: Solver,
    width: int,
    X: Array,
    y: Any,
    penalties: Penalty,
    tolerance: Array,
    solutions: Solutions,
) -> Solutions:
    """Go on along `penalties` until they end or the model outgrows working sets of `width`."""
    p = len(X)
    groups, free = penalties[2:]
    solutions = jax.tree.map(jnp.asarray, solutions)

    def has_room(at: Point) -> Array:
        return (width >= p) | (jnp.count_nonzero(at.coef) < 0.85 * width)

    def improve(penalty: Penalty, at: Point, guess: Array) -> Point:
        if width >= p:
            return solver.minimise(X, y, penalty, solver.point(X, y, guess), tolerance)
        stays = at.coef != 0 if free is None else free | (at.coef != 0)
        priority = jnp.where(stays, 1e30, penalty.group_rms(at.products)).astype(jnp.float32)
        chosen = lax.top_k(priority, width)[1]
        part, own = X[chosen], penalty._replace(free=None if free is None else free[chosen])
        if groups is not None:  # Leave out a group that is only partly in the working set.
            whole = penalty.norms(jnp.zeros(p, X.dtype).at[chosen].set(1))
            part *= (whole[0] ** 2 > whole[1] - 0.5)[chosen, None]
            own = own._replace(groups=jnp.searchsorted(jnp.sort(groups[chosen]), groups[chosen]))
        start = solver.point(part, y, guess[chosen])
        found = solver.minimise(part, y, own, start, 0.8 * tolerance)
        coef = jnp.zeros_like(guess).at[chosen].set(found.coef)
        return Point(coef, found.residual, dot(X, found.residual))

    def solve(solutions: Solutions) -> Solutions:
        coefs, gaps, i, at = jax.tree.map(jnp.asarray, solutions)
        penalty = Penalty(penalties.l1[i], penalties.l2[i], groups, free)

        def unsolved(carry: tuple[Array, Point, Array]) -> Array:
            is_open = solver.gap(penalty, carry[1]) > tolerance
            return is_open & has_room(carry[1]) & (carry[0] < (_MAX_ROUNDS if width < p else 1))

        def again(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
            at = improve(penalty, *carry[1:])
            return carry[0] + 1, at, at.coef

        # The path is linear between knots, so extrapolate from the last two solutions.
        older, oldest = jnp.maximum(i - 1, 0), jnp.maximum(i - 2, 0)
        stretch = (penalties.l1[oldest] - penalties.l1[older]) + (i < 2)
        guess = at.coef + (penalties.l1[older] - penalty.l1) / stretch * (
            coefs[older] - coefs[oldest]
        )
        guess = jnp.where(guess * at.coef > 0, guess, 0 if groups is None else at.coef)
        at = lax.while_loop(unsolved, again, (jnp.int32(0), at, guess))[1]
        gap = solver.gap(penalty, at)
        return Solutions(
            coefs.at[i].set(at.coef),
            gaps.at[i].set(gap),
            i + (has_room(at) | (gap <= tolerance)),
            at,
        )

    return lax.while_loop(lambda c: (c.done < len(c.gaps)) & has_room(c.at), solve, solutions)


@pure_call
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

    Returns:
        A `jaxpic.core.PenalisedOutput`, whose `coef` is shaped (p,).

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


@kernel(0, plain=True)
def _lasso(
    codes: tuple[int, ...] | None, X: ArrayLike, y: ArrayLike, strength: Any, ratio: Any
) -> PenalisedOutput:
    unit = standardise_problem(X, y)
    values, inverses = unit.X, []
    for code in np.flatnonzero(np.bincount(codes or [0]) > 1):
        members = np.flatnonzero(np.equal(codes or (), code))
        basis, inverse_r, _ = orthonormalise(
            values[members], jnp.full(len(members), rank_tolerance(values.dtype))
        )
        values = values.at[members].set(basis)
        inverses.append((members, inverse_r))
    groups = None
    if codes is not None:  # A column that adds nothing does not count towards its group's size.
        alone = jnp.arange(len(values)) + len(values)
        groups = jnp.where(jnp.any(values != 0, axis=1), jnp.array(codes), alone)
        groups = jnp.searchsorted(jnp.sort(groups), groups)
    penalty = Penalty(strength * ratio / unit.spread, strength * (1 - ratio), groups)
    tolerance = jnp.asarray(max(1e-12, 20 * epsilon(values.dtype)))
    found = minimise(values, unit.y, penalty, point(values, unit.y, 0 * values[:, 0]), tolerance)
    coef = found.coef
    for members, inverse_r in inverses:
        coef = coef.at[members].set(dot(coef[members], inverse_r))
    status = jnp.where(duality_gap(penalty, found) <= tolerance, Status.OK, Status.NOT_CONVERGED)
    return unit.output(
        coef, strength, jnp.where((ratio > 0) & (ratio <= 1), status, Status.OUT_OF_RANGE)
    )
