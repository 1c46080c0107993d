"""Reading one sheet of an Excel or OpenDocument workbook into the cells of a text table."""

import datetime
import io
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any

from jaxpic.core.options import suggestion
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.readers.cells import Cells
from jaxpic.readers.formats import read_bytes
from jaxpic.readers.layout import SAMPLE, Row, arrange, find_header, is_marked


def read_workbook(path: Path, target: str | None, sheet: str | None) -> Cells:
    """Read `sheet`, or else the first visible sheet whose header names `target`."""
    calamine = import_extra("python_calamine", "python-calamine", "A workbook")
    data = read_bytes(path)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = book.sheet_names
        shown = [
            about.name
            for about in book.sheets_metadata
            if about.visible == calamine.SheetVisibleEnum.Visible
            and about.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        if sheet is not None and sheet not in titles:
            hint = suggestion(sheet, titles) or f" It has {', '.join(map(repr, titles))}."
            raise ValueError(f"--sheet names {sheet!r}, which is not a sheet of {path}.{hint}")
        title = sheet or _choose_sheet(path, book, shown, target)
        values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise ValueError(
            f"{path} is a damaged or password-protected workbook, or another Office file "
            f"({error}). Save it again as .xlsx without a password, or as CSV."
        ) from error
    _require_computed(path, data, titles.index(title))
    rows = _rows(values)
    header = find_header(rows[:SAMPLE], target).position if rows else 0
    exact = {_as_text(value) for row in values for value in row if isinstance(value, float)}
    return arrange(path, iter(rows), header, "", target)._replace(exact=exact)


def _choose_sheet(path: Path, book: Any, titles: list[str], target: str | None) -> str:
    named = {}
    for title in titles:
        if rows := _rows(book.get_sheet_by_name(title).to_python(nrows=SAMPLE)):
            named[title] = find_header(rows, target).names_target
    if not named:
        raise ValueError(f"{path} has no visible sheet with data. Name a hidden one with --sheet.")
    title = max(named, key=named.__getitem__)
    if others := [repr(other) for other in named if other != title]:
        warn(f"Read sheet {title!r} of {path}, not {', '.join(others)}. Choose with --sheet.")
    return title


def _rows(values: list[list[Any]]) -> list[Row]:
    spelled = enumerate(([*map(_as_text, row)] for row in values), 1)
    return [Row(line, cells, is_marked(cells[0])) for line, cells in spelled if any(cells)]


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.timedelta):
        return str(abs(value))
    return unicodedata.normalize("NFC", str(value).strip())


def _require_computed(path: Path, data: bytes, position: int) -> None:
    """Refuse a sheet whose formulas have no stored results.

    Libraries that write formulas leave the results empty or 0, for Excel to fill in.
    """
    member = f"xl/worksheets/sheet{position + 1}.xml"
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not {member, "xl/workbook.xml"} <= set(archive.namelist()):
            return
        results = set(re.findall(rb"</f>(?:<v>([^<]*))?", archive.read(member)))
        is_pending = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    if results and results <= {b"", b"0"} and is_pending:
        raise ValueError(
            f"{path} has formulas that were never computed. Open it in a spreadsheet program and "
            "save it, which stores their results."
        )
