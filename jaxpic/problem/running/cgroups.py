"""The limits on memory that Linux's control groups set for this process.

A container, systemd or Slurm puts a job in a group, and often sets the limit on a group further up.
So every group from the process's own up to the root counts, in version 1 and in version 2.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

ROOT = Path("/")


class Limit(NamedTuple):
    total: int  # in bytes
    free: int


class _Version(NamedTuple):
    """What one version of control groups calls things."""

    file_system: str
    usual_mount: str
    limits: tuple[str, ...]  # the files that hold them
    usage: str  # the file that holds it
    cached: tuple[str, ...]  # the lines of memory.stat that count files kept in memory


_VERSION_1 = _Version(
    file_system="cgroup",
    usual_mount="sys/fs/cgroup/memory",
    limits=("memory.limit_in_bytes",),
    usage="memory.usage_in_bytes",
    cached=("total_active_file", "total_inactive_file"),
)
_VERSION_2 = _Version(
    file_system="cgroup2",
    usual_mount="sys/fs/cgroup",
    limits=("memory.max", "memory.high"),  # Above the second, a job is slowed to a crawl.
    usage="memory.current",
    cached=("active_file", "inactive_file"),
)


def memory_limits() -> list[Limit]:
    """Return every limit that applies to this process. There are none outside Linux."""
    limits = []
    for version in _VERSION_1, _VERSION_2:
        for folder in dict.fromkeys(_group_folders(version)):
            for name in version.limits:
                if (total := _number(folder / name)) is not None:
                    limits.append(Limit(total, max(total - _used(folder, version), 0)))
    return limits


def _group_folders(version: _Version) -> Iterator[Path]:
    """Yield the folder of the process's group and those of its ancestors. Some may not exist."""
    own = _own_group(version)
    for top, mount in _mounts(version):
        if own.is_relative_to(top):
            below = own.relative_to(top)
            for group in below, *below.parents:
                yield mount / group


def _own_group(version: _Version) -> PurePosixPath:
    """Find it among lines such as 4:memory:/slurm/job_7, or in version 2 0::/slurm/job_7."""
    wanted = "memory" if version is _VERSION_1 else ""
    for line in _lines(ROOT / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if wanted in controllers.split(","):
            return PurePosixPath(group)
    return PurePosixPath("/")


def _mounts(version: _Version) -> Iterator[tuple[str, Path]]:
    """Yield each mounted group with its folder. In a container, that group is not the root."""
    yield "/", ROOT / version.usual_mount
    for line in _lines(ROOT / "proc/self/mountinfo"):
        mount, _, source = line.partition(" - ")
        if source.split()[:1] == [version.file_system]:
            top, folder = mount.split()[3:5]
            yield top, ROOT / folder.lstrip("/")


def _used(folder: Path, version: _Version) -> int:
    """What all the group's processes hold, less the cached files that the kernel would drop."""
    usage = _number(folder / version.usage)
    if usage is None:
        return int(psutil.Process().memory_info().rss)
    for line in _lines(folder / "memory.stat"):
        name, _, size = line.partition(" ")
        if name in version.cached:
            usage -= int(size)
    return max(usage, 0)


def _number(path: Path) -> int | None:
    """The number that a file holds, or None if there is no such file or it says "max"."""
    text = "".join(_lines(path)).strip()
    return int(text) if text.isdecimal() else None


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
