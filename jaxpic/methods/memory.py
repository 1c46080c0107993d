"""Refuses a job that cannot fit, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

import jax
import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Free memory on the default device: an accelerator's own, else the machine's or the job's."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    free = psutil.virtual_memory().available
    for limit in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # No such file, or "max".
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free


def require(needed: float, job: str, remedy: str) -> None:
    if needed < 2**26:  # Not worth the system calls.
        return
    free = available_bytes()
    if needed > free:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
