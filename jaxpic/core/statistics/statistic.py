"""What a statistic is: the way in which the drops in deviance of many terms are computed.

A term's score is its drop in deviance. For a term of several columns or classes it is the drop on
one degree of freedom with the same p-value, so that terms of any size compete fairly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.device import loop_over
from jaxpic.core.families.model import ActiveSet, Fit, Model, Response
from jaxpic.core.references.reference import Reference
from jaxpic.core.statistics.tails import equivalent_chi_square, equivalent_share


class Candidates(NamedTuple):
    """One block's real terms, beside the model that they might join."""

    response: Response
    block: Block
    norms: CandidateNorms
    active: ActiveSet
    products: Array  # (terms, m, ...) the inner products of the columns with the unit residual


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StepTest:
    """One step's test of the entering term against the fake terms of every draw."""

    reference: Reference
    reference_state: Any
    response: Response
    active: ActiveSet  # the model before the term enters
    threshold: Array  # the term's score; a draw stops if one of its fakes reaches it
    kept_rank: Array  # the rank before the first step
    calibrated: Any
    exhaustive: bool = field(metadata={"static": True})  # whether every maximum is wanted exactly
    n_singles: int = field(metadata={"static": True})  # the most terms with one column
    bfloat16: bool = field(default=False, metadata={"static": True})  # whether it pays for bounds

    @property
    def rescaled_for(self) -> Array:
        """For how many basis vectors the fakes get back the length that adjustment takes."""
        return jnp.where(self.calibrated, self.active.qr.rank, self.kept_rank)


class NullMaxima(NamedTuple):
    score: Array  # (N,) each draw's best fake so far
    fits: Array  # (N,) how many of its fakes needed an iterative fit
    failures: Array  # (N,) how many of those did not converge


@dataclass(frozen=True)
class Statistic(ABC):
    model: Model

    takes_cosets: ClassVar[bool] = False  # whether it scores all structured draws at once

    @abstractmethod
    def real_scores(self, candidates: Candidates) -> tuple[Array, Array]:
        """Each term's score (terms,), and how many of their fits did not converge.

        A score that cannot be the best may be understated.
        """

    @abstractmethod
    def null_maxima(
        self, test: StepTest, block: Block, norms: CandidateNorms, maxima: NullMaxima, wanted: Array
    ) -> NullMaxima:
        """Raise `maxima` by the scores of the block's fake terms, for the `wanted` (N,) draws.

        Unless the test is exhaustive, a score need only lie on the right side of the threshold.
        """

    @abstractmethod
    def tie(self, score: Array, fit: Fit, block: Block) -> Array:
        """How far below `score` another is still tied with it."""

    @property
    def fits_most(self) -> bool:
        """Whether most real terms need a fit, which is much work even on small data."""
        return False

    @abstractmethod
    def first_capacity(self, n: int) -> int:
        """How many columns a model should have room for at the start."""

    @abstractmethod
    def cost(self, n: int, m: int) -> float:
        """Rough operations per draw and column, in terms of m columns."""

    def entry_score(
        self, response: Response, before: ActiveSet, after: ActiveSet, term: Block
    ) -> Array:
        """The score of the `term` that has just entered, at full precision."""
        drop, rank = after.fit.drop, after.qr.rank - before.qr.rank
        return self.score(drop, rank, before) if self.restates(len(term.columns)) else drop

    def is_sure(self, test: StepTest) -> Array:
        """Whether the real term provably beats the fakes of all single columns."""
        return jnp.asarray(False)

    def restates(self, m: int) -> bool:
        """Whether a term of m columns may have several degrees of freedom."""
        return m * self.model.width > 1

    def score(self, drop: Array, rank: Array, active: ActiveSet) -> Array:
        """The score of terms that add `rank` dimensions to the model and gain `drop`."""
        if not self.model.free_scale:
            return equivalent_chi_square(drop, rank * self.model.width)
        deviance, df = active.fit.deviance, active.qr.n_rows - active.qr.rank
        return deviance * equivalent_share(drop / deviance, rank, df)

    def block_scores(self, drops: Array, candidates: Candidates) -> Array:
        """`score` for a block. Single columns are spared its compilation."""
        _, block, norms, active, _ = candidates
        is_plain = not self.restates(block.columns.shape[1])
        return drops if is_plain else self.score(drops, norms.rank, active)


def unfitted(score: Array) -> NullMaxima:
    zeros = jnp.zeros(len(score), jnp.int32)
    return NullMaxima(score, zeros, zeros)


def no_maxima(count: int, like: Array) -> NullMaxima:
    return unfitted(jnp.full(count, -jnp.inf, like.dtype))


def over_chunks(
    work: Callable[[Array], NullMaxima], maxima: NullMaxima, wanted: Array, sizes: Sequence[int]
) -> NullMaxima:
    """Add `work(numbers)` to `maxima` for the `wanted` draws, packed into chunks.

    `sizes` are the chunk sizes, largest first: large chunks run fastest, and small ones waste
    least on the last few survivors. A chunk is padded with the number N.
    """
    total, count = len(wanted), jnp.sum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, total + sizes[0])
    queue = jnp.full(total + sizes[0], total, jnp.int32)
    queue = queue.at[places].set(jnp.arange(total, dtype=jnp.int32), mode="drop")

    def drain(size: int, leave: int, carry: tuple[Array, NullMaxima]) -> tuple[Array, NullMaxima]:
        def run(carry: tuple[Array, NullMaxima]) -> tuple[Array, NullMaxima]:
            done, old = carry
            chunk = lax.dynamic_slice_in_dim(queue, done, size)
            new = work(chunk)
            return done + size, NullMaxima(
                old.score.at[chunk].max(new.score.astype(old.score.dtype), mode="drop"),
                old.fits.at[chunk].add(new.fits, mode="drop"),
                old.failures.at[chunk].add(new.failures, mode="drop"),
            )

        return lax.while_loop(lambda carry: count - carry[0] > leave, run, carry)

    carry = jnp.int32(0), maxima
    for size, smaller in zip(sizes, [*sizes[1:], sizes[-1]], strict=True):
        carry = drain(size, min(size - smaller, 2 * smaller), carry)
    return carry[1]


def distinct_ranks(ranks: Array, m: int) -> Array:
    """The values of `ranks` (terms,), which are at most m, padded with zeros to a fixed length."""
    occurs = jnp.zeros(m + 1, bool).at[ranks].set(True)
    (found,) = jnp.nonzero(occurs.at[0].set(False), size=min(len(ranks), m))
    return found


def best_score(drops: Array, ranks: Array, m: int, score: Callable[[Array, Array], Array]) -> Array:
    """The greatest score (c,) of `drops` (terms, c), whose terms have `ranks` (terms,) up to m.

    A tail probability costs far more than a product. So only the best drop of each rank is
    converted, and only for the ranks that occur.
    """
    occurring = distinct_ranks(ranks, m)

    def convert(i: Array, greatest: Array) -> Array:
        rank = occurring[i]
        best = jnp.max(jnp.where(ranks[:, None] == rank, drops, 0), axis=0).astype(float)
        return jnp.maximum(greatest, jnp.where(best > 0, score(best, rank), 0))

    count = jnp.count_nonzero(occurring).astype(jnp.int32)
    return loop_over(count, len(occurring), convert, jnp.zeros(drops.shape[1]))
