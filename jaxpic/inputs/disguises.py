"""Detection of numbers and dates stored as text, and of columns that only number the rows."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from jaxpic.inputs.cautions import warn

FEW_LEVELS = 10  # A factor often has up to this many levels such as "10 mg" or "<18".
_LONGEST = 60  # No number or date has more characters.

CURRENCY = (
    r"(?:[a-z]{0,3}\$|[¢£¤¥\u20a0-\u20c0฿円元]|usd|eur|gbp|jpy|chf|cad|aud|nzd|cny|rmb|hkd|sgd|inr"
    r"|krw|sek|nok|dkk|isk|pln|czk|huf|ron|rub|uah|try|brl|mxn|ars|clp|cop|zar|ngn|kes|egp|aed|sar"
    r"|ils|thb|idr|myr|php|vnd|twd|pkr|euros?|kr\.?|zł|kč|s?fr\.|rs\.?|rp|lei)"
)
_DIGITS = r"[-+\u2212]?(?:[\d.,][\d.,'\u2019\s]*)?\d[.,]?(?:e[-+]?\d+)?"
_NUMBER = re.compile(
    rf"[-+\u2212(]?(?:{CURRENCY}\s+|\W?[a-z]{{0,2}}[$€£¥₹])?\s*{_DIGITS}\s*(?:[%‰]|{CURRENCY})?"
    rf"|{CURRENCY}?\s*\(?\d[\d.,]*[.,]\d+[-)]?|\({_DIGITS}\)(?<!\(\d\))|[-+]?\d*\.\d+d[-+]?\d+"
)
_VERSION = re.compile(r"\d+(?:\.(?:0|[1-9]\d?)){2,}")
_CENSORED = re.compile(rf"(?:[<>]=?|[≤≥~≈]|ca?\.)\s*{_DIGITS}\s*%?")
# Numbers with more to them: 1.5*, 1.5 (0.2), 1.5 ± 0.2, 1.5 CR, 1.5x10^3, 1 1/2, 5'11".
_ANNOTATED = re.compile(
    rf"{_DIGITS}\s*(?:[*†‡]+|[(\[].*[)\]]|(?:±|\+/-|[x\u00d7*] ?10\D).*| [cd]r| \d+/\d+)"
    r"|\d+'\s*\d+\"?"
)
_QUANTITY = re.compile(
    rf"((?:[<>]=?|[≤≥~])?\s*{CURRENCY}?{_DIGITS})(\s*)((?:[^\W\d_]|[°/])[^\s,;]{{0,11}})"
)
_UNIT = re.compile(
    r"(?:[kcdmµμunp]?(?:g|m|l|s|mol|iu|w|wh|hz|pa|cal)|lbs?|oz|ft|in|mi|mph|mmhg|ppm|ppb|bpm|ha|°[cf]?"
    r"|[kmgt]b|k|bn|mio|h|hrs?|mins?|secs?|yrs?|(?:second|minute|hour|day|week|month|year)s?)"
    r"[23²³.]?(?:/\S+)?"
)

_MONTH_NAME = (
    r"(?:jan(?:uary?|vier|v|eiro|uari)?|feb(?:ruary?|rero|braio|ruari)?|mar(?:ch|s|zo|ço)?|märz?"
    r"|apr(?:ile?)?|ma[iy]o?|jun[eiy]?o?|jul[iy]?o?|aug(?:ust)?|sept?(?:ember|embre|iembre)?"
    r"|o[ck]t(?:ober|obre|ubre)?|nov(?:ember|embre|iembre)?|d[eé][cz](?:ember|embre)?|mrz|mei"
    r"|ene(?:ro)?|f[eé]vr?(?:ier)?|a[bv]r(?:il)?|juin|juil(?:let)?|ao[uû]t|ago(?:sto)?"
    r"|dic(?:i?embre)?)\.?"
)
_DAY, _MONTH, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[0-2])", r"(?:1[6-9]|2[01])\d\d"
_NTH, _ANY_YEAR, _GAP = rf"{_DAY}(?:st|nd|rd|th|er)?", rf"(?:{_YEAR}|'?\d\d)", r"[-/., ]{1,2}"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_ZONE = r"(?: ?(?:z|utc|gmt|[a-z]{1,3}t))?(?: ?[-+]\d\d?:?(?:\d\d)?)?(?: ?[(\[].*[)\]])?"
_TIME = rf"(?:(?:t|,? +|:|_| at )(?:{_CLOCK}|[\d.]+){_ZONE}|z)"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?:"
    + "|".join(
        [
            r"\d{4}[-/]\d\d?[-/]\d\d?",
            r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}",
            rf"{_YEAR}[._] ?{_MONTH}[._] ?{_DAY}\.?",
            rf"{_NTH}(?:{_GAP}| de | of )?{_MONTH_NAME}(?:{_GAP}| de )?{_ANY_YEAR}",
            rf"{_MONTH_NAME}{_GAP}{_NTH}(?:{_GAP}{_ANY_YEAR}| {_CLOCK}{_ZONE} {_YEAR})?",
            rf"{_MONTH_NAME}(?:{_GAP}{_ANY_YEAR}|{_YEAR})|{_NTH}{_GAP}{_MONTH_NAME}",
            rf"{_YEAR}[-/ ]?{_MONTH_NAME}(?:[-/ ]?{_DAY})?",
            rf"{_YEAR}[-/:. ]?(?:q[1-4]|h[12]|m{_MONTH}|w[0-5]?\d(?:-\d)?)",
            rf"(?:q[1-4]|[1-4]q)[-/ ]?{_YEAR}|q[1-4][-/ ]'?\d\d|[1-4]q\d\d",
            r"\d{2,4}[年년] ?\d\d?[月월](?: ?\d\d?[日일])?",
        ]
    )
    + rf"){_TIME}?|{_YEAR}\d{{4}}(?:t\d{{4,6}}{_ZONE}|[ t]{_CLOCK})"
    + rf"|(?:\d+ days?,? )?\d+:[0-5]\d:[0-5]\d(?:[.,]\d+)?{_ZONE}"
    + r"|\d\d?(?::\d\d){0,2} ?[ap]\.?m\.?|\d\d?:\d\d ?(?:h|uhr)|\d\d?h[0-5]\d"
)
# Codes and ratios may look like these, so they count only if every value of that shape fits.
_SHORT_DATE = re.compile(
    rf"(?:{_DAY}[-/.]{_MONTH}[-/.]\d\d|{_MONTH}[-/.]{_DAY}[-/.]\d\d|\d\d[-/.]{_MONTH}[-/.]{_DAY})"
    rf"{_TIME}?|{_YEAR}[-/]{_MONTH}|{_MONTH}[-/]{_YEAR}|(?:[01]?\d|2[0-4]):[0-5]\d"
)
# Minutes and seconds, or a month with a day or year. A few values like these may be anything.
_SHORTER_DATE = re.compile(r"\d+:[0-5]\d(?:[.,]\d+)?|(?:0\d|1[0-2])/\d\d|[0-3]\d/(?:0\d|1[0-2])")
_CODE = re.compile(r"\d+(?:[-/.:]\d+)+")

# Names are matched in lower case, with their words set apart by single spaces.
_SOFTWARE_INDEX = re.compile(r"unnamed 0( \d+)*|index level \d+|level 0|row ?names?")
_ROW_NOUN = (
    r"(row|record|case|obs|observation|subject|subj|pat|patient|participant|person|respondent|sample"
    r"|serial|seq|sequence|line|entry|student|customer|user|employee|lfd)"
)
_IDENTIFIER = re.compile(
    rf"(.+ )?id( \d)?|id .+|{_ROW_NOUN} ?(id|no|nr|num|number|index|idx)|[ipsu]id|eid|seqn|usubjid"
    r"|index|idx|row|subject|patient|participant|respondent|s ?l? ?no|sr no|identifier"
)
_MAYBE_COUNTER = re.compile(rf"{_ROW_NOUN}|no|nr|num|number|nummer|n|i|v ?1|var ?1|column ?1|c0|f1")
_LONG_NUMBER = re.compile(r"\d{2,}")
_MEASUREMENT = re.compile(
    r"(.+ )?(year|yr|jahr|quarter|month|week|day|hour|minute|time|period|trend|age|dose|rank)s?"
    r"( .+)?|[txy]"
)


def split_units(words: Collection[str]) -> dict[str, tuple[str, str]]:
    """Map each lower-case word that is a quantity, such as "12 kg", to its number and unit.

    A unit is either a well-known one, or a word that follows most of the numbers.
    """
    found = [match for word in words if (match := _QUANTITY.fullmatch(word[: _LONGEST + 1]))]
    shared = Counter(match[3] for match in found if match[2] or not match[1].isdigit())
    return {
        match[0]: (match[1], match[3])
        for match in found
        if _UNIT.fullmatch(match[3]) or shared[match[3]] > max(len(words) / 2, 2)
    }


def spells_number(word: str) -> bool:
    """Whether text is a number in some usual spelling, such as "1,200", "$5" or "<0.1"."""
    word = _normalised(word)
    return bool(_NUMBER.fullmatch(word) or _CENSORED.fullmatch(word))


def spells_dates(values: np.ndarray) -> bool:
    """Whether the text among `values` mostly spells dates or times."""
    counts = Counter(value for value in values.tolist() if isinstance(value, str))
    return _mostly(_are_dates([*map(_normalised, counts)]), np.array([*counts.values()]))


def refuse_disguised(name: str, codes: np.ndarray, levels: tuple[str, ...], remedy: str) -> None:
    """Raise an error if a column of text mostly spells numbers or dates.

    Such a column was far more likely misread than meant as a factor. `codes` gives each row's
    position in `levels`. A few quantities, such as "5 mg" and "10 mg", only get a warning.
    """
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(levels))
    words = [*map(_normalised, levels)]
    units = split_units(words)
    quantities = np.array([word in units for word in words], bool)
    plain = numbers = _matches(_NUMBER, words) & ~_matches(_VERSION, words)
    if len(levels) > FEW_LEVELS:
        numbers = plain | quantities | _matches(_CENSORED, words) | _matches(_ANNOTATED, words)
    elif plain.any() and not any(re.search(r"\d ?(-|\u2013|to) ?\d", word) for word in words):
        numbers = plain | _matches(_CENSORED, words)
    for kind, fits in ("dates", _are_dates(words)), ("numbers", numbers):
        if not _mostly(fits, counts):
            continue
        usual = plain if kind == "numbers" and plain.any() else fits
        example = int(usual.argmax())
        if kind == "numbers" and usual.all():  # Then point out a second currency or unit.
            signs = [re.sub(r"[-+\u2212\d\s.,'()]|e(?=[-+\d])", "", word) for word in words]
            usual = np.array([sign == signs[example] for sign in signs])
        others = np.flatnonzero(np.isin(codes, np.flatnonzero(~usual)))[:1]
        odd = "".join(f", though row {i} has {levels[int(codes[i])][:_LONGEST]!r}" for i in others)
        raise TypeError(
            f"{name} is text that looks like {kind}, such as {levels[example]!r}{odd}. {remedy}"
        )
    quantities &= np.array([word[:1] not in "<>≤≥" for word in words], bool)  # These are bands.
    if len(levels) > 1 and _mostly(quantities | plain, counts) and quantities.any():
        warn(
            f"{name} has numbers with units, such as {levels[quantities.argmax()]!r}, which are "
            f"taken as {len(levels)} labels. Remove the units if they are meant as numbers."
        )


def _normalised(word: str) -> str:
    return " ".join(word.lower().split()) if len(word) <= _LONGEST else ""


def _matches(pattern: re.Pattern[str], words: Sequence[str]) -> np.ndarray:
    return np.array([bool(pattern.fullmatch(word)) for word in words], bool)


def _mostly(fits: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the levels marked in `fits` are most of the levels, or have most of the rows."""
    return bool(2 * (counts @ fits) > counts.sum() or 2 * fits.sum() > len(fits))


def _are_dates(words: Sequence[str]) -> np.ndarray:
    """Mark the words that are dates or times. Short forms are judged by the other words too."""
    certain, short = _matches(_DATE, words), _matches(_SHORT_DATE, words)
    if len(words) > FEW_LEVELS:
        short |= _matches(_SHORTER_DATE, words)
    found = [word for word, fits in zip(words, short, strict=True) if fits]
    are_ratios = len(found) <= FEW_LEVELS and all(word.startswith("1:") for word in found)
    are_seasons = all(
        re.fullmatch(r"\d{4}[-/]\d\d", word) and int(word[2:4]) + 1 == int(word[5:])
        for word in found
    )
    misfits = (_matches(_CODE, words) & ~certain & ~short).sum()  # A few may be typing errors.
    return certain if are_ratios or are_seasons or misfits > len(found) / 20 else certain | short


def warn_if_date_numbers(name: str, values: np.ndarray) -> bool:
    """Warn if whole numbers look like dates, and return whether they do.

    They do if they read as 202401 or 20240131, or if they are large and their column is named as a
    date, as with a spreadsheet's serial numbers.
    """
    known = _whole_numbers(values)
    if known is None or known.min() < 10000:
        return False
    digits = len(str(int(known[0])))
    dates = known * 100 + 1 if digits == 6 else known // 10.0 ** min(digits - 8, 6)
    parts = (dates // 10000, 1900, 2100), (dates // 100 % 100, 1, 12), (dates % 100, 1, 31)
    has_length = digits in (8, 12, 14) or (digits == 6 and len(np.unique(known)) > 2)
    are_valid = has_length and all(((low <= v) & (v <= high)).all() for v, low, high in parts)
    is_named = bool({"date", "datum", "dob", "timestamp"} & set(as_words(name).split()))
    if are_valid or is_named:
        warn(
            f"Column {name!r} looks like dates, such as {np.nanmax(values):.0f}, but is taken as "
            "numbers. Turn it into days since a start, or leave it out."
        )
    return are_valid or is_named


def is_row_counter(name: str, values: np.ndarray) -> bool:
    """Whether a column only numbers the rows, and so is not a predictor.

    The values alone cannot tell, since years or doses may run 1, 2, 3 too. Under a name such as
    "id" it is enough that they mostly differ. Under one such as "obs" they must also count up, or
    be packed more closely than chance would allow.
    """
    # No pattern tells long numbers apart, so the names of a million variants share a few answers.
    words, is_index, is_identifier, is_doubtful = _read_name(_LONG_NUMBER.sub("99", name))
    known = _whole_numbers(values) if is_index or is_identifier or is_doubtful else None
    if known is None or known.min() < 0:
        return False
    n, distinct = len(known), len(np.unique(known))
    if is_index or is_identifier:
        return is_index or distinct >= 0.9 * n
    steps = np.diff(known)
    if words in ("no", "obs") and known[0] <= 1 and (steps == 1).all():
        return True
    if distinct < n or known.min() > n or (n > 1 and steps.min() == steps.max() > 1):
        return False
    ties_by_chance = n * (n - 1) / 2 / (known.max() + 1)
    return bool(ties_by_chance >= 5 or (n >= 30 and (steps > 0).all()))


@lru_cache(1024)
def _read_name(name: str) -> tuple[str, bool, bool, bool]:
    """Its words, and whether it is that of software's index, of an identifier, or may be one."""
    words = as_words(name)
    is_index = _SOFTWARE_INDEX.fullmatch(words) or re.fullmatch(r"\.\.\.1|#|№|_[nN]_?", name)
    is_doubtful = _MAYBE_COUNTER.fullmatch(words) or re.fullmatch(r"X(\.\d)?", name)
    return words, bool(is_index), bool(_IDENTIFIER.fullmatch(words)), bool(is_doubtful)


def may_number_rows(name: str, values: np.ndarray) -> bool:
    """Whether a column that `is_row_counter` accepts is still doubtful enough for a note."""
    words = as_words(name)
    if names_measurement(name) or (known := _whole_numbers(values)) is None:
        return False
    if _IDENTIFIER.fullmatch(words) and words not in ("index", "row"):
        return len(np.unique(known)) > 2
    return len(known) >= 20 and known[0] in (0, 1) and bool((np.diff(known) == 1).all())


def names_identifier(name: str) -> bool:
    """Whether the name is one that a column of samples' identifiers might have."""
    words = as_words(name)
    return bool(_IDENTIFIER.fullmatch(words) or re.fullmatch(rf"{_ROW_NOUN}|individual", words))


def names_measurement(name: str) -> bool:
    """Whether the name is that of a predictor that often counts up, such as a year or a dose."""
    return bool(_MEASUREMENT.fullmatch(as_words(name)))


def as_words(name: str) -> str:
    """Spell a name as lower-case words, so that "PatientID" becomes "patient id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _whole_numbers(values: np.ndarray) -> np.ndarray | None:
    """The values that are not missing, if there are some and all are whole."""
    if values.dtype.kind not in "iuf":
        return None
    if len(values) and np.isfinite(values[0]) and values[0] % 1:  # Most columns end here.
        return None
    known = values[~np.isnan(values)].astype(float)
    is_whole = len(known) and np.isfinite(known).all() and (known == np.round(known)).all()
    return known if is_whole else None
