"""One column of a table, from a series or an array, as numbers or as labels."""

import datetime
import sys
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpic.inputs.arrays import as_array, as_numbers, is_numeric
from jaxpic.inputs.types import Label, Vector

_DATES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
_NOT_DATES = "Turn it into numbers, such as days since a start, or leave it out."
_EXACT_INTEGERS = 2**53  # A float holds every integer below this.


class Ranked(list[Label]):
    """The levels of an ordered categorical."""


class Column(NamedTuple):
    """The values of one column. They are labels if their dtype is object."""

    values: np.ndarray  # numbers with NaN for missing, or objects with None
    declared: list[Label] | None = (
        None  # a categorical's levels in their order; empty if it has none
    )


def read_column(name: str, value: Vector, dates: bool = False) -> Column:
    """Read a series, array or list. Errors call it `name`.

    Dates are refused, unless `dates` is true. That says that the values only label rows, so dates
    are labels, and so are integers that are too long for a float.
    """
    if isinstance(value, Column):
        return value
    series = nw.from_native(_as_series(value), series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return Column(_numbers_or_labels(name, _as_labels(name, value), dates))
    dtype = series.dtype
    if dtype.is_temporal() and not dates:
        raise TypeError(f"{name} holds dates or times. {_NOT_DATES}")
    if dtype.is_integer() and (is_wide_integer(dtype) or (dates and series.null_count())):
        # NumPy has no such integers, and as floats two long labels might become one.
        integers = np.fromiter(series.to_list(), object, len(series))
        return Column(_numbers_or_labels(name, integers, dates))
    if dtype.is_numeric() and (dtype.is_float() or series.null_count()):
        return Column(_numbers_or_labels(name, series.cast(nw.Float64).to_numpy(), dates))
    if dtype.is_integer() or (dtype == nw.Boolean and not series.null_count()):
        return Column(_numbers_or_labels(name, series.to_numpy(), dates))
    values = np.fromiter(series.to_list(), object, len(series))
    values[series.is_null().to_numpy().astype(bool)] = None
    if dtype not in (nw.Categorical, nw.Enum):
        return Column(_numbers_or_labels(name, values, dates))
    if series.implementation.is_polars() and dtype != nw.Enum:  # It has no list of levels.
        return Column(values, [])
    levels = series.cat.get_categories().to_list()
    return Column(values, Ranked(levels) if nw.is_ordered_categorical(series) else levels)


def is_wide_integer(dtype: object) -> bool:
    """Whether a frame's type is one of 128 bits, which does not convert to NumPy."""
    return dtype in (nw.Int128, nw.UInt128)


def _as_series(value: Vector) -> Vector:
    """Wrap an array of pandas or Arrow as a series, so that its categories are not lost."""
    pandas = sys.modules.get("pandas")
    arrow = sys.modules.get("pyarrow")
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        value = pandas.Series(value.to_flat_index() if hasattr(value, "levels") else value)
    if arrow and arrow.types.is_dictionary(
        getattr(getattr(value, "dtype", None), "pyarrow_dtype", arrow.null())
    ):
        value = arrow.array(value)
    return arrow.chunked_array([value]) if arrow and isinstance(value, arrow.Array) else value


def _as_labels(name: str, value: Vector) -> np.ndarray:
    """Convert to an array, taking each tuple with text in a list as one label, not a row."""
    first = next((v for v in value if v is not None), None) if isinstance(value, list) else None
    if isinstance(first, tuple) and len(first) > 1 and any(isinstance(v, str) for v in first):
        return np.fromiter(value, object, len(value))
    return as_array(name, value)


def _numbers_or_labels(name: str, array: np.ndarray, dates: bool) -> np.ndarray:
    """Return numbers if every entry is one, and otherwise objects with None for missing."""
    if array.dtype.kind in "Mm":
        if not dates:
            raise TypeError(f"{name} holds dates or times. {_NOT_DATES}")
        return np.where(np.isnat(array), np.array(None), array.astype(str).astype(object))
    if array.dtype.kind not in "OUST":
        return as_numbers(name, array)
    array = np.where(is_missing(array), np.array(None), array.astype(object))
    kinds = {type(item) for item in array.flat} - {type(None)}
    for kind in kinds:
        if not dates and (issubclass(kind, _DATES) or kind.__name__ == "Period"):
            raise TypeError(f"{name} holds dates or times. {_NOT_DATES}")
        if issubclass(kind, complex | np.complexfloating) or not issubclass(kind, Hashable):
            raise TypeError(f"{name} holds {kind.__name__} objects. Pass numbers or labels.")
    numbers = all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)
    if not numbers:
        return array
    floats = array.astype(float)
    would_merge_labels = dates and bool((np.abs(floats) >= _EXACT_INTEGERS).any())
    return array if would_merge_labels else floats


def holds_labels(y: Vector, booleans: bool = True) -> bool:
    """Whether y is text or categorical. With `booleans`, True and False count as labels too."""
    frame = nw.from_native(y, eager_only=True, pass_through=True)
    y = frame.get_column(frame.columns[0]).to_native() if isinstance(frame, nw.DataFrame) else y
    if read_column("y", y).values.dtype == object:
        return True
    if isinstance(y, Column):
        y = y.values
    listed = y.to_pylist() if hasattr(y, "to_pylist") else y
    known = (np.array(listed, object) if hasattr(y, "__len__") else np.asarray(y)).ravel()
    return booleans and any(isinstance(v, bool | np.bool_) for v in known)


def is_missing(values: np.ndarray) -> np.ndarray:
    """Mark the entries that are None, NaN, or the NA or NaT of pandas."""
    if is_numeric(values.dtype):
        return np.isnan(values)
    # Comparing pandas' NA with itself gives NA, which is not a boolean.
    absent = (v is None or not isinstance(v == v, bool | np.bool_) or v != v for v in values.flat)
    return np.fromiter(absent, bool, values.size).reshape(values.shape)


def label(value: object) -> str:
    """The text of a level. 2.0 gives "2", because a missing value turns integers into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else as_name(value)


def as_name(value: object) -> str:
    """The text of a column's name. NumPy's scalars give the same text as Python's."""
    if type(value) is str:  # A file may name millions of variants.
        return value

    def plain(part: object) -> object:
        if isinstance(part, tuple):
            return tuple(map(plain, part))
        return part.item() if isinstance(part, np.number | np.str_ | np.bool_) else part

    return str(plain(value) if isinstance(value, tuple) else value)


def encode(column: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's level number, as a float with NaN for missing, and the levels.

    Only the levels that occur are listed. They are in their declared order, or else sorted.
    """
    present = ~is_missing(column.values)
    values = column.values[present].tolist()
    found = set(values)
    order = column.declared or sorted(
        found, key=lambda v: (0, v) if isinstance(v, Real) else (1, label(v))
    )
    levels = tuple(dict.fromkeys(label(level) for level in order if level in found))
    positions = {level: code for code, level in enumerate(levels)}
    lookup = {value: positions[label(value)] for value in found}
    codes = np.full(len(present), np.nan)
    codes[present] = [lookup[value] for value in values]
    return codes, levels
