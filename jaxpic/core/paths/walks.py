"""Whole forward paths in compiled code, for methods that follow many of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.kernels import kernel
from jaxpic.core.models.fit import FitStatus
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import AnyArray, dot
from jaxpic.core.paths import forward
from jaxpic.core.paths.coefficients import user_units
from jaxpic.core.paths.forward import Path, Problem
from jaxpic.core.paths.layout import Layout, capacity_for, lay_out


class Walked(NamedTuple):
    """Row k is the model after k steps. A path that has ended stays at its last model."""

    column: Array  # the first of the term that entered, or -1
    rank: Array
    deviance: Array
    coef: Array  # on the last span's basis
    failed: Array  # whether a fit did not converge


def walk(model: Model, problem: Problem, steps: int) -> tuple[Walked, Path]:
    def row(path: Path, column: Array, failures: Array) -> Walked:
        failed = (failures > 0) | (path.fit.status == FitStatus.NOT_CONVERGED)
        return Walked(column, path.span.rank, path.fit.deviance, path.fit.coef, failed)

    def goes_on(carry: tuple[Array, Path, Walked]) -> Array:
        return (carry[0] < steps) & forward.can_advance(carry[1].fit, carry[1].best)

    def step(carry: tuple[Array, Path, Walked]) -> tuple[Array, Path, Walked]:
        k, before, rows = carry
        path = forward.advance(model, problem, before)
        new = row(path, before.best.term.columns[0], before.best.failures)
        return k + 1, path, jax.tree.map(lambda a, b: a.at[k + 1].set(b), rows, new)

    path, _ = forward.start(model, problem, capacity_for(problem, steps))
    first = row(path, jnp.int32(-1), jnp.int32(0))
    rows = jax.tree.map(lambda a: jnp.repeat(a[None], steps + 1, 0), first)
    taken, path, rows = lax.while_loop(goes_on, step, (jnp.int32(0), path, rows))
    last = jnp.minimum(jnp.arange(steps + 1), taken)
    return jax.tree.map(lambda a: a[last], rows)._replace(column=rows.column), path


def batch_size(most: int) -> int | None:
    """For `lax.map` over paths.

    In step with one another they waste work, which only a GPU repays.
    """
    return None if jax.default_backend() == "cpu" or most < 2 else most


@kernel(0, 1, 2)
def refit(
    model: Model,
    layout: Layout,
    steps: int,
    columns: AnyArray,
    offset: AnyArray | None,
    ys: AnyArray,
    weights: AnyArray,
) -> tuple[Array, Array]:
    """The linear predictors (B, steps + 1, n) along the paths for B responses and weights.

    A row of weight zero is predicted but not fitted. Also says which paths had a failed fit.
    """
    X = jnp.asarray(columns)

    def one(data: tuple[Array, Array]) -> tuple[Array, Array]:
        response = model.response(*data, None if offset is None else jnp.asarray(offset))
        problem, centre, scale = lay_out(model, layout, X, response)
        rows, path = walk(model, problem, steps)
        used = path.span.columns
        slots = dot(rows.coef, path.span.recipe)
        level, slopes = user_units(slots, jnp.zeros(()), scale[used], response)
        eta = level[:, None] + dot(slopes, X[used] - centre[used, None])
        return eta if offset is None else eta + offset, jnp.any(rows.failed)

    return lax.map(one, (ys, weights), batch_size=batch_size(2**26 // X.size))
