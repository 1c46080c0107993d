"""Splitting the plain files of PLINK and GEMMA, which may lack a header and IDs."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.disguises import spells_number
from jaxpic.inputs.pairing import Identifiers
from jaxpic.readers.cells import is_blank
from jaxpic.readers.delimited import split_line
from jaxpic.readers.identifiers import USUAL_NAMES, suggests_samples
from jaxpic.readers.layout import HASH_LABEL, SAMPLE, clean_name

_FAM = "FID", "IID", "FATHER", "MOTHER", "SEX"
_HEADER = re.compile(r'[#\s"]*[FI]ID(?!\w)', re.IGNORECASE)
_VALUE = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|na|nan|#?n/a|none|\.|", re.IGNORECASE)

Rows = list[list[str]]


class Plain(NamedTuple):
    """A file whose lines all have the same number of fields."""

    names: list[str]
    rows: Rows  # without the header
    delimiter: str
    has_header: bool


def split(
    path: Path, text: str, known: Identifiers | None, wanted: set[str], stem: str
) -> Plain | None:
    """Split a file and name its columns, or return None if it needs the general reader of tables.

    `known` lists the samples of DATA, and `wanted` the columns that flags name. Columns without a
    header are named `stem` plus a number.
    """
    known = known or Identifiers("", [])
    rows, delimiter = _split(path, text, known, wanted)
    if not rows:
        return None
    first = [clean_name(cell) for cell in rows[0]]
    if _HEADER.match(first[0]):
        first[0] = first[0].lstrip("# ")
    is_sample = tuple(first[:2]) in _pairs(known)
    if not is_sample and not set(first).isdisjoint(USUAL_NAMES):
        return Plain(first, rows[1:], delimiter, has_header=True)
    if not is_sample and any(not set(row).isdisjoint(USUAL_NAMES) for row in rows[1:SAMPLE]):
        return None  # There are titles above the header.
    n_ids = _count_ids(rows, known)
    is_sample = is_sample or (n_ids == 1 and first[0] in known.iids)
    if not is_sample and (wanted.intersection(first) or not _starts_with_data(rows, n_ids)):
        return None
    if n_ids == 2 and _has_two_lists_of_samples(rows, known):
        if known.fids is None:
            raise ValueError(
                f"{path} has no header, and its first two columns may both hold the samples' IDs. "
                "Add a header that names the right one IID."
            )
        n_ids = 1
    if not n_ids and delimiter == "," and not any("." in cell for row in rows for cell in row):
        raise ValueError(
            f"{path} has no header and no IDs, so its commas may set off columns or decimals. "
            "Write it with spaces between columns and points in numbers."
        )
    if path.suffix == ".psam" and len(first) >= len(_FAM):
        return Plain(fam_names(len(first)), rows, delimiter, has_header=False)
    if n_ids == 1:
        warn(f"{path} has no header. Its first column is read as IID.")
    names = [*_FAM[2 - n_ids : 2], *_numbered(stem, len(first) - n_ids)]
    return Plain(names, rows, delimiter, has_header=False)


def fam_names(width: int) -> list[str]:
    """The names of the columns of a .fam file that has `width` fields."""
    return [*_FAM, *_numbered("PHENO", width - len(_FAM))]


def _numbered(stem: str, number: int) -> list[str]:
    return [f"{stem}{k + 1}" for k in range(number)]


def _pairs(known: Identifiers) -> set[tuple[str, ...]]:
    """The FID and IID of each sample, if they have FIDs."""
    return set(zip(known.fids or (), known.iids, strict=False))


def _split(path: Path, text: str, known: Identifiers, wanted: set[str]) -> tuple[Rows, str]:
    """Return the rows without comments, and their delimiter.

    No rows are returned if the file needs the general reader of tables, as when its lines differ in
    their number of fields.
    """
    names = {*known.iids, *(known.fids or ())}
    numbered: dict[int, str] = {}
    comments = 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = re.split(r"[\s,;|]+", line) if line.startswith("#") else [""]
        if not (is_blank(cells[0]) or cells[0] in names or _HEADER.match(line)):
            top = next(iter(numbered.values()), "")
            is_label = HASH_LABEL.fullmatch(cells[0]) and _has_ids_further_right(top)
            if is_label or (not numbered and wanted & set(cells)):
                return [], ""  # It may be data or a header. The general reader can tell.
            comments += 1
        elif line.strip(" \t,;"):
            numbered[number] = line
    lines = list(numbered.values())
    if not lines:
        return [], ""
    words = [split_line(line, " ") for line in lines]
    choices = [(words, " ")] if _is_rectangle(words) else []
    for delimiter in (mark for mark in "|,;\t" if mark in lines[0]):
        rows = [split_line(line, delimiter) for line in lines]
        if not _is_rectangle(rows) or any(" " in row[0] and row[0] not in names for row in rows):
            continue
        # Beside tabs, spaces also separate fields, unless their places vary from line to line.
        spaces = {tuple(len(cell.split()) for cell in row) for row in rows}
        spaced_name = any(" " in name for name in wanted & set(rows[0]))
        is_plain = delimiter == "\t" and choices and choices[-1][1] == " "
        if not is_plain or spaced_name or len(spaces) > 1:
            choices.append((rows, delimiter))
    if not choices:
        starts_with_ids = not _HEADER.match(lines[0]) and names & set(words[0][:2])
        for number, row in zip(numbered, words, strict=True):
            if starts_with_ids and len(row) != len(words[0]):
                raise ValueError(
                    f"Line {number} of {path} has {count(len(row), 'field')}, but the first has "
                    f"{len(words[0])}. Write NA for a missing value, and no spaces within a value."
                )
        return [], ""
    if any(line.count('"') % 2 for line in lines):
        return [], ""  # A quoted cell may span lines.
    if comments:
        warn(f"Skipped {count(comments, 'comment line')} of {path}.")
    return choices[-1]


def _has_ids_further_right(header: str) -> bool:
    first, *others = re.split(r'[\s,;|"]+', header.strip('" '))
    return not _HEADER.match(first) and not set(others).isdisjoint(USUAL_NAMES)


def _is_rectangle(rows: Rows) -> bool:
    return len({len(row) for row in rows}) == 1


def _starts_with_data(rows: Rows, n_ids: int) -> bool:
    """Whether the first row has a number, or a label that recurs in its column.

    It is a header all the same if it names the IDs, or if it has a word above a column of numbers.
    """
    first = rows[0]
    if n_ids and suggests_samples(first[0]):
        return False
    holds_data = False
    for j in range(n_ids, len(first)):
        below = [row[j] for row in rows[1:SAMPLE]]
        if _VALUE.fullmatch(first[j]) or is_blank(first[j]) or first[j] in below:
            holds_data = True
        elif 2 * sum(map(spells_number, below)) > len(below) and not spells_number(first[j]):
            return False
    return holds_data


def _count_ids(rows: Rows, known: Identifiers) -> int:
    """How many leading columns hold IDs: FID and IID, IID alone, or none as in GEMMA's files."""
    width = len(rows[0])
    iids = set(known.iids)
    columns = [{row[j] for row in rows} for j in range(min(2, width - 1))]
    # Numbers may equal a few IDs by chance, so most of them have to.
    is_numeric = all(_VALUE.fullmatch(cell) for row in rows[1:] for cell in row[:2])
    enough = min(len(rows), len(known)) / 2 if is_numeric else 0
    if width > 2 and len({tuple(row[:2]) for row in rows} & _pairs(known)) > enough:
        return 2
    for j in reversed(range(len(columns))):
        if len(columns[j] & iids) > max(enough, len(columns[0] & iids) / 2 * j):
            return j + 1
    for j in reversed(range(len(columns))):  # Unknown samples' IDs must not be read as values.
        is_whole = all(cell.isdigit() or not _VALUE.fullmatch(cell) for cell in columns[j])
        if is_whole and len(columns[j]) > 0.9 * len(rows):
            return j + 1
    return 0


def _has_two_lists_of_samples(rows: Rows, known: Identifiers) -> bool:
    """Whether the supposed FIDs are rather IIDs, with other numbers after them."""
    starts = {tuple(row[:2]) for row in rows}
    if 2 * len(starts & _pairs(known)) > min(len(rows), len(known)):
        return False
    firsts = {row[0] for row in rows}
    lists_samples = 2 * len(firsts.intersection(known.iids)) > min(len(rows), len(known))
    return lists_samples and len(firsts) == len(rows) and any(row[0] != row[1] for row in rows)
