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
from types import FunctionType, MethodType, NotImplementedType
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from jaxpic.core.device import accelerator_memory

MOST_BYTES = 500 * 10**6
_SUFFIX = ".program"
_KNOWN = ("jaxpic", "jax", "jaxlib", "numpy", "ml_dtypes", "builtins", "functools", "copyreg")

_folder: Path | None = None


class Outline(NamedTuple):
    """What tracing tells of a program. It is stored beside the code, which spares that tracing."""

    equations: int  # the program's size
    structure: jax.tree_util.PyTreeDef  # of its outputs
    types: list[tuple[tuple[int, ...], np.dtype, bool]]  # each one's shape, dtype and weak typing

    def shapes(self) -> object:
        """Return the outputs as a pytree of mere shapes."""
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)
            for shape, dtype, is_weak in self.types
        )


class Stored(NamedTuple):
    """A program as the cache holds it."""

    compiled: Compiled
    outline: Outline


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


def locate(description: object) -> Path | None:
    """Return the file for the program that `description` determines, or None to cache nothing."""
    folder = _folder
    if folder is None or jax.config.values["jax_default_device"] is not None:
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    device = jax.local_devices()[0]
    back_end = (
        device.device_kind,
        device.client.platform_version,
        accelerator_memory(),
        os.environ.get("XLA_FLAGS"),
    )
    text = io.BytesIO()
    try:
        _Describer(text).dump((_installation(), settings, back_end, description))
    except Exception:  # A user's function may change from one process to the next.
        return None
    return folder / (hashlib.sha256(text.getvalue()).hexdigest() + _SUFFIX)


def load(path: Path) -> Stored | None:
    """Return what `store` was given, or None if the file is absent, damaged or another user's."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception), path.open("rb") as file:
        is_ours = not hasattr(os, "getuid") or os.fstat(file.fileno()).st_uid == os.getuid()
        digest = file.read(hashlib.sha256().digest_size)
        content = file.read()
        if is_ours and digest == _digest(path, content):
            (code, inputs, outputs), outline = pickle.loads(content)
            with suppress(OSError):
                path.touch()  # So that it is among the last to be trimmed.
            devices = jax.local_devices()[:1]
            compiled = deserialize_and_load(code, inputs, outputs, execution_devices=devices)
            return Stored(compiled, outline)
    return None


def store(path: Path, compiled: Compiled, outline: Outline) -> None:
    """Write a program to `path`, whole or not at all."""
    from jax.experimental.serialize_executable import serialize

    # A program that came out of JAX's own cache cannot be saved again whole.
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with suppress(Exception):
        _pickle_default_layout_by_name()
        content = pickle.dumps((serialize(compiled), outline))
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
    statuses = {path: path.stat() for path in folder.glob(f"*{_SUFFIX}")}
    total = 0
    for path in sorted(statuses, key=lambda path: statuses[path].st_mtime, reverse=True):
        total += statuses[path].st_size
        if total > MOST_BYTES:
            path.unlink()


class _Describer(pickle.Pickler):
    """Writes equal values alike, and refuses code that `_installation` does not cover."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, value: object) -> NotImplementedType:
        named = isinstance(value, type | FunctionType | MethodType)
        if named and str(value.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError
        return NotImplemented


@cache
def _installation() -> dict[str, object]:
    """jaxpic's source, the libraries that compile it, and the processor that it is compiled for."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    has_affinity = hasattr(os, "sched_getaffinity")
    return {
        "source": source.digest(),
        "python": sys.version,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "machine": platform.machine(),
        "processor": _processor(),
        "cores": len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count(),
    }


def _processor() -> str:
    """The processor's instruction sets, or the host's name where the system does not list them."""
    with suppress(OSError):
        if features := re.search("(flags|Features).*", Path("/proc/cpuinfo").read_text()):
            return features[0]
    return platform.node()
