"""Parsing a table's cells as numbers or labels, with a note where a number is ambiguous."""

import re
import unicodedata
from collections.abc import Collection, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.disguises import CURRENCY, FEW_LEVELS, split_units

# "None" or "-" may be a level, so the second set means missing only among numbers.
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"}
_MISSING_NUMBER = {
    *(".", "?", "-", "--", "\u2013", "\u2014", "none", "missing", "n.a.", "-nan", "nan%", "na%"),
    *("#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#nv", "#wert!", "#zahl!"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's
}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SIGN = re.compile(rf"{CURRENCY}|[%‰]|^r ?(?=\d[\d ,.]*[.,]\d\d$)")


class Cells(NamedTuple):
    """A table as text, without its titles, comments and footers."""

    names: list[str]  # empty for a column without a header
    text: np.ndarray  # (rows, columns)
    delimiter: str
    exact: Set[str] = frozenset()  # words that a workbook stored as numbers, with a decimal point


class _Numbers(NamedTuple):
    """How the words of one column spell numbers."""

    marks: set[str]  # the decimal marks under which all of them are numbers
    bare: dict[str, str]  # for a word with a sign or a unit, the number alone
    note: str = ""


_NOT_NUMBERS = _Numbers(set(), {})


def _number(point: str, separators: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{separators}' \u00a0\u2009\u202f\u2019]\d{{3}})+"
    whole += r"|[1-9]\d?(,\d\d)+,\d{3}" * (point == ".")  # as in India
    return re.compile(
        rf"[-+\u2212]?((({whole})([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf(inity)?)"
    )


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def is_blank(word: str) -> bool:
    """Whether a cell would be missing in a column of numbers."""
    return word.lower() in _MISSING or word.lower() in _MISSING_NUMBER


def parse_columns(
    cells: Cells, decimal: str | None, as_text: Collection[str], unread: Collection[int] = ()
) -> list[np.ndarray]:
    """Parse each column as floats with NaN for missing, or as labels with None for missing.

    `decimal` is the decimal mark, if the user gave one. The columns named in `as_text` are always
    labels, and those at the positions `unread` are returned empty.
    """
    spellings = [
        _NOT_NUMBERS
        if name in as_text or j in unread
        else _spelling(_values(cells.text[:, j]) - cells.exact)
        for j, name in enumerate(cells.names)
    ]
    evident = {min(spelling.marks) for spelling in spellings if len(spelling.marks) == 1}
    doubts: list[str] = []
    with_none = []
    columns = []
    for j, (name, spelling) in enumerate(zip(cells.names, spellings, strict=True)):
        if j in unread:
            columns.append(np.zeros(0))
            continue
        column = cells.text[:, j].tolist()
        distinct = set(map(str.lower, column))
        values = distinct - _MISSING - _MISSING_NUMBER
        if marks := spelling.marks:
            words = {word: spelling.bare.get(word, word) for word in values - cells.exact}
            mark = decimal if decimal in marks else min(marks)
            if len(marks) == 2 and decimal is None:
                mark = _choose_decimal_mark(name, words.values(), evident, cells.delimiter, doubts)
            elif marks == {","} and decimal is None and len(evident) == 2:
                doubts.append(f"Column {name!r} is read with decimal commas, unlike other columns.")
            numbers = {word: _to_float(number, mark) for word, number in words.items()}
            numbers |= {word: float(word) for word in values & cells.exact}
            if spelling.note:
                warn(f"Column {name!r} {spelling.note}.")
        elif name not in as_text and values <= _BOOLEANS.keys():
            numbers = _BOOLEANS
        else:
            columns.append(_labels(name, column))
            continue
        if "none" in distinct:
            word = next(word for word in column if word.lower() == "none")
            with_none.append(
                f"Column {name!r} has {word!r} among numbers, which is read as missing. If it is "
                "a level, name the column with --categorical."
            )
        columns.append(np.array([numbers.get(word.lower(), np.nan) for word in column]))
    _note_first(doubts)
    _note_first(with_none)
    return columns


def parse_words(name: str, words: Sequence[str], decimal: str | None) -> np.ndarray:
    """Parse one column by itself, as `parse_columns` does."""
    text = np.array(words, np.dtypes.StringDType())[:, None]
    return parse_columns(Cells([name], text, " "), decimal, ())[0]


def _note_first(notes: list[str]) -> None:
    """Give the first of several columns' notes, and count the others."""
    if len(notes) > 1:
        warn(f"{notes[0]} So it is with {len(notes) - 1:,} more.")
    elif notes:
        warn(notes[0])


def _values(column: np.ndarray) -> set[str]:
    """The distinct words of a column in lower case, without those that mean a missing number."""
    return set(map(str.lower, column.tolist())) - _MISSING - _MISSING_NUMBER


def _decimal_marks(words: Collection[str]) -> set[str]:
    """The decimal marks, of point and comma, under which all the `words` are numbers."""
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, words))}


def _spelling(words: set[str]) -> _Numbers:
    """Find how `words` spell numbers. If they do not, the result has no decimal marks.

    Words in several currencies or units stay text, which is refused later if the column is used.
    """
    if marks := _decimal_marks(words):
        return _Numbers(marks, {})
    quantities = split_units(words) if len(words) > FEW_LEVELS else {}
    bare: dict[str, str] = {}
    units: dict[str, str] = {}  # an example of each
    for word in words:
        number, unit = _strip_formatting(word)
        if not _decimal_marks([number]) and word in quantities:
            number, unit = quantities[word]
        if not _decimal_marks([number]):
            return _NOT_NUMBERS
        bare[word] = number
        if unit or number.strip("0.,"):  # Zero is the same in any unit.
            units[unit] = min(word, units.get(unit, word))
    unit = max(units, default="")
    is_money = bool(re.fullmatch(CURRENCY, unit))
    if len(units) > 1 + (is_money and "" in units):
        return _NOT_NUMBERS
    if all(re.fullmatch(r"\(\d+\)|\d+-", word) for word in words):
        return _NOT_NUMBERS
    if len(words) <= FEW_LEVELS and all(re.fullmatch(r"[a-z]+-?\d+", word) for word in words):
        return _NOT_NUMBERS  # such as CAD1 and CAD2
    note = ""
    if len(units) > 1:
        note = f"has {units[unit]!r} and {units['']!r}, which are taken to be in one currency"
    elif unit and not is_money and not _SIGN.fullmatch(unit):
        note = f"is read as numbers without their unit, as in {units[unit]!r}"
    elif trailing := min((word for word in words if re.fullmatch(r"\d+-", word)), default=None):
        note = f"has {trailing!r}, which is read as {bare[trailing]}"
    return _Numbers(_decimal_marks(bare.values()), bare, note)


def _strip_formatting(word: str) -> tuple[str, str]:
    """Split a word into a plain number and its currency or percent sign, if it has one."""
    word = re.sub(r"""^="(.*)"$|^'(?=[-\d])""", r"\1", word)  # Excel's ways to force text
    word = re.sub("[\u2010-\u2013\u2212]", "-", word)
    word = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), word)
    unit = ""
    if sign := _SIGN.search(word):
        before = word[: sign.start()].strip()
        after = word[sign.end() :].strip()
        if not (re.search(r"\d", before) and re.search(r"\d", after)):
            word = before + after
            unit = sign[0].strip()
    if unit and word == "-":  # Accounts write zero as a dash.
        return "0", unit
    word = re.sub(r"(?<=\d)[.,]--?$", "", word)  # A whole price, as in 12,-
    if negative := re.fullmatch(r"\(([^()]*)\)|([^-]*)-|-(.*)", word):
        word = "-" + "".join(negative.groups("")).strip()
    return re.sub(r"(?<=[\d.])d(?=[-+]\d+$)|(?<=\.\d)d(?=\d+$)", "e", word), unit  # as in 1.5D+03


def _choose_decimal_mark(
    name: str, words: Collection[str], evident: set[str], delimiter: str, doubts: list[str]
) -> str:
    """Choose the decimal mark of a column that could be read with either.

    `evident` holds the marks that other columns prove. A guess is described in `doubts`.
    """
    doubtful = min((word for word in words if "." in word or "," in word), default=None)
    if len(evident) == 1:
        return next(iter(evident))
    if doubtful is None:
        return "."
    doubt = f"Column {name!r} has {doubtful!r}, where the mark may set off decimals or thousands."
    if evident or delimiter == ";" or ("," in doubtful and delimiter != ","):
        raise ValueError(f'{doubt} Pass --decimal "." or --decimal ",".')
    if delimiter != " ":
        value = _to_float(doubtful, ".")
        doubts.append(f'{doubt} It is read as {value:.12g}; if that is wrong, pass --decimal ",".')
    return "."


def _to_float(word: str, mark: str) -> float:
    if mark == "." and word.isascii() and "," not in word and " " not in word and "'" not in word:
        return float(word)
    return float(re.sub(rf"[^\w+{mark}-]", "", word.replace("\u2212", "-")).replace(mark, "."))


def _labels(name: str, words: list[str]) -> np.ndarray:
    """Read words as labels, and warn if two differ only in case, spacing or a final stop."""
    spellings: dict[str, str] = {}
    for word in dict.fromkeys(word for word in words if word.lower() not in _MISSING):
        plain = " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".,;").split())
        if (other := spellings.setdefault(plain, word)) != word:
            warn(f"Column {name!r} has both {other!r} and {word!r}, which count as different.")
            break
    return np.array([None if word.lower() in _MISSING else word for word in words], object)
