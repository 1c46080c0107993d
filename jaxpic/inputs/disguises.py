"""Columns that are not what they seem: numbers or dates as text, and counters of rows."""

import re

import numpy as np

_NUMBER = re.compile(r"\s*[<>$€£]?\s*[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*%?\s*")
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T][\d:.+Z-]+)?\s*")
_COUNTER = re.compile(r"(?i:id|index|row|obs|no\.?)|#|\.\.\.1|Unnamed: 0")


def refuse_disguised(name: str, codes: np.ndarray, levels: tuple[str, ...], remedy: str) -> None:
    """Text that mostly spells numbers or dates is far more often misread than a factor."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(levels))
    for pattern, kind in (_DATE, "dates"), (_NUMBER, "numbers"):
        fits = np.array([bool(pattern.fullmatch(level)) for level in levels])
        if max(counts @ fits / counts.sum(), fits.mean()) > 0.5:
            others = np.flatnonzero(np.isin(codes, np.flatnonzero(~fits)))[:1]
            odd = "".join(f", though row {i} has {levels[int(codes[i])]!r}" for i in others)
            raise TypeError(
                f"{name} is text that looks like {kind}, such as {levels[fits.argmax()]!r}{odd}. "
                + remedy
            )


def is_row_counter(name: str, values: np.ndarray) -> bool:
    """Whether a column numbers the rows, and so is no predictor."""
    if values.dtype.kind not in "iuf" or not _COUNTER.fullmatch(name):
        return False
    return bool(np.all(values == np.round(values))) and len(np.unique(values)) == len(values)
