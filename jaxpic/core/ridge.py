"""Ridge regression (Hoerl and Kennard 1970), for many penalties at once.

With the singular value decomposition X = U S V' of X (p, n), the minimum of |y - X'b|^2 + penalty
|b|^2 is at

    b = U diag(s / (s^2 + penalty)) V'y.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from jaxpic.core.families.irls import MAX_ITERATIONS, negligible
from jaxpic.core.families.model import Model, Response
from jaxpic.core.kernels import kernel, pure_call
from jaxpic.core.numerics import AnyArray, choose, dot, inner, rank_tolerance
from jaxpic.core.penalised import PenalisedOutput, standardise_problem
from jaxpic.core.status import Status


def ridge_fits(X: Array, y: Array, penalties: Array) -> tuple[Array, Array, Array]:
    """For each penalty the coefficients and s^2 / (s^2 + penalty), and then V'.

    The last two give the hat matrix, V diag(s^2 / (s^2 + penalty)) V'.
    """
    left, sizes, right = jnp.linalg.svd(X, full_matrices=False)
    sizes = jnp.where(sizes > rank_tolerance(X.dtype), sizes, 0)
    gains = sizes / jnp.where(sizes > 0, sizes**2 + penalties[..., None], 1)
    return dot(gains * dot(right, y), left.T), gains * sizes, right


@kernel(0, 1)
def family_ridge(
    model: Model, averages: bool, response: Response, X: Array, penalties: AnyArray, start: AnyArray
) -> tuple[Array, Array, Array, Array]:
    """Minimise deviance + sum(penalties b^2) by Newton's method, for a family that sums over rows.

    Gives b, the sum of the leverages h, each row's deviance if it were left out, and whether the
    fit converged. One step without row i moves its predictor by -r_i h_i / (W_i (1 - h_i)). If it
    `averages`, as GCV does, the mean leverage stands in that denominator.
    """
    level = response.centre + (0 if response.offset is None else response.offset)

    def expand(coef: Array) -> tuple[Array, Array, Array]:
        rows, residual, weight = model.derivatives(response, level + dot(coef, X))
        hessian = inner(X * weight, X) + jnp.diag(penalties + 1e-14 * jnp.mean(weight))
        value = jnp.sum(rows) + jnp.sum(penalties * coef**2)
        return value, dot(X, residual) - penalties * coef, jnp.linalg.cholesky(hessian)

    def iterate(last: tuple[Any, ...]) -> tuple[Any, ...]:
        coef, step, before, _, _, count = last
        value, score, root = expand(coef + step)
        ahead = cho_solve((root, True), score)
        promise, small = jnp.sum(score * ahead), negligible(value, 1e-10)
        taken = coef + step, ahead, value, root, promise <= small, count + 1
        halved = coef, step / 2, *last[2:5], count + 1
        return choose(jnp.isfinite(promise) & (value <= before + small), taken, halved)

    first = jnp.asarray(start), 0 * X[:, 0], jnp.inf, jnp.eye(len(X)), False, 0
    last = lax.while_loop(lambda it: ~it[4] & (it[5] < MAX_ITERATIONS), iterate, first)
    coef, root, converged = last[0] + last[1] * last[4], last[3], last[4]
    eta = level + dot(coef, X)
    _, residual, weight = model.derivatives(response, eta)
    reach = jnp.sum(solve_triangular(root, X, lower=True) ** 2, axis=0)
    leverages = weight * reach
    room = 1 - (jnp.mean(leverages) if averages else leverages)
    # A row that a kept column alone fits tells nothing about the penalty.
    moved = eta - jnp.where(room > 1e-9, residual * reach / room, 0)
    losses = jnp.nan_to_num(model.derivatives(response, moved)[0], nan=jnp.inf, posinf=jnp.inf)
    return coef, jnp.sum(leverages), losses, jnp.asarray(converged)


@pure_call
def ridge(X: ArrayLike, y: ArrayLike, penalty: ArrayLike) -> PenalisedOutput:
    """Minimise RSS / 2n + penalty |b|^2 / 2, for one penalty or an array of them.

    Returns:
        A `jaxpic.core.PenalisedOutput`, whose `coef` has a row for each penalty if there are
        several.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.core.ridge(X, y, [0.1, 1.0]).coef.shape
    (2, 10)
    """
    return _ridge(X, y, penalty)


@kernel(plain=True)
def _ridge(X: ArrayLike, y: ArrayLike, penalty: ArrayLike) -> PenalisedOutput:
    unit, penalty = standardise_problem(X, y), jnp.asarray(penalty, float)
    return unit.output(ridge_fits(unit.X, unit.y, penalty)[0], penalty, jnp.int32(Status.OK))
