"""Reading CSV and similar text files, whose encoding and delimiter have to be detected."""

import codecs
import contextlib
import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from jaxpic.inputs.cautions import warn
from jaxpic.readers.cells import Cells
from jaxpic.readers.formats import read_bytes, table_format
from jaxpic.readers.layout import SAMPLE, Row, arrange, find_header, is_marked

_DELIMITERS = ",\t;| "
_LONGEST_LINE = 50_000_000  # Characters, which is room for two million columns.
_SAMPLED_CHARACTERS = 1_000_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARED_DELIMITER = re.compile(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', re.IGNORECASE)
_PROSE_COMMENT = re.compile(r"\s*(#|//|%)[#% ]")


def read_cells(path: Path, text: str, target: str | None) -> Cells:
    """Split the text of a file into cells. The header is the first line that names `target`."""
    delimiters = _DELIMITERS
    if declared := _DECLARED_DELIMITER.match(text):
        delimiters = declared[1]
        text = text[declared.end() :]
    delimiter, header = _layout(text, target, delimiters)
    return arrange(path, _rows(path, text, delimiter), header, delimiter, target)


def read_text(path: Path, encoding: str | None) -> str:
    """Unpack and decode a text file, and turn all its line endings into line feeds."""
    if (kind := table_format(path)) != "text":
        raise ValueError(f"{path} is a {kind} file, where text is needed. Save it as text.")
    text = _decode(path, read_bytes(path), encoding)
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise ValueError(
            f"{path} is not a text table: line {line} has a zero byte. Pass CSV, TSV, a workbook, "
            "Parquet, .npy or .bed."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    start = 0
    while len(text) - start > _LONGEST_LINE:
        if (end := text.rfind("\n", start, start + _LONGEST_LINE + 1)) < 0:
            line = text.count("\n", 0, start) + 1
            raise ValueError(
                f"Line {line} of {path} is longer than {_LONGEST_LINE:,} characters. Put each "
                "row on its own line, or save a matrix this wide as .npy."
            )
        start = end + 1
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the fields of one line. A space as the delimiter stands for any run of whitespace."""
    if '"' not in line:
        fields = line.split() if delimiter == " " else line.split(delimiter)
        return [field.strip() for field in fields]
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [field.strip() for field in fields]


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Decode as `encoding`, or as the first bytes suggest, or as UTF-8, or as Windows-1252."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even = data[:400:2].count(0)
    odd = data[1:400:2].count(0)
    if marked is None and max(even, odd) > len(data[:400]) / 4:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None and b"\x1b$B" in data:
        marked = "iso2022_jp"
    known = encoding or marked
    try:
        return data.decode(known or "utf-8")
    except LookupError as error:
        raise ValueError(f"{encoding!r} is not an encoding. Try --encoding cp1252.") from error
    except UnicodeDecodeError as error:
        if encoding is None and b"\0" in data and not data.startswith(tuple(_BYTE_ORDER_MARKS)):
            return data.decode("latin-1")  # It is not text, as the caller will say.
        line = len(data[: error.start + 1].splitlines())
        if known or not _is_western(data):
            raise ValueError(
                f"Line {line} of {path} is not {known or 'UTF-8 or Windows-1252'} text. Name its "
                "encoding, such as --encoding cp1251, shift_jis or gbk, or save it as UTF-8."
            ) from error
        around = data[max(error.start - 12, 0) : error.start + 12].decode("cp1252")
        word = next(word for word in re.split(r'[,;\t|"\r\n]', around) if not word.isascii())
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252, which gives {word!r} in line "
            f"{line}. If that is wrong, name its encoding with --encoding."
        )
        return data.decode("cp1252")


def _is_western(data: bytes) -> bool:
    """Whether bytes that are not UTF-8 are likely to be Windows-1252.

    Other scripts give long runs of bytes beyond ASCII, and damaged UTF-8 has some valid sequences.
    """
    is_partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return not is_partly_utf8 and not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", data)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank, and refuse quotes that do not pair up."""
    lines = _lines(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    opening: list[str] = []  # The first line of the row that is being read.

    def feed() -> Iterator[str]:
        for line in lines:
            if not opening:
                opening.append(line)
                if line.count('"') % 2 and _PROSE_COMMENT.match(line):
                    line = line.replace('"', "")  # Its quote would run on into the next lines.
            yield line

    lines_hold_one_cell = delimiter not in text and delimiter != " "  # Then "" is a missing value.
    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    while True:
        start = reader.line_num + 1
        try:
            row = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            cause = f"a cell of more than {csv.field_size_limit():,} characters"
            cause = "a quote that never closes" if reader.line_num > start else cause
            raise ValueError(f"Line {start} of {path} has {cause}. Mend it.") from error
        # A stray quote swallows the rows up to the next one.
        if reader.line_num > start and any(
            "\n" in c and c.count(delimiter) >= len(row) - 1 > 0 for c in row
        ):
            raise ValueError(f"Line {start} of {path} has a quote that spans whole rows. Mend it.")
        line = opening.pop()
        if any(row) or (len(row) == 1 and lines_hold_one_cell):
            yield Row(start, row, is_marked(row[0]) and not line.lstrip().startswith('"'))


def _layout(text: str, target: str | None, delimiters: str) -> tuple[str, int]:
    """Try each delimiter on the first lines. Return the best, and the header's position."""
    lines = []
    plain = 0
    size = 0
    for line in _lines(text):
        lines.append(line)
        plain += not is_marked(line) and not line.isspace()
        size += len(line)
        if plain == SAMPLE or (size > _SAMPLED_CHARACTERS and (plain > 9 or len(lines) > SAMPLE)):
            break
    if len(lines) == 1:
        return next((mark for mark in delimiters if mark in lines[0]), delimiters[0]), 0
    head = "".join(lines)
    layouts = []
    for rank, delimiter in enumerate(delimiters):
        rows: list[Row] = []
        with contextlib.suppress(ValueError):
            rows += _rows(Path(), head, delimiter)
        if rows:
            position, named, width = find_header(rows, target)
            agrees = abs(len(rows[position].cells) - width) <= 1
            score = named, width > 1, agrees, delimiter != " ", width, -rank
            layouts.append((score, delimiter, position))
    return max(layouts)[1:] if layouts else (delimiters[0], 0)
