"""Finding the table in a file's rows, among titles, comments, units and footers."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.disguises import spells_number, split_units
from jaxpic.readers.cells import Cells, is_blank

SAMPLE = 200  # The header must be among this many rows.
_MARK = re.compile(r"\s*(#+|//+|%+)\s*")
_REMARK = re.compile(r"#|//|%|/\*|-- |[;!*] ?\D")  # Starts a comment if its line is no full row.
HASH_LABEL = re.compile(r"#(\d+|[0-9a-f]{3}|[0-9a-f]{6}|[0-9a-f]{8})", re.IGNORECASE)
_RULE = re.compile(r"[-=:+ ]{3,}")
_FOOTER = re.compile(
    r"(sources?|notes?|quelle|copyright|generated|exported|downloaded|end of)\b|©|\(?\d+ rows?\b",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"((grand |sub)?total[es]?|summe|(ins)?gesamt|totaal|(sum|mean|average))\b:?", re.IGNORECASE
)
_STATISTIC = re.compile(
    r"(median|min|max|sd|std|stdev|std\.? dev\.?|count|n|mittelwert):?", re.IGNORECASE
)


class Row(NamedTuple):
    line: int
    cells: Any  # a list of strings, or an array of them
    marked: bool  # It starts as a comment does, but may be a header or data.


class Header(NamedTuple):
    position: int  # among the rows
    names_target: bool
    width: int  # the number of cells that most rows have


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def is_marked(text: str) -> bool:
    """Whether text starts with the mark of a comment: #, // or %."""
    return bool(_MARK.match(text))


def names_total(text: str) -> bool:
    """Whether text is a word such as Total or Mean, with which a summary's row starts."""
    return bool(_TOTAL.fullmatch(text))


def unmarked(text: str) -> str:
    """Remove the mark of a comment from the start of text."""
    return text[mark.end() :] if (mark := _MARK.match(text)) else text


def find_header(rows: Sequence[Row], target: str | None) -> Header:
    """Find the first full row that names `target`, or else the first full row.

    A row counts as full if it fills at least half as many cells as the fullest row of usual width.
    """
    plain = [row for row in rows if not row.marked]
    usual = plain if len(plain) > 1 else rows
    width = Counter(len(row.cells) for row in reversed(usual)).most_common(1)[0][0]
    filled = [sum(map(bool, row.cells)) for row in rows]
    # A header may leave out the row names' cell, but a title leaves out most of them.
    most = max(n for n, row in zip(filled, rows, strict=True) if len(row.cells) == width)
    full = [i for i, n in enumerate(filled) if 2 * n >= most]
    named = [i for i in full if target in _names(rows[i])]
    candidates = [i for i in named or full if len(rows[i].cells) >= width - 1] or named or full
    position = candidates[0]
    if rows[position].marked:  # Then the header is the last of the comments, or follows them.
        below = next((i for i in full if i > position and not rows[i].marked), len(rows))
        if below in candidates and (
            not any(map(spells_number, rows[below].cells))
            or (named and len(_names(rows[below]) & _names(rows[position])) > 1)
        ):
            position = below
        else:
            fitting = (i for i in candidates if i < below and len(rows[i].cells) <= width + 1)
            wordy = (i for i in fitting if not any(map(spells_number, rows[i].cells)))
            position = max(wordy, default=position) if below < len(rows) else position
    return Header(position, bool(named), width)


def _names(row: Row) -> set[str]:
    return {*map(clean_name, [*row.cells, unmarked(row.cells[0])])}


def transposed_error(path: Path, target: str) -> ValueError:
    return ValueError(
        f"--target names {target!r}, which is a row of {path} and not a column. Transpose it, so "
        "that it has a row per sample and a column per variable."
    )


def arrange(
    path: Path, rows: Iterator[Row], above: int, delimiter: str, target: str | None
) -> Cells:
    """Take the header that follows the first `above` rows, and the rows of data below it."""
    titles = list(itertools.islice(rows, above))
    header = next(rows, Row(0, [], False))
    if target and _is_row_of_values(header, titles, target):
        raise transposed_error(path, target)
    if titles:
        warn(f"Skipped {count(len(titles), 'line')} above the header of {path}.")
    names = [clean_name(name) for name in header.cells]
    body = [Row(line, np.array(cells, "T"), marked) for line, cells, marked in rows]
    if body:
        body = _without_headers(path, header, body)
        lengths = Counter(len(row.cells) for row in body if not row.marked)
        is_comment = header.marked and delimiter == " " and not unmarked(names[0])
        names = names[is_comment and lengths[len(names) - 1] > lengths[len(names)] :]
        if margin := _margin([header, *body]):
            names = names[margin:]
            body = [row._replace(cells=row.cells[margin:]) for row in body]
    declared = len(names)
    if _has_row_names(declared, body):
        names = ["", *names]
    while names and not names[-1]:
        names = names[:-1]
    width = len(names)
    body = _without_footer(path, width, _without_comments(path, width, body))
    if not body:
        raise ValueError(
            f"{path} has no rows of data. It needs a header line, then a line per row."
        )
    for line, cells, _ in body:
        if len(cells) < width or any(cells[width:]):
            if width < len(cells) <= declared:
                column = width + [*map(bool, cells[width:])].index(True) + 1
                raise ValueError(f"Column {column} of {path} has values but no header. Name it.")
            raise ValueError(
                f"Line {line} of {path} has {count(len(cells), 'field')}, but the header names "
                f"{width}. Complete or remove the line, and quote values that hold {delimiter!r}."
            )
    text = np.stack([row.cells[:width] for row in body])
    _require_header(path, header.line, names, text)
    units = 0
    while units < 3 and _holds_units(text[units:]):
        units += 1
    _without(path, body, body[:units], "units or descriptions, not data")
    return Cells(names, text[units:], delimiter)


def _is_row_of_values(header: Row, titles: list[Row], target: str) -> bool:
    """Whether the line that names `target` holds its values, below a full line of names."""
    if len(header.cells) < 4 or header.cells[0] != target or not _are_numbers(header.cells[1:]):
        return False
    full = [row for row in titles if sum(map(bool, row.cells)) >= len(header.cells) - 1]
    return any(not row.marked and len(row.cells) <= len(header.cells) for row in full)


def _note_data(path: Path, rows: list[Row]) -> None:
    """Note the first of these rows, which look like comments or totals but are kept."""
    for line, cells, _ in rows[:1]:
        warn(f"Line {line} of {path} starts with {cells[0]!r}, but is read as data.")


def _without(path: Path, body: list[Row], skipped: list[Row], what: str) -> list[Row]:
    """Remove the `skipped` rows from `body`, with a note that says `what` they were taken for."""
    lines = {row.line for row in skipped}
    if skipped:
        numbers = listing(map(str, sorted(lines)), 5)
        start = " ".join(filter(None, skipped[0].cells[:6]))[:40]
        which = f"line {numbers}" if len(lines) == 1 else f"{len(lines):,} lines ({numbers})"
        warn(f"Skipped {which} of {path} as {what}: {start!r}.")
    return [row for row in body if row.line not in lines]


def _are_numbers(words: Collection[str]) -> bool:
    """Whether most of the first 20 words that are not blank are numbers."""
    known = list(itertools.islice((word for word in words if not is_blank(word)), 20))
    return 2 * sum(map(spells_number, known)) > len(known)


def _margin(rows: list[Row]) -> int:
    """How many columns are empty to the left of the table."""
    margin = 0
    while all(len(row.cells) > margin + 1 and not row.cells[margin] for row in rows):
        margin += 1
    return margin


def _has_row_names(width: int, body: list[Row]) -> bool:
    """Whether the rows start with a name that has no header, as R writes them.

    An extra cell that is empty may come from a trailing delimiter instead.
    """
    rows = [row.cells for row in body if not row.marked] or [row.cells for row in body]
    if not rows or len(rows[0]) != width + 1:
        return False
    last = [bool(cells[-1]) for cells in rows if len(cells) == width + 1]
    return last[0] or (any(last) and len({cells[0] for cells in rows}) == len(rows))


def _without_headers(path: Path, header: Row, body: list[Row]) -> list[Row]:
    """Remove a rule under the header, and the repeats of it that joining files leaves."""
    rules = [row for row in body[:1] if all(map(_RULE.fullmatch, filter(None, row.cells)))]
    body = _without(path, body, [row for row in rules if any(row.cells)], "a rule under the header")
    names = set(header.cells)
    if len(names) < 2 or all(map(spells_number, names - {""})):
        return body
    repeats = [row for row in body if row.cells[0] in names and set(row.cells) == names]
    for row in repeats:
        if row.cells.tolist() != header.cells and len(names) > 2:
            raise ValueError(
                f"Line {row.line} of {path} repeats the header in another order. Give all rows "
                "the same order of columns."
            )
    same = [row for row in repeats if row.cells.tolist() == header.cells]
    return _without(path, body, same, "a repeated header")


def _without_comments(path: Path, width: int, body: list[Row]) -> list[Row]:
    """Remove the comments and the commented rows.

    A full row that starts with # is data if its first cell is a label like those of the other rows.
    """

    def is_full(cells: np.ndarray) -> bool:
        return len(cells) >= width and not any(cells[width:]) and (width < 2 or any(cells[1:]))

    comments = []
    doubtful = []
    firsts = []
    for row in body:
        first = row.cells[0]
        if not _REMARK.match(first) or is_blank(first):
            firsts.append(first)
        elif len(row.cells) < width or not (is_full(row.cells) or HASH_LABEL.fullmatch(first)):
            comments.append(row)
        elif row.marked:
            doubtful.append(row)
    labels = set(firsts)
    are_numbers = _are_numbers(firsts)
    times = Counter(row.cells[0] for row in doubtful)
    are_labels = doubtful and len(doubtful) > sum(not is_blank(first) for first in firsts)
    unsure = []
    for row in doubtful:
        first = row.cells[0]
        is_label = are_labels or HASH_LABEL.fullmatch(first) or times[first] > 1 or first[0] == "%"
        if are_numbers or not is_label or (unmarked(first) or None) in labels:
            comments.append(row)
        elif not are_labels and not HASH_LABEL.fullmatch(first):
            unsure.append(row)
    _note_data(path, unsure)
    return _without(path, body, sorted(comments, key=lambda row: row.line), "comment")


def _without_footer(path: Path, width: int, body: list[Row]) -> list[Row]:
    """Remove the remarks and totals below the table.

    A last row of data that was cut short is kept, so that the caller reports it.
    """
    firsts = [row.cells[0] for row in body]
    times = Counter(firsts)
    are_numbers = _are_numbers(firsts[: len(firsts) // 2 + 1])

    def is_remark(cells: np.ndarray) -> bool:
        first = cells[0]
        if _FOOTER.match(" ".join(cells[:2])):
            return times[first] == 1
        if times[first] > 1 or is_blank(first) or not re.match(r"\W*[^\W\d]{2}", first):
            return False
        is_prose = ": " in first or len(first.split()) > (3 if len(cells) < width else 6)
        return is_prose or (are_numbers and width > 1 and not spells_number(first))

    def is_sparse(cells: np.ndarray) -> bool:
        return len(cells) < width or not any(cells[1:]) or any(cells[width:])

    tail = list(itertools.takewhile(lambda row: is_sparse(row.cells), reversed(body[1:])))[::-1]
    footer = list(itertools.dropwhile(lambda row: not is_remark(row.cells), tail[-20:]))
    body = _without(path, body, footer if width > 1 or are_numbers else [], "a footer")

    totals: list[Row] = []
    for row in reversed(body[1:]):
        first = next(filter(None, row.cells), "")
        total = _TOTAL.fullmatch(first)
        if times[first] > 1 or (not row.cells[0] and not (total and not total[4])):
            break
        if not total and not (are_numbers and _STATISTIC.fullmatch(first)):
            break
        if total and total[4] and not are_numbers:  # "Average" may as well be a label.
            raise ValueError(
                f"Line {row.line} of {path} starts with {first!r}, like a summary. Remove it."
            )
        totals.insert(0, row)
    body = _without(path, body, totals, "a summary")
    inner = {first for first in times if (total := _TOTAL.fullmatch(first)) and not total[4]}
    _note_data(path, [row for row in body if row.cells[0] in inner] if inner else [])
    return body


def _holds_units(text: np.ndarray) -> bool:
    """Whether the first row holds units or descriptions.

    Such a row has words in the numeric columns, and repeats no label of the other columns.
    """
    if len(text) < 3:
        return False
    units = []
    for word, column in zip(text[0], text[1:].T, strict=True):
        if not word:
            continue
        if not _are_numbers(column):
            if not is_blank(word) and word in column.tolist():
                return False
        elif spells_number(word) or split_units([word.lower()]):
            return False
        elif (not is_blank(word) or word == "-") and word not in column.tolist():
            units.append(word)
    return len(units) > 1 or any(
        word[0] in "([" or spells_number(f"1{word}") or split_units([f"1{word.lower()}"])
        for word in units
    )


def _require_header(path: Path, line: int, names: list[str], text: np.ndarray) -> None:
    """Raise an error, or warn if unsure, when the supposed header is a row of data.

    Names may be numbers, such as years or wavelengths, if they differ from the numbers below them.
    """
    numbers = []
    recurring = []
    for j, (name, column) in enumerate(zip(names, text.T, strict=True)):
        if spells_number(name):
            numbers.append(j)
        elif not is_blank(name):
            if _are_numbers(column):
                return
            recurring.append(name in column.tolist())
    if not numbers and (len(recurring) < 2 or not all(recurring)):
        return
    values = _rough_numbers(
        np.vstack([np.array(names, text.dtype), text[:SAMPLE]])[:, numbers[:SAMPLE]]
    )
    first = values[0]
    steps = np.diff(values[0])
    low = np.fmin.reduce(values[1:])
    high = np.fmax.reduce(values[1:])
    stands_apart = 2 * np.sum((first < 2 * low - high) | (first > 2 * high - low)) > len(first)
    in_order = bool(numbers) and ((steps > 0).all() or (steps < 0).all())
    is_regular = names == ["0", "1"] or (
        len(steps) > 1 and np.isclose(steps, steps[0]).mean() > 0.7
    )
    if in_order and (is_regular or stands_apart) and not any(recurring):
        return
    start = listing(names, 4)
    remedy = "a first line that names the columns."
    are_codes = all(map(str.isdigit, names)) and len(set(names)) == len(names)
    if numbers and all(recurring) and not (in_order or are_codes or stands_apart):
        raise ValueError(f"{path} has no header: line {line} holds data ({start}). Add {remedy}")
    warn(
        f"Line {line} of {path} ({start}) is taken as the header, but looks like data. If the "
        f"file has no header, add {remedy}"
    )


def _rough_numbers(text: np.ndarray) -> np.ndarray:
    """The first number in each cell, or NaN. This is for comparing sizes, not for data."""
    found = (re.search(r"-?\d*[.,]?\d+([eE][-+]?\d\d?)?", word[:40]) for word in text.flat)
    numbers = [float(match[0].replace(",", ".")) if match else np.nan for match in found]
    return np.reshape(numbers, text.shape)
