"""X as blocks of standardised terms. A term is a set of columns that enter together."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, epsilon, rank_tolerance, sum_squares


class Block(NamedTuple):
    """Terms of m columns each. Without the leading axis it is one term."""

    values: Array  # (terms, m, n) centred columns of length one; zero if constant or padding
    columns: Array  # (terms, m) positions in X, -1 for padding; a term goes by its first
    noise: Array  # (terms, m) the input's rounding error, relative to the column's spread

    @property
    def floor(self) -> Array:
        """The adjusted length below which a column adds nothing to the model."""
        return jnp.maximum(self.noise, rank_tolerance(self.values.dtype))


class Scaling(NamedTuple):
    """Undoes standardisation: column = centre + scale * values / sqrt(weights)."""

    centre: Array
    scale: Array
    constant: Array
    finite: Array


def standardise(x: Array, weights: Array | None, rounding: float) -> tuple[Array, Array, Scaling]:
    """Centre the vectors in `x` (..., n), weight them and give them length one.

    `rounding` is the relative precision of the input. Returns values, noise and scaling.
    """
    wide = jnp.result_type(float, x.dtype)
    # Subtracting a member is exact under a huge offset, and dividing by the peak keeps squares
    # in range whatever the units.
    origin = x[..., 0]
    x = x - origin[..., None]
    peak = jnp.max(jnp.abs(x), axis=-1)
    peak = jnp.where(peak > 0, peak, 1)
    x = x / peak[..., None]
    if weights is None:
        total = jnp.asarray(x.shape[-1], wide)
        mean = jnp.mean(x, axis=-1)
        x = x - mean[..., None]
    else:
        total = jnp.sum(weights)
        mean = jnp.sum(x * (weights / total).astype(x.dtype), axis=-1)
        x = (x - mean[..., None]) * jnp.sqrt(weights).astype(x.dtype)
    length = jnp.sqrt(sum_squares(x))
    centre = origin.astype(wide) + peak.astype(wide) * mean
    scale = peak.astype(wide) * jnp.where(length > 0, length, 1)
    noise = epsilon(x.dtype) + rounding * jnp.abs(centre / scale) * jnp.sqrt(total)
    finite = jnp.isfinite(length)
    varies = finite & (length > 0) & (noise < 1)
    values = jnp.where(varies[..., None], x / jnp.where(varies, length, 1)[..., None], 0)
    scaling = Scaling(
        jnp.where(finite, centre, 0), jnp.where(varies, scale, 1), finite & ~varies, finite
    )
    return values, jnp.where(varies, noise, 1).astype(x.dtype), scaling


@kernel(3)
def make_block(
    raw: AnyArray, columns: AnyArray, weights: Array | None, dtype: np.dtype
) -> tuple[Block, Scaling]:
    """A block in `dtype` from `raw` (terms * m, n). What stands in the padding is ignored."""
    # Integers carry no rounding. Half-precision input is taken at its word too: its spacing is
    # too coarse to tell from signal.
    rounding = epsilon(dtype) if raw.dtype == dtype else 0.0
    raw = jnp.where(columns.reshape(-1, 1) >= 0, raw.astype(dtype), 0)
    values, noise, scaling = standardise(raw, weights, rounding)
    shape = columns.shape
    return Block(values.reshape(*shape, -1), jnp.asarray(columns), noise.reshape(shape)), scaling


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 where it holds every value of `dtype` exactly, else float64."""
    narrow = dtype.itemsize <= (4 if jnp.issubdtype(dtype, jnp.floating) else 2)
    return np.dtype(np.float32 if narrow else np.float64)


def plan_blocks(columns: np.ndarray, labels: np.ndarray | None, width: int) -> list[np.ndarray]:
    """Deal `columns` into blocks of at most about `width` columns, each (terms, m), padded with -1.

    Columns with one integer in `labels` form a term. Terms are padded to a power of two and the
    blocks of one m to one shape, so that few kernels are compiled.
    """
    if labels is None:
        return _split(columns[:, None], width)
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
        plans += _split(terms[np.argsort(terms[:, 0])], max(width // m, 1))
    return plans


def _split(terms: np.ndarray, most: int) -> list[np.ndarray]:
    count = -(-len(terms) // most)
    padded = np.pad(terms, ((0, -len(terms) % count), (0, 0)), constant_values=-1)
    return np.split(padded.astype(np.int32), count)
