"""Labels that look like numbers or like missing values: events, grades, blocks and clusters."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxpic.inputs.arrays import listing
from jaxpic.inputs.columns import Column, Ranked, encode, is_missing, label
from jaxpic.readers.cells import is_blank, parse_words

_BOOLEANS = {"true": "1", "false": "0"}


def as_parsed(word: str) -> str:
    """The label that `word` has in a column of numbers: "1" for 01, 1.0 and TRUE."""
    try:
        return label(float(word.replace(",", ".")))
    except ValueError:
        return _BOOLEANS.get(word.lower(), word)


def as_listed(words: Sequence[str], labels: Collection[str]) -> Column | None:
    """Read a column as text if parsing would lose some of the `labels`. Otherwise return None.

    Parsing loses a label that stands for a missing value, and two that are the same number.
    """
    listed = set(words).intersection(labels)
    if not listed:
        return None
    unlisted = {word for word in set(words) - listed if not is_blank(word)}
    present = listed | unlisted
    is_lost = any(map(is_blank, listed)) or len(set(map(as_parsed, present))) < len(present)
    if not is_lost or len(unlisted) > 1:  # --event leaves one label unlisted.
        return None
    return Column(np.array([word if word in present else None for word in words], object), [])


def event_label(event: str | None, responses: Collection[Column]) -> str | None:
    """Return the label by which the parsed `responses` know the word of --event."""
    if event is None:
        return None
    for response in responses:
        if response.values.dtype == object and event in response.values:
            return event
    parsed = as_parsed(event)
    for response in responses:
        if response.values.dtype != object and parsed in map(label, np.unique(response.values)):
            return parsed
    return event


def ranked(response: Column, levels: Sequence[str]) -> tuple[Column, list[str]]:
    """Order the grades of a response by --levels. Also return the grades that it does not list."""
    if len(set(levels)) < len(levels):
        raise ValueError("--levels lists a grade twice. List each once.")
    if response.values.dtype != object:
        levels = [as_parsed(level) for level in levels]
    _, grades = encode(response)
    unlisted = [grade for grade in grades if grade not in levels]
    return Column(response.values, Ranked(levels)), unlisted


def with_baseline(name: str, factor: Column, baseline: str) -> Column:
    """The `factor` with the level that --baseline names as its first."""
    _, levels = encode(factor)
    if baseline not in levels:
        raise ValueError(
            f"--baseline names the level {baseline!r}, and {name} has {listing(levels)}. Pass one."
        )
    return Column(factor.values, [baseline, *(level for level in levels if level != baseline)])


def as_values(name: str, column: Column, decimal: str | None) -> Column:
    """Parse a column that was kept as text, in the way that any other column is parsed."""
    if column.values.dtype != object or column.declared is not None:
        return column
    words = ["" if value is None else label(value) for value in column.values]
    return Column(parse_words(name, words, decimal))


def as_groups(name: str, column: Column) -> Column:
    """Return the labels of blocks or clusters, with 1.1 apart from 1.10 and 007 from 7.

    Labels that are distinct numbers are returned as numbers. They then sort as in a data frame, so
    that a key gives the same permutations here as in Python.
    """
    numbers = as_values(name, column, ".").values
    if numbers.dtype == object:
        return column
    present = ~is_missing(numbers)
    if len(set(numbers[present])) == len(set(column.values[present])):
        return Column(numbers)
    return Column(np.where(present, column.values, np.array(None)), [])
