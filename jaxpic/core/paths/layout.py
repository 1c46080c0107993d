"""A whole matrix as a `Problem`, inside compiled code."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block, make_block, plan_blocks, working_dtype
from jaxpic.core.design.span import round_capacity
from jaxpic.core.models.fit import Response
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import epsilon
from jaxpic.core.paths.forward import Problem


class Layout(NamedTuple):
    """Which columns are kept and which enter together. It is static."""

    keep: tuple[int, ...]
    groups: tuple[int, ...] | None  # a term's number for each column
    cutoff: float | None = None  # in place of the usual one for collinear columns


def lay_out(
    model: Model, layout: Layout, columns: Array, response: Response
) -> tuple[Problem, Array, Array]:
    """`columns` (p, n) in standardised blocks, and each one's centre and scale."""
    p, dtype = len(columns), working_dtype(columns.dtype)
    weights = model.column_weights(response)
    free = np.setdiff1d(np.arange(p), layout.keep)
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
        if layout.cutoff is not None:
            return block._replace(floor=jnp.maximum(block.noise, layout.cutoff))
        # Whole numbers far from zero, such as years and their squares, are nearly collinear by
        # nature and free of rounding. Compiled code gets no second run, so it looks closer at once.
        far = jnp.abs(scaling.centre) * len(raw.T) ** 0.5 > 100 * scaling.scale
        closer = far.reshape(plan.shape) & (block.noise <= epsilon(dtype))
        return block._replace(floor=jnp.where(closer, block.floor / 10, block.floor))

    blocks = [read(plan) for plan in plans]
    kept = read(np.array([layout.keep], np.int32)) if layout.keep else None
    return Problem(response, blocks, kept, plans), centre, scale


def capacity_for(problem: Problem, steps: int) -> int:
    """Enough for any `steps` terms."""
    widest = max(plan.shape[1] for plan in problem.plans)
    most = min(steps * widest, sum(plan.size for plan in problem.plans))
    kept = 0 if problem.kept is None else problem.kept.columns.size
    return round_capacity(min(1 + kept + most, len(problem.response.intercept)))


def term_codes(groups: Sequence[Any], p: int) -> tuple[int, ...]:
    """A column's term goes by the position of its first column."""
    labels, first = np.array(groups, object), dict[Any, int]()
    if labels.shape != (p,):
        raise ValueError(f"groups must list one label for each of the {p} columns of X.")
    return tuple(
        j if label is None else first.setdefault(label, j) for j, label in enumerate(labels)
    )
