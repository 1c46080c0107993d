"""The matrix of genotypes that every format gives, and joining those of several files."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count, repeated
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.pairing import Identifiers, Sample, require_unique
from jaxpic.inputs.variants import Variants


@dataclass(frozen=True)
class Genotypes:
    """The samples and variants of a file, with a function that reads allele counts."""

    fam: list[list[str]]  # the fields of each sample's line
    ids: Sequence[str]  # of the variants, as in the file
    variants: Variants | None  # None if the file does not say where they are
    read: Callable[[np.ndarray], np.ndarray]  # columns -> counts or dosages (samples, columns)
    # columns -> their bytes in a .bed file (columns, bytes), if those are the counts in row order
    packed: Callable[[np.ndarray], np.ndarray] | None = None

    header: Sequence[str] | None = None  # the names of the fields of `fam`, unless a .fam file's
    sample_file: Path | None = None  # the .fam, .psam or VCF file that lists the samples

    @property
    def samples(self) -> list[Sample]:
        """Each sample's FID and IID, or its IID alone. `identifiers` also has any SID."""
        width = 1 if self.header and self.header[0] == "IID" else 2
        return [tuple(row[:width]) for row in self.fam]

    @property
    def names_samples(self) -> bool:
        """False if no list of the samples was read, so that their IDs are only row numbers."""
        if self.sample_file is not None:
            return True
        return self.identifiers.iids != [str(i) for i in range(len(self.fam))]

    @property
    def identifiers(self) -> Identifiers:
        """The samples' IIDs, with their FIDs and SIDs if the file has them."""
        header = list(self.header or ("FID", "IID"))

        def field(name: str) -> list[str]:
            place = header.index(name)
            return [row[place] for row in self.fam]

        return Identifiers(
            where=self.sample_file.name if self.sample_file else "X",
            iids=field("IID"),
            fids=field("FID") if "FID" in header else None,
            sids=field("SID") if "SID" in header else None,
        )

    def names(self) -> list[str]:
        """A unique name for each variant, which is normally its ID.

        A missing or repeated ID is replaced by chromosome:position:allele:allele. The alleles are
        sorted, so that the name does not depend on which is counted. If that name is repeated too,
        the column's number is added.
        """
        names = list(self.ids)
        variants = self.variants
        unusable = {".", *repeated(names)}
        for j, name in enumerate(names):
            if variants is not None and name in unusable:
                names[j] = variants.name_by_place(j)
        shared = repeated(names)
        return [f"{name}#{j}" if name in shared else name for j, name in enumerate(names)]


def packed_length(n: int) -> int:
    """The number of bytes in which a .bed file holds n genotypes, four to a byte."""
    return (n + 3) // 4


class Site(NamedTuple):
    """A line of a VCF or .pvar file. It has a column of X for each of its ALT alleles."""

    chromosome: str
    position: int
    id: str
    ref: str
    alts: Sequence[str]  # ["."] if there is none

    def __str__(self) -> str:
        return f"{self.chromosome}:{self.position}"


class SiteColumns:
    """Collects the ID and the variant of each column, from one site after another."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.multiallelic = 0  # the number of sites with several ALT alleles
        self._fields: tuple[list[Any], ...] = [], [], [], []

    def add(self, site: Site) -> None:
        chromosomes, positions, counted, other = self._fields
        self.multiallelic += len(site.alts) > 1
        for alt in site.alts:
            self.ids.append(site.id or ".")
            chromosomes.append(sys.intern(site.chromosome))
            positions.append(site.position)
            counted.append(sys.intern(alt))  # Millions of variants can share a few strings.
            other.append(sys.intern(site.ref))

    def finish(self, path: Path) -> Variants:
        """Return the variants of the file `path`, with a note if some sites were split."""
        if not self.ids:
            raise ValueError(f"{path} lists no variants. Copy it again.")
        if self.multiallelic:
            warn(
                f"{path} has {count(self.multiallelic, 'multi-allelic site')}. Each ALT allele "
                "gets a column of its own."
            )
        return Variants(
            chromosomes=tuple(self._fields[0]),
            positions=tuple(self._fields[1]),
            counted=tuple(self._fields[2]),
            other=tuple(self._fields[3]),
            other_is_reference=True,
        )


def join_genotypes(parts: list[Genotypes], labels: list[str]) -> Genotypes:
    """Put the variants of several files side by side, matching their samples by ID."""
    identifiers = [part.identifiers for part in parts]
    listed = [each.comparable_with(*identifiers) for each in identifiers]
    ours = listed[0]
    orders = [
        _rows_in_our_order(ours, labels[0], theirs, label)
        for theirs, label in zip(listed, labels, strict=True)
    ]
    starts = np.cumsum([0, *(len(part.ids) for part in parts)])

    def read(columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(ours), len(columns)), np.float32, order="F")
        owners = np.searchsorted(starts, columns, side="right") - 1
        for k in np.unique(owners):
            values[:, owners == k] = parts[k].read(columns[owners == k] - starts[k])[orders[k]]
        return values

    readers = [part.packed for part in parts if part.packed]
    is_packed = len(readers) == len(parts) and all(theirs == ours for theirs in listed)

    def packed(columns: np.ndarray) -> np.ndarray:
        codes = np.empty((len(columns), packed_length(len(ours))), np.uint8)
        owners = np.searchsorted(starts, columns, side="right") - 1
        for k in np.unique(owners):
            codes[owners == k] = readers[k](columns[owners == k] - starts[k])
        return codes

    known = [part.variants for part in parts if part.variants]
    variants = Variants.join(known) if len(known) == len(parts) else None
    ids = [*chain(*(part.ids for part in parts))]
    return replace(
        parts[0], ids=ids, variants=variants, read=read, packed=packed if is_packed else None
    )


def _rows_in_our_order(
    ours: list[Sample], our_file: str, theirs: list[Sample], their_file: str
) -> slice | np.ndarray:
    """Return the rows of their file in the order of ours. Both must hold the same samples."""
    if theirs == ours:
        return slice(None)
    _require_all(ours, our_file, among=theirs, other_file=their_file)
    _require_all(theirs, their_file, among=ours, other_file=our_file)
    places = {sample: i for i, sample in enumerate(theirs)}
    return np.array([places[sample] for sample in ours])


def _require_all(samples: list[Sample], file: str, among: list[Sample], other_file: str) -> None:
    require_unique(samples, file)
    others = set(among)
    if absent := [sample for sample in samples if sample not in others]:
        raise ValueError(
            f"{other_file} lacks {count(len(absent), 'sample')} of {file}, such as "
            f"{' '.join(absent[0])!r}. Give all files the same samples, with plink --keep."
        )
