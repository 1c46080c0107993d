"""A whole matrix as a `Problem`, inside compiled code."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.blocks import Block, make_block, plan_blocks, working_dtype
from jaxpic.core.forward import Problem
from jaxpic.core.model import Model, Response
from jaxpic.core.span import round_capacity


class Layout(NamedTuple):
    """Which columns are kept and which enter together. It is static."""

    keep: tuple[int, ...]
    groups: tuple[int, ...] | None  # a term's number for each column


def lay_out(
    model: Model, layout: Layout, columns: Array, response: Response
) -> tuple[Problem, Array, Array]:
    """`columns` (p, n) in standardised blocks, and each one's centre and scale."""
    p, dtype = len(columns), working_dtype(columns.dtype)
    weights, free = model.column_weights(response), np.setdiff1d(np.arange(p), layout.keep)
    plans = plan_blocks(
        free, None if layout.groups is None else np.take(layout.groups, free), 2 * p
    )
    centre, scale = jnp.zeros(p), jnp.ones(p)

    def read(plan: np.ndarray) -> Block:
        nonlocal centre, scale
        raw = columns if np.array_equal(plan.ravel(), np.arange(p)) else columns[plan.ravel()]
        block, scaling, _ = make_block(raw, plan, weights, dtype)
        where = np.where(plan >= 0, plan, p).ravel()
        centre = centre.at[where].set(scaling.centre, mode="drop")
        scale = scale.at[where].set(scaling.scale, mode="drop")
        return block

    blocks = [read(plan) for plan in plans]
    kept = read(np.array([layout.keep], np.int32)) if layout.keep else None
    return Problem(response, blocks, kept, plans), centre, scale


def capacity_for(problem: Problem, steps: int) -> int:
    """Enough for any `steps` terms."""
    widest = max(plan.shape[1] for plan in problem.plans)
    most = min(steps * widest, sum(plan.size for plan in problem.plans))
    kept = 0 if problem.kept is None else problem.kept.columns.size
    return round_capacity(min(1 + kept + most, len(problem.response.intercept)))
