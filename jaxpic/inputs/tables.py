"""Frames and other tables of mixed columns, as a matrix in which factors are codes."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.inputs.arrays import Named, as_matrix, as_numbers, is_numeric
from jaxpic.inputs.columns import Column, encode, read_column, refuse_disguised
from jaxpic.inputs.schema import Factor, Schema
from jaxpic.inputs.sources import Source, as_source

_REMEDY = "Convert it to numbers, or to a categorical type if its values are labels."


class Table(NamedTuple):
    """X before its values are read."""

    shape: tuple[int, int]
    names: tuple[str, ...] | None
    matrix: Any  # if X is a matrix of numbers, else None
    column: Callable[[int], Any]
    frame: nw.DataFrame[Any] | None = None
    source: Source | None = None  # which holds the first columns

    def read(self, j: int) -> Column:
        return read_column(self.describe(j), self.column(j))

    def after(self, source: Source) -> "Table":
        """The columns of `source`, which so keep their positions, and then these."""
        n, width = source.shape
        names = source.names or (self.names and [f"x{j}" for j in range(width)])

        def column(j: int) -> Any:
            return source.read(np.array([j]))[:, 0] if j < width else self.column(j - width)

        distinct = _distinct([*names, *(self.names or ())]) if names else None
        return Table((n, width + self.shape[1]), distinct, None, column, None, source)

    def describe(self, j: int) -> str:
        return f"Column {Schema(self.shape[1], self.names).name(j)!r}"


def as_table(X: Any) -> Table:
    if isinstance(X, Table):
        return X
    if isinstance(X, Named):
        return as_table(X.matrix)._replace(names=_distinct(X.names))
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError("X is a lazy frame. Pass X.collect().")
    if nw.dependencies.is_pandas_like_dataframe(X):
        _distinct(X.columns)
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        labels = frame.columns
        return Table(
            frame.shape, _distinct(labels), None, lambda j: frame.get_column(labels[j]), frame
        )
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        fields = X.dtype.names
        return Table((len(X), len(fields)), fields, None, lambda j: X[fields[j]])
    if source := as_source(X):
        return Table((source.shape[0], 0), None, None, np.zeros).after(source)
    array = as_matrix(X)
    matrix = None if array.dtype.kind in "OUST" else as_numbers("X", array)
    return Table((array.shape[0], array.shape[1]), None, matrix, lambda j: array[:, j])


def to_matrix(table: Table) -> tuple[Any, Schema]:
    """The columns that are not in the table's source."""
    n, p = table.shape
    first = table.source.shape[1] if table.source else 0
    if table.matrix is not None:
        return table.matrix, Schema(p, table.names)
    pieces = _plain_numbers(table.frame) if table.frame is not None else []
    factors = []
    done = {j for positions, _ in pieces for j in positions}
    for j in (j for j in range(first, p) if j not in done):
        values, declared = column = table.read(j)
        if values.dtype == object:
            values, levels = encode(column)
            if declared is None:
                refuse_disguised(table.describe(j), values, levels, _REMEDY)
            factors.append(Factor(j, levels))
            values = values.astype(np.float32)
        pieces.append(([j - first], values[:, None]))
    schema = Schema(p, table.names, tuple(factors))
    if len(pieces) == 1:
        return pieces[0][1], schema
    dtype = np.result_type(np.float32, *{working_dtype(values.dtype) for _, values in pieces})
    matrix = np.empty((n, p - first), dtype, order="F")
    for positions, values in pieces:
        matrix[:, positions] = values
    return matrix, schema


def _plain_numbers(frame: nw.DataFrame[Any]) -> list[tuple[list[int], np.ndarray]]:
    """The columns that convert in bulk, which matters when there are thousands."""
    by_type: dict[Any, list[int]] = {}
    for j, dtype in enumerate(frame.schema.values()):
        if dtype.is_float() or dtype.is_integer():
            by_type.setdefault(dtype, []).append(j)
    pieces = [(positions, frame[:, positions].to_numpy()) for positions in by_type.values()]
    return [(positions, values) for positions, values in pieces if is_numeric(values.dtype)]


def _distinct(labels: Sequence[Any]) -> tuple[str, ...]:
    names = tuple(str(label) for label in labels)
    if len(set(names)) < len(names):
        name, times = Counter(names).most_common(1)[0]
        raise ValueError(f"X has {times} columns named {name!r}. Give each its own name.")
    return names


def require_aligned(**arguments: Any) -> None:
    """Rows are matched by position, so pandas indexes that say otherwise are refused."""
    pandas = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    indexes = [(k, v.index) for k, v in arguments.items() if any(test(v) for test in pandas)]
    for name, index in indexes[1:]:
        first, theirs = indexes[0]
        if len(index) == len(theirs) and not index.equals(theirs):
            raise ValueError(
                f"The pandas indexes of {first} and {name} differ. Align them with "
                f"{name}.loc[{first}.index], or pass {name}.to_numpy() to match rows by position."
            )
