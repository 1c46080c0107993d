"""Products in a narrow type, with a proved margin, that settle all of PIC's tests but close calls.

Let x~ and v~ be the unit column x and the moved residual v, rounded to bfloat16. Then

    |x'v - x~'v~| <= |x - x~| |v| + |x~| |v - v~|,    |x - x~| <= 2^-8,

and v's own rounding error is measured. Products of bfloat16 are exact in float32, and their sum
gets the margin that float32 has everywhere. A draw whose best column is within the margin of the
threshold is multiplied again in full.

The residuals are moved once for all the blocks of a step, so the screen also pays in float32.
"""

import time
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.device import by_device, scratch
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import (
    as_bfloat16,
    bfloat16_bits,
    epsilon,
    inner,
    narrow_inner,
    nearest_bfloat16,
    power_of_two,
    sum_squares,
)
from jaxpic.core.paths.data import NORMS, SPLIT, WHOLE, on_shards
from jaxpic.core.paths.forward import Forward
from jaxpic.core.statistics.projection import fake_residual, is_sure
from jaxpic.core.statistics.statistic import NullMaxima, StepTest, no_maxima, over_chunks, unfitted

LOSES, UNSURE, WINS = 0.0, 1.0, 2.0

# Correlations fall as 1 / sqrt(n) and the margin does not. Beyond so many rows, bfloat16 leaves
# more close calls than it saves: sooner for a screen, which repeats a draw's whole product.
MOST_ROWS_OF_SCREEN, MOST_ROWS_OF_BOUND = 2**12, 2**15


class Moved(NamedTuple):
    """The residual as each of c draws moves it."""

    vectors: Array  # (c, n), no longer than one: float32, or the bits of bfloat16
    error: Array  # (c,) what rounding can add to a product with a unit column
    goal: Array  # (c,) the |x'v| / d at which the draw stops


def for_screen(vectors: Array, goal: Array, slack: Array, bfloat16: bool) -> Moved:
    """`slack` (c,) says how many times float32's own rounding each draw must allow for."""
    error = epsilon(jnp.float32) * (16 + vectors.shape[1] ** 0.5) * slack
    if not bfloat16:
        return Moved(vectors, error, goal)
    error += 2**-8 + jnp.sqrt(sum_squares(vectors - nearest_bfloat16(vectors)))
    return Moved(bfloat16_bits(vectors), 1.01 * error, goal)


@kernel(0, 2)
def move_residuals(path: Forward, test: StepTest, count: int) -> Moved:
    test = path.fake_test(test)
    real = jnp.sqrt(test.threshold / test.active.fit.deviance)

    def move(numbers: Array) -> Moved:
        vectors, factor = jax.vmap(partial(fake_residual, test, jnp.float32))(numbers)
        return for_screen(vectors, real / factor, factor**2, test.bfloat16)

    chunks = -(-count * len(test.response.intercept) // scratch(2**19))
    numbers = jnp.arange(chunks * -(-count // chunks), dtype=jnp.int32).reshape(chunks, -1)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(move, numbers))


def narrowed(values: Array, bfloat16: bool) -> Array:
    """A block's values in the screen's type."""
    return values if values.dtype == jnp.float32 and not bfloat16 else _narrowed(values, bfloat16)


@kernel(1)
def _narrowed(values: Array, bfloat16: bool) -> Array:
    values = values.astype(jnp.float32)
    return as_bfloat16(bfloat16_bits(values)) if bfloat16 else values


def verdicts(columns: Array, weights: Array, moved: Moved) -> Array:
    """Whether each draw reaches its goal on `narrowed` unit columns, whose 1 / d are `weights`."""
    if columns.dtype == jnp.float32:
        products = inner(columns, moved.vectors)
    else:
        products = narrow_inner(columns, as_bfloat16(moved.vectors))
    products, margin = jnp.abs(products[:, 0]) * weights[:, None], moved.error * weights[:, None]
    wins = jnp.max(products - margin, axis=0) >= moved.goal
    loses = jnp.max(products + margin, axis=0) < moved.goal
    return jnp.select([wins, loses], [WINS, LOSES], UNSURE)


@kernel(0, 1)
def screen(path: Forward, mesh: Mesh | None, *arguments: Any) -> tuple[Array, Array]:
    """Each draw's best score, which is infinite if it has won, and which draws are close calls."""

    def judge(
        gather: Any,
        test: StepTest,
        block: Block,
        narrow: Array,
        norms: CandidateNorms,
        moved: Moved,
        wanted: Array,
        score: Array,
    ) -> tuple[Array, Array]:
        weights = path.fake_norms(norms).whitener[:, 0, 0].astype(jnp.float32)
        if test.reference.keeps_rows:
            wanted &= ~is_sure(test, block, norms)

        def work(numbers: Array) -> NullMaxima:
            chunk = jax.tree.map(lambda a: a.at[numbers].get(mode="clip"), moved)
            return unfitted(verdicts(narrow, weights, chunk))

        large = power_of_two(scratch(2**22) / max(block.values.shape), 64, by_device(256, 1024))
        sizes = by_device([large, large // 4, large // 16], [large, 32])
        found = over_chunks(work, no_maxima(len(wanted), weights), wanted, sizes).score
        found = gather(found).max(axis=0) if gather else found
        return jnp.where(found == WINS, jnp.inf, score), found == UNSURE

    inputs = WHOLE, SPLIT, SPLIT, NORMS, WHOLE, WHOLE, WHOLE
    return on_shards(mesh, judge, inputs, WHOLE)(*arguments)


@kernel()
def _trial(a: Array, b: Array) -> Array:
    return inner(a, b) if a.dtype == jnp.float32 else narrow_inner(a, b)


@cache
def bfloat16_pays(device: jax.Device) -> bool:
    """By a trial, because it depends on both the device and the version of XLA."""
    side, types = 1024 if device.platform == "cpu" else 4096, (np.float32, jnp.bfloat16)
    squares, times = jax.device_put([np.ones((side, side), t) for t in types]), [np.inf, np.inf]
    for k in [0, 1] * 8:  # In turns, so that a busy machine slows both.
        start = time.perf_counter()
        _trial(squares[k], squares[k]).block_until_ready()
        times[k] = min(times[k], time.perf_counter() - start)
    return times[0] > 1.25 * times[1]
