"""Where the work runs: the `devices` option, and the cores of a CPU."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from numpy.typing import ArrayLike

from jaxpic.core.kernels import in_any_thread
from jaxpic.core.paths.data import AXIS, SPLIT, WHOLE
from jaxpic.inputs.types import Devices

S = TypeVar("S")
T = TypeVar("T")


@dataclass(frozen=True)
class Placement:
    """The devices that the columns of X are spread over."""

    mesh: Mesh | None = None  # None for the default device

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def device(self) -> jax.Device:
        """One of the devices that belong to this process."""
        return jax.local_devices()[0] if self.mesh is None else self.mesh.local_devices[0]

    @property
    def spans_hosts(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def writes_files(self) -> bool:
        """Of the hosts that share a job, only the first does."""
        return jax.process_index() == 0 or not self.spans_hosts

    def spread(self, shape: tuple[int, ...], read: Callable[[slice], np.ndarray]) -> Array:
        """An array split along its first axis. This process `read`s only its devices' parts."""
        if self.mesh is None:
            return jax.device_put(read(slice(None)))
        sharding = NamedSharding(self.mesh, SPLIT)
        return jax.make_array_from_callback(shape, sharding, lambda at: read((at or ())[0]))

    def replicate(self, tree: T) -> T:
        """A copy on every device."""
        if self.mesh is None:
            return tree
        sharding = NamedSharding(self.mesh, WHOLE)

        def copy(leaf: Array) -> Array:
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                words = copy(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            return jax.make_array_from_callback(leaf.shape, sharding, lambda _: np.asarray(leaf))

        return jax.tree.map(copy, tree)

    def put(self, array: np.ndarray | np.generic) -> Array:
        """A copy on every device, even if there is only one, for an array that is used often."""
        return jax.device_put(self.replicate(array))

    def fetch(self, tree: Any) -> Any:
        """Gather arrays that are spread over the devices into whole NumPy arrays."""
        if self.spans_hosts:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.device_get(tree)

    def poll(self, value: ArrayLike) -> np.ndarray:
        """Every process's `value`, along a new first axis."""
        value = np.asarray(value)
        return multihost_utils.process_allgather(value) if self.spans_hosts else value[None]


def as_placement(devices: Devices | None) -> Placement:
    """Check the option `devices`."""
    if devices is None:
        return Placement()
    known = jax.devices()
    if isinstance(devices, str) and devices == "all":
        chosen = known
    elif isinstance(devices, Integral) and not isinstance(devices, bool):
        chosen = known[: int(devices)] if 0 < int(devices) <= len(known) else []
    elif isinstance(devices, Mesh):
        chosen = list(devices.devices.flat)
    elif isinstance(devices, list | tuple | np.ndarray):
        chosen = list(devices)
    else:
        chosen = [devices]
    are_devices = all(isinstance(d, jax.Device) for d in chosen)
    if not chosen or not are_devices or len({*chosen}) < len(chosen):
        raise ValueError(
            f'devices must be "all", a number from 1 to {len(known)}, or a list of distinct JAX '
            f"devices, not {devices!r}."
        )
    processes = {d.process_index for d in chosen}
    if processes not in ({jax.process_index()}, {*range(jax.process_count())}):
        raise ValueError('devices must all be local, or include every process. Pass devices="all".')
    return Placement(Mesh(np.array(chosen), (AXIS,)))


def count_workers() -> int:
    return min(os.cpu_count() or 1, 8)


def across_cores(work: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """Map `work` over the `items` in threads, for kernels that keep only one CPU core busy."""
    if len(items) == 1:
        yield work(items[0])
        return
    with ThreadPoolExecutor(count_workers()) as pool:
        yield from pool.map(in_any_thread(work), items)


def ahead(work: Callable[..., T], arguments: Iterable[tuple], n_threads: int) -> Iterator[T]:
    """Yield `work` on each of the `arguments` in order, while so many threads work on the next.

    Unlike `across_cores`, it takes the arguments only as they are needed.
    """
    work = in_any_thread(work)
    running = deque[Future[T]]()
    with ThreadPoolExecutor(n_threads) as pool:
        for each in arguments:
            running.append(pool.submit(work, *each))
            if len(running) > n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
