"""What is left of a block's terms once they are adjusted for the model. X itself never changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.span import Span, orthonormalise, project
from jaxpic.core.numerics import dot, inner, sum_squares


class Pool(NamedTuple):
    whitener: Array  # (terms, m, m) makes a term's adjusted columns orthonormal; 1 / d if m = 1
    rank: Array  # (terms,) the dimensions that a term would add; 0 once it cannot enter
    square: Array  # (terms,) d^2, the squared adjusted length, if m = 1
    measured: Array  # (terms,) d^2 when it was last computed outright
    model_rank: Array  # the rank of the span that all this is adjusted for


def full_pool(block: Block) -> Pool:
    terms, m, _ = block.values.shape
    ones = jnp.ones(terms, block.values.dtype)
    rank = jnp.sum(block.noise < 1, axis=1, dtype=jnp.int32)
    return Pool(jnp.zeros((terms, m, m), ones.dtype), rank, ones, ones, jnp.int32(0))


def adjust(
    block: Block, pool: Pool, span: Span, entered: Array, residual: Array
) -> tuple[Pool, Array]:
    """Bring `pool` up to `span`, which the term `entered` has just joined, in one pass over X.

    Also returns the columns' inner products (terms, m) with `residual`.
    """
    n = block.values.shape[-1]
    vectors = jnp.stack([span.basis[span.rank - 1], residual]).astype(block.values.dtype)
    products = inner(block.values, vectors)
    is_open = (pool.rank > 0) & (block.columns[:, 0] != entered)
    if block.values.shape[1] == 1:
        pool = _downdate(block, pool, span, is_open, products[:, 0, 0])
    else:
        adjusted, _ = project(span, block.values)
        _, whitener, rank = jax.vmap(orthonormalise)(adjusted, block.floor)
        pool = pool._replace(whitener=whitener, rank=rank)
    is_open &= span.rank + pool.rank < n  # One degree of freedom stays with the residual.
    pool = pool._replace(
        whitener=jnp.where(is_open[:, None, None], pool.whitener, 0),
        rank=jnp.where(is_open, pool.rank, 0),
        model_rank=span.rank,
    )
    return pool, products[..., 1]


def projected_length(pool: Pool, products: Array) -> Array:
    """The length (terms, c) of c residuals' projections on each adjusted term.

    `products` (terms, m, c) are the residuals' inner products with the columns.
    """
    if products.shape[1] == 1:
        return jnp.abs(products[:, 0]) * pool.whitener[:, 0]
    return jnp.sqrt(jnp.sum(dot(pool.whitener, products) ** 2, axis=1))


def _downdate(block: Block, pool: Pool, span: Span, is_open: Array, loadings: Array) -> Pool:
    """d^2 loses the squared loading on the new basis vector.

    That subtraction cancels for a nearly collinear column, so the block is measured afresh when
    any d^2 has lost most of its size.
    """
    square = pool.square - loadings**2
    stale = jnp.any(is_open & (square < pool.measured / 16)) | (span.rank != pool.model_rank + 1)

    def measure() -> tuple[Array, Array]:
        exact = sum_squares(project(span, block.values[:, 0])[0])
        return exact, exact

    square, measured = lax.cond(stale, measure, lambda: (square, pool.measured))
    adds = square > block.floor[:, 0] ** 2
    whitener = jnp.where(adds, lax.rsqrt(jnp.where(adds, square, 1)), 0)
    return Pool(whitener[:, None, None], adds.astype(jnp.int32), square, measured, span.rank)
