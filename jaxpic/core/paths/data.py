"""The data of a path, as the core takes it: the response, and X as blocks on the devices.

A one-call function streams the blocks from Python. `lay_out` makes them from a whole matrix, inside
compiled code. With a mesh, each block's terms are spread over the devices and the model is on all.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jaxpic.core.design.blocks import Block, make_block, plan_blocks, working_dtype
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.design.qr import round_capacity
from jaxpic.core.families.model import Model, Response
from jaxpic.core.numerics import AnyArray, epsilon

AXIS = "terms"
SPLIT, WHOLE = P(AXIS), P()
NORMS = CandidateNorms._make([SPLIT, SPLIT, SPLIT, SPLIT, SPLIT, WHOLE])


class Data(NamedTuple):
    response: Response
    blocks: Iterable[Block]  # read afresh in each pass
    kept: Block | None  # one term that is always in the model
    plans: Sequence[AnyArray]  # each block's `columns`, known without reading it
    dtype: np.dtype  # of the blocks
    mesh: Mesh | None = None

    @property
    def widest(self) -> int:
        """The most columns that a term may have."""
        return max(plan.shape[1] for plan in self.plans)

    def capacity_for(self, steps: int) -> int:
        """Enough for any `steps` terms."""
        most = min(steps * self.widest, sum(plan.size for plan in self.plans))
        kept = 0 if self.kept is None else self.kept.columns.size
        return round_capacity(min(1 + kept + most, len(self.response.intercept)))


class Layout(NamedTuple):
    """Which columns are kept and which enter together. It is static."""

    keep: tuple[int, ...]
    groups: tuple[int, ...] | None  # a term's number for each column
    cutoff: float | None = None  # in place of the usual one for collinear columns


def lay_out(
    model: Model, layout: Layout, columns: Array, response: Response
) -> tuple[Data, Array, Array]:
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
    return Data(response, blocks, kept, plans, dtype), centre, scale


def term_codes(groups: Sequence[Any], p: int) -> tuple[int, ...]:
    """A column's term goes by the position of its first column."""
    labels, first = np.array(groups, object), dict[Any, int]()
    if labels.shape != (p,):
        raise ValueError(f"groups must list one label for each of the {p} columns of X.")
    return tuple(
        j if label is None else first.setdefault(label, j) for j, label in enumerate(labels)
    )


def on_shards(mesh: Mesh | None, work: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
    """`work` run by each device on its share. Its `gather` stacks all devices' values."""
    if mesh is None:
        return lambda *arguments: work(None, *arguments)

    def local(*arguments: Any) -> Any:
        return work(lambda tree: jax.lax.all_gather(tree, AXIS), *arguments)

    return jax.shard_map(local, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
