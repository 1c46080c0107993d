"""Pairing the rows of two tables by the identifiers of their samples."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxpic.inputs.arrays import count, repeated

Sample = tuple[str, ...]  # the parts of one sample's identifier


@dataclass(frozen=True)
class Identifiers:
    """The identifier of each row of a table. They are text, so 007 is not 7."""

    where: str  # what messages call the table
    iids: Sequence[str]
    fids: Sequence[str] | None = None  # the families, if the table has them
    sids: Sequence[str] | None = None  # PLINK 2's names for several samples of one individual

    def __len__(self) -> int:
        return len(self.iids)

    def take(self, rows: np.ndarray) -> "Identifiers":
        """Return the identifiers of these rows."""
        fids, sids = (part and [part[i] for i in rows] for part in (self.fids, self.sids))
        return Identifiers(self.where, [self.iids[i] for i in rows], fids, sids)

    def comparable_with(self, *others: "Identifiers") -> list[Sample]:
        """Return each row's identifier, made of the parts that all the tables have."""
        parts = [self.iids]
        if self.fids is not None and all(other.fids is not None for other in others):
            parts.insert(0, self.fids)
        if self.sids is not None and all(other.sids is not None for other in others):
            parts.append(self.sids)
        return list(zip(*parts, strict=True))


@dataclass(frozen=True)
class Pairing:
    """The row of another table that belongs to each of our rows."""

    ours: Identifiers
    theirs: Identifiers
    rows: np.ndarray  # for each of our rows, its position among theirs, or -1 if it has none

    @property
    def n_matched(self) -> int:
        return int(np.count_nonzero(self.rows >= 0))

    @property
    def is_complete(self) -> bool:
        """Whether every row of either table has a partner."""
        return self.n_matched == len(self.ours) == len(self.theirs)

    @property
    def note(self) -> str:
        """The summary's sentence on how the rows were paired."""
        ours = self.ours
        theirs = self.theirs
        opening = f"Matched {count(self.n_matched, 'sample')}"
        if self.is_complete:
            return f"{opening} of {theirs.where} to {ours.where} by identifier."
        return (
            f"{opening}, of {len(ours):,} in {ours.where} and {len(theirs):,} in {theirs.where}, "
            f"by identifier.{_respelling(ours, theirs)}"
        )


def pair(ours: Identifiers, theirs: Identifiers) -> Pairing:
    """Find each of our samples among theirs, and return the pairing.

    A repeated identifier is refused if the other table has it too, unless both tables list the same
    samples in the same order. So are two tables that have no sample in common.
    """
    wanted = ours.comparable_with(theirs)
    offered = theirs.comparable_with(ours)
    if wanted == offered:
        return Pairing(ours, theirs, np.arange(len(wanted)))
    common = set(wanted).intersection(offered)
    if not common:
        raise ValueError(
            f"No sample of {theirs.where}, such as {_first(offered)}, is in {ours.where}, which "
            f"has {_first(wanted)}. Make the IDs agree.{_respelling(ours, theirs)}"
        )
    require_unique([sample for sample in wanted if sample in common], ours.where)
    require_unique([sample for sample in offered if sample in common], theirs.where)
    places = {sample: i for i, sample in enumerate(offered)}
    return Pairing(ours, theirs, np.array([places.get(sample, -1) for sample in wanted]))


def position_note(ours: str, theirs: str, n: int) -> str:
    """The summary's sentence for `n` rows that were paired in their order, for want of IDs."""
    return f"Paired the {count(n, 'row')} of {theirs} with those of {ours} by position."


def require_unique(samples: Sequence[Sample], where: object) -> None:
    """Refuse the first sample that is listed more than once."""
    if repeats := repeated(samples):
        sample, times = next(iter(repeats.items()))
        raise ValueError(
            f"Sample {' '.join(sample)!r} is in {where} {times} times. Make IDs unique."
        )


def r_name(name: str) -> str:
    """Return `name` as R respells it in a header, where 1001-A becomes X1001.A."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return prefix + re.sub(r"[^\w.]", ".", name)


def as_number(name: str) -> str:
    """Return `name` without the leading zeros or the .0 by which a whole number may differ."""
    return re.sub(r"^0+(?=\d+$)", "", re.sub(r"(?<=\d)\.0+$", "", name))


# The usual ways in which software changes IDs, each with a spelling that undoes the difference.
_RESPELLINGS: dict[str, Callable[[str], str]] = {
    "IDs lose their leading zeros, or gain .0, when they are read as numbers.": as_number,
    "R puts an X before a column's name that starts with a digit, and turns signs into dots, "
    "unless it reads the table with check.names=FALSE.": r_name,
    "They differ in case.": str.casefold,
}


def _respelling(ours: Identifiers, theirs: Identifiers) -> str:
    """Sentences on unmatched IDs that differ only in spelling, or nothing if there are none."""
    only_ours = sorted(set(ours.iids).difference(theirs.iids))
    only_theirs = sorted(set(theirs.iids).difference(ours.iids))
    for cause, respell in _RESPELLINGS.items():
        original = {respell(name): name for name in only_ours}
        for name in only_theirs:
            if (other := original.get(respell(name))) is not None:
                return f" {name!r} of {theirs.where} may be {other!r}. {cause}"
    return ""


def _first(samples: Sequence[Sample]) -> str:
    return repr(" ".join(samples[0])) if samples else "none"
