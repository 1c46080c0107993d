"""One column of a table, from a series or an array, as numbers or as labels."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpic.inputs.arrays import as_array, as_numbers, is_numeric

_NUMBER = re.compile(r"\s*[<>$€£]?\s*[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*%?\s*")
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T][\d:.+Z-]+)?\s*")
_NOT_DATES = "Turn it into numbers, such as days since a start, or leave it out."


class Column(NamedTuple):
    values: np.ndarray  # numbers with NaN for missing, or objects with None
    declared: list[Any] | None = None  # a categorical's levels in their order; empty if it has none


def read_column(name: str, value: Any) -> Column:
    """`name` is what an error calls it."""
    if isinstance(value, Column):
        return value
    series = nw.from_native(value, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return Column(_tidy(name, as_array(name, value)))
    dtype = series.dtype
    if dtype.is_temporal():
        raise TypeError(f"{name} holds dates or times. {_NOT_DATES}")
    if dtype.is_numeric() and (dtype.is_float() or series.null_count()):
        return Column(_tidy(name, series.cast(nw.Float64).to_numpy()))
    if dtype.is_integer() or (dtype == nw.Boolean and not series.null_count()):
        return Column(_tidy(name, series.to_numpy()))
    values = np.fromiter(series.to_list(), object, len(series))
    values[series.is_null().to_numpy().astype(bool)] = None
    if dtype not in (nw.Categorical, nw.Enum):
        return Column(_tidy(name, values))
    ordered = dtype == nw.Enum or not series.implementation.is_polars()
    return Column(values, series.cat.get_categories().to_list() if ordered else [])


def _tidy(name: str, array: np.ndarray) -> np.ndarray:
    """Numbers if all entries are numbers, else objects."""
    if array.dtype.kind in "Mm":
        raise TypeError(f"{name} holds dates or times. {_NOT_DATES}")
    if array.dtype.kind not in "OUST":
        return as_numbers(name, array)
    array = np.where(is_missing(array), np.array(None), array.astype(object))
    kinds = {type(item) for item in array.flat} - {type(None)}
    if any(issubclass(kind, datetime.date | datetime.time | datetime.timedelta) for kind in kinds):
        raise TypeError(f"{name} holds dates or times. {_NOT_DATES}")
    for kind in kinds:
        if not issubclass(kind, Real | Decimal | np.bool_ | str | bytes):
            raise TypeError(f"{name} holds {kind.__name__} objects. Pass numbers or text.")
    return array if any(issubclass(kind, str | bytes) for kind in kinds) else array.astype(float)


def holds_labels(y: Any, booleans: bool = True) -> bool:
    """Whether y is text or categorical, or else boolean."""
    frame = nw.from_native(y, eager_only=True, pass_through=True)
    y = frame.get_column(frame.columns[0]) if isinstance(frame, nw.DataFrame) else y
    if read_column("y", y).values.dtype == object:
        return True
    known = (
        v for v in np.ravel(np.array(y, object) if hasattr(y, "__len__") else y) if v is not None
    )
    return booleans and any(isinstance(v, bool | np.bool_) for v in known)


def is_missing(values: np.ndarray) -> np.ndarray:
    if is_numeric(values.dtype):
        return np.isnan(values)
    # pandas' NA equals nothing and differs from nothing, not even as a boolean.
    absent = (v is None or not isinstance(v == v, bool | np.bool_) or v != v for v in values.flat)
    return np.fromiter(absent, bool, values.size).reshape(values.shape)


def label(value: Any) -> str:
    """A level as text. 2 and 2.0 are one level, as a missing value turns integers into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def encode(column: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """Float codes, NaN where missing, and the levels that occur: as declared, or else sorted."""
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


def refuse_disguised(name: str, codes: np.ndarray, levels: tuple[str, ...], remedy: str) -> None:
    """Text that mostly spells numbers or dates is far more often misread than a factor."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(levels))
    for pattern, kind in (_DATE, "dates"), (_NUMBER, "numbers"):
        fits = np.array([bool(pattern.fullmatch(level)) for level in levels])
        if max(counts @ fits / counts.sum(), fits.mean()) > 0.5:
            others = np.flatnonzero(np.isin(codes, np.flatnonzero(~fits)))[:1]
            odd = "".join(f", though row {i} has {levels[int(codes[i])]!r}" for i in others)
            raise TypeError(
                f"{name} is text that looks like {kind}, such as {levels[fits.argmax()]!r}{odd}. "
                + remedy
            )
