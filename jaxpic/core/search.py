"""The products with X that the search of `discover` needs, a block at a time.

They see only a working linear model, and so serve every family. A draw moves the unit residual to
v, which is adjusted for the model and brought back to length one. A term with the adjusted
orthonormal columns Z then has the fake share |Z v|^2. A permutation in any family but least squares
moves the columns instead, as `statistics/score.py` explains.

For structured draws, a kernel's `numbers` are those of cosets, and it answers for all their draws.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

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
)
from jaxpic.core.paths.data import SPLIT, WHOLE, on_shards
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import PARTS, Structured
from jaxpic.core.statistics.score import (
    Products,
    Working,
    meeting_only,
    permuted_products,
    permuted_shares,
)
from jaxpic.core.statistics.strips import (
    MovedResiduals,
    best_by_rank,
    move_classes,
    moved_shares,
    over_strips,
)

T = TypeVar("T")
W = TypeVar("W")

_LONGEST = 2**13  # With more rows than this, a narrower strip would slow the products.


class OpenTerms(NamedTuple):
    """A block's terms, as they would join a model."""

    whitened: Array  # (terms, m, n) orthonormal and adjusted; zero where a column adds nothing
    adds: Array  # (terms, m) whether a column adds anything
    rank: Array  # (terms,) zero for a term that cannot enter
    slack: Array  # (terms,) the rounding error of a product. Ties go to the fake, so it gets that.
    discounts: Array  # (terms,) what the products are multiplied by


@kernel(0, if_small=0)
def block_products(
    is_weighted: bool, block: Block, working: Working
) -> tuple[Array, Array, Array, Array]:
    """The block's columns, their products with the basis and the residual, and Gram matrices.

    Least squares has its weights in the block, and is not weighted again.
    """
    values = block.values
    vectors = jnp.concatenate([working.basis, working.residual]) * working.root
    products = inner(values, vectors.astype(values.dtype))
    weights = (working.root**2).astype(values.dtype)
    if values.shape[1] > 1:
        gram = jax.vmap(inner)(values * weights, values)
    elif is_weighted:
        gram = inner(values**2, weights[None])  # On a CPU a weighted sum takes ten times as long.
    else:
        gram = sum_squares(values)[..., None]
    capacity = len(working.basis)
    return block.columns, products[..., :capacity], products[..., capacity:], gram


@kernel(0, 1, if_small=0)
def open_terms(
    dtype: np.dtype,
    is_weighted: bool,
    block: Block,
    working: Working,
    df: AnyArray,
    discounts: AnyArray,
) -> OpenTerms:
    """Adjust the block's terms for a model that leaves `df` degrees of freedom.

    That is done in the block's own precision, so that every term that can enter has fakes. The
    result is in `dtype`.
    """
    values = block.values
    floor = block.floor
    if is_weighted:
        values *= working.root.astype(values.dtype)
        lengths = jnp.sqrt(sum_squares(values))
        floor *= jnp.where(lengths > 0, lengths, 1)
    rest = adjusted(values, working.basis.astype(values.dtype))
    whitened, whitener, rank = jax.vmap(orthonormalise)(rest, floor)
    slack = product_error(jnp.sqrt(sum_squares(whitener).sum(axis=1)))
    return OpenTerms(
        whitened=whitened.astype(dtype),
        adds=jnp.diagonal(whitener, axis1=1, axis2=2) != 0,
        rank=jnp.where(rank < df, rank, 0),
        slack=jnp.maximum(slack, 8 * epsilon(dtype) * jnp.sqrt(rank)).astype(dtype),
        discounts=jnp.asarray(discounts, dtype),
    )


@kernel(if_small=0)
def effective_rows(block: Block, kept: Array) -> Array:
    """Each term's rank over the sum of its rows' squared leverages.

    The rows of `kept` span the kept columns. The block is centred, so they need no intercept.
    """
    rest = adjusted(block.values, kept.astype(block.values.dtype))
    leverages = jnp.sum(jax.vmap(orthonormalise)(rest, block.floor)[0] ** 2, axis=1)
    return leverages.sum(axis=1) / jnp.maximum(sum_squares(leverages), 1e-30)


@kernel(0, if_small=1)
def move_residuals(
    dtype: np.dtype, reference: Reference, numbers: AnyArray, working: Working
) -> MovedResiduals:
    """The residuals under the draws with these `numbers`. A draw moves all classes alike."""
    basis = working.basis.astype(dtype)
    return move_classes(reference, jnp.int32(numbers), working.residual, basis, working.rank)


@kernel(0, if_small=1)
def moved_fakes(
    mesh: Mesh | None, reference: Reference, moved: MovedResiduals, terms: OpenTerms
) -> Array:
    """The best share of each rank of term, as (m, draws)."""

    def best(whole: tuple[Reference, MovedResiduals], strip: OpenTerms) -> Array:
        return moved_shares(*whole, strip.whitened, strip.rank, strip.slack, strip.discounts)

    per_term = terms.whitened.shape[1] * moved.scales.size
    return _over_devices(mesh, best, (reference, moved), terms, per_term)


@kernel(0, 1, if_small=1)
def permuted_fakes(
    mesh: Mesh | None,
    is_coupled: bool,
    reference: Reference,
    numbers: AnyArray,
    block: Block,
    terms: OpenTerms,
    working: Working,
) -> Array:
    """The same for a reference that moves the columns.

    Unless a term `is_coupled`, it scores the sum of its orthonormal columns' scores.

    Without blocks, a permuted column meets all of the model but the intercept only by chance. Under
    structured draws that part takes its expected share of the information, so three products serve
    any model.
    """
    _, m, n = block.values.shape
    is_structured = isinstance(reference, Structured)

    def best(whole: tuple[Reference, Array, Working], strip: tuple[Array, OpenTerms]) -> Array:
        reference, numbers, working = whole
        by_chance = is_structured and reference.strata is None
        met, expected = intercept_only(working) if by_chance else (working, 1.0)
        products = permuted_products(reference, numbers, n)
        return _best_permuted(is_coupled, products, met, expected, strip)

    whole = reference, jnp.int32(numbers), working
    # Independent draws would permute their many vectors anew for each strip, so they get one.
    per_term = 2 * m * (m if is_coupled else 1) * PARTS * len(numbers) if is_structured else 1
    return _over_devices(mesh, best, whole, (block.values, terms), per_term)


@kernel(0, 1, 2, 3, if_small=1)
def all_fakes(
    mesh: Mesh | None,
    dtype: np.dtype,
    is_weighted: bool,
    is_coupled: bool,
    draws: Sequence[tuple[Reference, MovedResiduals | AnyArray]],
    block: Block,
    working: Working,
    df: AnyArray,
    discounts: AnyArray,
) -> list[Array]:
    """The three kernels above in one. It returns the best shares (m, draws) for each reference.

    Structured products cost less than it does to move a block through memory. So each strip of the
    block is opened, and meets all the `draws`, while it is in a CPU's cache. Those of a reference
    are the moved residuals, or their numbers if it moves the columns.
    """

    def best(whole: tuple, strip: tuple[Block, Array]) -> Array:
        draws, working, df = whole
        block, discounts = strip
        terms = open_terms(dtype, is_weighted, block, working, df, discounts)
        found = [
            moved_fakes(None, reference, own, terms)
            if isinstance(own, MovedResiduals)
            else permuted_fakes(None, is_coupled, reference, own, block, terms, working)
            for reference, own in draws
        ]
        return jnp.stack(found)

    _, m, n = block.values.shape
    strips = block, jnp.asarray(discounts)
    return list(_over_devices(mesh, best, (draws, working, df), strips, 2 * m * min(n, _LONGEST)))


def intercept_only(working: Working) -> tuple[Working, Array]:
    """The model's intercept, and the share of the information that its other terms should leave."""
    first, expected = meeting_only(working, 1)
    return first._replace(basis=first.basis[:1]), expected


def _best_permuted(
    is_coupled: bool,
    products: Products,
    working: Working,
    expected: Array | float,
    strip: tuple[Array, OpenTerms],
) -> Array:
    """The best share (m, draws) of each rank. `strip` has the terms as they were read, and open."""
    values, terms = strip
    count, m, n = values.shape
    z = jnp.where(terms.adds[..., None], values.astype(terms.whitened.dtype), 0)
    if not is_coupled:
        z = jax.vmap(orthonormalise)(z, jnp.zeros((count, m), z.dtype))[0].reshape(-1, 1, n)
    shares = permuted_shares(z, products, working, expected)
    shares = shares.reshape(len(shares), count, -1).sum(axis=2)
    return best_by_rank(shares * terms.discounts**2, terms.rank, m)


def _over_devices(
    mesh: Mesh | None, work: Callable[[W, T], Array], whole: W, terms: T, per_term: int
) -> Array:
    """The greatest of `work(whole, strip)`. Each device takes the strips of its own `terms`."""

    def on_device(gather: Callable[[Array], Array] | None, whole: W, terms: T) -> Array:
        best = over_strips(partial(work, whole), terms, per_term)
        return gather(best).max(axis=0) if gather else best

    return on_shards(mesh, on_device, (WHOLE, SPLIT), WHOLE)(whole, terms)
