"""Genotypes at two bits each, as a PLINK .bed file holds them, decoded on the device.

A byte holds four rows, the first in its lowest bits. The codes 0, 2 and 3 are two, one and no
copies of the first allele, and 1 is a missing genotype, which takes its column's mean.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import unfolded


class Packed(NamedTuple):
    codes: Any  # (columns, bytes) of uint8
    rows: Any  # (n,) the rows that are analysed; or (n, 0) if they are the first n
    means: Any = None  # (columns,)


def _codes(packed: Packed) -> Array:
    codes, rows, _ = packed
    if rows.ndim == 1:
        chosen = codes.at[:, rows >> 2].get(mode="promise_in_bounds")
        return chosen >> (2 * (rows & 3)).astype(jnp.uint8) & 3
    spread = codes[:, :, None] >> jnp.arange(0, 8, 2, dtype=jnp.uint8) & 3
    # Without the barrier XLA would decode in the loops that follow, which then run far slower.
    return unfolded(spread.reshape(len(codes), -1))[:, : len(rows)]


def _counts(codes: Array) -> Array:
    return jnp.where(codes == 0, 2, codes == 2).astype(jnp.float32)


@kernel(if_small=0)
def count_genotypes(packed: Packed, n_rows: int) -> tuple[Array, Array]:
    """Each column's mean, and how many of its first `n_rows` are missing. It needs x64."""
    codes = _codes(packed)
    codes = jnp.where(jnp.arange(codes.shape[1]) < n_rows, codes, 3)
    gaps = jnp.sum(codes == 1, axis=1, dtype=jnp.int32)
    total = jnp.sum(jnp.where(codes == 0, 2, codes == 2), axis=1, dtype=jnp.int32)
    return (total.astype(float) / jnp.maximum(n_rows - gaps, 1)).astype(jnp.float32), gaps


def unpacked(raw: Any) -> Array:
    """Columns (columns, n) as they are, or as float32 counts if they are `Packed`."""
    if not isinstance(raw, Packed):
        return raw
    codes = _codes(raw)
    return jnp.where(codes == 1, raw.means[:, None], _counts(codes))
