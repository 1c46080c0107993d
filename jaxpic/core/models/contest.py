"""One step's contest between the entering term and every permutation's fake terms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.span import Span
from jaxpic.core.fakes.scheme import Scheme
from jaxpic.core.models.fit import Fit, Response


class Tally(NamedTuple):
    """What the rule carries from step to step."""

    steps: Array  # how many were taken
    stops: Array  # (N,) real terms entered before a fake won; `steps` for a survivor
    kept_rank: Array  # the rank before the first step
    coordinates: Array  # (capacity,) of the residual, for rotations


class Contest(NamedTuple):
    scheme: Scheme
    response: Response
    span: Span  # the model before the term enters
    fit: Fit
    tally: Tally
    bar: Array  # the real term's merit; a fake that reaches it wins


class Score(NamedTuple):
    merit: Array  # (N,) each permutation's best fake so far
    fits: Array  # (N,) how many of its fakes needed an iterative fit
    failures: Array  # (N,) how many of those did not converge


def unfitted(merit: Array) -> Score:
    zeros = jnp.zeros(len(merit), jnp.int32)
    return Score(merit, zeros, zeros)


def no_score(count: int, like: Array) -> Score:
    return unfitted(jnp.full(count, -jnp.inf, like.dtype))


def over_chunks(
    work: Callable[[Array], Score], score: Score, wanted: Array, sizes: Sequence[int]
) -> Score:
    """Add `work(numbers)` to `score` for the `wanted` permutations, packed into chunks.

    `sizes` are the chunk sizes, largest first: large chunks run fastest, and small ones waste
    least on the last few survivors. A chunk is padded with the number N.
    """
    total, count = len(wanted), jnp.sum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, total + sizes[0])
    queue = jnp.full(total + sizes[0], total, jnp.int32)
    queue = queue.at[places].set(jnp.arange(total, dtype=jnp.int32), mode="drop")

    def drain(size: int, leave: int, carry: tuple[Array, Score]) -> tuple[Array, Score]:
        def run(carry: tuple[Array, Score]) -> tuple[Array, Score]:
            done, score = carry
            chunk = lax.dynamic_slice_in_dim(queue, done, size)
            new = work(chunk)
            return done + size, Score(
                score.merit.at[chunk].max(new.merit.astype(score.merit.dtype), mode="drop"),
                score.fits.at[chunk].add(new.fits, mode="drop"),
                score.failures.at[chunk].add(new.failures, mode="drop"),
            )

        return lax.while_loop(lambda carry: count - carry[0] > leave, run, carry)

    carry = jnp.int32(0), score
    for size, smaller in zip(sizes, [*sizes[1:], sizes[-1]], strict=True):
        carry = drain(size, min(size - smaller, 2 * smaller), carry)
    return carry[1]


def best_merit(drops: Array, ranks: Array, m: int, merit: Callable[[Array, Array], Array]) -> Array:
    """The greatest merit (c,) of `drops` (terms, c) on `ranks` up to m.

    Only each rank's best drop is converted.
    """
    sizes = jnp.arange(1, m + 1)[:, None]
    best = jnp.max(jnp.where(ranks == sizes[:, None], drops, 0), axis=1)
    return jnp.max(jnp.where(best > 0, merit(best, sizes), 0), axis=0)
