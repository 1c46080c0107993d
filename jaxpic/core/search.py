"""The products with X that the search of `discover` needs, a block at a time.

They see only a working linear model, and so serve every family. A draw moves the unit residual to
v, which is adjusted for the model and brought back to length one. A term with the adjusted
orthonormal columns Z then has the fake share |Z v|^2. A permutation in any family but least squares
moves the columns instead, as `statistics/score.py` explains.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.qr import orthonormalise
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import (
    AnyArray,
    adjusted,
    epsilon,
    inner,
    product_error,
    sum_squares,
    unit,
)
from jaxpic.core.references.reference import Reference
from jaxpic.core.statistics.score import Working, permuted_shares


class OpenTerms(NamedTuple):
    """A block's terms, as they would join a model."""

    whitened: Array  # (terms, m, n) orthonormal and adjusted; zero where a column adds nothing
    adds: Array  # (terms, m) whether a column adds anything
    rank: Array  # (terms,) zero for a term that cannot enter
    slack: Array  # (terms,) the rounding error of a product. Ties go to the fake, so it gets that.
    discounts: Array  # (terms,) what the products are multiplied by


@kernel(if_small=0)
def block_products(block: Block, working: Working) -> tuple[Array, Array, Array, Array]:
    """The block's columns, their products with the basis and the residual, and Gram matrices."""
    values = block.values
    vectors = jnp.concatenate([working.basis, working.residual]) * working.root
    products = inner(values, vectors.astype(values.dtype))
    weights = (working.root**2).astype(values.dtype)
    if values.shape[1] == 1:
        gram = inner(values**2, weights[None])
    else:
        gram = jax.vmap(inner)(values * weights, values)
    capacity = len(working.basis)
    return block.columns, products[..., :capacity], products[..., capacity:], gram


@kernel(0, if_small=0)
def open_terms(
    dtype: np.dtype, block: Block, working: Working, df: AnyArray, discounts: AnyArray
) -> OpenTerms:
    """Adjust the block's terms for a model that leaves `df` degrees of freedom.

    That is done in the block's own precision, so that every term that can enter has fakes. The
    result is in `dtype`.
    """
    values = block.values * working.root.astype(block.values.dtype)
    lengths = jnp.sqrt(sum_squares(values))
    rest = adjusted(values, working.basis.astype(values.dtype))
    floor = block.floor * jnp.where(lengths > 0, lengths, 1)
    whitened, whitener, rank = jax.vmap(orthonormalise)(rest, floor)
    slack = product_error(jnp.sqrt(sum_squares(whitener).sum(axis=1)))
    return OpenTerms(
        whitened=whitened.astype(dtype),
        adds=jnp.diagonal(whitener, axis1=1, axis2=2) != 0,
        rank=jnp.where(rank < df, rank, 0),
        slack=jnp.maximum(slack, 8 * epsilon(dtype)).astype(dtype),
        discounts=jnp.asarray(discounts, dtype),
    )


@kernel(if_small=0)
def effective_rows(terms: OpenTerms) -> Array:
    """Each term's rank over the sum of its rows' squared leverages."""
    leverages = jnp.sum(terms.whitened**2, axis=1)
    return leverages.sum(axis=1) / jnp.maximum(sum_squares(leverages), 1e-30)


def move(references: Sequence[Reference], numbers: Array, residual: Array, basis: Array) -> Array:
    """The moved residuals v (references, draws, n), for the draws with these `numbers`."""

    def by(reference: Reference) -> Array:
        source = reference.source(residual, basis)
        return jax.vmap(lambda number: reference.draw(None, number, source, basis[0]))(numbers)

    moved = adjusted(jnp.stack([by(reference) for reference in references]), basis)
    return moved * lax.rsqrt(jnp.maximum(sum_squares(moved), 64 * epsilon(moved.dtype)))[..., None]


@kernel(0, if_small=1)
def move_residuals(
    dtype: np.dtype, references: Sequence[Reference], numbers: AnyArray, working: Working
) -> Array:
    """The moved residuals v (classes, references, draws, n). A draw moves all classes alike."""
    by_class = partial(move, references, jnp.int32(numbers), basis=working.basis.astype(dtype))
    return jax.vmap(by_class)(unit(working.residual).astype(dtype))


@kernel(if_small=1)
def moved_fakes(terms: OpenTerms, moved: Array, working: Working) -> Array:
    """The best share of each rank of term, as (m, references, draws)."""
    count, m, n = terms.whitened.shape
    n_classes, n_references, n_draws, _ = moved.shape
    products = inner(terms.whitened.reshape(-1, n), moved.reshape(-1, n))
    if m == 1 and n_classes == 1:
        lengths = jnp.abs(products)
    else:
        sizes = sum_squares(working.residual).astype(products.dtype)[:, None]
        lengths = jnp.sqrt(jnp.sum(products.reshape(count, m, n_classes, -1) ** 2 * sizes, (1, 2)))
    lengths = lengths * terms.discounts[:, None] + terms.slack[:, None]
    best = _best_by_rank(lengths, terms.rank, m)
    return best.reshape(m, n_references, n_draws) ** 2


@kernel(0, if_small=1)
def permuted_fakes(
    is_coupled: bool,
    reference: Reference,
    numbers: AnyArray,
    block: Block,
    terms: OpenTerms,
    working: Working,
) -> Array:
    """The best share of each rank, as (m, 1, draws), for a reference that moves the columns.

    Unless a term `is_coupled`, it scores the sum of its orthonormal columns' scores.
    """
    count, m, n = block.values.shape
    z = jnp.where(terms.adds[..., None], block.values.astype(terms.whitened.dtype), 0)
    if not is_coupled:
        z = jax.vmap(orthonormalise)(z, jnp.zeros((count, m), z.dtype))[0].reshape(-1, 1, n)
    orders = jax.vmap(partial(reference.order, n=n))(jnp.int32(numbers))
    shares = permuted_shares(z, orders, working).reshape(count, -1, len(orders)).sum(axis=1)
    return _best_by_rank(shares * terms.discounts[:, None] ** 2, terms.rank, m)[:, None]


def _best_by_rank(scores: Array, ranks: Array, m: int) -> Array:
    """The greatest of the `scores` (terms, draws) for each rank from 1 to m, or zero."""
    if m == 1:
        return jnp.max(jnp.where(ranks[:, None] > 0, scores, 0), axis=0, keepdims=True)
    return jnp.zeros((m + 1, scores.shape[1]), scores.dtype).at[ranks].max(scores)[1:]
