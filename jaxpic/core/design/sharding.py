"""Work on a block whose terms are spread over a mesh of devices. The model is on all of them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jaxpic.core.design.pool import Pool

AXIS = "terms"
SPLIT, WHOLE = P(AXIS), P()
POOL = Pool._make([SPLIT, SPLIT, SPLIT, SPLIT, WHOLE])


def on_shards(mesh: Mesh | None, work: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
    """`work` run by each device on its share. Its `gather` stacks all devices' values."""
    if mesh is None:
        return lambda *arguments: work(None, *arguments)

    def local(*arguments: Any) -> Any:
        return work(lambda tree: jax.lax.all_gather(tree, AXIS), *arguments)

    return jax.shard_map(local, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
