"""What differs between a CPU and an accelerator: the size of a batch, and the shape of a loop.

A CPU wants small batches, which stay in its cache, and loops that end as soon as they can. A GPU
waits for the host at every conditional and at every turn of a loop without a fixed trip count, so
it wants batches as large as its memory allows, and would rather do some work in vain.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.numerics import choose, when

T = TypeVar("T")

ASSUMED_MEMORY = 2**33  # The bytes of an accelerator that does not report them.
_TURNS = 4  # Of a loop, between two looks at its condition on an accelerator.


def reported_memory(device: jax.Device) -> int:
    """The bytes that JAX may use on a device, or zero if the device does not say."""
    statistics = device.memory_stats() or {}
    return max(int(statistics.get("bytes_limit", 0)), 0)


def accelerator_memory() -> int:
    """The bytes that JAX may use on the default device, or zero if that is a CPU."""
    if jax.default_backend() == "cpu":
        return 0
    return reported_memory(jax.local_devices()[0]) or ASSUMED_MEMORY


def by_device(cpu: T, accelerator: T) -> T:
    return accelerator if accelerator_memory() else cpu


def scratch(on_cpu: int) -> int:
    """How many entries one working array of a batch may have."""
    return max(accelerator_memory() // 128, on_cpu)


def loop_over(
    count: Array, most: int, body: Callable[[Array, T], T], first: T, start: int = 0
) -> T:
    """`fori_loop` up to a traced `count`. An accelerator goes on to `most`, to no effect."""
    if accelerator_memory():
        return lax.fori_loop(
            start, most, lambda i, x: choose(i < count, body(jnp.int32(i), x), x), first
        )
    return lax.fori_loop(jnp.int32(start), count, body, first)


def loop_while(goes_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """`while_loop`, for a `body` that is cheap beside a wait for the host."""

    def turns(state: T) -> T:
        return lax.fori_loop(0, _TURNS, lambda _, x: choose(goes_on(x), body(x), x), state)

    return lax.while_loop(goes_on, by_device(body, turns), first)


def unless_idle(needed: Array, update: Callable[[T], T], value: T) -> T:
    """For an `update` that changes nothing unless it is `needed`. An accelerator does not ask."""
    return update(value) if accelerator_memory() else when(needed, update, value)
