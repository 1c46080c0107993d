"""Where each column of genotypes lies and which allele it counts, and how two files are matched."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_NO_ALLELE = {"0", ".", ""}  # PLINK's code for an allele that no sample carries.
_NUMBERED = {"X": "23", "Y": "24", "XY": "25", "MT": "26", "M": "26"}
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")


@dataclass(frozen=True)
class Variants:
    """An entry per column of genotypes. A column holds the number of `counted` alleles."""

    chromosomes: tuple[str, ...]
    positions: tuple[int, ...]
    counted: tuple[str, ...]
    other: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def fields(self) -> tuple[tuple[Any, ...], ...]:
        """The four tuples, in the order in which the constructor takes them."""
        return self.chromosomes, self.positions, self.counted, self.other

    def place(self, j: int) -> tuple[str, int]:
        """The same for every spelling of a chromosome, such as chrX, X and 23."""
        name = self.chromosomes[j].upper().removeprefix("CHR")
        return _NUMBERED.get(name, name), self.positions[j]

    def describe(self, j: int) -> str:
        return f"{self.chromosomes[j]}:{self.positions[j]} {self.counted[j]}/{self.other[j]}"

    def alleles(self, j: int) -> tuple[str, str]:
        return self.counted[j].upper(), self.other[j].upper()


def match_variants(
    fitted: Variants, wanted: dict[int, str], new: Variants, new_names: Sequence[str]
) -> dict[int, tuple[int, bool]]:
    """For each `wanted` column and its name: its column in `new`, and if the alleles are swapped.

    A variant is found by its place and its alleles, so it may have another ID. Where the place is
    unknown, as a position of 0 says, it is found by its ID and its alleles.
    """
    positions, names = {fitted.positions[j] for j in wanted}, set(wanted.values())
    by_name = {name: k for k, name in enumerate(new_names[: len(new)]) if name in names}
    by_place = defaultdict(list)
    for k, position in enumerate(new.positions):
        if position > 0 and position in positions:
            by_place[new.place(k)].append(k)

    matches = {}
    for j, name in wanted.items():
        namesake, rivals = by_name.get(name), by_place[fitted.place(j)]
        if namesake is not None and (
            namesake in rivals or min(fitted.positions[j], new.positions[namesake]) <= 0
        ):
            rivals = [namesake, *rivals]
        swaps = {k: _is_swapped(fitted.alleles(j), new.alleles(k)) for k in rivals}
        found = [k for k, swapped in swaps.items() if swapped is not None]
        if not found or (len(found) > 1 and found[0] != namesake):
            other = rivals[0] if rivals else namesake
            raise ValueError(
                f"The model uses the variant {name!r}, at {fitted.describe(j)}. "
                + _explain_mismatch(fitted, j, new, other, len(found))
            )
        matches[j] = found[0], bool(swaps[found[0]])
    return matches


def _is_swapped(ours: tuple[str, str], theirs: tuple[str, str]) -> bool | None:
    """None if the alleles differ, or if too few are known to tell."""
    if ours == theirs:
        return False
    for swapped, order in (False, theirs), (True, theirs[::-1]):
        known = [(a, b) for a, b in zip(ours, order, strict=True) if not {a, b} & _NO_ALLELE]
        if known and all(a == b for a, b in known):
            return swapped
    return None


def _explain_mismatch(fitted: Variants, j: int, new: Variants, k: int | None, times: int) -> str:
    if times:
        return f"X has it {times} times under other IDs. Keep one of them."
    if k is None:
        return "X does not have it. Pass genotypes that do, or fit on the variants that both have."
    if fitted.place(j) != new.place(k) and min(fitted.positions[j], new.positions[k]) > 0:
        return f"X has that ID at {new.describe(k)}. Bring both files to one genome build."
    if {allele.translate(_OTHER_STRAND) for allele in new.alleles(k)} == set(fitted.alleles(j)):
        return f"X has {new.describe(k)}, the other strand. Flip it, as with plink --flip."
    return f"X has other alleles there: {new.describe(k)}. Bring both files to one reference."
