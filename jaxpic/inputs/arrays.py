"""Conversion of arrays and lists to NumPy, and three small helpers for wording messages."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpic.inputs.types import ArrayLike, TableLike, Vector

T = TypeVar("T", bound=Hashable)


@dataclass(frozen=True)
class Named:
    """A matrix whose columns have names, for callers that have no data frame."""

    matrix: TableLike
    names: Sequence[str]


def as_array(name: str, value: ArrayLike) -> np.ndarray:
    """Convert `value` to an array, with NaN for masked entries. Errors call it `name`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by JAX. Inside jit, vmap or grad, use jaxpic.core.pic."
        )
    if isinstance(value, list | tuple) and _holds_masked(value):
        value = [as_array(name, item).tolist() for item in value]
    if hasattr(value, "__array__") and not isinstance(value, np.ndarray):
        value = np.asanyarray(value)  # A netCDF variable has a mask only once it is read.
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(float if is_numeric(value.dtype) else object), np.nan)
    try:
        array = np.asarray(value)
        # NumPy would turn the numbers in a list that also holds text into text.
        return np.array(value, object) if array.dtype.kind == "U" else array
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Pass a rectangle.") from error


def _holds_masked(items: Sequence[object]) -> bool:
    """Whether a list holds masked arrays, whose masks `np.asarray` would drop."""
    return any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, items)))


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or (dtype.kind == "V" and jnp.issubdtype(dtype, jnp.floating))


def as_numbers(name: str, array: np.ndarray, remedy: str = "Convert it to numbers.") -> np.ndarray:
    """Convert an array to real numbers. None becomes NaN, and text such as "1" is refused."""
    if is_numeric(array.dtype):
        native = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
        return native.astype(float) if array.dtype.itemsize > 8 else native
    if array.dtype.kind in "OUST":
        text = next((item for item in array.flat if isinstance(item, str | bytes)), None)
        if text is not None:
            raise TypeError(f"{name} holds text, such as {np.asarray(text).item()!r}. {remedy}")
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must hold real numbers, not {array.dtype} values. {remedy}")


def as_matrix(X: ArrayLike) -> np.ndarray:
    array = as_array("X", X)
    if array.ndim != 2:
        found = f"shape {array.shape}" if array.ndim else f"type {type(X).__name__}"
        hint = " For a single predictor, pass X.reshape(-1, 1)." if array.ndim == 1 else ""
        raise ValueError(f"X must be a table of n rows and p columns, but has {found}.{hint}")
    return array


def as_vector(name: str, value: Vector, n: int) -> np.ndarray:
    """Check that `value` has one entry for each of the n rows. A single column is flattened."""
    array = as_array(name, value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one value per row of X, in shape ({n},)."
        )
    if len(array) != n:
        raise ValueError(f"X has {n} rows but {name} has {len(array)}. Pass one value per row.")
    return array


def count(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def listing(items: Iterable[str], most: int = 12) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def repeated(items: Iterable[T]) -> dict[T, int]:
    """The items that occur more than once, each with its number of occurrences."""
    return {item: times for item, times in Counter(items).items() if times > 1}


def copy_in_tiles(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a matrix into one that is stored by column.

    If the `source` is stored by row, tiles that stay in the processor's cache are far quicker.
    """
    n, p = source.shape
    if source.strides[1] != source.itemsize:
        target[:] = source
        return
    for j, i in itertools.product(range(0, p, 512), range(0, n, 256)):
        target[i : i + 256, j : j + 512] = source[i : i + 256, j : j + 512]
