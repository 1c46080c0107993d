"""A table on disk, as named columns."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.inputs.columns import Column
from jaxpic.inputs.files.cells import parse_columns
from jaxpic.inputs.files.delimited import Cells, clean_name, read_cells, read_text
from jaxpic.inputs.tables import as_table

_NO_NAME = re.compile(r"|Unnamed: 0|__index_level_0__|row\.?_?names?")
_COUNTER = re.compile(r"(?i:id|index|row|obs|no\.?)|#|\.\.\.1")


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
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    if is_parquet:
        table = as_table(
            import_extra("pyarrow.parquet", "pyarrow", "Parquet").ParquetFile(path).read()
        )
        names = [clean_name(name) for name in table.names or ()]
        unread = Column(np.zeros(0))
        columns = [
            unread if name in dialect.drop else table.read(j) for j, name in enumerate(names)
        ]
        return _assemble(path, names, columns, target, dialect, identifiers)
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
    as_text = {*identifiers, *dialect.categorical, *dialect.drop}
    columns = [*map(Column, parse_columns(cells, dialect.decimal, as_text))]
    return _assemble(path, cells.names, columns, target, dialect, identifiers)


def _assemble(
    path: Path,
    names: list[str],
    columns: list[Column],
    target: str | None,
    dialect: Dialect,
    identifiers: Collection[str],
) -> Sheet:
    for name, times in Counter(filter(None, names)).most_common(1):
        if times > 1:
            raise ValueError(f"{path} has {times} columns named {name!r}. Give each its own name.")
    sheet = Sheet(path, {})
    for j, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not name and column.values.dtype != object and np.isnan(column.values).all():
            continue
        if name not in (target, *identifiers, *dialect.drop, *dialect.used) and _holds_row_names(
            j, name, column
        ):
            warn(f"Left out column {j + 1} of {path}, which holds row names.")
        elif not name:
            raise ValueError(f"Column {j + 1} of {path} has values but no header. Name it.")
        else:
            sheet.columns[name] = column
    if target is not None:
        sheet.require("--target", target)
    for name in dialect.drop:
        sheet.take("--drop", name)
    for name in dialect.categorical:
        sheet.require("--categorical", name)
        sheet.columns[name] = Column(sheet.columns[name].values.astype(object), [])
    return sheet


def _holds_row_names(position: int, name: str, column: Column) -> bool:
    if _NO_NAME.fullmatch(name):
        return position == 0 or bool(name)
    counts = np.arange(len(column.values))
    is_counter = any(np.array_equal(column.values, counts + first) for first in (0, 1))
    return position == 0 and bool(_COUNTER.fullmatch(name)) and is_counter
