"""The products of a scan, in which many responses meet one prepared X.

A tile holds unit columns x with the kept columns regressed out. A response's vectors v are
orthogonal to its own model and zero in its missing rows. So x'v is already the product with the
column as that response would have adjusted it, and only the adjusted length d is its own:

    fake share of a draw = max_j (x_j' v / d_j)^2.

Columns that are equal up to sign, as linked variants often are, stand in a tile only once.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block, hash_entries
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, adjusted, epsilon, inner, sum_squares
from jaxpic.core.references.reference import Reference
from jaxpic.core.search import move

_SLACK = 16 * epsilon(jnp.float32)  # Ties go to the fake, so it gets the rounding error.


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


@kernel(if_small=0)
def products(tile: Array, vectors: AnyArray) -> Array:
    """Each vector's product with each of the tile's columns, as (vectors, columns)."""
    return inner(jnp.asarray(vectors), tile)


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
    moved = move(references, jnp.asarray(numbers), jnp.asarray(residual), jnp.concatenate(bases))
    moved = moved.reshape(-1, len(residual))
    return moved if places is None else moved.at[:, places].get(mode="promise_in_bounds")


@kernel(if_small=0)
def stack(pieces: Sequence[Array]) -> Array:
    return jnp.concatenate(pieces)


@kernel(0, if_small=1)
def best_fakes(
    width: int, span: AnyArray, tile: Array, vectors: Array, weights: AnyArray, best: AnyArray
) -> Array:
    """Raise `best` (responses, draws) by the tile's |x'v| / d.

    `vectors` holds each response's draws in turn, and `weights` (responses, columns) its 1 / d,
    which is zero outside its window. The tile is taken in strips of `width` columns, whose products
    stay in a CPU's cache, from the strip `span[0]` to that before `span[1]`.
    """

    def raise_by_strip(i: Array | int, best: Array) -> Array:
        strip = lax.dynamic_slice_in_dim(tile, i * width, width)
        own = lax.dynamic_slice_in_dim(weights, i * width, width, axis=1)
        lengths = jnp.abs(inner(vectors, strip)).reshape(*best.shape, -1) + _SLACK
        return jnp.maximum(best, jnp.max(lengths * own[:, None], axis=2))

    best = jnp.asarray(best)
    if width == len(tile):
        return raise_by_strip(0, best)
    return lax.fori_loop(span[0], span[1], raise_by_strip, best)
