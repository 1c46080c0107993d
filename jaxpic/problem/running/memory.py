"""Refuses a job that cannot fit, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: Any = None) -> int:
    """Free memory on a device: an accelerator's own, else the machine's or the job's."""
    stats = (device or jax.local_devices()[0]).memory_stats()
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    free = psutil.virtual_memory().available
    for limit in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # No such file, or "max".
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free


def require(needed: float, job: str, remedy: str) -> None:
    """Raise `MemoryError` unless the default device has `needed` bytes free."""
    if needed >= 2**26:  # Less is not worth the system calls.
        _require(needed, available_bytes(), "is free", job, remedy)


def require_of_host(needed: float, job: str, remedy: str) -> None:
    """Raise `MemoryError` if `needed` bytes are more than the machine has at all."""
    if needed >= 2**26:
        _require(needed, psutil.virtual_memory().total, "is installed", job, remedy)


def _require(needed: float, there: float, state: str, job: str, remedy: str) -> None:
    if needed > there:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {there / 1e9:,.1f} GB "
            f"{state}. {remedy}"
        )
