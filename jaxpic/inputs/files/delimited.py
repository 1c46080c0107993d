"""CSV and its relatives as people save them: finds the encoding, the delimiter and the header."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn

_DELIMITERS = ",\t;| "
_SAMPLE = 200  # Lines in which the header is sought.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b:?", re.IGNORECASE)


class Cells(NamedTuple):
    names: list[str]  # empty for a column without a header
    text: np.ndarray  # (rows, columns)
    delimiter: str


def read_cells(path: Path, text: str, target: str | None, names: list[str] | None = None) -> Cells:
    """The header is the first line that names `target`. With `names`, the file has no header."""
    delimiter, skipped = _layout(text, target)
    rows = _rows(path, text, delimiter)
    if names is None:
        if above := len(list(itertools.islice(rows, skipped))):
            warn(f"Skipped {count(above, 'line')} above the header of {path}.")
        names = [clean_name(name) for name in next(rows, (0, []))[1]]
    first = next(rows, None)
    if first is None:
        raise ValueError(
            f"{path} has no rows of data. It needs a header line, then a line per row."
        )
    if len(first[1]) == len(names) + 1 and first[1][-1]:  # R leaves row names without a header.
        names = ["", *names]
    while names and not names[-1]:
        names.pop()
    table, width, line, row = [], len(names), *first
    for line, row in itertools.chain([first], rows):
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"Line {line} of {path} has {count(len(row), 'field')}, but the header names "
                f"{width}. Complete or remove the line, and quote values that hold {delimiter!r}."
            )
        table.append(np.array(row[:width], np.dtypes.StringDType()))
    if _TOTAL.fullmatch(row[0]) and sum(other[0] == row[0] for other in table) == 1:
        raise ValueError(
            f"Line {line} of {path} starts with {row[0]!r}, like a summary. Remove it."
        )
    return Cells(names, np.stack(table), delimiter)


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def read_text(path: Path, encoding: str | None) -> str:
    """Nothing is guessed: the file is UTF-8, or marks its encoding, or the user names it."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file. Copy it again.") from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or a zip archive. Save the table as CSV.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if marked is None and max(even, odd) > len(data[:400]) / 4:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    encoding = encoding or marked or "utf-8"
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise ValueError(f"{encoding!r} is not an encoding. Try --encoding cp1252.") from error
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise ValueError(
            f"Line {line} of {path} is not {encoding} text. Name its encoding, such as "
            "--encoding cp1252 for Western European Windows, or save it as UTF-8."
        ) from error
    if "\0" in text:
        raise ValueError(f"{path} is not a text table. Pass CSV, TSV, Parquet, .npy or .bed.")
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a"))


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines_hold_one_cell = delimiter not in text and delimiter != " "  # Then "" is a missing value.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        start = reader.line_num + 1
        try:
            row = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise ValueError(
                f"Line {start} of {path} has a quote that never closes. Mend it."
            ) from error
        # A stray quote swallows the rows up to the next one.
        if reader.line_num > start and any(
            "\n" in c and c.count(delimiter) >= len(row) - 1 > 0 for c in row
        ):
            raise ValueError(f"Line {start} of {path} has a quote that spans whole rows. Mend it.")
        if any(row) or (len(row) == 1 and lines_hold_one_cell):
            yield start, row


def _layout(text: str, target: str | None) -> tuple[str, int]:
    """The delimiter, and how many rows stand above the header."""
    head = "".join(itertools.islice(io.StringIO(text, newline=None), _SAMPLE))
    layouts = []
    for rank, delimiter in enumerate(_DELIMITERS):
        rows: list[list[str]] = []
        with contextlib.suppress(ValueError):
            rows += (row for _, row in _rows(Path(), head, delimiter))
        if not rows:
            continue
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        filled = [sum(map(bool, row)) for row in rows]
        # A header may leave out the row names' cell, but a title leaves out most of them.
        most = max(count for count, row in zip(filled, rows, strict=True) if len(row) == width)
        full = [i for i, count in enumerate(filled) if 2 * count >= most]
        named = [i for i in full if target in [*map(clean_name, rows[i])]]
        header = max(named or full, key=lambda i: (len(rows[i]) >= width - 1, -i))
        agrees = abs(len(rows[header]) - width) <= 1
        merits = bool(named), width > 1, agrees, delimiter != " ", width, -rank
        layouts.append((merits, delimiter, header))
    return max(layouts)[1:] if layouts else (",", 0)
