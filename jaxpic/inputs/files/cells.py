"""A text table's cells as numbers or labels. Where a number could be read two ways, it asks."""

import re
import unicodedata
from collections.abc import Collection

import numpy as np

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.files.delimited import Cells

# "None" or "-" may be a level, so the second set counts only among numbers.
_ABSENT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"}
_NO_NUMBER = {
    ".",
    "?",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "none",
    "missing",
    "n.a.",
    "#div/0!",
    "#value!",
    "#num!",
}
_BOOLEANS = {"true": 1.0, "false": 0.0}


def _number(point: str, separators: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{separators}' \u00a0\u202f\u2019]\d{{3}})+"
    return re.compile(
        rf"[-+\u2212]?((({whole})([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf(inity)?)"
    )


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def parse_columns(cells: Cells, decimal: str | None, as_text: Collection[str]) -> list[np.ndarray]:
    """Floats with NaN for missing, or objects with None. `as_text` names columns of labels."""
    marks = [
        set() if name in as_text else _decimal_marks(_values(column))
        for name, column in zip(cells.names, cells.text.T, strict=True)
    ]
    evident = {mark for possible in marks if len(possible) == 1 for mark in possible}
    columns = []
    for name, column, possible in zip(cells.names, cells.text.T, marks, strict=True):
        values = _values(column)
        if len(possible) == 2:
            possible = {decimal or _settle(name, values, evident, cells.delimiter)}
        if possible:
            mark = possible.pop()
            numbers = {word: _to_float(word, mark) for word in values}
        elif name not in as_text and values <= _BOOLEANS.keys():
            numbers = _BOOLEANS
        else:
            columns.append(_labels(name, column.tolist()))
            continue
        columns.append(np.array([numbers.get(word.lower(), np.nan) for word in column.tolist()]))
    return columns


def _values(column: np.ndarray) -> set[str]:
    return set(map(str.lower, column.tolist())) - _ABSENT - _NO_NUMBER


def _decimal_marks(values: set[str]) -> set[str]:
    """Those under which all `values` are numbers."""
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, values))}


def _settle(name: str, values: set[str], evident: set[str], delimiter: str) -> str:
    """The decimal mark of a column that both would fit, from the rest of the file."""
    doubtful = min((word for word in values if "." in word or "," in word), default=None)
    if len(evident) == 1:
        return next(iter(evident))
    if doubtful is None or ("." in doubtful and delimiter != ";" and not evident):
        return "."
    raise ValueError(
        f"Column {name!r} has {doubtful!r}, where the mark may set off decimals or thousands. "
        'Pass --decimal "." or --decimal ",".'
    )


def _to_float(word: str, mark: str) -> float:
    if mark == "." and word.isascii() and "," not in word and " " not in word and "'" not in word:
        return float(word)
    return float(re.sub(rf"[^\w+{mark}-]", "", word.replace("\u2212", "-")).replace(mark, "."))


def _labels(name: str, words: list[str]) -> np.ndarray:
    spellings: dict[str, str] = {}
    for word in dict.fromkeys(word for word in words if word.lower() not in _ABSENT):
        plain = " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".,;").split())
        if (other := spellings.setdefault(plain, word)) != word:
            warn(f"Column {name!r} has both {other!r} and {word!r}, which count as different.")
            break
    return np.array([None if word.lower() in _ABSENT else word for word in words], object)
