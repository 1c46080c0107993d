"""The lengths of the candidate columns after adjustment for the model. X itself never changes.

When the unit vector q joins the basis, a column x with the squared adjusted length d^2 is left with

    d^2 - (x' q)^2,

so a step costs one product with X. A term of several columns is orthonormalised afresh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.qr import QRFactor, orthonormalise, project
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot, inner, sum_squares


class CandidateNorms(NamedTuple):
    whitener: Array  # (terms, m, m) makes a term's adjusted columns orthonormal; 1 / d if m = 1
    rank: Array  # (terms,) the dimensions that a term would add; 0 once it cannot enter
    square: Array  # (terms,) d^2, the squared adjusted length, if m = 1
    measured: Array  # (terms,) d^2 when it was last computed outright
    promise: Array  # (terms,) the share of the residual that it would explain, per dimension
    model_rank: Array  # the rank of the span that all this is adjusted for


@kernel(if_small=0)
def initial_norms(block: Block) -> CandidateNorms:
    terms, m, _ = block.values.shape
    ones = jnp.ones(terms, block.values.dtype)
    rank = jnp.sum(block.noise < 1, axis=1, dtype=jnp.int32)
    whitener = jnp.zeros((terms, m, m), ones.dtype)
    return CandidateNorms(whitener, rank, ones, ones, ones, jnp.int32(0))


def probes(qr: QRFactor, residual: Array) -> Array:
    """The two vectors (2, n) whose products with X are all that a step needs."""
    return jnp.stack([qr.basis[qr.rank - 1], residual])


def adjust(
    block: Block, norms: CandidateNorms, qr: QRFactor, entered: Array, products: Array
) -> tuple[CandidateNorms, Array]:
    """Bring `norms` up to `qr`, which the term `entered` has just joined.

    `products` (terms, m, 2) are those of the columns with the `probes`. The second are returned.
    """
    is_open = (norms.rank > 0) & (block.columns[:, 0] != entered)
    if block.values.shape[1] == 1:
        norms = _downdate(block, norms, qr, is_open, products[:, 0, 0])
    else:
        adjusted, _ = project(qr, block.values)
        _, whitener, rank = jax.vmap(orthonormalise)(adjusted, block.floor)
        norms = norms._replace(whitener=whitener, rank=rank)
    is_open &= qr.rank + norms.rank < qr.n_rows  # One degree of freedom stays with the residual.
    norms = norms._replace(
        whitener=jnp.where(is_open[:, None, None], norms.whitener, 0),
        rank=jnp.where(is_open, norms.rank, 0),
        model_rank=qr.rank,
    )
    promise = projected_length(norms, products[..., 1:])[:, 0] ** 2 / jnp.maximum(norms.rank, 1)
    return norms._replace(promise=promise.astype(norms.promise.dtype)), products[..., 1]


def measure(
    block: Block, qr: QRFactor, residual: Array, is_open: Array | bool = True
) -> tuple[CandidateNorms, Array]:
    """What `adjust` gives, for any model and from nothing. Terms that are not open stay closed."""
    norms = initial_norms(block)
    products = inner(block.values, probes(qr, residual).astype(block.values.dtype))
    return adjust(block, norms._replace(rank=norms.rank * is_open), qr, jnp.int32(-1), products)


def projected_length(norms: CandidateNorms, products: Array) -> Array:
    """The length (terms, c) of c residuals' projections on each adjusted term.

    `products` (terms, m, c) are the residuals' inner products with the columns.
    """
    if products.shape[1] == 1:
        return jnp.abs(products[:, 0]) * norms.whitener[:, 0]
    return jnp.sqrt(jnp.sum(dot(norms.whitener, products) ** 2, axis=1))


def _downdate(
    block: Block, norms: CandidateNorms, qr: QRFactor, is_open: Array, loadings: Array
) -> CandidateNorms:
    """d^2 loses the squared loading on the new basis vector.

    That subtraction cancels for a nearly collinear column, so the block is measured afresh when
    any d^2 has lost most of its size.
    """
    square = norms.square - loadings**2
    stale = jnp.any(is_open & (square < norms.measured / 16)) | (qr.rank != norms.model_rank + 1)

    def measure() -> tuple[Array, Array]:
        exact = sum_squares(project(qr, block.values[:, 0])[0])
        return exact, exact

    square, measured = lax.cond(stale, measure, lambda: (square, norms.measured))
    adds = square > block.floor[:, 0] ** 2
    whitener = jnp.where(adds, lax.rsqrt(jnp.where(adds, square, 1)), 0)
    return CandidateNorms(
        whitener[:, None, None], adds.astype(jnp.int32), square, measured, norms.promise, qr.rank
    )
