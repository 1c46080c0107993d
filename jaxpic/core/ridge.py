"""Ridge regression (Hoerl and Kennard 1970), for many penalties at once.

With the singular value decomposition X = U S V' of X (p, n), the minimum of |y - X'b|^2 + penalty
|b|^2 is at

    b = U diag(s / (s^2 + penalty)) V'y.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot, rank_tolerance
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
    unit, penalty = standardise_problem(X, y), jnp.asarray(penalty, float)
    return unit.output(ridge_fits(unit.X, unit.y, penalty)[0], penalty, jnp.int32(Status.OK))
