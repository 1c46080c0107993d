"""How the fakes are made. Permutation b depends on `fold_in(key, b)` and the rows alone."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.fakes.permutations import permutation
from jaxpic.core.kernels import kernel
from jaxpic.core.options import as_key, check_choice, check_flag

_TABLE_BYTES = 2**26  # Beyond this, a permutation is drawn again whenever it is needed.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scheme:
    key: Array
    calibrated: Array | np.bool_
    rotation: bool = field(metadata={"static": True})
    exhaustive: bool = field(metadata={"static": True})
    strata: Array | None = None  # (n,) codes; rows are permuted within a code
    table: Array | None = None  # (N, n) every `order`, if they are few enough to keep

    def key_of(self, number: Array) -> Array:
        return jax.random.fold_in(self.key, number)

    def order(self, number: Array, n: int) -> Array:
        """Permutation `number`. Its fakes meet the rows `order` of the response."""
        if self.table is None:
            return permutation(self.key_of(number), n, self.strata)
        return lax.dynamic_index_in_dim(self.table, number, keepdims=False)

    def tabulated(self, n: int, count: int) -> "Scheme":
        """The same scheme with its `count` permutations drawn once and for all, if they fit."""
        if self.rotation or count * n * np.min_scalar_type(n).itemsize > _TABLE_BYTES:
            return self
        return replace(self, table=_table(self.key, self.strata, n, count))


@kernel(2, 3)
def _table(key: Array, strata: Array | None, n: int, count: int) -> Array:
    def draw(number: Array) -> Array:
        return permutation(jax.random.fold_in(key, number), n, strata).astype(np.min_scalar_type(n))

    chunks = -(-count * n // 2**22)
    numbers = jnp.arange(chunks * -(-count // chunks), dtype=jnp.int32).reshape(chunks, -1)
    return lax.map(jax.vmap(draw), numbers).reshape(-1, n)[:count]


def make_scheme(key: Any, adjust: str, reference: str, exhaustive: bool) -> Scheme:
    check_choice("adjust", adjust, ["paired", "calibrated"])
    check_choice("reference", reference, ["permutation", "rotation"])
    return Scheme(
        as_key(key),
        np.bool_(adjust == "calibrated"),
        reference == "rotation",
        check_flag("exhaustive", exhaustive),
    )
