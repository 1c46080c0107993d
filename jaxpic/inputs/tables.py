"""Conversion of data frames and other tables to a matrix, with factors as level numbers."""

import os
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import Named, as_matrix, as_numbers, is_numeric, repeated
from jaxpic.inputs.columns import Column, as_name, encode, label, read_column
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.schema import Factor, Schema, find_name
from jaxpic.inputs.sources import Source, as_source

_REMEDY = "Convert it to numbers, or to a categorical type if its values are labels."

Piece = tuple[list[int], np.ndarray]  # Some columns' positions and values.


class Table(NamedTuple):
    """A uniform view of any X: its shape, its names, and functions that read its columns."""

    shape: tuple[int, int]
    names: tuple[str, ...] | None
    matrix: Any  # if X is a matrix of numbers, else None
    column: Callable[[int], Any]
    bulk: Callable[[], list[Piece]] | None = None  # reads many numeric columns at once
    source: Source | None = None  # holds the first columns, if they are read on demand
    notes: tuple[str, ...] = ()  # for the summary, on how the table was put together

    def read(self, j: int) -> Column:
        return read_column(self.describe(j), self.column(j))

    def pieces(self) -> list[Piece]:
        """The numeric columns that can be converted many at a time."""
        if self.matrix is not None:
            return [([*range(self.shape[1])], self.matrix)]
        return self.bulk() if self.bulk else []

    def describe(self, j: int) -> str:
        return f"Column {Schema(self.shape[1], self.names).name(j)!r}"


def as_table(X: Any) -> Table:
    if isinstance(X, Table):
        return X
    if isinstance(X, Named):
        return as_table(X.matrix)._replace(names=distinct(X.names))
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError("X is a lazy frame. Pass X.collect().")
    if nw.dependencies.is_pandas_like_dataframe(X):  # Its names may be any hashables.
        X, names = X.copy(deep=False), distinct(X.columns.tolist())
        X.columns = list(names)
    elif type(X).__name__ == "RecordBatch":
        X = sys.modules["pyarrow"].Table.from_batches([X])
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        names = distinct(frame.columns)
        bulk = partial(_plain_numbers, frame)
        return Table(frame.shape, names, None, lambda j: frame[names[j]].to_native(), bulk)
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        fields = X.dtype.names
        return Table((len(X), len(fields)), fields, None, lambda j: X[fields[j]])
    if source := as_source(X):
        labels = distinct(source.names) if source.names else None
        return Table(source.shape, labels, None, source.column, source=source)
    array = as_matrix(X)
    matrix = None if array.dtype.kind in "OUST" else as_numbers("X", array)
    return Table((array.shape[0], array.shape[1]), None, matrix, lambda j: array[:, j])


def split_response(X: Any, y: Any) -> tuple[Any, Any]:
    """If y names a column of X, return the rest of X and that column. Otherwise return both."""
    if y is None or not isinstance(y, Hashable) or getattr(y, "ndim", 0) > 0:
        return X, y
    if hasattr(y, "__len__") and not isinstance(y, str | bytes | tuple | frozenset):
        return X, y
    table = as_table(X)
    by_name = {name: j for j, name in enumerate(table.names or ())}
    if (target := find_name(y, by_name)) is None:
        if not isinstance(y, str):
            return X, y
        hint = suggestion(y, by_name) if len(by_name) <= 100_000 else ""
        raise ValueError(
            f"y names {y!r}, which is not a column of X.{hint or ' Pass its values, one per row.'}"
        )
    if table.source is not None:
        raise ValueError(f"y names {y!r}, a column of a file. Pass its values, one per row.")
    rest = np.delete(np.arange(table.shape[1]), target)

    def bulk() -> list[Piece]:
        kept = ((np.array(at), values, np.array(at) != target) for at, values in table.pieces())
        return [
            ((at - (at > target))[stays].tolist(), values if stays.all() else values[:, stays])
            for at, values, stays in kept
            if stays.any()
        ]

    names = tuple(name for name, j in by_name.items() if j != target)
    others = Table((table.shape[0], len(rest)), names, None, lambda j: table.column(rest[j]), bulk)
    return others._replace(notes=table.notes), table.column(target)


def as_covariates(covariates: Any, n: int) -> Table:
    """Read covariates that are given as a table, a dict of columns or one column."""
    is_list = isinstance(covariates, list | tuple) and len(covariates) not in (0, n)
    if isinstance(covariates[0] if is_list else covariates, str | os.PathLike):
        raise TypeError(
            "covariates must hold a row of values per row of X. To name columns of X, use keep."
        )
    if not isinstance(covariates, Mapping):
        has_fields = getattr(getattr(covariates, "dtype", None), "names", None)
        if np.ndim(covariates) == 1 and not has_fields:
            return as_covariates({getattr(covariates, "name", None) or "covariate0": covariates}, n)
        table = as_table(covariates)
        if table.shape[0] != n:
            raise ValueError(f"X has {n} rows but covariates has {table.shape[0]}. Pass one each.")
        return table._replace(source=None)
    names = distinct([*covariates])
    columns = [read_column(f"Covariate {k!r}", v) for k, v in covariates.items()]
    for name, column in zip(names, columns, strict=True):
        if column.values.shape != (n,):
            raise ValueError(
                f"X has {n} rows but covariate {name!r} has shape {column.values.shape}. "
                "Pass one value per row."
            )
    return Table((n, len(columns)), names, None, columns.__getitem__)


def join(left: Table, right: Table) -> Table:
    """Put the covariates after X. Unnamed columns are called x0, ... and covariate0, ..."""
    (n, p), k = left.shape, right.shape[1]
    ours = left.names or [f"x{j}" for j in range(p)]
    theirs = right.names or [f"covariate{j}" for j in range(k)]
    for name in set(theirs).intersection(ours):
        raise ValueError(f"Both X and covariates have a column {name!r}. Leave it out of one.")

    def column(j: int) -> Any:
        return left.column(j) if j < p else right.column(j - p)

    def bulk() -> list[Piece]:
        return left.pieces() + [([p + j for j in at], values) for at, values in right.pieces()]

    return Table((n, p + k), (*ours, *theirs), None, column, bulk, left.source, left.notes)


def to_matrix(table: Table) -> tuple[Any, Schema]:
    """Read the columns that are not in the table's source, and describe all in a `Schema`."""
    n, p = table.shape
    first = table.source.shape[1] if table.source else 0
    if table.matrix is not None:
        return table.matrix, Schema(p, table.names)
    pieces, factors = table.pieces(), []
    done = {j for positions, _ in pieces for j in positions}
    for j in (j for j in range(first, p) if j not in done):
        values, declared = column = table.read(j)
        if values.dtype == object:
            values, levels = encode(column)
            if declared is None:
                refuse_disguised(table.describe(j), values, levels, _REMEDY)
            factors.append(Factor(j, levels, declared=tuple(map(label, declared or ()))))
            values = values.astype(np.float32)
        pieces.append(([j], values[:, None]))
    variants = table.source.variants if table.source else None
    schema = Schema(p, table.names, tuple(factors), variants)
    if len(pieces) == 1:
        return pieces[0][1], schema
    dtype = np.result_type(np.float32, *{working_dtype(values.dtype) for _, values in pieces})
    matrix = np.empty((n, p - first), dtype, order="F")
    for positions, values in pieces:
        matrix[:, np.subtract(positions, first)] = values
    return matrix, schema


def _plain_numbers(frame: nw.DataFrame[Any]) -> list[Piece]:
    """Convert the numeric columns one type at a time, which is faster if there are many."""
    by_type: dict[Any, list[int]] = {}
    for j, dtype in enumerate(frame.schema.values()):
        if dtype.is_float() or dtype.is_integer():
            by_type.setdefault(dtype, []).append(j)
    pieces = [(positions, frame[:, positions].to_numpy()) for positions in by_type.values()]
    return [(positions, values) for positions, values in pieces if is_numeric(values.dtype)]


def distinct(labels: Sequence[Any]) -> tuple[str, ...]:
    """Turn labels into names, and refuse any name that occurs twice."""
    names = tuple(map(as_name, labels))
    for name, times in repeated(names).items():
        raise ValueError(f"X has {times} columns named {name!r}. Give each its own name.")
    return names


def require_aligned(**arguments: Any) -> None:
    """Refuse pandas arguments whose indexes differ, because rows are matched by position."""
    pandas = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    indexes = [(k, v.index) for k, v in arguments.items() if any(test(v) for test in pandas)]
    for name, index in indexes[1:]:
        first, theirs = indexes[0]
        if len(index) == len(theirs) and not index.equals(theirs):
            raise ValueError(
                f"The pandas indexes of {first} and {name} differ. Align them with "
                f"{name}.loc[{first}.index], or pass {name}.to_numpy() to match rows by position."
            )
