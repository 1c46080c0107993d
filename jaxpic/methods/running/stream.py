"""Reads X to the devices a block at a time, pass after pass."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block, digest, make_block, remake_block, working_dtype
from jaxpic.core.kernels import in_any_thread
from jaxpic.core.numerics import rank_tolerance
from jaxpic.inputs.design import Design
from jaxpic.methods.running.placement import Placement
from jaxpic.methods.vectors import cutoff, is_careful


def block_dtype(dtype: np.dtype) -> np.dtype:
    """The type in which this run works on columns of `dtype`."""
    return np.dtype(float) if is_careful() else working_dtype(dtype)


def block_cutoff(dtype: np.dtype) -> float:
    """This run's cut-off for columns of `dtype`."""
    return cutoff(rank_tolerance(working_dtype(dtype)))


class Blocks:
    """X, block by block. The first pass measures and checks the columns.

    What is held between passes is "standardised" blocks, "raw" ones in X's own type, or "nothing".
    """

    def __init__(
        self,
        design: Design,
        plans: list[np.ndarray],
        weights: Array | None,
        placement: Placement,
        holds: str,
        hashed: bool,
    ) -> None:
        self.design, self.plans, self.placement, self.holds = design, plans, placement, holds
        self._weights, self._hashed = weights, hashed
        self._held: dict[int, Any] = {}
        self._measures: dict[int, tuple[Block, Any]] = {}
        size = design.shape[1] + 1  # The padding, -1, lands in the spare last place.
        self.centre, self.scale = np.zeros(size), np.ones(size)
        self.constant, self.digests = np.zeros(size, bool), np.zeros(size, np.uint32)

    def __iter__(self) -> Iterator[Block]:
        if self.holds == "standardised" and len(self._held) == len(self.plans):
            yield from self._held.values()
            return
        previous = None
        for i, raw in enumerate(self._raw()):
            if i in self._measures:
                block = remake_block(raw, *self._measures[i], self._weights)
            else:
                block, recipe = self._measure(raw, self.plans[i], self.design.dtype, self.placement)
                self._measures[i] = block._replace(values=None), recipe  # type: ignore[arg-type]
            if self.holds != "nothing":
                self._held[i] = raw if self.holds == "raw" else block
            if previous is not None:  # Or Python would run ahead and queue the whole of X.
                previous.values.block_until_ready()
            previous = block
            yield block

    def term(self, columns: np.ndarray, wide: bool = False) -> Block:
        """A block of the one term `columns` (m,), on every device. `wide` keeps their precision."""
        raw = self.design.read(columns)
        dtype = raw.dtype if wide else self.design.dtype
        placed = self.placement.replicate(raw)
        return self._measure(placed, columns[None].astype(np.int32), dtype, None)[0]

    def _raw(self) -> Iterator[Array]:
        """The next block is read while the caller works on this one."""
        if len(self._held) == len(self.plans):
            yield from self._held.values()
        elif len(self.plans) == 1:
            yield self._read(0)
        else:
            read = in_any_thread(self._read)
            with ThreadPoolExecutor(1) as reader:
                coming = reader.submit(read, 0)
                for i in range(1, len(self.plans)):
                    current, coming = coming.result(), reader.submit(read, i)
                    yield current
                yield coming.result()

    def _read(self, i: int) -> Array:
        columns, n = self.plans[i].ravel(), self.design.shape[0]
        return self.placement.spread((len(columns), n), lambda at: self.design.read(columns[at]))

    def _measure(
        self, raw: Any, plan: np.ndarray, dtype: np.dtype, spread: Placement | None
    ) -> tuple[Block, Any]:
        columns = plan.ravel()
        placed = spread.spread(plan.shape, plan.__getitem__) if spread else plan
        block, scaling, recipe = make_block(raw, placed, self._weights, block_dtype(dtype))
        if is_careful():
            block = block._replace(floor=jnp.maximum(block.noise, block_cutoff(dtype)))
        fetch = (spread or Placement()).fetch
        self.centre[columns], self.scale[columns], self.constant[columns], finite = fetch(scaling)
        if not finite.all():
            raise self.design.not_finite_error(columns[~finite].min())
        if self._hashed:
            self.digests[columns] = fetch(digest(raw))
        return block, recipe
