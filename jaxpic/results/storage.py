"""Dataclasses as versioned JSON files, written atomically."""

import dataclasses
import json
import math
import os
import secrets
import types
import typing
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

FilePath = str | os.PathLike[str]


def encode(value: Any) -> Any:
    """Convert a value to plain JSON types. JSON has no infinity or NaN, so those become text."""
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return {field.name.lstrip("_"): encode(getattr(value, field.name)) for field in fields}
    if isinstance(value, np.ndarray):
        flat = value.ravel().tolist()
        flat = flat if np.isfinite(value).all() else encode(flat)
        return {"dtype": value.dtype.name, "shape": list(value.shape), "values": flat}
    if isinstance(value, dict):
        return [[encode(key), encode(item)] for key, item in value.items()]
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decode(kind: Any, value: Any) -> Any:
    """Rebuild a value that `encode` converted, following the type hints of `kind`."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        plain = value is None or type(value) in parts
        return value if plain else decode(parts[0], value)
    if origin is tuple:
        return tuple(decode(parts[0], item) for item in value)
    if origin is dict:
        return {decode(parts[0], key): decode(parts[1], item) for key, item in value}
    if kind is Any:  # One number or several.
        return tuple(map(float, value)) if isinstance(value, list) else float(value)
    if kind is np.ndarray:
        return np.array(value["values"], value["dtype"]).reshape(value["shape"])
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        names = [f.name for f in dataclasses.fields(kind)]
        return kind(*(decode(hints[name], value[name.lstrip("_")]) for name in names))
    return kind(value)


def write(path: FilePath, number: int, kind: str, content: Any) -> None:
    replace_file(path, to_bytes(number, kind, content))


def to_bytes(number: int, kind: str, content: Any) -> bytes:
    """A document on one line."""
    document = {"format": number, "kind": kind, "checksum": _checksum(content), "content": content}
    text = json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n"
    return text.encode("ascii")


def replace_file(path: FilePath, content: bytes) -> None:
    """Write a draft beside the file and then rename it, so that a failure leaves any old file."""
    target = Path(path).expanduser().resolve()
    check_writable(target)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: FilePath) -> None:
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Name a file in it.")
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is not a regular file. Name one that is.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is not writable. Choose another.")


def read(path: FilePath, *expected: Any) -> Any:
    """Read a file with `from_bytes`."""
    return from_bytes(Path(path).expanduser().read_bytes(), path, *expected)


def from_bytes(
    text: bytes,
    path: FilePath,
    newest: int,
    kinds: Mapping[str, type],
    what: str,
    migrations: Sequence[Callable[[Any], None]] = (),
) -> Any:
    """Read a document of one of the `kinds` of object. Errors call it `what`, and name `path`.

    `newest` is the latest format. Each of the `migrations` changes the content of one format into
    that of the next.
    """
    foreign = ValueError(
        f"{path} is not a jaxpic {what}, or was cut short. Restore it from a copy."
    )
    try:
        document = json.loads(text)
        number, kind = document["format"], document["kind"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise foreign from error
    if type(number) is not int or number < 1 or not isinstance(kind, str):
        raise foreign
    if number > newest:
        raise ValueError(f"{path} has format {number}, newer than {newest}. Upgrade jaxpic.")
    if kind not in kinds:
        raise ValueError(
            f"{path} holds a {kind!r}, which is no {what} that this jaxpic knows. "
            "Check the path, or upgrade jaxpic."
        )
    damaged = ValueError(
        f"{path} was changed or damaged after it was saved. Restore it from a copy."
    )
    if document.get("checksum") != _checksum(document.get("content")):
        raise damaged
    try:
        for migrate in migrations[number - 1 :]:
            migrate(document["content"])
        return decode(kinds[kind], document["content"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged from error


def _checksum(content: Any) -> int:
    """A checksum of the values, which does not depend on spacing or on the order of keys."""
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
