"""A table on disk, as named columns, without those that only label its rows."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs import disguises
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.inputs.columns import Column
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
    """What the user says of a file."""

    encoding: str | None = None
    decimal: str | None = None
    categorical: Collection[str] = ()
    drop: Collection[str] = ()
    used: Collection[str] = ()  # named by other flags, and so not row names
    sheet: str | None = None  # of a workbook


@dataclass(frozen=True)
class Sheet:
    path: Path
    columns: dict[str, Column]

    def require(self, flag: str, name: str) -> None:
        if name not in self.columns:
            listed = ", ".join(map(repr, list(self.columns)[:5])) + ", ..." * (
                len(self.columns) > 5
            )
            hint = suggestion(name, self.columns) or f" Its header has {listed}."
            raise ValueError(f"{flag} names {name!r}, which is not a column of {self.path}.{hint}")

    def take(self, flag: str, name: str) -> Column:
        self.require(flag, name)
        return self.columns.pop(name)


def read_sheet(
    path: Path,
    target: str | None,
    dialect: Dialect,
    identifiers: Collection[str] = (),
    header: list[str] | None = None,
) -> Sheet:
    """`identifiers` stay text, even if they spell numbers."""
    kind = table_format(path)
    if dialect.sheet is not None and kind != "workbook":
        raise ValueError(f"--sheet goes with a workbook, which {path} is not. Leave it out.")
    if kind == "parquet":
        return _read_parquet(path, target, dialect, identifiers)
    if kind == "workbook":
        cells = read_workbook(path, target, dialect.sheet, header)
    else:
        cells = read_cells(path, read_text(path, dialect.encoding), target, header)
    return make_sheet(path, cells, target, dialect, identifiers)


def make_sheet(
    path: Path,
    cells: Cells,
    target: str | None,
    dialect: Dialect,
    identifiers: Collection[str] = (),
) -> Sheet:
    """As `read_sheet`, from text that is already split into cells."""
    wanted = _wanted(target, dialect, identifiers)
    cells = cells._replace(names=_uncommented(cells.names, wanted))
    as_text = {*identifiers, *dialect.categorical, *dialect.drop}
    columns = [*map(Column, parse_columns(cells, dialect.decimal, as_text))]
    return _assemble(path, cells.names, columns, target, dialect, wanted, {})


def _wanted(target: str | None, dialect: Dialect, identifiers: Collection[str]) -> set[str | None]:
    """The columns that the user named, which are never left out."""
    return {target, *identifiers, *dialect.drop, *dialect.used, *dialect.categorical}


def _uncommented(names: list[str], wanted: set[str | None]) -> list[str]:
    """NumPy writes its header as a comment, but "# of rooms" is a name."""
    if not names or names[0] in wanted or not (first := unmarked(names[0])) or first in names:
        return names
    is_comment = re.match(r"(#+|//) (?!of )", names[0]) and not any(map(is_marked, names[1:]))
    return [first, *names[1:]] if is_comment or first in wanted else names


def _read_parquet(
    path: Path, target: str | None, dialect: Dialect, identifiers: Collection[str]
) -> Sheet:
    arrow = import_extra("pyarrow", "pyarrow", "Parquet")
    try:
        stored = import_extra("pyarrow.parquet", "pyarrow", "Parquet").ParquetFile(path).read()
    except (arrow.ArrowInvalid, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file. Copy it again.") from error
    table, wanted = as_table(stored), _wanted(target, dialect, identifiers)
    names = [clean_name(name) for name in table.names or ()]
    index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    columns, unwanted = [], {}
    for j, (name, field) in enumerate(zip(names, stored.schema, strict=True)):
        is_period = b"pandas.period" in (field.metadata or {}).values() or (
            getattr(field.type, "extension_name", "") == "pandas.period"
        )
        is_date = arrow.types.is_temporal(field.type) or is_period
        if is_date and name not in wanted:
            unwanted[j] = _DATES
        elif [field.name] == index and name not in wanted:
            is_distinct = len(stored.column(j).unique()) == len(stored)
            if is_distinct and not disguises.names_measurement(name):
                unwanted[j] = "the index of a pandas frame"
        if j in unwanted or name in dialect.drop:
            columns.append(Column(np.zeros(0)))
        elif is_date and name in dialect.categorical:
            dates = stored.column(j).to_pylist()
            columns.append(Column(np.array([d if d is None else str(d) for d in dates], object)))
        elif is_period:
            raise TypeError(f"Column {name!r} of {path} holds {_DATES}.")
        else:
            columns.append(table.read(j))
    return _assemble(path, names, columns, target, dialect, wanted, unwanted)


def _assemble(
    path: Path,
    names: list[str],
    columns: list[Column],
    target: str | None,
    dialect: Dialect,
    wanted: set[str | None],
    unwanted: dict[int, str],
) -> Sheet:
    """`unwanted` says what the columns at some positions hold, and these are left out."""
    for name, times in Counter(filter(None, names)).most_common(1):
        if times > 1:
            raise ValueError(f"{path} has {times} columns named {name!r}. Give each its own name.")
    sheet, is_first = Sheet(path, {}), True
    is_only_predictor = len(names) == 2 and target in names
    for j, (name, column) in enumerate(zip(names, columns, strict=True)):
        values = column.values
        if not name and values.dtype != object and np.isnan(values).all():
            continue
        if not name and not is_first:
            raise ValueError(f"Column {j + 1} of {path} has values but no header. Name it.")
        is_first = False
        if name in wanted or (name == "X" and is_only_predictor):
            sheet.columns[name] = column
        elif content := unwanted.get(j) or _no_predictor(name, column):
            warn(
                f"Left out column {repr(name) if name else j + 1} of {path}, which holds {content}."
            )
        else:
            sheet.columns[name] = column
            _note_doubts(name, values)
    if target is not None:
        sheet.require("--target", target)
    for name in dialect.drop:
        sheet.take("--drop", name)
    for name in dialect.categorical:
        sheet.require("--categorical", name)
        sheet.columns[name] = Column(sheet.columns[name].values.astype(object), [])
    _note_sums(sheet)
    return sheet


def _no_predictor(name: str, column: Column) -> str | None:
    """What the column holds, if that is nothing to select."""
    if not name or _ROW_NAMES.fullmatch(name):
        return "row names"
    if disguises.is_row_counter(name, column.values):
        return "row numbers or IDs. To use it, name it with --keep or rename it"
    if column.values.dtype == object and column.declared is None:
        times = Counter(value for value in column.values.tolist() if isinstance(value, str))
        if disguises.spells_dates(np.array([*times.values()]), [*times]):
            return f"{_DATES}, or name the column with --categorical"
    return None


def _note_doubts(name: str, values: np.ndarray) -> None:
    if values.dtype == object:
        return
    if not disguises.warn_if_date_numbers(name, values) and disguises.may_number_rows(name, values):
        warn(
            f"Column {name!r} may only number the rows or subjects, but is taken as a "
            "measurement. If it is none, name it with --drop or --categorical."
        )


def _note_sums(sheet: Sheet) -> None:
    """A spreadsheet's last row may hold totals under any label, or none."""
    found = False
    for values, _ in sheet.columns.values():
        if values.dtype.kind in "iuf" and len(values) > 5 and np.isfinite(values[-1]):
            total = np.nansum(values[:-1])
            if not np.isclose(values[-1], total, rtol=1e-3, atol=0):
                return
            found |= bool(np.count_nonzero(values[:-1]) > 2 and total != 0)
    if found:
        warn(f"The last row of {sheet.path} is the sum of the others. Remove it if it is a total.")
