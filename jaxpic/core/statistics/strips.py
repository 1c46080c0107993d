"""The best fakes of many draws, a strip of terms at a time.

A draw moves the unit residual to v, and a term's adjusted orthonormal columns Z have the share

    |Z v|^2 / (1 - |Q v|^2),

where the rows of Q span the model. Both products come from `Reference.products`, so structured
draws never form v. They are scored by whole cosets, from which the draws are then picked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.device import scratch
from jaxpic.core.numerics import epsilon, power_of_two, sum_squares, unit
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import FIRST_COSETS, PARTS, Structured, count_cosets, places
from jaxpic.core.statistics.statistic import NullMaxima

T = TypeVar("T")

MOST_COSETS = 32  # in one product
_MOST_STRIP = 2**19  # Scores of one strip on a CPU. More would leave its cache.


class MovedResiduals(NamedTuple):
    """A model's unit residual of each class, under some draws."""

    vectors: Any  # as `Reference.move` gives them
    scales: Array  # (draws, classes) the class's part of the residual, over 1 - |Q v|^2


def move_classes(
    reference: Reference, numbers: Array, residual: Array, basis: Array, rescaled_for: Array
) -> MovedResiduals:
    """Move the `residual` (classes, n), of length one in all, in the type of the `basis`.

    It gets back the length that it loses to the first `rescaled_for` rows of the basis.
    """
    sources = jax.vmap(reference.source, (0, None))(unit(residual).astype(basis.dtype), basis)
    vectors = reference.move(sources, numbers)
    counts = jnp.arange(len(basis)) < rescaled_for
    lost = jnp.sum(reference.products(basis * counts[:, None], vectors) ** 2, axis=2)
    left = jnp.maximum(1 - lost, 64 * epsilon(basis.dtype))
    return MovedResiduals(vectors, sum_squares(residual).astype(left.dtype) / left)


def moved_shares(
    reference: Reference,
    moved: MovedResiduals,
    whitened: Array,
    ranks: Array,
    slack: Array,
    discounts: Array,
) -> Array:
    """The best share (m, draws) of each rank among the terms `whitened` (terms, m, n).

    Ties go to the fake, so a term's products get its `slack`, after its discount.
    """
    products = reference.products(whitened, moved.vectors)  # (draws, classes, terms, m)
    _, n_classes, _, m = products.shape
    if m == 1 and n_classes == 1:
        lengths = jnp.abs(products[:, 0, :, 0]) * discounts + slack
        return best_by_rank(lengths, ranks, m) ** 2 * moved.scales.T
    lengths = jnp.sqrt(jnp.sum(jnp.sum(products**2, axis=3) * moved.scales[..., None], axis=1))
    return best_by_rank(lengths * discounts + slack, ranks, m) ** 2


def best_by_rank(scores: Array, ranks: Array, m: int) -> Array:
    """The greatest of the `scores` (draws, terms) for each rank from 1 to m, as (m, draws)."""
    if m == 1:
        return jnp.max(jnp.where(ranks > 0, scores, 0), axis=1)[None]
    return jnp.zeros((m + 1, len(scores)), scores.dtype).at[ranks].max(scores.T)[1:]


def over_strips(work: Callable[[T], Array], terms: T, per_term: int) -> Array:
    """The greatest of `work` over strips of the `terms`, which has `per_term` scores for each.

    `terms` holds arrays with a row for each term. The last strip may overlap the one before.
    """
    count = len(jax.tree.leaves(terms)[0])
    width = power_of_two(scratch(_MOST_STRIP) / per_term, 1, 2**30)
    if width >= count:
        return work(terms)
    n_strips = -(-count // width)
    width = min(-(-count // (16 * n_strips)) * 16, width)  # in whole vectors of a CPU

    def on_strip(i: Array | int) -> Array:
        return work(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, i * width, width), terms))

    shape = jax.eval_shape(on_strip, 0)
    first = jnp.zeros(shape.shape, shape.dtype)
    return lax.fori_loop(0, n_strips, lambda i, best: jnp.maximum(best, on_strip(i)), first)


def over_cosets(
    reference: Structured, work: Callable[[Array], Array], maxima: NullMaxima, wanted: Array
) -> NullMaxima:
    """Raise `maxima` by `work(cosets)`, a score for each draw, unless no draw is `wanted`."""
    cosets = _in_chunks(range(count_cosets(len(wanted))))

    def raised(score: Array) -> Array:
        found = lax.map(work, cosets).ravel()[places(reference.slots, cosets)]
        return jnp.where(wanted, jnp.maximum(score, found.astype(score.dtype)), score)

    return maxima._replace(score=lax.cond(wanted.any(), raised, lambda same: same, maxima.score))


class Chunks(NamedTuple):
    """How some of a reference's draws are divided among products of one size."""

    numbers: np.ndarray  # (chunks, size) of draws, or of cosets if the draws are structured
    places: np.ndarray  # of the wanted draws among the answers of all chunks


def count_first(reference: Reference) -> int:
    """How many draws lie in the first cosets, if any. They have the first numbers."""
    if not isinstance(reference, Structured):
        return 0
    return int(np.count_nonzero(np.asarray(reference.slots) < FIRST_COSETS * PARTS))


def cosets_of(reference: Structured, numbers: range) -> Chunks:
    """The cosets that hold the draws with these `numbers`: the first ones, the others, or all."""
    total = count_cosets(len(reference.slots))
    n_first = count_first(reference)
    start = 0 if numbers.start < n_first else FIRST_COSETS
    stop = total if numbers.stop > n_first else min(total, FIRST_COSETS)
    cosets = _in_chunks(range(start, stop))
    return Chunks(cosets, places(np.asarray(reference.slots)[numbers], cosets))


def _in_chunks(cosets: range) -> np.ndarray:
    """The `cosets` in chunks of one size. A few more may fill the last."""
    n_chunks = -(-len(cosets) // MOST_COSETS)
    size = -(-len(cosets) // n_chunks)
    return cosets.start + np.arange(n_chunks * size, dtype=np.int32).reshape(n_chunks, size)
