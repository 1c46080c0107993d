"""The positions and alleles of genetic variants, and matching them between two files."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_NO_ALLELE = {"0", ".", ""}  # PLINK's code for an allele that no sample carries.
_NUMBERED = {"X": "23", "Y": "24", "XY": "25", "MT": "26", "M": "26"}
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")


@dataclass(frozen=True)
class Variants:
    """The variant of each column of genotypes. A column counts copies of the `counted` allele."""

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
        """The chromosome and position, with chrX, X and 23 all spelled alike."""
        return _numbered(self.chromosomes[j]), self.positions[j]

    def describe(self, j: int) -> str:
        return f"{self.chromosomes[j]}:{self.positions[j]} {self.counted[j]}/{self.other[j]}"

    def alleles(self, j: int) -> tuple[str, str]:
        return self.counted[j].upper(), self.other[j].upper()


def _numbered(chromosome: str) -> str:
    name = chromosome.upper().removeprefix("CHR")
    return _NUMBERED.get(name, name)


def may_be_haploid(chromosome: str) -> bool:
    """Whether this is X, Y or MT, under any of their names."""
    return _numbered(chromosome) in ("23", "24", "26")


def match_variants(
    fitted: Variants, wanted: dict[int, str], new: Variants, new_names: Sequence[str]
) -> dict[int, tuple[int, bool]]:
    """Find the fit's variants in new genotypes.

    `wanted` maps columns of the fit to their names. The result maps each to its column in `new`,
    and to whether the alleles are swapped there. A variant is matched by position and alleles, so
    its ID may differ. If the position is unknown (0), it is matched by ID and alleles.
    """
    positions, names = {fitted.positions[j] for j in wanted}, set(wanted.values())
    by_name = {name: k for k, name in enumerate(new_names[: len(new)]) if name in names}
    by_place = defaultdict(list)
    for k, position in enumerate(new.positions):
        if position > 0 and position in positions:
            by_place[new.place(k)].append(k)

    matches = {}
    for j, name in wanted.items():
        same_id, candidates = by_name.get(name), by_place[fitted.place(j)]
        if same_id is not None and (
            same_id in candidates or min(fitted.positions[j], new.positions[same_id]) <= 0
        ):
            candidates = [same_id, *candidates]
        swaps = {k: _is_swapped(fitted.alleles(j), new.alleles(k)) for k in candidates}
        found = [k for k, swapped in swaps.items() if swapped is not None]
        if not found or (len(found) > 1 and found[0] != same_id):
            other = candidates[0] if candidates else same_id
            raise ValueError(
                f"The model uses the variant {name!r}, at {fitted.describe(j)}. "
                + _explain_mismatch(fitted, j, new, other, len(found))
            )
        matches[j] = found[0], bool(swaps[found[0]])
    return matches


def _is_swapped(ours: tuple[str, str], theirs: tuple[str, str]) -> bool | None:
    """Whether two allele pairs are in opposite order, or None if they cannot be matched."""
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
