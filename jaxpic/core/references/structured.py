"""Structured draws: 1,024 permutations or sign flips for the cost of a few dozen.

The rows are shuffled once, and cut into 32 *parts*. A *coset* is one ordinary draw v of the
residual, and the 32 draws that the rows h of the Hadamard matrix H derive from it:

    flips          part a of v is multiplied by H[h, a]
    permutations   part a of v changes places with part a XOR h

A column z meets all 32 in two small products:

    partial[a] = sum over the rows i of part a of v[i] z[i]
    score[h]   = sum over a of H[h, a] partial[a]

For permutations, v and z are first multiplied by H / sqrt(32) along the parts. Coset 0 starts from
the residual itself, which keeps the test exact. `docs/draws.md` has the proof.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, shuffle
from jaxpic.core.references.flip import Flip
from jaxpic.core.references.permutation import Permutation
from jaxpic.core.references.reference import Reference, keyed_hash

Slots = TypeVar("Slots", Array, np.ndarray)

PARTS = 32
# The draws of so many cosets are numbered first. Even without those that are left out to make N,
# they are 160, so a test that stops by then needs no other coset.
FIRST_COSETS = 6
# Sylvester's matrix: H[h, a] is -1 if h and a have an odd number of bits in common.
_HADAMARD = (-1.0) ** np.bitwise_count(np.arange(PARTS)[:, None] & np.arange(PARTS))
_MOST_LEFT_OVER = 0.25  # The share of the rows that may be in no part.
_SHUFFLE_NUMBER = 2**31 - 1  # No draw has this number or the next, so their keys are free.
_SLOTS_NUMBER = 2**31 - 2


class Layout(NamedTuple):
    """Where the rows go. The index n, past the last row, marks an empty place."""

    parts: AnyArray  # (PARTS, length)
    rest: AnyArray  # (some,) the rows in no part, which only the ordinary draws move


class Arranged(NamedTuple):
    """Vectors whose rows are laid out for the two products."""

    parts: Array  # (PARTS, length, vectors)
    rest: Array  # (some, *vectors), which keeps the shape in which they were given


class Structured(Reference):
    """A reference whose draws come in cosets. It has `draw`, but `products` is far quicker."""

    ordinary: Any = None  # the reference that makes the first draw of each coset
    layout: Any = None  # a `Layout` of the shuffled rows
    slots: Any = None  # (N,) each draw's coset times `PARTS`, plus its row of H

    kind: ClassVar[type[Reference]]  # of the ordinary reference
    takes_padding = True

    @abstractmethod
    def _plan(self, n: int, n_real: int) -> tuple[Layout, np.ndarray, np.ndarray] | None:
        """The layout of the rows once they are sorted, and each row's group and unit for that.

        They are sorted by group, and the units of a group are then shuffled. None says that the
        rows cannot be cut into parts.
        """

    def prepared(self, n: int, count: int) -> Reference:
        """Lay out the rows. If blocks or clusters do not allow that, the draws are independent.

        It reads the `strata` and the `clusters`, which must not be traced.
        """
        if self.layout is not None:
            return self
        ordinary = self.kind(self.key, self.strata, self.clusters, self.n_rows)
        plan = self._plan(n, n if self.n_rows is None else int(self.n_rows))
        if plan is None:
            return ordinary.prepared(n, count)
        ordinary = ordinary.prepared(n, count_cosets(count))
        layout, slots = _shuffle(count, self.with_steady_key("unsafe_rbg").key, *plan)
        own: Any = self
        return replace(own, ordinary=ordinary, layout=layout, slots=slots)

    def source(self, residual: Array, basis: Array) -> Array:
        return self.ordinary.source(residual, basis)

    def tail_variance(self, residual: Array, weighted: bool) -> Array | None:
        return self.ordinary.tail_variance(residual, weighted)

    def move(self, vectors: Array, numbers: Array) -> Arranged:
        """The `vectors` (..., n) under the first draw of the cosets with these `numbers`."""
        is_first = (numbers == 0).reshape(-1, *[1] * vectors.ndim)
        moved = jnp.where(is_first, vectors, self.ordinary.move(vectors, numbers))
        return self._arrange(moved, "fill")

    def products(self, columns: Array, moved: Arranged) -> Array:
        """The products with every draw of the cosets, as (PARTS * cosets, *vectors, *columns).

        `places` says where each draw stands among them.
        """
        z = self._arrange(columns, "clip")  # What stands in an empty place meets a zero.
        partial = _contract("alv,alc->avc", moved.parts, z.parts)
        scores = _contract("ha,avc->hvc", _HADAMARD.astype(partial.dtype), partial)
        if size := len(z.rest):
            scores += _contract("lv,lc->vc", moved.rest.reshape(size, -1), z.rest.reshape(size, -1))
        return scores.reshape(-1, *moved.rest.shape[2:], *columns.shape[:-1])

    def _arrange(self, vectors: Array, mode: str) -> Arranged:
        """An empty place gets a zero in the `mode` "fill", and any row's value in "clip"."""
        by_row = jnp.asarray(vectors).reshape(-1, vectors.shape[-1]).T
        parts, rest = (by_row.at[rows].get(mode=mode, fill_value=0) for rows in self.layout)
        if self.permutes_rows:
            turn = (_HADAMARD / math.sqrt(PARTS)).astype(parts.dtype)
            parts = _contract("ba,alv->blv", turn, parts)
        return Arranged(parts, rest.reshape(len(rest), *vectors.shape[:-1]))

    def _place(self, number: Array) -> tuple[Array, Array]:
        """A draw's coset, and its row of H."""
        return jnp.divmod(self.slots.at[number].get(mode="clip"), PARTS)


class StructuredPermutation(Structured):
    """Rows change places within chunks of 32, each of which has one row in every part.

    With `strata`, the chunks are cut within each stratum.
    """

    kind = Permutation
    name = Permutation.name
    permutes_rows = True

    def order(self, number: Array, n: int) -> Array:
        coset, pattern = self._place(number)
        rows = jnp.arange(n, dtype=jnp.int32)
        parts = self.layout.parts
        partners = rows.at[parts].set(parts[jnp.arange(PARTS) ^ pattern], mode="drop")
        return shuffle(jnp.where(coset == 0, rows, self.ordinary.order(coset, n)), partners)

    def draw(self, state: None, number: Array, residual: Array, intercept: Array) -> Array:
        return shuffle(residual, self.order(number, len(residual)))

    def _plan(self, n: int, n_real: int) -> tuple[Layout, np.ndarray, np.ndarray] | None:
        strata = np.zeros(n_real, int) if self.strata is None else np.asarray(self.strata)[:n_real]
        sizes = np.unique(strata, return_counts=True)[1]
        within = np.arange(n_real) - np.repeat(sizes.cumsum() - sizes, sizes)
        is_chunked = within < np.repeat(sizes - sizes % PARTS, sizes)
        if np.mean(~is_chunked) > _MOST_LEFT_OVER:
            return None
        # The shapes do not depend on how many rows are real, so that programs can be shared.
        parts = _padded(np.flatnonzero(is_chunked), n // PARTS * PARTS, n).reshape(-1, PARTS).T
        room = min((PARTS - 1) * len(sizes), int(_MOST_LEFT_OVER * n))
        rest = _padded(np.flatnonzero(~is_chunked), room, n)
        return Layout(parts, rest), _padded(strata, n, n), np.arange(n)


class StructuredFlip(Structured):
    """The rows, or the `clusters` in the order of their sizes, are dealt to the parts in turn."""

    kind = Flip
    name = Flip.name
    keeps_rows = True

    def draw(self, state: None, number: Array, residual: Array, intercept: Array) -> Array:
        coset, pattern = self._place(number)
        by_part = jnp.asarray(_HADAMARD, residual.dtype)[pattern, :, None]
        signs = jnp.ones_like(residual).at[self.layout.parts].set(by_part, mode="drop")
        first = self.ordinary.draw(state, coset, residual, intercept)
        return signs * jnp.where(coset == 0, residual, first)

    def _plan(self, n: int, n_real: int) -> tuple[Layout, np.ndarray, np.ndarray] | None:
        units = np.arange(n) if self.clusters is None else np.asarray(self.clusters)
        _, codes, sizes = np.unique(units[:n_real], return_inverse=True, return_counts=True)
        part_of = np.repeat(np.arange(len(sizes)) % PARTS, np.sort(sizes))
        longest = np.bincount(part_of).max()
        if len(sizes) < PARTS or longest * PARTS > 2 * n_real:  # Padding would take the gain.
            return None
        length = max(longest, math.ceil(n / PARTS))
        parts = [_padded(np.flatnonzero(part_of == part), length, n) for part in range(PARTS)]
        layout = Layout(np.array(parts), np.zeros(0, np.int32))
        return layout, _padded(sizes[codes], n, n + 1), units


def count_cosets(n_draws: int) -> int:
    """The cosets that hold so many draws, beside the residual itself."""
    return math.ceil((n_draws + 1) / PARTS)


def places(slots: Slots, cosets: np.ndarray) -> Slots:
    """Where these `slots` stand among the products of consecutive `cosets` (chunks, size)."""
    size = cosets.shape[1]
    coset = slots // PARTS - cosets[0, 0]
    return coset // size * size * PARTS + slots % PARTS * size + coset % size


@kernel(0, if_small=0)
def _shuffle(
    count: int, key: Array, sorted_layout: Layout, groups: AnyArray, units: AnyArray
) -> tuple[Layout, Array]:
    """The layout of the shuffled rows, and the slots of `count` draws."""

    def scrambled(number: int, values: AnyArray) -> Array:
        words = jax.random.key_data(jax.random.fold_in(key, number))
        return jnp.asarray(keyed_hash(words, jnp.asarray(values, jnp.uint32)))

    rows = jnp.lexsort((scrambled(_SHUFFLE_NUMBER, units), groups)).astype(jnp.int32)
    layout = Layout._make(
        rows.at[at].get(mode="fill", fill_value=len(rows)) for at in sorted_layout
    )
    # Slot 0 is the residual itself. Of the others, a random choice makes up the draws.
    others = jnp.arange(1, count_cosets(count) * PARTS, dtype=jnp.int32)
    slots = others[jnp.argsort(scrambled(_SLOTS_NUMBER, others))[:count]]
    return layout, slots[jnp.argsort(slots >= FIRST_COSETS * PARTS, stable=True)]


def _padded(values: np.ndarray, size: int, filler: int) -> np.ndarray:
    return np.pad(values.astype(np.int32), (0, size - len(values)), constant_values=filler)


def _contract(subscripts: str, a: AnyArray, b: AnyArray) -> Array:
    return jnp.einsum(subscripts, a, b, precision=jax.lax.Precision.HIGHEST)
