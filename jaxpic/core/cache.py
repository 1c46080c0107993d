"""Compiled programs on disk, so that a later process neither traces nor compiles them.

A file is named by a digest of everything that its program depends on, and begins with a digest of
its own content. A file that is damaged, or that cannot be written, only costs a compilation.
"""

import copy
import copyreg
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import jaxlib

from jaxpic.core.device import accelerator_memory

MOST_BYTES = 500 * 10**6
_SUFFIX = ".program"
_KNOWN = ("jaxpic", "jax", "jaxlib", "numpy", "ml_dtypes", "builtins", "functools", "copyreg")

_folder: Path | None = None


def enable_cache(path: str | os.PathLike[str] | None = None) -> None:
    """Keep jaxpic's compiled programs on disk, so that later processes start without a wait.

    It changes no answer and none of JAX's settings. The folder is held to about 500 MB, and may be
    deleted at any time. Its files are code that will be run, so let nobody else write to it.

    Args:
        path: The folder. By default it is `jaxpic` in $XDG_CACHE_HOME, or else in ~/.cache.

    Returns:
        Nothing. The cache serves the calls that follow in this process.

    >>> import jaxpic
    >>> jaxpic.enable_cache()  # doctest: +SKIP
    """
    global _folder
    if path is None:
        path = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxpic")
    _folder = Path(os.path.expanduser(path)).absolute()
    with suppress(OSError):
        _trim(_folder)


@contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """The default cache for the time being, if it is `wanted` and there is none yet."""
    global _folder
    before = _folder
    if wanted and before is None:
        enable_cache()
    try:
        yield
    finally:
        _folder = before


def locate(description: Any) -> Path | None:
    """The file for the program that `description` determines. None if it is not to be cached."""
    if (folder := _folder) is None or jax.config.values["jax_default_device"] is not None:
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    device = jax.local_devices()[0]
    back_end = (
        device.device_kind,
        device.client.platform_version,
        accelerator_memory(),
        os.environ.get("XLA_FLAGS"),
    )
    try:
        _Describer(text := io.BytesIO()).dump((_installation(), settings, back_end, description))
    except Exception:  # A user's function may change from one process to the next.
        return None
    return folder / (hashlib.sha256(text.getvalue()).hexdigest() + _SUFFIX)


def load(path: Path) -> tuple[Any, ...] | None:
    """The compiled program and the details that `store` was given, if the file is whole."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception), path.open("rb") as file:
        is_ours = not hasattr(os, "getuid") or os.fstat(file.fileno()).st_uid == os.getuid()
        digest, content = file.read(32), file.read()
        if is_ours and digest == _digest(path, content):
            (code, inputs, outputs), details = pickle.loads(content)
            with suppress(OSError):
                path.touch()
            devices = jax.local_devices()[:1]
            return deserialize_and_load(code, inputs, outputs, execution_devices=devices), *details
    return None


def store(path: Path, compiled: Any, *details: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    # A program that came out of JAX's own cache cannot be saved again whole.
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with suppress(Exception):
        _pickle_default_layout_by_name()
        content = pickle.dumps((serialize(compiled), details))
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)


def _pickle_default_layout_by_name() -> None:
    """JAX 0.12.1 compares its default layout by identity, but pickles it as a new object.

    The outputs of a loaded program would then match no other array's type in a loop.
    """
    from jax.experimental.layout import Layout

    if copy.copy(Layout.AUTO) != Layout.AUTO:
        copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(folder: Path) -> None:
    """Delete the programs that were used longest ago."""
    found, total = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")], 0
    for status, path in sorted(found, key=lambda each: -each[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink()


class _Describer(pickle.Pickler):
    """Writes equal values alike, and refuses code that `_installation` does not cover."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | FunctionType | MethodType)
        if named and str(value.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError
        return NotImplemented


@cache
def _installation() -> tuple[Any, ...]:
    """jaxpic's source, the libraries that compile it, and the processor that it is compiled for."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor: Any = platform.node()
    with suppress(OSError, TypeError):
        processor = re.search("(flags|Features).*", Path("/proc/cpuinfo").read_text())[0]  # type: ignore[index]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = sys.version, jax.__version__, jaxlib.__version__
    return source.digest(), versions, platform.machine(), processor, cores
