"""Products at full precision, and the tolerances that decide ties and rank."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

T = TypeVar("T")
Level = TypeVar("Level", float, Array)
AnyArray = Array | np.ndarray

# Every threshold for collinearity is here. A column's remainder is its length after adjustment for
# the model, as a share of its length about its mean; docs/precision.md says when each one applies.
GRAM_PIVOT = 1e-11  # On a Gram matrix, a column whose squared remainder is below this adds nothing.
GRAM_EXACT = 1e-13  # On a Gram matrix, this share of the sum of squares is only rounding.
GRAM_REACH = 3e-5  # A Gram matrix holds a shorter remainder or residual to too few digits.
SINGLE_REACH = 3e-3  # The same for a remainder in float32.


def draws_at_level(alpha: Level, n_draws: int) -> Level:
    """alpha * n_draws: a step is kept if at most so many draws have stopped. It may be traced.

    The nudge keeps a product such as 0.29 * 100 from falling just short of a whole number, even in
    float32.
    """
    return alpha * n_draws * (1 + 2e-7)


def resolves_level(alpha: float, n_draws: int) -> bool:
    """Whether the least p-value of so many draws, 1 / (n_draws + 1), is at most `alpha`."""
    return alpha * (n_draws + 1) >= 1 - 1e-12


def dot(a: Array, b: Array) -> Array:
    """`a @ b`. At the default precision an NVIDIA GPU would round float32 inputs to TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """Every inner product of a vector in `a` (..., n) with a vector in `b` (..., n)."""
    return jnp.inner(a, b, precision=lax.Precision.HIGHEST)


def adjusted(vectors: Array, basis: AnyArray) -> Array:
    """`vectors` (..., n) less their part along the orthonormal rows of `basis`."""
    basis = jnp.asarray(basis)
    return vectors - dot(inner(vectors, basis), basis)


def nearest_bfloat16(x: Array) -> Array:
    """Finite float32 values at bfloat16's digits. Each moves by at most 2^-8 of its size."""
    bits = lax.bitcast_convert_type(x, jnp.uint32) + np.uint32(2**15)
    return lax.bitcast_convert_type(bits & np.uint32(0xFFFF0000), jnp.float32)


def bfloat16_bits(x: Array) -> Array:
    """The same as uint16. A CPU converts and gathers those far faster than XLA's bfloat16."""
    return (lax.bitcast_convert_type(nearest_bfloat16(x), jnp.uint32) >> 16).astype(jnp.uint16)


def as_bfloat16(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.bfloat16)


def narrow_inner(a: Array, b: Array) -> Array:
    """`inner` for bfloat16, whose products are exact in the float32 that sums them."""
    return jnp.inner(a, b, preferred_element_type=jnp.float32)


def sum_squares(x: Array) -> Array:
    """The squared length along the last axis."""
    return jnp.sum(x * x, axis=-1)


def unit(x: Array) -> Array:
    """The vectors in `x` (..., n) at length one. A zero vector stays zero."""
    length = jnp.sqrt(sum_squares(x))[..., None]
    return x / jnp.where(length > 0, length, 1)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def rank_tolerance(dtype: DTypeLike) -> float:
    """A unit column that is shorter than this after adjustment lies in the model's span."""
    return max(epsilon(dtype) ** 0.5, 1e-7)


def tie_tolerance(dtype: DTypeLike, n: int) -> float:
    """Scores of real terms on n rows are tied if they differ by less than this share."""
    return max(epsilon(dtype) * (32 + n**0.5), 1e-12)


def product_error(factor: Array) -> Array:
    """Inner products of unit vectors, times `factor`, that differ by less than this are tied.

    Float64 gets a margin beyond its rounding, but never one that could pass for a correlation.
    """
    return jnp.maximum(8 * epsilon(factor.dtype) * factor, jnp.minimum(1e-11 * factor, 1e-4))


def unfolded(arrays: T) -> T:
    """The same arrays, hidden from XLA's constant folding, in case the caller closed over them.

    In JAX 0.7.2, folding sums a transposed matrix along the wrong entries.
    """
    return lax.optimization_barrier(arrays)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`, in compiled code and from Python alike."""
    if isinstance(condition, jax.core.Tracer):
        return lax.cond(condition, update, lambda same: same, value)
    return update(value) if may_hold(condition) else value


def may_hold(conditions: Array) -> bool:
    """Whether any is true, or they are only a shape, as in a rehearsal."""
    return isinstance(conditions, jax.ShapeDtypeStruct) or bool(np.asarray(conditions).any())


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def power_of_two(limit: float, low: int, high: int) -> int:
    """The largest power of two up to `limit`, kept between `low` and `high`."""
    return min(max(1 << max(int(limit).bit_length() - 1, 0), low), high)


def greatest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` greatest values, in order. Of equal ones, the first wins."""
    places = np.arange(len(values))
    if 0 < count < len(values):  # The others need no sorting.
        places = places[values >= np.partition(values, -count)[-count]]
    return places[np.argsort(-values[places], kind="stable")[:count]]


def pad_to(array: Array, length: int) -> Array:
    """Zeros are added along the first axis."""
    return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


def shuffle(values: Array, order: Array) -> Array:
    """`values[..., order]`, without the cost of checking the indices."""
    return values.at[..., order].get(mode="promise_in_bounds")
