"""Products in a narrow type, with a proved margin, that settle all of PIC's tests but close calls.

Let x~ and v~ be the unit column x and the moved residual v, rounded to bfloat16. Then

    |x'v - x~'v~| <= |x - x~| |v| + |x~| |v - v~|,    |x - x~| <= 2^-8,

and v's own rounding error is measured. Products of bfloat16 are exact in float32, and their sum
gets the margin that float32 has everywhere. Each draw's few best columns are multiplied again in
float32. A draw whose other columns all lie below the threshold by the margin is settled by those.
"""

import time
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot, epsilon, inner, sum_squares

LOSES, UNSURE, WINS = 0.0, 1.0, 2.0

# The moved residuals (c, n), no longer than one, and the |x'v| / d (c,) at which each draw stops.
Screen = Callable[[Array, Array, Array], Array]

MOST_ROWS = 2**15  # Correlations fall as 1 / sqrt(n), and beyond this the margin swamps them.
_RECHECKED = 4


def screen(columns: Array, inverse_lengths: Array, bfloat16: bool) -> Screen:
    """What gives the verdicts (c,) for unit `columns` (terms, n) with the adjusted lengths d.

    Its last argument (c,) says how many times float32's own rounding each draw must allow for.
    """
    columns, weights = (jnp.asarray(a, jnp.float32) for a in (columns, inverse_lengths))
    rounding = epsilon(jnp.float32) * (16 + columns.shape[1] ** 0.5)
    narrow = columns.astype(jnp.bfloat16)

    def verdicts(moved: Array, goal: Array, slack: Array) -> Array:
        if not bfloat16:
            best = rest = jnp.max(jnp.abs(inner(columns, moved)) * weights[:, None], axis=0)
        else:
            # Unlike a conversion there and back, this is never optimised away.
            rounded = lax.reduce_precision(moved, exponent_bits=8, mantissa_bits=7)
            margin = 1.01 * (2**-8 + jnp.sqrt(sum_squares(moved - rounded))) + 2 * rounding
            products = _narrow_inner(narrow, rounded.astype(jnp.bfloat16))
            upper = (jnp.abs(products) + margin) * weights[:, None]
            places, rest = _greatest(upper, _RECHECKED)
            again = jnp.abs(jax.vmap(dot, (1, 0), 1)(columns[places], moved)) * weights[places]
            best = jnp.max(again, axis=0)
        error = rounding * slack * jnp.max(weights)
        wins, loses = best - error >= goal, jnp.maximum(best, rest) + error < goal
        return jnp.select([wins, loses], [WINS, LOSES], UNSURE)

    return verdicts


def _narrow_inner(a: Array, b: Array) -> Array:
    return jnp.inner(a, b, preferred_element_type=jnp.float32)


def _greatest(values: Array, count: int) -> tuple[Array, Array]:
    """The places (count, c) of the greatest `values` (terms, c) >= 0, and a bound on the others.

    A value's last bits are replaced by its place, so that a plain maximum finds both.
    """
    low = np.int32((1 << (len(values) - 1).bit_length()) - 1)
    places = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    keys = lax.bitcast_convert_type(values, jnp.int32) & ~low | places
    tops = [jnp.max(keys, axis=0)]
    for _ in range(count):
        tops.append(jnp.max(jnp.where(keys < tops[-1], keys, 0), axis=0))
    return jnp.stack(tops[:-1]) & low, lax.bitcast_convert_type(tops[-1] | low, jnp.float32)


@kernel()
def _trial(a: Array, b: Array) -> Array:
    return inner(a, b) if a.dtype == jnp.float32 else _narrow_inner(a, b)


@cache
def bfloat16_pays(device: jax.Device) -> bool:
    """By a trial, because it depends on both the device and the version of XLA."""
    side, times = 1024 if device.platform == "cpu" else 4096, []
    for dtype in np.float32, jnp.bfloat16:
        a, b = jax.device_put([np.ones((rows, side), dtype) for rows in (side, side // 4)])
        taken = []
        for _ in range(6):
            start = time.perf_counter()
            _trial(a, b).block_until_ready()
            taken.append(time.perf_counter() - start)
        times.append(min(taken))
    return times[0] > 1.3 * times[1]
