"""Puts checked inputs on the devices, as the standardised blocks that the core works on."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxpic.core.blocks import Block, digest, make_block, plan_blocks, remake_block, working_dtype
from jaxpic.core.forward import Problem
from jaxpic.core.kernels import driving, kernel
from jaxpic.core.model import Model
from jaxpic.core.numerics import power_of_two
from jaxpic.inputs.design import Design
from jaxpic.inputs.problem import Inputs
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.methods import memory
from jaxpic.methods.placement import Placement

_MAX_WIDTH = 4096  # Columns per block on a CPU. An accelerator takes 16 times as many.
_HOST_BUDGET = 2**29  # Bytes of a file that are worth holding when the device is the host.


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
                dtype = working_dtype(self.design.dtype)
                block, recipe = self._measure(raw, self.plans[i], dtype, self.placement)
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
        dtype = working_dtype(raw.dtype if wide else self.design.dtype)
        placed = self.placement.replicate(raw)
        return self._measure(placed, columns[None].astype(np.int32), dtype, None)[0]

    def _raw(self) -> Iterator[Array]:
        """The next block is read while the caller works on this one."""
        if len(self._held) == len(self.plans):
            yield from self._held.values()
        elif len(self.plans) == 1:
            yield self._read(0)
        else:
            with ThreadPoolExecutor(1) as reader:
                coming = reader.submit(self._read, 0)
                for i in range(1, len(self.plans)):
                    current, coming = coming.result(), reader.submit(self._read, i)
                    yield current
                yield coming.result()

    def _read(self, i: int) -> Array:
        columns, n = self.plans[i].ravel(), self.design.shape[0]
        with driving():  # The setting is per thread.
            return self.placement.spread(
                (len(columns), n), lambda at: self.design.read(columns[at])
            )

    def _measure(
        self, raw: Any, plan: np.ndarray, dtype: np.dtype, spread: Placement | None
    ) -> tuple[Block, Any]:
        columns = plan.ravel()
        placed = spread.spread(plan.shape, plan.__getitem__) if spread else plan
        block, scaling, recipe = make_block(raw, placed, self._weights, dtype)
        fetch = (spread or Placement()).fetch
        self.centre[columns], self.scale[columns], self.constant[columns], finite = fetch(scaling)
        if not finite.all():
            raise self.design.not_finite_error(columns[~finite].min())
        if self._hashed:
            self.digests[columns] = fetch(digest(raw))
        return block, recipe


@dataclass(frozen=True)
class Staged:
    problem: Problem
    blocks: Blocks


def stage(
    model: Model, inputs: Inputs, placement: Placement | None = None, hashed: bool = False
) -> Staged:
    design, observed, placement = inputs.design, inputs.observed, placement or Placement()
    n, p = design.shape
    width, holds = _budget(design, placement, 24 * n * model.slots(n) + 100 * p)
    response = _response(model, observed.y, observed.weights, observed.offset)
    if not np.asarray(response.in_range).all():
        raise out_of_range_error(observed, design.rows, np.asarray(response.in_range))
    if response.noise.item() >= 1:
        raise constant_error(observed.y[0].tolist())
    response = placement.replicate(response)

    keep, codes = (
        np.array(design.schema.design_columns(inputs.keep), int),
        inputs.terms.design_codes,
    )
    free = np.delete(np.arange(p), keep)
    plans = [np.full((placement.size, 1), -1, np.int32)]
    if len(free):
        plans = plan_blocks(free, None if codes is None else codes[free], width, placement.size)
    holds = "standardised" if sum(plan.size for plan in plans) <= width else holds
    blocks = Blocks(design, plans, model.column_weights(response), placement, holds, hashed)
    kept = blocks.term(keep, wide=True) if len(keep) else None
    return Staged(Problem(response, blocks, kept, plans, placement.mesh), blocks)


def _budget(design: Design, placement: Placement, state: int) -> tuple[int, str]:
    """The columns per block, and what `Blocks` holds. A run needs `state` bytes besides."""
    (n, p), dtype, source = design.shape, working_dtype(design.dtype), design.source
    on_host, size = placement.device.platform == "cpu", n * p * design.dtype.itemsize
    job = f"X ({n:,} x {p:,}, {design.dtype})"
    if source is None:
        memory.require_of_host(size, job, 'Put it in a file, and np.load it with mmap_mode="r".')
    memory.require(state + 64 * n * dtype.itemsize, f"A run on {job}", "Pass fewer rows.")
    if n * p <= 2**18:
        return _MAX_WIDTH * placement.size, "standardised"
    # Every process must come to the same plan.
    free = int(placement.poll(memory.available_bytes(placement.device)).min()) - state
    entries = power_of_two(free / 128, 2**16, 2**23 if on_host else 2**28)
    width = min(max(entries // n, 8), _MAX_WIDTH * (1 if on_host else 16)) * placement.size
    room = 0.6 * free * (1 if on_host else placement.size)
    if source is not None and (on_host or source.kind == "sparse"):
        room = 0 if source.kind == "sparse" else min(room, _HOST_BUDGET)
    widens = dtype.itemsize > design.dtype.itemsize
    return width, "nothing" if size > room else "raw" if widens else "standardised"


_response = kernel(0)(lambda model, *data: model.response(*data))
