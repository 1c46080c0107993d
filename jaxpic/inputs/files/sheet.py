"""Reading a table on disk as named columns, without its row names, IDs and dates."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs import disguises
from jaxpic.inputs.arrays import listing, repeated
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.inputs.files.cells import Cells, parse_columns
from jaxpic.inputs.files.delimited import read_cells, read_text
from jaxpic.inputs.files.formats import table_format
from jaxpic.inputs.files.layout import clean_name, is_marked, unmarked
from jaxpic.inputs.files.workbook import read_workbook
from jaxpic.inputs.tables import as_table

_ROW_NAMES = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|row\.?_?names?")
_DATES = "dates or times. To use them, turn them into numbers, such as days since a start"


@dataclass(frozen=True)
class Dialect:
    """The flags that say how to read a table."""

    encoding: str | None = None
    decimal: str | None = None
    categorical: Collection[str] = ()
    drop: Collection[str] = ()
    used: Collection[str] = ()  # columns that other flags name
    sheet: str | None = None  # of a workbook
    as_text: Collection[str] = ()  # columns that stay text if the file has them, such as IDs

    def named(self, target: str | None) -> set[str | None]:
        """The columns that the user named, which are never left out as row names or dates."""
        return {target, *self.as_text, *self.drop, *self.used, *self.categorical}


@dataclass(frozen=True)
class Sheet:
    """The columns of a file, by name."""

    path: Path
    columns: dict[str, Column]

    def require(self, flag: str, name: str) -> None:
        """Raise an error if the column that `flag` names is not there."""
        if name not in self.columns:
            listed = listing(map(repr, self.columns), 5)
            hint = suggestion(name, self.columns) or f" Its header has {listed}."
            raise ValueError(f"{flag} names {name!r}, which is not a column of {self.path}.{hint}")


def read_sheet(path: Path, target: str | None, dialect: Dialect) -> Sheet:
    """Read a text file, a workbook or a Parquet file, which must have the column `target`."""
    kind = table_format(path)
    if kind == "parquet":
        return _read_parquet(path, target, dialect)
    if kind == "workbook":
        cells = read_workbook(path, target, dialect.sheet)
    else:
        cells = read_cells(path, read_text(path, dialect.encoding), target)
    return make_sheet(path, cells, target, dialect)


def make_sheet(path: Path, cells: Cells, target: str | None, dialect: Dialect) -> Sheet:
    """Do as `read_sheet` does, for text that is already split into cells."""
    cells = cells._replace(names=_uncommented(cells.names, dialect.named(target)))
    as_text = {*dialect.as_text, *dialect.categorical, *dialect.drop}
    columns = [*map(Column, parse_columns(cells, dialect.decimal, as_text))]
    return _assemble(path, cells.names, columns, target, dialect)


def _uncommented(names: list[str], wanted: set[str | None]) -> list[str]:
    """Remove the # with which NumPy starts a header, but keep a name like "# of rooms"."""
    if not names or names[0] in wanted or not (first := unmarked(names[0])) or first in names:
        return names
    is_comment = re.match(r"(#+|//) (?!of )", names[0]) and not any(map(is_marked, names[1:]))
    return [first, *names[1:]] if is_comment or first in wanted else names


def _read_parquet(path: Path, target: str | None, dialect: Dialect) -> Sheet:
    arrow = import_extra("pyarrow", "pyarrow", "Parquet")
    try:
        stored = import_extra("pyarrow.parquet", "pyarrow", "Parquet").ParquetFile(path).read()
    except (arrow.ArrowInvalid, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file. Copy it again.") from error
    table, wanted = as_table(stored), dialect.named(target)
    names = [clean_name(name) for name in table.names or ()]
    index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    columns: list[Column | str] = []
    for j, (name, field) in enumerate(zip(names, stored.schema, strict=True)):
        is_period = b"pandas.period" in (field.metadata or {}).values() or (
            getattr(field.type, "extension_name", "") == "pandas.period"
        )
        is_date = arrow.types.is_temporal(field.type) or is_period
        is_index = [field.name] == index and not disguises.names_measurement(name)
        if is_date and name not in wanted:
            columns.append(_DATES)
        elif is_index and name not in wanted and len(stored.column(j).unique()) == len(stored):
            columns.append("the index of a pandas frame")
        elif name in dialect.drop:
            columns.append(Column(np.zeros(0)))
        elif is_date and name in dialect.categorical:
            dates = stored.column(j).to_pylist()
            columns.append(Column(np.array([d if d is None else str(d) for d in dates], object)))
        elif is_period:
            raise TypeError(f"Column {name!r} of {path} holds {_DATES}.")
        else:
            columns.append(table.read(j))
    return _assemble(path, names, columns, target, dialect)


def _assemble(
    path: Path,
    names: list[str],
    columns: Sequence[Column | str],
    target: str | None,
    dialect: Dialect,
) -> Sheet:
    """Collect the columns by name, leaving out those that are no predictors.

    A string in place of a column says what it holds, and that column is left out too.
    """
    for name, times in repeated(filter(None, names)).items():
        raise ValueError(f"{path} has {times} columns named {name!r}. Give each its own name.")
    sheet, wanted, is_first = Sheet(path, {}), dialect.named(target), True
    if len(names) == 2 and target in names:
        wanted.add("X")  # As the only predictor, X is not R's name for the row numbers.
    for j, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not name and (isinstance(column, str) or is_missing(column.values).all()):
            continue
        if not name and not is_first:
            raise ValueError(f"Column {j + 1} of {path} has values but no header. Name it.")
        is_first = False
        found = column if isinstance(column, str) or name in wanted else _screen(name, column)
        if isinstance(found, str):
            warn(f"Left out column {repr(name) if name else j + 1} of {path}, which holds {found}.")
        else:
            sheet.columns[name] = found
    if target is not None:
        sheet.require("--target", target)
    for name in dialect.drop:
        sheet.require("--drop", name)
        del sheet.columns[name]
    for name in dialect.categorical:
        sheet.require("--categorical", name)
        sheet.columns[name] = Column(sheet.columns[name].values.astype(object), [])
    _note_sums(sheet)
    return sheet


def _screen(name: str, column: Column) -> Column | str:
    """Return the column if it may be a predictor, or else words that say what it holds."""
    values = column.values
    if not name or _ROW_NAMES.fullmatch(name):
        return "row names"
    if disguises.is_row_counter(name, values):
        return "row numbers or IDs. To use it, name it with --keep or rename it"
    if values.dtype == object and column.declared is None and disguises.spells_dates(values):
        return f"{_DATES}, or name the column with --categorical"
    if not disguises.warn_if_date_numbers(name, values) and disguises.may_number_rows(name, values):
        warn(
            f"Column {name!r} may only number the rows or subjects, but is taken as a "
            "measurement. If it is not one, name it with --drop or --categorical."
        )
    return column


def _note_sums(sheet: Sheet) -> None:
    """Warn if the last row is the sum of the others, whatever its label."""
    found = False
    for values, _ in sheet.columns.values():
        if values.dtype.kind in "iuf" and len(values) > 5 and np.isfinite(values[-1]):
            total = np.nansum(values[:-1])
            if not np.isclose(values[-1], total, rtol=1e-3, atol=0):
                return
            found |= bool(np.count_nonzero(values[:-1]) > 2 and total != 0)
    if found:
        warn(f"The last row of {sheet.path} is the sum of the others. Remove it if it is a total.")
