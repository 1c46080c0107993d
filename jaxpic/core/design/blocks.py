"""X as blocks of standardised terms. A term is a set of columns that enter together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.design.packed import Packed, unpacked
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, epsilon, rank_tolerance, sum_squares


class Block(NamedTuple):
    """Terms of m columns each. Without the leading axis it is one term."""

    values: Array  # (terms, m, n) centred columns of length one; zero if constant or padding
    columns: Array  # (terms, m) positions in X, -1 for padding; the first identifies the term
    noise: Array  # (terms, m) the input's rounding error, relative to the column's spread
    floor: Array  # (terms, m) the adjusted length up to which a column adds nothing to the model


class Scaling(NamedTuple):
    """Undoes standardisation: column = centre + scale * values / sqrt(weights)."""

    centre: Array
    scale: Array
    constant: Array
    finite: Array


class Standardiser(NamedTuple):
    """values = ((x - origin) / peak - mean) * sqrt(weights) * gain, in the precision of x."""

    origin: Array
    peak: Array
    mean: Array
    gain: Array  # zero for a column that is constant


def standardise(
    x: Array, weights: Array | None, rounding: float
) -> tuple[Array, Array, Scaling, Standardiser]:
    """Centre the vectors in `x` (..., n), weight them and give them length one.

    `rounding` is the relative precision of the input. Returns the values and their noise first.
    """
    wide = jnp.result_type(float, x.dtype)
    # Subtracting a member is exact under a huge offset, and dividing by the peak keeps squares
    # in range whatever the units.
    origin = x[..., 0]
    peak = jnp.max(jnp.abs(x - origin[..., None]), axis=-1)
    peak = jnp.where(peak > 0, peak, 1)
    shifted = (x - origin[..., None]) / peak[..., None]
    total = jnp.asarray(x.shape[-1], wide) if weights is None else jnp.sum(weights)
    shares = (1 if weights is None else weights) / total
    mean = jnp.sum(shifted * shares.astype(x.dtype), axis=-1)
    standardiser = Standardiser(origin, peak, mean, jnp.ones_like(mean))
    length = jnp.sqrt(sum_squares(_apply(standardiser, x, weights)))
    centre = origin.astype(wide) + peak.astype(wide) * mean
    scale = peak.astype(wide) * jnp.where(length > 0, length, 1)
    error = jnp.where(
        is_whole(jnp, x[..., :: max(x.shape[-1] // 16, 1)], peak, x.dtype), 0, rounding
    )
    noise = jnp.maximum(epsilon(x.dtype) + error * jnp.abs(centre / scale) * jnp.sqrt(total), error)
    finite = jnp.isfinite(length)
    varies = finite & (length > 0) & (noise < 1)
    standardiser = standardiser._replace(
        gain=jnp.where(varies, 1 / jnp.where(varies, length, 1), 0)
    )
    scaling = Scaling(
        jnp.where(finite, centre, 0), jnp.where(varies, scale, 1), finite & ~varies, finite
    )
    noise = jnp.where(varies, noise, 1).astype(x.dtype)
    return _apply(standardiser, x, weights), noise, scaling, standardiser


def is_whole(xp: Any, sample: Any, peak: Any, dtype: np.dtype) -> Any:
    """Whether vectors hold whole numbers that `dtype` stores without rounding, in NumPy or JAX.

    It judges each vector by a `sample` (..., some) of its entries, and by `peak`, the greatest
    distance of any entry from the first.
    """
    whole = xp.all(sample == xp.floor(sample), axis=-1) & (peak == xp.floor(peak))
    return whole & (xp.abs(sample[..., 0]) + peak <= 2 / epsilon(dtype))


def has_extremes(xp: Any, x: Any, ratio: float) -> Any:
    """Whether a few entries of each vector in `x` (..., n) dwarf the rest, in NumPy or JAX.

    That is, whether the farthest from the middle is `ratio` times as far as most of those that
    differ from it. The middle is taken from a sample, to spare sorting.
    """
    sample = xp.sort(x[..., :: max(x.shape[-1] // 16, 1)], axis=-1)
    distances = xp.abs(x - sample[..., sample.shape[-1] // 2, None])
    far = distances > xp.max(distances, axis=-1, keepdims=True) / ratio
    return 2 * xp.count_nonzero(far, axis=-1) < xp.count_nonzero(distances > 0, axis=-1)


def _apply(standardiser: Standardiser, x: Array, weights: Array | None) -> Array:
    origin, peak, mean, gain = (part[..., None] for part in standardiser)
    values = ((x - origin) / peak - mean) * gain
    values = values if weights is None else values * jnp.sqrt(weights).astype(x.dtype)
    return jnp.where(gain != 0, values, 0)


@kernel(3, if_small=0)
def make_block(
    raw: AnyArray | Packed, columns: AnyArray, weights: Array | None, dtype: np.dtype
) -> tuple[Block, Scaling, Standardiser]:
    """A block in `dtype` from `raw` (terms * m, n). What stands in the padding is ignored."""
    # Integers carry no rounding. Half-precision input is treated as exact too, because its
    # rounding is so coarse that allowing for it would discard real signal.
    raw = unpacked(raw)
    rounding = epsilon(dtype) if raw.dtype == dtype else 0.0
    raw = jnp.where(columns.reshape(-1, 1) >= 0, raw.astype(dtype), 0)
    values, noise, scaling, standardiser = standardise(raw, weights, rounding)
    noise = noise.reshape(columns.shape)
    floor = jnp.maximum(noise, rank_tolerance(dtype))
    block = Block(values.reshape(*columns.shape, -1), jnp.asarray(columns), noise, floor)
    return block, scaling, standardiser


@kernel(if_small=0)
def remake_block(
    raw: Array | Packed, made: Block, standardiser: Standardiser, weights: Array | None
) -> Block:
    """Restore the values of the block `made` from `raw`, with the scaling found before."""
    values = _apply(standardiser, unpacked(raw).astype(made.noise.dtype), weights)
    return made._replace(values=values.reshape(*made.columns.shape, -1))


@kernel(if_small=0)
def digest(raw: Array | Packed, n_rows: int) -> Array:
    """Each column's hash, which is the same for equal values of any type. It needs x64."""
    mixed = hash_entries(unpacked(raw))
    real = jnp.arange(mixed.shape[1]) < n_rows
    return jnp.sum((mixed >> 32).astype(jnp.uint32), axis=1, dtype=jnp.uint32, where=real)


def hash_entries(columns: Array) -> Array:
    """64 bits from each entry's value and row."""
    bits = lax.bitcast_convert_type(columns.astype(jnp.float64), jnp.uint64)
    mixed = bits + jnp.arange(columns.shape[1], dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> 31)) * np.uint64(factor)
    return mixed


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 where it holds every value of `dtype` exactly, else float64."""
    narrow = dtype.itemsize <= (4 if jnp.issubdtype(dtype, jnp.floating) else 2)
    return np.dtype(np.float32 if narrow else np.float64)


def plan_blocks(
    columns: np.ndarray, labels: np.ndarray | None, width: int, shards: int = 1
) -> list[np.ndarray]:
    """Divide `columns` into blocks of about `width` columns, each (terms, m), padded with -1.

    Columns with one integer in `labels` form a term. Terms are padded to a power of two and the
    blocks of one m to one shape, so that few kernels are compiled. The number of terms in a block
    is a multiple of `shards`.
    """
    if labels is None:
        return _split(columns[:, None], width, shards)
    by_term = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[by_term], return_index=True, return_counts=True)
    padded = 2 ** np.ceil(np.log2(sizes)).astype(int)
    small = (padded > 1) & (padded <= 8)
    if small.sum() <= 64:  # Compiling a kernel for each size would cost more than the padding.
        padded[small] = padded[small].max(initial=1)
    plans = []
    for m in np.unique(padded):
        slots = starts[padded == m, None] + np.arange(m)
        members = columns[by_term].take(slots, mode="clip")
        terms = np.where(np.arange(m) < sizes[padded == m, None], members, -1)
        plans += _split(terms[np.argsort(terms[:, 0])], max(width // m, shards), shards)
    return plans


def _split(terms: np.ndarray, most: int, shards: int) -> list[np.ndarray]:
    count = -(-len(terms) // most)
    padded = np.pad(terms, ((0, -len(terms) % (count * shards)), (0, 0)), constant_values=-1)
    return np.split(padded.astype(np.int32), count)
