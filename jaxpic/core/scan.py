"""The products of a scan, in which many responses meet one prepared X.

A tile holds unit columns x with the kept columns regressed out. A response's vectors v are
orthogonal to its own model and zero in its missing rows. So x'v is already the product with the
column as that response would have adjusted it, and only the adjusted length d is its own:

    fake share of a draw = max_j (x_j' v / d_j)^2.

Columns that are equal up to sign, as linked variants often are, stand in a tile only once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block, hash_entries
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, adjusted, dot, epsilon, inner, shuffle, sum_squares
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import Arranged, Structured
from jaxpic.core.search import intercept_only
from jaxpic.core.statistics.score import Working, permuted_products, permuted_shares

_SLACK = 16 * epsilon(jnp.float32)  # Ties go to the fake, so it gets the rounding error.
# A column has fakes if a model leaves more than this share of its squared length in the tile.
LEAST_LEFT = 100 * epsilon(jnp.float32)


@kernel(if_small=0)
def fingerprints(block: Block) -> tuple[Array, Array]:
    """A 64-bit hash of each column times a sign, and that sign. It needs x64.

    The sign makes the hash the same for a column and its negative.
    """
    signs = jnp.where(block.values[:, 0, 0] < 0, -1, 1)
    values = jnp.where(signs[:, None] < 0, -block.values[:, 0], block.values[:, 0])
    return jnp.sum(hash_entries(jnp.where(values == 0, 0, values)), axis=1), signs


@kernel(if_small=0)
def make_tile(block: Block, chosen: AnyArray, basis: AnyArray) -> tuple[Array, Array]:
    """The block's `chosen` columns adjusted for `basis`, in float32, and their d^2.

    A column that lies in the span of the basis becomes zero.
    """
    values = adjusted(block.values[chosen, 0], basis.astype(block.values.dtype))
    squares = sum_squares(values)
    counts = squares > block.floor[chosen, 0] ** 2
    values = jnp.where(counts[:, None], values, 0)
    squares = jnp.where(counts, squares, 0)
    return values.astype(jnp.float32), squares.astype(jnp.float32)


@kernel(if_small=0)
def squares_on_rows(tile: Array, present: AnyArray, basis: AnyArray) -> Array:
    """The d^2 of a tile's columns on the `present` rows, on which `basis` spans the kept ones."""
    squares = sum_squares(adjusted(tile * present, basis))
    return jnp.where(squares > 10 * epsilon(tile.dtype) * sum_squares(tile), squares, 0)


@kernel(if_small=0)
def effective_rows_on(tile: Array, present: AnyArray, basis: AnyArray) -> Array:
    """The effective rows that each of a tile's columns rests on, with arguments as above."""
    leverages = adjusted(tile * present, basis) ** 2
    return leverages.sum(axis=1) ** 2 / jnp.maximum(sum_squares(leverages), 1e-30)


@kernel(0, if_small=0)
def products(squared: bool, tile: Array, vectors: AnyArray) -> Array:
    """The products (vectors, columns) with the tile's columns, or with their squares."""
    return inner(jnp.asarray(vectors), tile**2 if squared else tile)


@kernel(if_small=1)
def move_on_rows(
    references: Sequence[Reference],
    numbers: AnyArray,
    residual: AnyArray,
    bases: tuple[AnyArray, ...],
    places: AnyArray | None,
) -> Array:
    """The moved residuals v (references * draws, n), for the draws with these `numbers`.

    The `residual` and the `bases` of the model hold the response's rows first, and then zeros.
    `places` has each row of X's place among them.
    """
    basis = jnp.concatenate(bases)

    def by(reference: Reference) -> Array:
        source = reference.source(jnp.asarray(residual), basis)
        return jax.vmap(lambda number: reference.draw(None, number, source, basis[0]))(numbers)

    moved = adjusted(jnp.concatenate([by(reference) for reference in references]), basis)
    moved *= lax.rsqrt(jnp.maximum(sum_squares(moved), 64 * epsilon(moved.dtype)))[:, None]
    return moved if places is None else moved.at[:, places].get(mode="promise_in_bounds")


@kernel(if_small=0)
def stack(pieces: Sequence[Array]) -> Array:
    return jnp.concatenate(pieces)


@kernel(0, if_small=1)
def best_fakes(
    width: int, vectors: Array, span: AnyArray, tile: Array, weights: AnyArray, best: AnyArray
) -> Array:
    """Raise `best` (responses, draws) by the tile's |x'v| / d.

    `vectors` holds each response's draws in turn, and `weights` (responses, columns) its 1 / d,
    which is zero outside its window. `width` and `span` are as for `_over_span`.
    """

    def on_strip(strip: Array, own: Array) -> Array:
        lengths = jnp.abs(inner(vectors, strip)).reshape(*best.shape, -1) + _SLACK
        return jnp.max(lengths * own[:, None], axis=2)

    return _over_span(on_strip, width, span, tile, weights, best)


class Shared(NamedTuple):
    """What the responses with the same rows share under structured draws.

    Their vectors hold their own rows first, and then zeros.
    """

    references: Sequence[Structured]
    regressed_out: AnyArray  # (some, n) the rows of every model's basis that the tiles are free of
    rows: AnyArray | None  # (n,) if some are missing, the row of X for each row of a vector


class Moved(NamedTuple):
    """The residuals of several models under one reference's structured draws."""

    vectors: Arranged  # v times sqrt(W)
    in_model: Array  # (models, draws, rank) Q v, for the part of Q that the tiles are not free of
    scales: Array  # (models, draws) 1 / (1 - |Q v|^2), for all of Q


class Batch(NamedTuple):
    """Several models, ready to meet the tiles."""

    models: Working  # with a leading axis for the models
    cosets: Array
    moved: Sequence[Moved | None]  # for each reference; None if it moves the columns instead


@kernel(0, if_small=0)
def move_together(
    is_least_squares: bool, shared: Shared, cosets: AnyArray, models: Working
) -> Batch:
    """Move the residuals of the `models` by the draws of these `cosets`."""
    cosets = jnp.int32(cosets)
    bases = jax.vmap(lambda basis: jnp.concatenate([shared.regressed_out, basis]))(models.basis)

    def move_by(reference: Structured) -> Moved | None:
        if reference.permutes_rows and not is_least_squares:
            return None
        sources = jax.vmap(reference.source)(models.residual[:, 0], bases)
        in_model = jax.vmap(lambda basis, v: reference.products(basis, reference.move(v, cosets)))(
            bases, sources
        )
        left = jnp.maximum(1 - jnp.sum(in_model**2, axis=2), 64 * epsilon(in_model.dtype))
        vectors = reference.move(sources * models.root, cosets)
        return Moved(vectors, in_model[..., len(shared.regressed_out) :], 1 / left)

    return Batch(models, cosets, [move_by(reference) for reference in shared.references])


@kernel(0, if_small=1)
def best_coset_fakes(
    width: int,
    draws: tuple[Shared, Batch],
    span: AnyArray,
    tile: Array,
    discounts: AnyArray,
    best: AnyArray,
) -> Array:
    """Raise `best` (models, references, draws) by the tile's shares under structured draws.

    The moved residuals are not adjusted for the model, so x'v loses (Q x)'(Q v) here. `discounts`
    (models, columns) are zero outside a window. `width` and `span` are as for `_over_span`.
    """
    shared, batch = draws
    models = batch.models

    def on_strip(strip: Array, discounts: Array) -> Array:
        if shared.rows is not None:
            strip = shuffle(strip, jnp.asarray(shared.rows))
        loadings = inner(models.basis * models.root[:, None], strip)  # (models, rank, columns)
        whole = inner(models.root**2, strip**2)
        left = whole - jnp.sum(loadings**2, axis=1)
        is_open = left > LEAST_LEFT * whole
        weights = jnp.where(is_open, discounts * lax.rsqrt(left), 0)

        def moving_residuals(reference: Structured, moved: Moved) -> Array:
            products = reference.products(strip, moved.vectors)  # (draws, models, columns)
            if loadings.size:
                products -= dot(moved.in_model, loadings).swapaxes(0, 1)
            lengths = (jnp.abs(products) + _SLACK) * weights
            return jnp.max(lengths, axis=2).T ** 2 * moved.scales

        def moving_columns(reference: Structured, model: Working, factors: Array) -> Array:
            products = permuted_products(reference, batch.cosets, strip.shape[1])
            shares = permuted_shares(strip[:, None], products, *intercept_only(model))
            return jnp.max(shares * factors**2, axis=1)

        found = [
            moving_residuals(reference, moved)
            if moved
            else jax.vmap(partial(moving_columns, reference))(models, discounts * is_open)
            for reference, moved in zip(shared.references, batch.moved, strict=True)
        ]
        return jnp.stack(found, axis=1)

    return _over_span(on_strip, width, span, tile, discounts, best)


def _over_span(
    work: Callable[[Array, Array], Array],
    width: int,
    span: AnyArray,
    tile: Array,
    weights: AnyArray,
    best: AnyArray,
) -> Array:
    """Raise `best` by `work` on strips of the `tile` and their `weights` (responses, columns).

    A strip has `width` columns, whose products stay in a CPU's cache. They are those from number
    `span[0]` to that before `span[1]`.
    """

    def raise_by_strip(i: Array | int, best: Array) -> Array:
        strip = lax.dynamic_slice_in_dim(tile, i * width, width)
        own = lax.dynamic_slice_in_dim(weights, i * width, width, axis=1)
        return jnp.maximum(best, work(strip, own))

    if width == len(tile):
        return raise_by_strip(0, jnp.asarray(best))
    return lax.fori_loop(span[0], span[1], raise_by_strip, jnp.asarray(best))
