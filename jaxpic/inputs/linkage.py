"""The correlations of variants, and the matching of a study's variants and alleles to theirs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.sources import Source
from jaxpic.inputs.summary import Statistics
from jaxpic.inputs.tables import Table, as_table, to_matrix
from jaxpic.inputs.types import TableLike
from jaxpic.inputs.variants import Variants, is_swapped, other_strand

_ROUNDING = 0.011  # How far an entry may be from what it must be. Two decimals pass.


@dataclass(frozen=True)
class Linkage:
    """The correlations of `size` variants. One that does not vary has NaN on the diagonal."""

    where: str  # what messages call it
    size: int
    among: Callable[[np.ndarray], np.ndarray]  # some variants' places -> a new matrix of theirs
    names: Sequence[str] | None = None
    variants: Variants | None = None
    n_people: int | None = None  # if it is computed from genotypes

    @classmethod
    def of(
        cls,
        where: str,
        matrix: np.ndarray,
        names: Sequence[str] | None = None,
        variants: Variants | None = None,
    ) -> "Linkage":
        """From a square matrix in memory, whose entries are checked as they are taken."""

        def among(places: np.ndarray) -> np.ndarray:
            part = matrix.take(places, axis=0).take(places, axis=1).astype(np.float32, copy=False)
            _require_correlations(where, part)
            return part

        return cls(where, len(matrix), among, names, variants)


def linkage_in_memory(ld: TableLike) -> Linkage:
    """From a matrix or a frame of correlations, or from genotypes in any form that X may have."""
    try:
        table = as_table(ld)
        if table.source and table.source.kind == "genotypes":
            return _from_genotypes(table, table.source)
        matrix = table.source.read(np.arange(table.shape[1])) if table.source else None
        matrix, schema = to_matrix(table) if matrix is None else (matrix, None)
    except (TypeError, ValueError) as error:  # The readers' errors speak of X.
        raise type(error)(str(error).replace("X ", "ld ")) from None
    if schema and schema.factors:
        raise TypeError(
            f"ld holds text, in its column {schema.name(schema.factors[0].column)!r}. Pass numbers "
            "alone, with the variants' names as the header."
        )
    n, p = matrix.shape
    if n == p and np.nanmax(matrix[:50], initial=0) != 2:  # Genotypes may be square too.
        return Linkage.of("ld", matrix, table.names)
    return _from_genotypes(
        table, Source((n, p), matrix.dtype, lambda a, b: matrix[:, a:b], "sliced")
    )


def _from_genotypes(table: Table, source: Source) -> Linkage:
    def among(places: np.ndarray) -> np.ndarray:
        values = source.read(places).astype(float)
        if np.isinf(values).any():
            raise ValueError(
                "The genotypes of ld have an infinite value. Write NaN if it is missing."
            )
        is_known = ~np.isnan(values)
        means = np.nansum(values, axis=0) / np.maximum(is_known.sum(axis=0), 1)
        values = np.where(is_known, values - means, 0)
        lengths = np.linalg.norm(values, axis=0)
        varies = lengths > 1e-9 * np.abs(means)
        unit = (values / np.where(varies, lengths, np.inf)).astype(np.float32)
        matrix = unit.T @ unit
        np.fill_diagonal(matrix, np.where(varies, 1, np.nan))
        return matrix

    n, p = table.shape
    return Linkage("ld", p, among, table.names, source.variants, n_people=n)


def _require_correlations(where: str, matrix: np.ndarray) -> None:
    """Refuse what cannot be correlations. A variant without any gets NaN on the diagonal alone."""
    is_absent = ~np.isfinite(matrix)
    if is_absent.any():
        # The variant with the most gaps goes first, since one spoils a cell of all the others.
        gaps = is_absent.sum(axis=1)
        lacking = []
        while gaps.max() > 0:
            lacking.append(worst := int(gaps.argmax()))
            gaps -= is_absent[worst]
            gaps[worst] = 0
        matrix[is_absent] = 0
        matrix[lacking, lacking] = np.nan
    diagonal = matrix.diagonal()
    diagonal = diagonal[np.abs(diagonal) > 0]
    greatest = max(np.nanmax(matrix, initial=0), -np.nanmin(matrix, initial=0))
    if greatest > 1 + _ROUNDING or np.any(np.abs(diagonal - 1) > _ROUNDING) or not len(diagonal):
        raise ValueError(
            f"{where} is square but holds no correlations: its diagonal must be one, and no entry "
            "greater. Pass signed correlations r, or a panel's genotypes with a row per person."
        )
    strip = matrix[:: len(matrix) // 200 + 1]
    if np.nanmax(np.abs(strip - matrix[:, :: len(matrix) // 200 + 1].T), initial=0) > _ROUNDING:
        raise ValueError(f"{where} is not symmetric. Fill in both triangles.")
    matrix[(constant := np.flatnonzero(matrix.diagonal() == 0)), constant] = np.nan


class Matching(NamedTuple):
    """Where each of a study's variants stands among the correlations."""

    places: np.ndarray  # -1 for one that is dropped
    signs: np.ndarray  # -1 where the correlations count the other allele
    dropped: dict[int, str]  # with the reasons
    notes: tuple[str, ...]


def match_statistics(statistics: Statistics, linkage: Linkage) -> Matching:
    """Match by position or else by ID, and then by alleles. Without either, it goes by order."""
    ours = statistics.variants
    theirs = linkage.variants
    by_place = bool(ours and theirs and max(ours.positions) > 0 and max(theirs.positions) > 0)
    if not (by_place or (statistics.names and linkage.names)):
        return _in_order(statistics, linkage)
    finder = _Finder(statistics, linkage, by_place)
    found = [finder.find(j) for j in range(len(statistics))]
    n_restranded = sum(isinstance(each, _Found) and each.is_restranded for each in found)
    places = np.full(len(found), -1)
    signs = np.ones(len(found))
    dropped = {}
    first_at: dict[int, int] = {}
    for j, each in enumerate(found):
        if isinstance(each, str):
            dropped[j] = each
        elif n_restranded and ours and other_strand(ours.alleles(j)) == ours.alleles(j)[::-1]:
            dropped[j] = "A/T or C/G, where the strands of the two files differ"
        elif first_at.setdefault(each.place, j) != j:
            dropped[j] = "a repeat of an earlier row"
        else:
            places[j] = each.place
            signs[j] = -1 if each.is_swapped else 1
    if len(dropped) == len(found):
        raise ValueError(
            f"No variant of {statistics.where}, such as {_example(statistics.names, ours)}, "
            f"matches one of {linkage.where}, such as {_example(linkage.names, theirs)}. Bring "
            "both to the same IDs, or to one genome build."
        )
    note = f"Matched {count(len(first_at), 'variant')} of {statistics.where} to {linkage.where}"
    if finder.has_alleles:
        note += "."
        if np.any(signs < 0):
            note += f" Reversed {np.sum(signs < 0):,} signs, where they count opposite alleles."
        if n_restranded:
            note += f" They are on opposite strands at {n_restranded:,}."
    else:
        note += ". Their alleles are not both known, so they are taken to count the same ones."
    return Matching(places, signs, dropped, (note,))


def _in_order(statistics: Statistics, linkage: Linkage) -> Matching:
    p = len(statistics)
    if linkage.size != p:
        raise ValueError(
            f"{statistics.where} has {count(p, 'variant')} but {linkage.where} has "
            f"{linkage.size:,}. They are paired in their order, since they do not both name their "
            "variants. Pass the same variants in both, or name them."
        )
    note = (
        f"Paired the {count(p, 'variant')} of {statistics.where} with those of {linkage.where} in "
        "their order, and took them to count the same alleles."
    )
    is_worth_saying = statistics.names or statistics.variants or linkage.names
    return Matching(np.arange(p), np.ones(p), {}, (note,) if is_worth_saying else ())


class _Found(NamedTuple):
    place: int
    is_swapped: bool = False
    is_restranded: bool = False


class _Finder:
    """Looks up a study's variants among those of the correlations."""

    def __init__(self, statistics: Statistics, linkage: Linkage, by_place: bool) -> None:
        self._names = statistics.names
        self._ours = statistics.variants
        self._theirs = linkage.variants
        self._absent = f"absent from {linkage.where}"
        self._other_alleles = f"having other alleles in {linkage.where}"
        self.has_alleles = bool(self._ours and self._theirs and any(self._ours.counted))
        wanted = set(statistics.names or ()) - {""}
        self._by_name = defaultdict[str, list[int]](list)
        for k, name in enumerate(linkage.names or ()):
            if name in wanted:
                self._by_name[name].append(k)
        self._by_place = defaultdict[tuple[str, int], list[int]](list)
        if by_place and self._ours and self._theirs:
            positions = set(self._ours.positions) - {0}
            for k, position in enumerate(self._theirs.positions):
                if position in positions:
                    self._by_place[self._theirs.place(k)].append(k)

    def find(self, j: int) -> _Found | str:
        """The match of the study's variant j, or the reason why it has none."""
        named = self._by_name.get(self._names[j], []) if self._names else []
        placed = self._by_place.get(self._ours.place(j), []) if self._ours else []
        if not (named or placed):
            return self._absent
        # An ID comes first. It tells an insertion from a deletion, and outlasts a genome build.
        for candidates in named, placed:
            found = [each for k in candidates if (each := self._by_alleles(j, k))]
            found = [each for each in found if not each.is_restranded] or found
            if found:
                return found[0] if len(found) == 1 else "matching several variants"
        return self._other_alleles

    def _by_alleles(self, j: int, k: int) -> _Found | None:
        if not (self._ours and self._theirs and self._ours.counted[j]):
            return _Found(k)
        ours = self._ours.alleles(j)
        theirs = self._theirs.alleles(k)
        if (swapped := is_swapped(ours, theirs)) is not None:
            return _Found(k, swapped)
        is_snp = len(ours[0]) == len(ours[1]) == 1
        swapped = is_swapped(other_strand(ours), theirs) if is_snp else None
        return None if swapped is None else _Found(k, swapped, is_restranded=True)


def _example(names: Sequence[str] | None, variants: Variants | None) -> str:
    parts = [repr(names[0])] if names else []
    return " at ".join([*parts, variants.describe(0)] if variants else parts)
