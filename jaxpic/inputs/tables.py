"""Conversion of data frames and other tables to a matrix, with factors as level numbers."""

import os
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import Named, as_matrix, as_numbers, copy_in_tiles, is_numeric, repeated
from jaxpic.inputs.columns import Column, as_name, encode, is_wide_integer, label, read_column
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.genotypes import as_filesets, open_genotypes
from jaxpic.inputs.labelled import is_vector, row_index
from jaxpic.inputs.pairing import Identifiers
from jaxpic.inputs.schema import Factor, Schema, find_name
from jaxpic.inputs.sources import GenotypeMatrix, Source, as_source
from jaxpic.inputs.types import ArrayLike, ColumnChoice, ResponseLike, TableLike, Vector
from jaxpic.inputs.xarrays import dataset_as_frame, is_data_array, is_dataset, labels_along

_REMEDY = "Convert it to numbers, or to a categorical type if its values are labels."
_MOST_SUGGESTED = 100_000  # Among more names than this, no similar one is looked for.

Piece = tuple[list[int], np.ndarray]  # Some columns' positions and values.


class Table(NamedTuple):
    """A uniform view of any X: its shape, its names, and functions that read its columns."""

    shape: tuple[int, int]
    names: tuple[str, ...] | None
    matrix: np.ndarray | None  # if X is a matrix of numbers
    column: Callable[[int], Vector]
    bulk: Callable[[], list[Piece]] | None = None  # reads many numeric columns at once
    source: Source | None = None  # holds the first columns, if they are read on demand
    notes: tuple[str, ...] = ()  # for the summary, on how the table was put together
    samples: Identifiers | None = None  # of the rows, by which other arguments are matched
    matched: np.ndarray | None = None  # after that, marks the rows that every argument has
    labels: Any = None  # without samples, a pandas index of the rows that any argument has
    covariates: tuple[str, ...] = ()  # the columns that the command line has read as covariates

    def read(self, j: int) -> Column:
        return read_column(self.describe(j), self.column(j))

    def pieces(self) -> list[Piece]:
        """The numeric columns that can be converted many at a time."""
        if self.matrix is not None:
            return [([*range(self.shape[1])], self.matrix)]
        return self.bulk() if self.bulk else []

    def describe(self, j: int) -> str:
        return f"Column {Schema(self.shape[1], self.names).name(j)!r}"


def as_table(X: TableLike) -> Table:
    """Return a view of any X. No values are read yet, unless X has to be made an array."""
    if isinstance(X, Table):
        return X
    if isinstance(X, Named):
        return as_table(X.matrix)._replace(names=distinct(X.names))
    if is_data_array(X) and X.ndim == 2:
        return _from_data_array(X)
    if filesets := as_filesets(X):
        X = GenotypeMatrix._of(open_genotypes(filesets))
    if isinstance(X, GenotypeMatrix):
        return _from_source(X._source)._replace(samples=X._samples)
    if (frame := _as_frame(X)) is not None:
        return _from_frame(frame)
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        fields = X.dtype.names
        return Table((len(X), len(fields)), fields, matrix=None, column=lambda j: X[fields[j]])
    if source := as_source(X):
        return _from_source(source)
    array = as_matrix(X)
    return Table(
        shape=(array.shape[0], array.shape[1]),
        names=None,
        matrix=None if array.dtype.kind in "OUST" else as_numbers("X", array),
        column=lambda j: array[:, j],
    )


def _as_frame(X: TableLike) -> nw.DataFrame[Any] | None:
    """Return X as a data frame whose columns are named by text, or None if it is no frame."""
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError("X is a lazy frame. Pass X.collect().")
    if is_dataset(X):
        X = dataset_as_frame("X", X)
    if nw.dependencies.is_pandas_like_dataframe(X):  # Its names may be any hashables.
        X = X.copy(deep=False)
        X.columns = list(distinct(X.columns.tolist()))
    elif type(X).__name__ == "RecordBatch":
        X = sys.modules["pyarrow"].Table.from_batches([X])
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def _from_frame(frame: nw.DataFrame[Any]) -> Table:
    names = distinct(frame.columns)
    return Table(
        shape=frame.shape,
        names=names,
        matrix=None,
        column=lambda j: frame[names[j]].to_native(),
        bulk=partial(_plain_numbers, frame),
    )


def _from_source(source: Source) -> Table:
    names = distinct(source.names) if source.names else None
    return Table(source.shape, names, matrix=None, column=source.column, source=source)


def _from_data_array(X: ArrayLike) -> Table:
    """The labels of the first dimension name the samples, and those of the second the columns."""
    # The bare variable has no labels, and may stay on disk.
    table = as_table(X.variable if is_numeric(X.dtype) else X.to_numpy())
    columns = labels_along(X, axis=1)
    if columns is not None:
        table = table._replace(names=distinct(columns.tolist()))
    rows = row_index(X)
    if rows is not None and rows.nlevels == 1:
        table = table._replace(samples=Identifiers("X", [label(row) for row in rows.tolist()]))
    return table


def split_response(X: TableLike, y: ResponseLike) -> tuple[TableLike, Vector]:
    """If y names a column of X, return the rest of X and that column. Otherwise return both."""
    if not _may_be_name(y):
        return X, y
    table = as_table(X)
    if (target := _find_column("y", table, y)) is None:
        return X, y
    return _without_column(table, target), table.column(target)


def split_named(
    table: Table, vectors: Mapping[str, Vector], keep: ColumnChoice = None
) -> tuple[Table, dict[str, Vector]]:
    """Replace each of the `vectors` that is text by the column of that name.

    Those columns leave the table, unless `keep` names them too.
    """
    found = {option: named_column(option, table, value) for option, value in vectors.items()}
    kept = keep.tolist() if hasattr(keep, "tolist") else keep
    kept = kept if isinstance(kept, list | tuple | set) else [kept]
    for name in {name for name in vectors.values() if isinstance(name, str)}:
        if not any(isinstance(each, str) and each == name for each in kept):
            table = _without_column(table, (table.names or ()).index(name))
    return table, found


def named_column(option: str, table: Table, value: Vector) -> Vector:
    """The column that an option's `value` names if that is text, and otherwise the value."""
    place = _find_column(option, table, value) if isinstance(value, str) else None
    return value if place is None else table.column(place)


def _find_column(option: str, table: Table, name: Hashable) -> int | None:
    """The column that an `option` names. Only a name that is not text may be missing."""
    by_name = {name: j for j, name in enumerate(table.names or ())}
    place = find_name(name, by_name)
    if place is None and isinstance(name, str):
        hint = suggestion(name, by_name) if len(by_name) <= _MOST_SUGGESTED else ""
        raise ValueError(
            f"{option} names {name!r}, which is not a column of X."
            + (hint or " Pass its values, one per row.")
        )
    if place is not None and table.source is not None:
        holder = "an array" if table.source.kind == "sliced" else "a file"
        raise ValueError(
            f"{option} names {name!r}, a column of {holder}. Pass its values, one per row."
        )
    return place


def _may_be_name(y: ResponseLike) -> bool:
    if y is None or not isinstance(y, Hashable) or getattr(y, "ndim", 0) > 0:
        return False
    return isinstance(y, str | bytes | tuple | frozenset) or not hasattr(y, "__len__")


def _without_column(table: Table, target: int) -> Table:
    n, p = table.shape
    names = table.names or ()

    def column(j: int) -> Vector:
        return table.column(j if j < target else j + 1)

    def bulk() -> list[Piece]:
        pieces = []
        for positions, values in table.pieces():
            remaining = [j if j < target else j - 1 for j in positions if j != target]
            if len(remaining) < len(positions):
                values = values[:, np.not_equal(positions, target)]
            if remaining:
                pieces.append((remaining, values))
        return pieces

    return table._replace(
        shape=(n, p - 1),
        names=(*names[:target], *names[target + 1 :]),
        matrix=None,
        column=column,
        bulk=bulk,
    )


def covariate_names(covariates: TableLike, n: int) -> tuple[str, ...]:
    """The columns of X that `covariates` names, if it holds names and not `n` values."""
    is_list = isinstance(covariates, list | tuple) and len(covariates) != n
    names = tuple(covariates) if is_list else (covariates,)
    return names if all(isinstance(name, str) for name in names) else ()


def as_covariates(covariates: TableLike, n: int) -> Table:
    """Return the table of covariates that are given as a table, a dict of columns or one column."""
    if isinstance(covariates, os.PathLike) or covariate_names(covariates, n):
        raise TypeError("covariates must hold values here. Pass a table with a row per row of X.")
    if isinstance(covariates, Mapping):
        return _covariates_from_dict(covariates, n)
    if is_one_column(covariates):
        name = getattr(covariates, "name", None) or "covariate0"
        return _covariates_from_dict({name: covariates}, n)
    table = as_table(covariates)
    if table.shape[0] != n:
        raise ValueError(f"X has {n} rows but covariates has {table.shape[0]}. Pass one each.")
    return table._replace(source=None)


def is_one_column(value: TableLike) -> bool:
    """Whether `value` is a vector, and no table. A structured array is a table."""
    if isinstance(value, Table | Named):
        return False
    has_fields = bool(getattr(getattr(value, "dtype", None), "names", None))
    return is_vector(value) and not has_fields


def _covariates_from_dict(covariates: Mapping[Hashable, Vector], n: int) -> Table:
    names = distinct(covariates)
    columns = [read_column(f"Covariate {key!r}", value) for key, value in covariates.items()]
    for name, column in zip(names, columns, strict=True):
        if column.values.shape != (n,):
            raise ValueError(
                f"X has {n} rows but covariate {name!r} has shape {column.values.shape}. "
                "Pass one value per row."
            )
    return Table((n, len(columns)), names, matrix=None, column=columns.__getitem__)


def join(left: Table, right: Table) -> Table:
    """Return X followed by the covariates. Unnamed columns become x0, ... and covariate0, ..."""
    n, p = left.shape
    n_covariates = right.shape[1]
    ours = left.names or [f"x{j}" for j in range(p)]
    theirs = right.names or [f"covariate{j}" for j in range(n_covariates)]
    if shared := set(theirs).intersection(ours):
        raise ValueError(
            f"Both X and covariates have a column {min(shared)!r}. Leave it out of one."
        )

    def column(j: int) -> Vector:
        return left.column(j) if j < p else right.column(j - p)

    def bulk() -> list[Piece]:
        shifted = [([p + j for j in positions], values) for positions, values in right.pieces()]
        return left.pieces() + shifted

    return left._replace(
        shape=(n, p + n_covariates),
        names=(*ours, *theirs),
        matrix=None,
        column=column,
        bulk=bulk,
    )


def to_matrix(table: Table) -> tuple[np.ndarray, Schema]:
    """Return the columns that are not in the table's source, and a `Schema` of all columns."""
    n, p = table.shape
    if table.matrix is not None:
        return table.matrix, Schema(p, table.names)
    first = table.source.shape[1] if table.source else 0
    pieces = table.pieces()
    converted = {j for positions, _ in pieces for j in positions}
    factors = []
    for j in range(first, p):
        if j in converted:
            continue
        column = table.read(j)
        values = column.values
        if values.dtype == object:
            values, factor = _as_factor(table, j, column)
            factors.append(factor)
        pieces.append(([j], values[:, None]))
    variants = table.source.variants if table.source else None
    schema = Schema(p, table.names, tuple(factors), variants)
    if len(pieces) == 1:
        return pieces[0][1], schema
    dtype = np.result_type(np.float32, *{working_dtype(values.dtype) for _, values in pieces})
    matrix = np.empty((n, p - first), dtype, order="F")
    for positions, values in pieces:
        places = np.subtract(positions, first)
        if np.all(np.diff(places) == 1):
            copy_in_tiles(matrix[:, places[0] : places[-1] + 1], values)
        else:
            matrix[:, places] = values
    return matrix, schema


def _as_factor(table: Table, j: int, column: Column) -> tuple[np.ndarray, Factor]:
    """Return the level numbers of the labels in column j, and the factor that they make."""
    codes, levels = encode(column)
    if column.declared is None:
        refuse_disguised(table.describe(j), codes, levels, _REMEDY)
    declared = tuple(label(level) for level in column.declared or ())
    return codes.astype(np.float32), Factor(j, levels, declared=declared)


def _plain_numbers(frame: nw.DataFrame[Any]) -> list[Piece]:
    """Convert the numeric columns one type at a time, which is faster if there are many."""
    by_type: dict[object, list[int]] = {}
    for j, dtype in enumerate(frame.schema.values()):
        if dtype.is_float() or (dtype.is_integer() and not is_wide_integer(dtype)):
            by_type.setdefault(dtype, []).append(j)
    pieces = [(positions, frame[:, positions].to_numpy()) for positions in by_type.values()]
    return [(positions, values) for positions, values in pieces if is_numeric(values.dtype)]


def distinct(labels: Iterable[object]) -> tuple[str, ...]:
    """Turn labels into names, and refuse any name that occurs twice."""
    names = tuple(map(as_name, labels))
    for name, times in repeated(names).items():
        raise ValueError(f"X has {times} columns named {name!r}. Give each its own name.")
    return names
