"""The replicates of FSR: forward selection on X beside pseudo-variables.

`methods/paths/fsr.py` has the formula (Wu, Boos and Stefanski 2007). Replicate b draws its
pseudo-variables from `fold_in(key, b)`, so the result does not depend on how replicates are
batched.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.families.model import Response
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, dot, inner, power_of_two, shuffle, sum_squares
from jaxpic.core.paths.data import Data
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.resampling import batch_size
from jaxpic.core.paths.stepper import Stepper, StepRecord
from jaxpic.core.references.permutation import Grid, padded_permutation, permutation, within
from jaxpic.core.subsets.sweep import forward_order

SHIFT = 2**30  # Added to a column's position to name its pseudo-variable.


def _draw(normal: bool, key: Array, values: Array, strata: Any = None) -> Array:
    """Permuted copies of the unit vectors `values` (..., n), or normal ones of like length."""
    if not normal:
        return shuffle(values, permutation(key, values.shape[-1], strata))
    drawn = jax.random.normal(key, values.shape, jnp.float32).astype(values.dtype)
    return drawn * jnp.any(values != 0, axis=-1, keepdims=True) / values.shape[-1] ** 0.5


def _pseudo_values(
    normal: bool, key: Array, values: Array, against: Array | None, strata: Any
) -> Array:
    """Pseudo-variables of length one, after regression on the orthonormal rows of `against`."""
    drawn = _draw(normal, key, values, strata)
    if against is not None:
        drawn -= dot(inner(drawn, against.astype(drawn.dtype)), against.astype(drawn.dtype))
    square = sum_squares(drawn)[..., None]
    return drawn * jnp.where(square > 1e-8, lax.rsqrt(jnp.maximum(square, 1e-8)), 0)


@kernel(0, 1, 2)
def replicate_paths(
    path: Forward,
    normal: bool,
    steps: int,
    response: Response,
    blocks: list[Block],
    kept: Block | None,
    against: Array | None,
    strata: Any,
    key: Array,
    numbers: AnyArray,
) -> StepRecord:
    """The records (B, steps + 1) of the replicates with these `numbers`, for any family."""

    def one(number: Array) -> StepRecord:
        own, fakes = jax.random.fold_in(key, number), []
        for i, block in enumerate(blocks):
            drawn = jax.random.fold_in(own, i) if normal and i else own
            columns = jnp.where(block.columns >= 0, block.columns + SHIFT, -1)
            values = _pseudo_values(normal, drawn, block.values, against, strata)
            fakes.append(block._replace(values=values, columns=columns))
        both = [*blocks, *fakes]
        data = Data(response, both, kept, [b.columns for b in both], blocks[0].values.dtype)
        run = Stepper(path, data).follow(steps)[0]
        return StepRecord(run.columns[:, :1], run.rank, run.deviance, run.status, run.failures)

    size = sum(block.values.size for block in blocks)
    return lax.map(one, numbers, batch_size=batch_size(2**25 // size))


@kernel(0, 1)
def replicate_grams(
    normal: bool,
    steps: int,
    basis: AnyArray,
    residual: Array,
    block: Block,
    grid: Grid,
    against: Array | None,
    strata: Any,
    key: Array,
    numbers: AnyArray,
) -> StepRecord:
    """`replicate_paths` for least squares on a few single columns, by Gram matrices for speed.

    `basis` and `residual` are those of the model before the first step.
    """
    values = block.values[:, 0].astype(float)
    basis = jnp.asarray(basis)
    p, n = values.shape
    real = values - dot(inner(values, basis), basis)
    rss = sum_squares(residual)
    real *= (sum_squares(real) > block.floor[:, 0] ** 2)[:, None]
    known = jnp.concatenate([real, residual[None] / jnp.sqrt(rss)])
    removed = basis if against is None else against
    probes = jnp.concatenate([known - dot(inner(known, removed), removed), removed])
    shared, own = inner(known, known), inner(values, values)

    def follow(products: Array, fake: Array) -> tuple[Array, Array]:
        cross, lost = products[: p + 1], products[p + 1 :]
        square = (dot(fake.T, fake) if normal else own) - dot(lost.T, lost)
        return forward_order(jnp.block([[square, cross.T], [cross, shared]]), steps)

    def follow_batch(keys: Array) -> tuple[Array, Array]:
        if normal:
            fakes = jax.vmap(lambda key: _draw(normal, key, values).T, out_axes=1)(keys)
        else:  # The same as `_draw`, but a traced grid keeps the draw out of the gather's loop.
            orders = jax.vmap(lambda key: padded_permutation(key, n, grid), out_axes=1)(keys)
            if strata is not None:
                orders = jax.vmap(within, (1, None), 1)(orders, strata)
            fakes = values.T.at[orders].get(mode="promise_in_bounds")
        products = dot(probes, fakes.reshape(n, -1)).reshape(-1, len(keys), p)
        return jax.vmap(follow, in_axes=1)(products, fakes)

    chunks = -(-len(numbers) // power_of_two(2**21 / (p * max(n, 4 * p)), 1, 512))
    padded = jnp.resize(numbers, (chunks, -(-len(numbers) // chunks)))
    found = lax.map(follow_batch, jax.vmap(jax.vmap(partial(jax.random.fold_in, key)))(padded))
    order, history = (a.reshape(-1, steps)[: len(numbers)] for a in found)
    names = jnp.concatenate([block.columns[:, 0] + SHIFT, block.columns[:, 0]])
    column = jnp.pad(jnp.where(order >= 0, names[order], -1), ((0, 0), (1, 0)), constant_values=-1)
    deviance = rss * jnp.pad(history, ((0, 0), (1, 0)), constant_values=1)
    rank = len(basis) + jnp.cumsum(column >= 0, axis=1)
    return StepRecord(column[..., None], rank, deviance, 0 * rank, 0 * rank)
