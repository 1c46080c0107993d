"""Dataclasses as versioned JSON files, written atomically."""

import dataclasses
import json
import math
import types
import typing
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.results.replace import FilePath, replace_file

# What a file is, by its kind, for messages. Every other kind is a result's.
_CHECKPOINTS = {
    "checkpoint": "the checkpoint of pic or discover",
    "scan checkpoint": "the checkpoint of a scan",
    "scan round": "a part of the checkpoint of a scan",
}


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
        # A scan's checkpoint has more documents after its first, which says what the file is.
        characters = text.decode(json.detect_encoding(text)).strip()
        document, end = json.JSONDecoder().raw_decode(characters)
        number, kind = document["format"], document["kind"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise foreign from error
    if type(number) is not int or number < 1 or not isinstance(kind, str):
        raise foreign
    # Results and checkpoints number their formats separately, so the kind is looked at first.
    if kind not in kinds and (kind in _CHECKPOINTS or what != "result"):
        found = _CHECKPOINTS.get(kind, "a saved result")
        wanted = _CHECKPOINTS.get(what, "a saved result")
        raise ValueError(f"{path} is {found}, and not {wanted}. Name another file.")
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
    if end < len(characters) or document.get("checksum") != _checksum(document.get("content")):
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
