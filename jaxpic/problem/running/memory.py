"""Refuses a job that cannot fit, before any of it is allocated."""

import jax
import psutil

from jaxpic.core.device import ASSUMED_MEMORY, reported_memory
from jaxpic.problem.running import cgroups

_LEAST_CHECKED = 2**26  # Fewer bytes are not worth the system calls.


def available_bytes(device: jax.Device | None = None) -> int:
    """Free memory on a device: an accelerator's own, else the machine's or the job's."""
    device = device or jax.local_devices()[0]
    if total := reported_memory(device):
        return total - int(device.memory_stats().get("bytes_in_use", 0))
    if device.platform != "cpu":
        return ASSUMED_MEMORY
    left_in_groups = [limit.free for limit in cgroups.memory_limits()]
    return min([psutil.virtual_memory().available, *left_in_groups])


def require(needed: float, job: str, remedy: str) -> None:
    """Raise `MemoryError` unless the default device has `needed` bytes free."""
    if needed < _LEAST_CHECKED:
        return
    device = jax.local_devices()[0]
    state = "is free"
    if device.platform != "cpu" and not reported_memory(device):
        state = "is assumed, as the device does not report its memory"
        remedy += " If the device has more, unset XLA_PYTHON_CLIENT_ALLOCATOR."
    _require(needed, available_bytes(), state, job, remedy)


def require_of_host(needed: float, job: str, remedy: str) -> None:
    """Raise `MemoryError` if `needed` bytes are more than the machine, or the job, has at all."""
    if needed < _LEAST_CHECKED:
        return
    _require(needed, psutil.virtual_memory().total, "is installed", job, remedy)
    for limit in cgroups.memory_limits():
        _require(needed, limit.total, "is the limit of this job or container", job, remedy)


def _require(needed: float, there: float, state: str, job: str, remedy: str) -> None:
    if needed > there:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {there / 1e9:,.1f} GB "
            f"{state}. {remedy}"
        )
