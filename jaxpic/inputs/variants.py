"""The positions and alleles of genetic variants, and matching them between two files."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import warn

_NO_ALLELE = {"0", ".", ""}  # PLINK's code for an allele that no sample carries.
# PLINK's numbers for human chromosomes. 25 is the pseudo-autosomal part of X, in X's positions.
_NUMBERED = {"X": "23", "Y": "24", "XY": "25", "PAR1": "25", "PAR2": "25", "MT": "26", "M": "26"}
_LAST_HUMAN_NUMBER = 26
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
# The end of a name that `Genotypes.names` made from a column's number.
_COLUMN_NUMBER = re.compile(r"#\d+$")


@dataclass(frozen=True)
class Variants:
    """The variant of each column of genotypes. A column counts copies of the `counted` allele."""

    chromosomes: tuple[str, ...]
    positions: tuple[int, ...]
    counted: tuple[str, ...]
    other: tuple[str, ...]
    other_is_reference: bool = False  # as in a VCF or .pvar file; a .bim file does not say

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def fields(self) -> tuple[tuple[str, ...], tuple[int, ...], tuple[str, ...], tuple[str, ...]]:
        """The four tuples, in the order in which the constructor takes them."""
        return self.chromosomes, self.positions, self.counted, self.other

    def take(self, columns: Collection[int]) -> "Variants":
        """Return the variants of these columns."""
        return replace(
            self,
            chromosomes=tuple(self.chromosomes[j] for j in columns),
            positions=tuple(self.positions[j] for j in columns),
            counted=tuple(self.counted[j] for j in columns),
            other=tuple(self.other[j] for j in columns),
        )

    @staticmethod
    def join(parts: Sequence["Variants"]) -> "Variants":
        """Return the variants of one part after another."""
        return Variants(
            chromosomes=tuple(name for part in parts for name in part.chromosomes),
            positions=tuple(position for part in parts for position in part.positions),
            counted=tuple(allele for part in parts for allele in part.counted),
            other=tuple(allele for part in parts for allele in part.other),
            other_is_reference=all(part.other_is_reference for part in parts),
        )

    def place(self, j: int) -> tuple[str, int]:
        """The chromosome and position, with chrX, X and 23 all spelled alike."""
        return _numbered(self.chromosomes[j]), self.positions[j]

    def describe(self, j: int) -> str:
        return f"{self.chromosomes[j]}:{self.positions[j]} {self.counted[j]}/{self.other[j]}"

    def alleles(self, j: int) -> tuple[str, str]:
        return self.counted[j].upper(), self.other[j].upper()

    def name_by_place(self, j: int) -> str:
        """The name of a variant without a usable ID. It does not depend on the counted allele."""
        alleles = ":".join(sorted((self.counted[j], self.other[j])))
        return f"{self.chromosomes[j]}:{self.positions[j]}:{alleles}"


@dataclass(frozen=True)
class Regions:
    """Where each response of a scan lies. As in a BED file, it covers start + 1 to end."""

    chromosomes: tuple[str, ...]
    starts: tuple[int, ...]
    ends: tuple[int, ...]


def _bare(chromosome: str) -> str:
    """The name without chr and leading zeros."""
    name = chromosome.upper().removeprefix("CHR")
    return str(int(name)) if name.isdecimal() else name


def _numbered(chromosome: str) -> str:
    name = _bare(chromosome)
    return _NUMBERED.get(name, name)


def may_be_haploid(chromosome: str) -> bool:
    """Whether this is X, Y or MT, under any of their names."""
    return _numbered(chromosome) in ("23", "24", "26")


def common_names(chromosomes: Collection[str]) -> dict[str, str]:
    """Map each spelling of a chromosome to a name that all its spellings share.

    X is 23 only in humans, so letters and numbers stay apart if there are more than a human has.
    """
    bare = {name: _bare(name) for name in chromosomes}
    aliases = {"XY": "X", "PAR1": "X", "PAR2": "X", "M": "MT"}
    if not any(name.isdecimal() and int(name) > _LAST_HUMAN_NUMBER for name in bare.values()):
        aliases |= {"23": "X", "24": "Y", "25": "X", "26": "MT"}
    return {spelling: aliases.get(name, name) for spelling, name in bare.items()}


class Match(NamedTuple):
    column: int  # of the new genotypes
    swapped: bool  # whether it counts the other allele


def match_variants(
    fitted: Variants, wanted: dict[int, str], new: Variants, new_names: Sequence[str]
) -> dict[int, Match]:
    """Find the fit's variants in new genotypes.

    `wanted` maps columns of the fit to their names, and the result maps each to its match. A
    variant is matched by position and alleles, so its ID may differ. If the position is unknown
    (0), it is matched by ID and alleles.
    """
    matcher = _Matcher(fitted, wanted, new, new_names)
    matches = {j: matcher.match(j) for j in wanted}
    if doubtful := [wanted[j] for j, match in matches.items() if matcher.is_doubtful(j, match)]:
        warn(
            f"No ID confirms the match of {count(len(doubtful), 'indel')} of the model: "
            f"{listing(doubtful, 5)}. A .bim file does not say which allele is the reference, so "
            "an insertion may have been taken for the deletion of the same bases. Use VCF or .pgen "
            "files, or give the variants the same IDs in both files."
        )
    return matches


class _Matcher:
    """Looks for the `wanted` variants of a fit among `new` ones.

    A pair of alleles in the other order is usually the same variant. But the insertion A>AT and the
    deletion AT>A are two variants, which only the reference allele or an ID tells apart.
    """

    def __init__(
        self, fitted: Variants, wanted: dict[int, str], new: Variants, new_names: Sequence[str]
    ) -> None:
        self._fitted = fitted
        self._wanted = wanted
        self._new = new
        self._knows_reference = fitted.other_is_reference and new.other_is_reference
        self._chromosomes = common_names({*fitted.chromosomes, *new.chromosomes})
        names = set(wanted.values())
        self._by_name = {name: k for k, name in enumerate(new_names[: len(new)]) if name in names}
        positions = {fitted.positions[j] for j in wanted}
        self._new_by_place = self._by_place(new, positions)
        self._fitted_by_place = self._by_place(fitted, positions)

    def match(self, j: int) -> Match:
        """Return the match of the fit's column j, or raise an error that says why it has none."""
        found = self._compatible(j)
        named = [match for match in found if match.column == self._namesake(j)]
        if named and not _COLUMN_NUMBER.search(self._wanted[j]):
            return named[0]
        # Prefer a variant whose alleles are both given, and then an indel in the same order.
        complete = [m for m in found if not _NO_ALLELE & set(self._new.alleles(m.column))]
        found = complete or found
        if _is_indel(self._fitted.alleles(j)):
            found = [match for match in found if not match.swapped] or found
        if len(found) == 1:
            return found[0]
        if named and named[0] in found:  # Both files repeat the variant, in the same columns.
            return named[0]
        raise ValueError(
            f"The model uses the variant {self._wanted[j]!r}, at {self._fitted.describe(j)}. "
            + self._explain_mismatch(j, len(found))
        )

    def is_doubtful(self, j: int, match: Match) -> bool:
        """Whether an insertion may have been matched with a deletion, or the reverse."""
        if self._knows_reference or not _is_indel(self._fitted.alleles(j)):
            return False
        name = self._wanted[j]
        has_same_name = match.column == self._namesake(j) and not _COLUMN_NUMBER.search(name)
        if self._has_both(j):
            return not has_same_name
        has_same_id = has_same_name and name != self._fitted.name_by_place(j)
        return match.swapped and not has_same_id

    def _has_both(self, j: int) -> bool:
        """Whether either file has this pair of alleles twice at the place of the fit's column j."""
        alleles = set(self._fitted.alleles(j))
        neighbours = self._fitted_by_place[self._place(self._fitted, j)]
        in_fit = sum(set(self._fitted.alleles(i)) == alleles for i in neighbours)
        return in_fit > 1 or len(self._compatible(j)) > 1

    def _by_place(
        self, variants: Variants, positions: set[int]
    ) -> dict[tuple[str, int], list[int]]:
        """The columns at each place, for those of the `positions` that are known."""
        columns = defaultdict(list)
        for j, position in enumerate(variants.positions):
            if position > 0 and position in positions:
                columns[self._place(variants, j)].append(j)
        return columns

    def _place(self, variants: Variants, j: int) -> tuple[str, int]:
        return self._chromosomes[variants.chromosomes[j]], variants.positions[j]

    def _namesake(self, j: int) -> int | None:
        """The new column that has the name of the fit's column j."""
        return self._by_name.get(self._wanted[j])

    def _candidates(self, j: int) -> list[int]:
        """The new columns at the same place, or with the same name if a position is unknown."""
        columns = self._new_by_place[self._place(self._fitted, j)]
        k = self._namesake(j)
        if k is not None and min(self._fitted.positions[j], self._new.positions[k]) <= 0:
            return [k, *columns]
        return columns

    def _compatible(self, j: int) -> list[Match]:
        """The candidates whose alleles may be those of the fit's column j."""
        ours = self._fitted.alleles(j)
        matches = []
        for k in self._candidates(j):
            swapped = is_swapped(ours, self._new.alleles(k))
            is_other_indel = swapped and self._knows_reference and _is_indel(ours)
            if swapped is not None and not is_other_indel:
                matches.append(Match(k, swapped))
        return matches

    def _explain_mismatch(self, j: int, times: int) -> str:
        if times:
            return f"X has it {times} times under other IDs. Keep one of them."
        candidates = self._candidates(j)
        if not candidates:
            if (k := self._namesake(j)) is not None:
                there = self._new.describe(k)
                return f"X has that ID at {there}. Bring both files to one genome build."
            return (
                "X does not have it. Pass genotypes that do, or fit on the variants that both have."
            )
        ours = self._fitted.alleles(j)
        for k in candidates:
            theirs = self._new.alleles(k)
            there = self._new.describe(k)
            if theirs == ours[::-1]:
                return (
                    f"X has {there}, with the other allele as the reference: one is an insertion "
                    "and one a deletion. If they are meant to be one variant, bring both files to "
                    "one reference. Otherwise fit on the variants that both have."
                )
            if set(other_strand(theirs)) == set(ours):
                return f"X has {there}, the other strand. Flip it, as with plink --flip."
        there = listing(map(self._new.describe, candidates), 3)
        return f"X has other alleles there: {there}. Bring both files to one reference."


def other_strand(alleles: tuple[str, str]) -> tuple[str, str]:
    return alleles[0].translate(_OTHER_STRAND), alleles[1].translate(_OTHER_STRAND)


def _is_indel(alleles: tuple[str, str]) -> bool:
    """Whether one allele starts with the other, so that either may be the reference at one place.

    Some files write the shorter allele as "-", without the base before it.
    """
    shorter, longer = sorted((allele.strip("-") for allele in alleles), key=len)
    return len(shorter) < len(longer) and longer.startswith(shorter)


def is_swapped(ours: tuple[str, str], theirs: tuple[str, str]) -> bool | None:
    """Whether two allele pairs are in opposite order, or None if they cannot be matched."""
    if ours == theirs:
        return False
    for swapped, order in (False, theirs), (True, theirs[::-1]):
        known = [(a, b) for a, b in zip(ours, order, strict=True) if not {a, b} & _NO_ALLELE]
        if known and all(a == b for a, b in known):
            return swapped
    return None
