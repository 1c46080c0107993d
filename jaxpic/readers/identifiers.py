"""Finding the columns that identify a table's samples, by their names and by their values.

Each column that might do so is a `Key`. `find_link` chooses one key of each of two tables, and
`jaxpic.inputs.pairing` then pairs the rows.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.disguises import (
    as_words,
    is_row_counter,
    names_measurement,
    spells_dates,
    spells_number,
    split_units,
)
from jaxpic.inputs.pairing import Identifiers, as_number
from jaxpic.readers.cells import is_blank
from jaxpic.readers.sheet import ROW_NAMES, StoredTable

PLINK_NAMES = "IID", "#IID", "iid", "Iid"
USUAL_NAMES = *PLINK_NAMES, "ID", "id", "sample", "#ID", "Id", "eid", "sample_id"
PARENTS = "PAT", "MAT", "FATHER", "MOTHER"
_FID_NAMES = "FID", "#FID", "fid", "Fid"

# These patterns are matched against names in lower case, with single spaces between the words.
_SAMPLE_NOUN = (
    r"(sample|subject|subj|patient|participant|person|respondent|individual|indiv|ind|donor|animal"
    r"|specimen|taxa|taxon|accession|genotype|line|strain|cultivar|variety)s?"
)
_SAMPLE_NAME = re.compile(
    rf"{_SAMPLE_NOUN}( ?(id|no|nr|num|number|name|code))?|(.+ )?(i?id|identifier|barcode|name)"
    r"( \d)?|id .+|[epsu]id|seqn|usubjid|mrn"
)
_FAMILY_NAME = re.compile(r"(fid|fam|family|ped|pedigree|household)( ?(id|no|nr|number|name))?")
_FRACTION = re.compile(r"-?\d*[.,]0*[1-9]\d*(e[-+]?\d+)?", re.IGNORECASE)
_MOST_SEARCHED = 200  # In a wider table, IDs must come first or have a name that suggests them.
_SAMPLED = 30  # rows, from which the kind of a column's values is judged


@dataclass(frozen=True)
class Key:
    """A column that may identify the samples, with any columns of FIDs and SIDs."""

    ids: Identifiers
    name: str = "IID"  # of the column of IIDs; empty if it has no header
    others: tuple[str, ...] = ()  # the names of the further columns
    is_first: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return self.name, *self.others

    @cached_property
    def values(self) -> set[str]:
        return set(self.ids.iids)

    @cached_property
    def unpadded(self) -> set[str]:
        """The values as they would be after being read as numbers, so that 007 is 7."""
        return set(map(as_number, self.values))

    @cached_property
    def is_distinct(self) -> bool:
        """Whether nearly every row has an identifier of its own."""
        return len(set(self.ids.comparable_with())) >= 0.9 * len(self.ids)

    @cached_property
    def is_named(self) -> bool:
        return self.name in USUAL_NAMES or suggests_samples(self.name)

    @cached_property
    def is_text(self) -> bool:
        """Whether the values are words, which cannot be measurements."""
        words = [word.lower() for word in self.ids.iids[:_SAMPLED]]
        quantities = split_units(words)
        numbers = [word for word in words if spells_number(word) or word in quantities]
        return 2 * len(numbers) < len(words) and not spells_dates(np.array(words, object))

    @cached_property
    def is_small_numbers(self) -> bool:
        """Whether the values are numbers up to about that of the rows, as ranks and plots are."""
        return all(word.isdecimal() and float(word) <= 2 * len(self.ids) for word in self.values)

    @cached_property
    def counts_rows(self) -> bool:
        """Whether the values run 0, 1, 2 or 1, 2, 3, as the row numbers of pandas and R do."""
        start = int(self.ids.iids[0] != "0")
        return all(word == str(i) for i, word in enumerate(self.ids.iids, start))

    @property
    def is_certain(self) -> bool:
        """Whether the column holds IDs, whatever any other table holds."""
        if self.name in USUAL_NAMES:
            return True
        if any(
            map(_FRACTION.fullmatch, self.ids.iids[:_SAMPLED])
        ):  # A strain may be a measurement.
            return False
        return self.is_distinct and (self.is_named or (self.is_first and self.is_text))


class Link(NamedTuple):
    """The key of each of two tables by which their rows are matched."""

    ours: Key
    theirs: Key

    @property
    def n_shared(self) -> int:
        return len(self.ours.values & self.theirs.values)

    @property
    def n_alike(self) -> int:
        """How many values are shared, or would be but for a spreadsheet that stripped zeros."""
        return max(self.n_shared, len(self.ours.unpadded & self.theirs.unpadded))

    @property
    def has_one_name(self) -> bool:
        return as_words(self.ours.name) == as_words(self.theirs.name)

    def partners(self) -> dict[int, int]:
        """Map our rows to theirs by IID alone. This serves only to compare two links."""
        places = {word: i for i, word in enumerate(self.theirs.ids.iids)}
        return {i: places[word] for i, word in enumerate(self.ours.ids.iids) if word in places}


def find_keys(table: StoredTable, measured: Collection[str | None]) -> list[Key]:
    """Return the columns that may identify the rows, the likeliest first.

    The `measured` columns are those that flags name for their values.
    """
    has_usual_name = not set(table.names).isdisjoint(USUAL_NAMES)
    parts = (*_FID_NAMES, "SID") if has_usual_name else ()  # These only complete a key.
    keys = []
    for j, name in enumerate(table.names):
        if name in (*parts, *PARENTS) or (name in measured and name not in USUAL_NAMES):
            continue
        is_first = j == 0 or bool(ROW_NAMES.fullmatch(name))
        if name in USUAL_NAMES or suggests_samples(name):
            keys.append(_key(table, j, is_first))
        elif (is_first or len(table.names) <= _MOST_SEARCHED) and _may_hold_ids(table, j):
            key = _key(table, j, is_first)
            if key.is_distinct:
                keys.append(key)

    def rank(key: Key) -> tuple[int, bool]:
        place = USUAL_NAMES.index(key.name) if key.name in USUAL_NAMES else len(USUAL_NAMES)
        return place, not key.is_certain

    return sorted(keys, key=rank)


def own_key(keys: Sequence[Key]) -> Key | None:
    """The key that identifies a table's rows when there is no other table to compare it with."""
    return next((key for key in keys if key.is_certain), None)


def find_link(ours: Sequence[Key], theirs: Sequence[Key]) -> Link | None:
    """Choose a key of each table. Return None if nothing identifies the rows of one of them.

    If both surely have IDs and share none, the link is between those, and pairing will refuse it.
    """
    links = [Link(our_key, their_key) for our_key in ours for their_key in theirs]
    plausible = [link for link in links if _is_plausible(link)]
    informative = [link for link in plausible if not any(map(_is_row_numbers, link))]
    our_key = own_key(ours)
    their_key = own_key(theirs)
    if our_key and their_key:  # Then a column such as site_id cannot stand in for them.
        informative = [link for link in informative if any(key.is_distinct for key in link)]
    if informative:
        return _best(informative)
    if our_key and their_key:
        return Link(our_key, their_key)
    last_resorts = [link for link in plausible if _row_numbers_are_ids(link)]
    return _best(last_resorts) if last_resorts else None


def completed(link: Link, table: StoredTable) -> Link:
    """Add the columns of their `table` that hold our FIDs or SIDs under some other name."""
    ours = link.ours.ids
    key = link.theirs
    place = table.names.index(key.name)
    searched = list(range(min(len(table.names), _MOST_SEARCHED)))
    if len(link.ours.values) == len(ours):  # Then they are not needed, but are no covariates.
        is_second = place == 1 and key.name not in USUAL_NAMES
        searched = [0] if is_second else []

    def agreeing(part: Sequence[str]) -> int | None:
        samples = set(zip(ours.iids, part, strict=True))
        for j in searched:
            if table.names[j] not in key.columns:
                found = samples.intersection(zip(key.ids.iids, table.words(j), strict=True))
                if 2 * len(found) > min(len(samples), len(key.ids)):
                    return j
        return None

    if ours.fids and key.ids.fids is None and (j := agreeing(ours.fids)) is not None:
        ids = replace(key.ids, fids=table.words(j))
        key = replace(key, ids=ids, others=(*key.others, table.names[j]))
    if ours.sids and key.ids.sids is None and (j := agreeing(ours.sids)) is not None:
        ids = replace(key.ids, sids=table.words(j))
        key = replace(key, ids=ids, others=(*key.others, table.names[j]))
    return Link(link.ours, key)


def suggests_samples(name: str) -> bool:
    """Whether `name` is a plausible one for a column of IDs, such as patient_id or Taxa."""
    words = as_words(name)
    return bool(_SAMPLE_NAME.fullmatch(words)) and not _FAMILY_NAME.fullmatch(words)


def _may_hold_ids(table: StoredTable, j: int) -> bool:
    """Judge a column by its first rows. Only a first column may have IDs such as 1.10."""
    words = [word for word in table.words(j, _SAMPLED) if not is_blank(word)]
    if not words or 2 * len(set(words)) < len(words):
        return False
    if any(not spells_number(word) for word in words):
        return True
    return not names_measurement(table.names[j]) and (j == 0 or all(map(str.isdecimal, words)))


def _key(table: StoredTable, j: int, is_first: bool) -> Key:
    """Make a key of column j, with the table's FIDs and SIDs."""
    names = table.names
    where = table.path.name
    # A sample without an ID must not be matched to another without one.
    iids = [word or f"(none in row {i} of {where})" for i, word in enumerate(table.words(j))]
    families = [name for name in names if name in _FID_NAMES]
    if not families and _repeats(iids):
        families = [name for name in names if _FAMILY_NAME.fullmatch(as_words(name))]
    others = [name for name in families[:1] if name != names[j]]
    fids = table.words(names.index(others[0])) if others else None
    sids = None
    if "SID" in names and names[j] in USUAL_NAMES:
        others.append("SID")
        sids = table.words(names.index("SID"))
    return Key(Identifiers(where, iids, fids, sids), names[j], tuple(others), is_first)


def _repeats(words: Sequence[str]) -> bool:
    return len(set(words)) < 0.9 * len(words)


def _is_row_numbers(key: Key) -> bool:
    """Whether a column may only number the rows, perhaps of a table since sorted or filtered."""
    return not key.is_named and (key.counts_rows or (_is_index(key) and key.is_small_numbers))


def _is_index(key: Key) -> bool:
    """Whether a column has no name, or one that software or people give to row numbers."""
    is_unnamed = not key.name or bool(ROW_NAMES.fullmatch(key.name))
    return is_unnamed or is_row_counter(key.name, np.arange(1.0, 101))


def _row_numbers_are_ids(link: Link) -> bool:
    """Decide on a link through what may be row numbers, when there is no better one."""
    indexes = [key for key in link if _is_row_numbers(key) and _is_index(key)]
    if not indexes or link.ours.ids.iids == link.theirs.ids.iids:
        return True
    are_equal = link.ours.values == link.theirs.values
    is_fresh = any(key.counts_rows for key in indexes)
    if is_fresh and not are_equal:
        return False
    if are_equal and not is_fresh:
        return True
    raise ValueError(
        f"{describe(indexes[-1])} may hold row numbers or the samples' IDs, which would pair the "
        "rows differently. Name it IID if it holds IDs, and otherwise remove it."
    )


def _is_plausible(link: Link) -> bool:
    """Whether two columns share more values than two measurements would by chance."""
    n_shared = link.n_alike
    if not n_shared:
        return False
    if all(key.name in USUAL_NAMES for key in link):
        return True
    share = n_shared / min(len(key.values) for key in link)
    if not all(key.is_distinct or key.name in USUAL_NAMES for key in link):
        return link.has_one_name or (link.theirs.is_text and link.ours.is_certain and share > 0.5)
    if all(key.is_certain for key in link):
        return True
    if link.theirs.is_text or link.has_one_name:
        return share > 0.5
    if all(key.is_named or key.is_first for key in link):
        is_telling = n_shared >= 10 and not link.theirs.is_small_numbers
        if is_telling or any(key.is_named for key in link):
            return share > 0.5
        return link.ours.values == link.theirs.values
    return share > 0.9 and any(key.is_named for key in link) and not link.theirs.is_small_numbers


def _best(links: list[Link]) -> Link:
    """The link that shares the most samples, unless a rival pairs them differently."""
    for link in links:
        if all(key.name in PLINK_NAMES for key in link):
            return link
    most = max(link.n_shared for link in links)
    rivals = [link for link in links if 2 * link.n_shared > most] or links
    trusted = [link for link in rivals if _is_trusted(link)]
    rivals = trusted if trusted and not any(map(_has_counter, trusted)) else rivals
    if any(link.has_one_name and not _has_counter(link) for link in rivals):
        rivals = [link for link in rivals if link.has_one_name]
    best = max(rivals, key=lambda link: link.n_shared)
    partners = best.partners()
    for rival in rivals:
        if any(partners.get(ours, theirs) != theirs for ours, theirs in rival.partners().items()):
            differs_in_ours = rival.theirs is best.theirs
            one = best.ours if differs_in_ours else best.theirs
            other = rival.ours if differs_in_ours else rival.theirs
            raise ValueError(
                f"{describe(one)} and its column {other.name!r} may both hold the "
                "samples' IDs, and would pair the rows differently. Name the right one IID in "
                "each table."
            )
    # A second copy of the IDs, as where each FID is the IID, is no variable.
    copies = [link.theirs.name for link in rivals if link.theirs.ids.iids == best.theirs.ids.iids]
    others = {*best.theirs.others, *copies} - {best.theirs.name}
    return Link(best.ours, replace(best.theirs, others=tuple(sorted(others))))


def _is_trusted(link: Link) -> bool:
    return all(key.name in USUAL_NAMES for key in link)


def _has_counter(link: Link) -> bool:
    """Whether a column of the link may only number the rows, although it is named like IDs."""
    return any(key.counts_rows and key.name not in PLINK_NAMES for key in link)


def describe(key: Key) -> str:
    """What a message that starts with it calls the column of a key."""
    column = f"Column {key.name!r}" if key.name else "The first column"
    return f"{column} of {key.ids.where}"
