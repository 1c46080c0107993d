"""Reads X to the devices a block at a time, pass after pass."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import (
    Block,
    Standardiser,
    digest,
    make_block,
    remake_block,
    working_dtype,
)
from jaxpic.core.design.packed import Packed, count_genotypes
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.kernels import in_any_thread, kernel
from jaxpic.core.numerics import AnyArray, power_of_two, rank_tolerance
from jaxpic.inputs.arrays import copy_in_tiles
from jaxpic.inputs.design import Design
from jaxpic.problem.precision import FIRST_RUN, Precision
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import Placement

_MAX_WIDTH = 4096  # Columns per block on a CPU. An accelerator takes 16 times as many.
_HOST_BUDGET = 2**29  # Bytes of a file that are worth holding when the device is the host.

_at_least = kernel()(lambda values, least: jnp.maximum(values, least))


def block_dtype(dtype: np.dtype, precision: Precision) -> np.dtype:
    """The type in which this run works on columns of `dtype`."""
    return np.dtype(float) if precision.is_careful else working_dtype(dtype)


def block_cutoff(dtype: np.dtype, precision: Precision) -> float:
    """This run's cut-off for columns of `dtype`."""
    return precision.cutoff(rank_tolerance(working_dtype(dtype)))


class Blocks:
    """X, block by block. The first pass measures the columns.

    It ends early at a value that is not finite, so call `check` after it.

    What is held between passes is "standardised" blocks, "raw" ones in X's own type, or "nothing".
    """

    def __init__(
        self,
        design: Design,
        plans: list[np.ndarray],
        weights: Array | None,
        placement: Placement,
        holds: str,
        length: int,
        precision: Precision = FIRST_RUN,
    ) -> None:
        self.design = design
        self.plans = plans  # each block's design columns, as (terms, columns in a term)
        self.placement = placement
        self.holds = holds
        self.length = length  # of a column, with any padding
        self.precision = precision
        self.hashes = False  # Set it to have `digests` filled.
        self._weights = weights
        self._not_finite: list[int] = []
        self._held: dict[int, Any] = {}  # by a block's number, in the form that `holds` names
        self._measures: dict[int, tuple[Block, Standardiser]] = {}  # blocks without their values
        self._means: dict[int, Array] = {}  # of packed genotypes
        # What the first pass finds of each column. The padding, -1, lands in the spare last place.
        size = design.shape[1] + 1
        self.centre = np.zeros(size)
        self.scale = np.ones(size)
        self.constant = np.zeros(size, bool)
        self.digests = np.zeros(size, np.uint32)

    def __iter__(self) -> Iterator[Block]:
        if self.holds == "standardised" and len(self._held) == len(self.plans):
            yield from self._held.values()
            return
        previous = None
        for i, raw in enumerate(self._raw()):
            raw, block = self._standardise(raw, i)
            if self.holds != "nothing":
                self._held[i] = raw if self.holds == "raw" else block
            if previous is not None:  # Or Python would run ahead and queue the whole of X.
                previous.values.block_until_ready()
            previous = block
            yield block
            if self._not_finite:
                return

    def block(self, i: int) -> Block:
        """One block, read afresh and checked."""
        _, block = self._standardise(self._read(i), i)
        self.check()
        return block

    def rehearse(self) -> list[Block]:
        """Start to compile the blocks' kernel. Returns a block of mere shapes for each shape."""
        dtype = block_dtype(self.design.dtype, self.precision)
        blocks = []
        for plan in {plan.shape: plan for plan in self.plans}.values():
            raw: Any = jax.ShapeDtypeStruct((plan.size, self.length), self.design.dtype)
            blocks.append(make_block(raw, plan, self._weights, dtype)[0])
        return blocks

    def part(self, plans: list[np.ndarray]) -> "Blocks":
        """Some of the same columns, to be held in memory."""
        return Blocks(
            design=self.design,
            plans=plans,
            weights=self._weights,
            placement=self.placement,
            holds="standardised",
            length=self.length,
            precision=self.precision,
        )

    def check(self) -> None:
        if self._not_finite:
            raise self.design.not_finite_error(min(self._not_finite))

    def term(self, columns: np.ndarray, wide: bool = False) -> Block:
        """A block of the one term `columns` (m,), on every device. `wide` keeps their precision."""
        raw = pad_rows(self.design.read(columns), self.length)
        dtype = raw.dtype if wide else self.design.dtype
        placed: Any = self.placement.replicate(raw)
        block, _ = self._measure(placed, columns[None].astype(np.int32), dtype, spread=None)
        self.check()
        return block

    def _raw(self) -> Iterator[Array | Packed]:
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
                    current = coming.result()
                    coming = reader.submit(read, i)
                    yield current
                yield coming.result()

    def _standardise(self, raw: Array | Packed, i: int) -> tuple[Array | Packed, Block]:
        if isinstance(raw, Packed):
            raw = self._with_means(raw, i)
        if i in self._measures:
            measured, standardiser = self._measures[i]
            return raw, remake_block(raw, measured, standardiser, self._weights)
        block, standardiser = self._measure(raw, self.plans[i], self.design.dtype, self.placement)
        self._measures[i] = block._replace(values=None), standardiser  # type: ignore[arg-type]
        return raw, block

    def _with_means(self, raw: Packed, i: int) -> Packed:
        if i not in self._means:
            self._means[i], gaps = count_genotypes(raw._replace(means=None), self.design.shape[0])
            columns = self.plans[i].ravel()
            self.design.gaps[columns[columns >= 0]] = self.placement.fetch(gaps)[columns >= 0]
        return raw._replace(means=self._means[i])

    @cached_property
    def _packed_rows(self) -> AnyArray | None:
        """`Packed.rows`, if the columns can be read as packed genotypes."""
        design = self.design
        source = design.source
        if not (source and source.packed and design.is_as_stored):
            return None
        if max(map(np.max, self.plans)) >= source.shape[1]:
            return None
        rows = pad_rows(design.rows.astype(np.int32), self.length)
        in_order = np.array_equal(rows, np.arange(self.length))
        return self.placement.replicate(np.zeros((self.length, 0), np.int32) if in_order else rows)

    def _read(self, i: int) -> Array | Packed:
        columns = self.plans[i].ravel()
        n = self.length
        source = self.design.source
        if self._packed_rows is not None and source and source.packed:
            read_packed = source.packed
            n_bytes = -(-source.shape[0] // 4)  # A byte holds four genotypes.
            codes = self.placement.spread(
                (len(columns), n_bytes), lambda at: read_packed(columns[at])
            )
            return Packed(codes, self._packed_rows)
        return self.placement.spread(
            (len(columns), n), lambda at: _by_column(self.design.read(columns[at]), n)
        )

    def _measure(
        self, raw: Array | Packed, plan: np.ndarray, dtype: np.dtype, spread: Placement | None
    ) -> tuple[Block, Standardiser]:
        """Standardise `raw` for the first time, and record what that shows of its columns.

        `spread` has the devices among which the columns are divided, if they are.
        """
        columns = plan.ravel()
        placed = spread.spread(plan.shape, plan.__getitem__) if spread else plan
        working = block_dtype(dtype, self.precision)
        block, scaling, standardiser = make_block(raw, placed, self._weights, working)
        if self.precision.is_careful:
            block = block._replace(
                floor=_at_least(block.noise, block_cutoff(dtype, self.precision))
            )
        fetch = (spread or Placement()).fetch
        scaling = fetch(scaling)
        self.centre[columns] = scaling.centre
        self.scale[columns] = scaling.scale
        self.constant[columns] = scaling.constant
        self._not_finite += columns[~scaling.finite].tolist()
        if self.hashes:
            self.digests[columns] = fetch(digest(raw, self.design.shape[0]))
        return block, standardiser


def _by_column(columns: np.ndarray, length: int) -> np.ndarray:
    """The `columns` (some, n) padded to this `length`, with each in one stretch of memory.

    `jax.device_put` would take ten times as long over an X that is stored by row.
    """
    count, n = columns.shape
    if columns.strides[1] == columns.itemsize:
        return pad_rows(columns, length)
    # On a CPU, JAX takes an array over without a second copy if it starts at a multiple of 64.
    room = np.empty(count * length * columns.itemsize + 64, np.uint8)
    copy = np.ndarray((count, length), columns.dtype, room, offset=-room.ctypes.data % 64)
    copy[:, n:] = 0
    copy_in_tiles(copy[:, :n].T, columns.T)
    return copy


def budget(
    design: Design,
    placement: Placement,
    state: int,
    any_width: bool = False,
    precision: Precision = FIRST_RUN,
) -> tuple[int, str]:
    """The columns per block, and what `Blocks` holds. A run needs `state` bytes besides.

    A CPU is quickest on blocks of 16 MB, whose memory is reused. They need a method that can take
    `any_width`, which FSR cannot: it draws its normal columns block by block.
    """
    n, p = design.shape
    dtype = block_dtype(design.dtype, precision)
    source = design.source
    on_host = placement.device.platform == "cpu"
    size = n * p * design.dtype.itemsize
    job = f"X ({n:,} x {p:,}, {design.dtype})"
    if source is None:
        memory.require_of_host(size, job, 'Put it in a file, and np.load it with mmap_mode="r".')
    memory.require(state + 64 * n * dtype.itemsize, f"A run on {job}", "Pass fewer rows.")
    if n * p <= 2**18:
        return _MAX_WIDTH * placement.size, "standardised"
    # Every process must come to the same plan.
    free = int(placement.poll(memory.available_bytes(placement.device)).min()) - state
    # Each block permutes the residuals anew, so many rows must not make it too narrow.
    most = power_of_two(1024 * n, 2**22 if any_width else 2**23, 2**24) if on_host else 2**28
    entries = power_of_two(free / 128, 2**16, most)
    width = min(max(entries // n, 8), _MAX_WIDTH * (1 if on_host else 16)) * placement.size
    room = 0.6 * free * (1 if on_host else placement.size)
    if source is not None and source.kind in ("sparse", "computed"):
        room = 0
    elif source is not None and on_host:
        room = min(room, _HOST_BUDGET)
    if size > room:
        return width, "nothing"
    widens = dtype.itemsize > design.dtype.itemsize
    return width, "raw" if widens else "standardised"


def narrow_width(n: int, placement: Placement) -> float:
    """The most columns of n rows in a block that stays in the cache. An accelerator has no limit.

    Arrays of this size also reuse their memory, where larger ones get new pages every time.
    """
    if placement.device.platform != "cpu":
        return math.inf
    return power_of_two(2**20 / n, 32, _MAX_WIDTH) * placement.size
