"""Reading a table on disk as named columns, without its row names, IDs and dates."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs import disguises
from jaxpic.inputs.arrays import listing, repeated
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.readers.cells import Cells, parse_columns
from jaxpic.readers.delimited import read_cells, read_text
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.formats import table_format
from jaxpic.readers.labels import as_listed
from jaxpic.readers.layout import is_marked, transposed_error, unmarked
from jaxpic.readers.parquet import DATES, ParquetTable
from jaxpic.readers.workbook import read_workbook

ROW_NAMES = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|row\.?_?names?")


class TextTable:
    """The cells of a text file or a workbook, which are not yet parsed."""

    def __init__(self, path: Path, cells: Cells, wanted: set[str | None]) -> None:
        self.path = path
        self.names = _uncommented(cells.names, wanted)
        self.delimiter = cells.delimiter
        self._cells = cells._replace(names=self.names)

    def words(self, j: int, most: int | None = None) -> list[str]:
        """The first `most` cells of column j, as they are written."""
        return list(self._cells.text[:most, j].tolist())

    def parse(
        self, target: str | None, dialect: Dialect, unread: Collection[int]
    ) -> list[Column | str]:
        """Return each column as numbers or labels. Those at the positions `unread` are empty."""
        as_text = {*dialect.as_text, *dialect.categorical, *dialect.drop}
        parsed = parse_columns(self._cells, dialect.decimal, as_text, unread)
        return [Column(values) for values in parsed]


StoredTable = TextTable | ParquetTable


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
    return make_sheet(open_table(path, target, dialect), target, dialect)


def open_table(path: Path, target: str | None, dialect: Dialect) -> StoredTable:
    """Find the header and the cells of a table in any format. The header names `target`."""
    kind = table_format(path)
    if kind == "parquet":
        return ParquetTable(path)
    if kind == "workbook":
        cells = read_workbook(path, target, dialect.sheet)
    else:
        cells = read_cells(path, read_text(path, dialect.encoding), target)
    return TextTable(path, cells, dialect.named(target))


def make_sheet(
    table: StoredTable, target: str | None, dialect: Dialect, ids: Collection[str] = ()
) -> Sheet:
    """Parse a table. The columns `ids` stay as written: 007 is not 7, nor NA missing."""
    names = table.names
    if target is not None and target not in names and target in table.words(0):
        raise transposed_error(table.path, target)
    unparsed = {}
    for j, name in enumerate(names):
        labels = dialect.labels_of(name)
        if name in ids and (name or j == 0):
            unparsed[j] = Column(np.array(table.words(j) if name else [], object), [])
        elif labels and (column := as_listed(table.words(j), labels)):
            unparsed[j] = column
    columns = table.parse(target, dialect, unparsed.keys())
    for j, column in unparsed.items():
        columns[j] = column
    wanted = dialect.named(target).union(ids)
    sheet = _assemble(table.path, names, columns, target, wanted)
    if target is not None:
        sheet.require("--target", target)
    for name in dict.fromkeys(dialect.drop):
        if name not in ids:
            sheet.require("--drop", name)
            del sheet.columns[name]
    for name in dialect.categorical:
        sheet.require("--categorical", name)
        sheet.columns[name] = Column(sheet.columns[name].values.astype(object), [])
    _note_sums(sheet)
    return sheet


def _uncommented(names: list[str], wanted: set[str | None]) -> list[str]:
    """Remove the # with which NumPy starts a header, but keep a name like "# of rooms"."""
    if not names or names[0] in wanted or not (first := unmarked(names[0])) or first in names:
        return names
    is_comment = re.match(r"(#+|//) (?!of )", names[0]) and not any(map(is_marked, names[1:]))
    return [first, *names[1:]] if is_comment or first in wanted else names


def _assemble(
    path: Path,
    names: list[str],
    columns: Sequence[Column | str],
    target: str | None,
    wanted: set[str | None],
) -> Sheet:
    """Collect the columns by name, leaving out those that are no predictors and not `wanted`.

    A string in place of a column says what it holds, and that column is left out too.
    """
    for name, times in repeated(filter(None, names)).items():
        raise ValueError(f"{path} has {times} columns named {name!r}. Give each its own name.")
    sheet = Sheet(path, {})
    is_first = True
    if len(names) == 2 and target in names:
        wanted = wanted | {"X"}  # As the only predictor, X is not R's name for the row numbers.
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
    return sheet


def _screen(name: str, column: Column) -> Column | str:
    """Return the column if it may be a predictor, or else words that say what it holds."""
    values = column.values
    if not name or ROW_NAMES.fullmatch(name):
        return "row names"
    if disguises.is_row_counter(name, values):
        return "row numbers or IDs. To use it, name it with --keep or rename it"
    if values.dtype == object and column.declared is None and disguises.spells_dates(values):
        return f"{DATES}, or name the column with --categorical"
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
