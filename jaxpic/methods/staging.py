"""Puts checked inputs on the device, as the standardised blocks that the core works on."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxpic.core.blocks import Block, make_block, plan_blocks, working_dtype
from jaxpic.core.forward import Problem
from jaxpic.core.kernels import kernel
from jaxpic.core.model import Model
from jaxpic.inputs.problem import Inputs
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.methods import memory

_BLOCK_ENTRIES = 2**23
_MAX_WIDTH = 4096


@dataclass(frozen=True)
class Staged:
    problem: Problem
    centre: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)
    constant: np.ndarray  # (p,)


def stage(model: Model, inputs: Inputs) -> Staged:
    design = inputs.design
    n, p = design.shape
    dtype = working_dtype(design.dtype)
    memory.require(
        n * (p * dtype.itemsize + 24 * model.slots(n)) + 100 * p,
        f"A working copy of X ({n:,} x {p:,}, {dtype})",
        "Pass fewer columns" + (", or float32." if dtype == np.float64 else "."),
    )
    observed = inputs.observed
    response = _response(model, observed.y, observed.weights, observed.offset)
    if not np.asarray(response.in_range).all():
        raise out_of_range_error(observed, design.rows, np.asarray(response.in_range))
    if response.noise.item() >= 1:
        raise constant_error(observed.y[0].tolist())
    weights = model.column_weights(response)
    centre, scale, constant = np.zeros(p + 1), np.ones(p + 1), np.zeros(p + 1, bool)

    def load(plan: np.ndarray) -> Block:
        columns = plan.ravel()  # The padding, -1, lands in the spare last place.
        block, scaling = make_block(design.read(columns), plan, weights, dtype)
        centre[columns], scale[columns], constant[columns], finite = jax.device_get(scaling)
        if not finite.all():
            raise design.not_finite_error()
        return block

    keep, codes = design.schema.design_columns(inputs.keep), inputs.terms.design_codes
    free = np.delete(np.arange(p), np.array(keep, int))
    labels = None if codes is None else codes[free]
    width = min(max(_BLOCK_ENTRIES // n, 64), _MAX_WIDTH)
    plans = plan_blocks(free, labels, width) if len(free) else [np.full((1, 1), -1, np.int32)]
    kept = load(np.array([keep], np.int32)) if keep else None
    problem = Problem(response, [load(plan) for plan in plans], kept, plans)
    return Staged(problem, centre[:p], scale[:p], constant[:p])


_response = kernel(0)(lambda model, *data: model.response(*data))
