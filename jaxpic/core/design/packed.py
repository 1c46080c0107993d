"""Genotypes at two bits each, as a PLINK .bed file holds them, decoded on the device.

A byte holds four rows, the first in its lowest bits. The codes 0, 2 and 3 are two, one and no
copies of the first allele, and 1 is a missing genotype, which takes its column's mean.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import unfolded

_SHIFTS = np.arange(0, 32, 2, dtype=np.uint32)  # of the rows in a word


class Packed(NamedTuple):
    codes: Any  # (columns, bytes) of uint8
    rows: Any  # (n,) the rows that are analysed; or (n, 0) if they are the first n
    means: Any = None  # (columns,)


def _decoded(packed: Packed, values: Sequence[Array]) -> Array:
    """Columns (columns, n) in which each code is replaced by one of four `values` (columns,)."""
    codes, rows, _ = packed

    def replaced(codes: Array) -> Array:
        table = [jnp.expand_dims(value, range(1, codes.ndim)) for value in values]
        even = jnp.where(codes == 0, table[0], table[2])
        return jnp.where(codes & 1 == 0, even, jnp.where(codes == 1, table[1], table[3]))

    if rows.ndim == 1:
        chosen = codes.at[:, rows >> 2].get(mode="promise_in_bounds")
        return replaced(chosen >> (2 * (rows & 3)).astype(jnp.uint8) & 3)
    spread = _words(codes)[:, :, None] >> _SHIFTS & 3
    return replaced(spread).reshape(len(codes), -1)[:, : len(rows)]


def _words(codes: Array) -> Array:
    """Sixteen rows in each 32-bit word, which is what a CPU's vector instructions take."""
    whole = jnp.pad(codes, [(0, 0), (0, -codes.shape[1] % 4)])
    return lax.bitcast_convert_type(whole.reshape(len(codes), -1, 4), jnp.uint32)


@kernel(if_small=0)
def count_genotypes(packed: Packed, n_rows: int) -> tuple[Array, Array]:
    """Each column's mean, and how many of its first `n_rows` are missing. It needs x64."""
    words = _words(packed.codes)
    places = jnp.arange(len(packed.rows))
    rows = packed.rows if packed.rows.ndim == 1 else places
    is_counted = jnp.zeros(16 * words.shape[1], jnp.uint32).at[rows].max(places < n_rows)
    counted = jnp.sum(is_counted.reshape(-1, 16) << _SHIFTS, axis=1, dtype=jnp.uint32)

    def count(low_bits: Array) -> Array:
        return jnp.sum(lax.population_count(low_bits & counted), axis=1, dtype=jnp.int32)

    high = words >> 1
    gaps = count(words & ~high)
    total = 2 * count(~words & ~high) + count(~words & high)
    return (total.astype(float) / jnp.maximum(n_rows - gaps, 1)).astype(jnp.float32), gaps


def unpacked(raw: Any) -> Array:
    """Columns (columns, n) as they are, or as float32 counts if they are `Packed`."""
    if not isinstance(raw, Packed):
        return raw
    one = jnp.ones_like(raw.means)
    # Without the barrier an older XLA would decode in each of the loops that follow.
    return unfolded(_decoded(raw, [2 * one, raw.means, one, 0 * one]))
