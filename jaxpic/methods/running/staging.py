"""Puts checked inputs on the devices, as the standardised blocks that the core works on."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpic.core.design.blocks import plan_blocks
from jaxpic.core.kernels import kernel
from jaxpic.core.models.fit import Response
from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import power_of_two
from jaxpic.core.paths.forward import Problem
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.methods.running import memory
from jaxpic.methods.running.extremes import tame
from jaxpic.methods.running.placement import Placement
from jaxpic.methods.running.stream import Blocks, block_dtype
from jaxpic.methods.vectors import is_careful, net_response

_MAX_WIDTH = 4096  # Columns per block on a CPU. An accelerator takes 16 times as many.
_HOST_BUDGET = 2**29  # Bytes of a file that are worth holding when the device is the host.


@dataclass(frozen=True)
class Staged:
    problem: Problem
    blocks: Blocks


def stage(
    model: Model, inputs: Inputs, placement: Placement | None = None, hashed: bool = False
) -> Staged:
    design = inputs.design if isinstance(model, LeastSquares) else tame(model, inputs.design)
    observed = inputs.observed
    placement = placement or Placement()
    n, p = design.shape
    width, holds = _budget(design, placement, 24 * n * model.slots(n) + 100 * p)
    y = observed.y.astype(float) if is_careful() else observed.y
    response = _response(model, y, observed.weights, observed.offset)
    if y.dtype != observed.y.dtype and isinstance(model, LeastSquares):  # y keeps its rounding.
        response = response._replace(noise=jnp.asarray(net_response(observed, np.ones(n)).noise[0]))
    if not np.asarray(response.in_range).all():
        raise out_of_range_error(observed, design.rows, np.asarray(response.in_range))
    if response.noise.item() >= 1:
        raise constant_error(observed.y[0].tolist())
    response = placement.replicate(response)

    keep, codes = inputs.kept_columns, inputs.terms.design_codes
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
    n, p = design.shape
    dtype = block_dtype(design.dtype)
    source = design.source
    on_host, size = placement.device.platform == "cpu", n * p * design.dtype.itemsize
    job = f"X ({n:,} x {p:,}, {design.dtype})"
    if source is None:
        memory.require_of_host(size, job, 'Put it in a file, and np.load it with mmap_mode="r".')
    memory.require(state + 64 * n * dtype.itemsize, f"A run on {job}", "Pass fewer rows.")
    if n * p <= 2**18:
        return _MAX_WIDTH * placement.size, "standardised"
    # Every process must come to the same plan.
    free = int(placement.poll(memory.available_bytes(placement.device)).min()) - state
    # Each block permutes the residuals anew, so many rows must not make it too narrow.
    most = power_of_two(1024 * n, 2**23, 2**24) if on_host else 2**28
    entries = power_of_two(free / 128, 2**16, most)
    width = min(max(entries // n, 8), _MAX_WIDTH * (1 if on_host else 16)) * placement.size
    room = 0.6 * free * (1 if on_host else placement.size)
    if source is not None and (on_host or source.kind == "sparse"):
        room = 0 if source.kind == "sparse" else min(room, _HOST_BUDGET)
    widens = dtype.itemsize > design.dtype.itemsize
    return width, "nothing" if size > room else "raw" if widens else "standardised"


@kernel(0)
def _response(model: Model, y: Any, weights: Any, offset: Any) -> Response:
    return model.response(y, weights, offset)
