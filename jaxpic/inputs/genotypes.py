"""Reading genotypes from PLINK 1 files.

bed-reader decodes the .bed file. The .bim and .fam files are read here, because PLINK allows more
layouts of them than bed-reader does.
"""

import codecs
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.inputs.arrays import count, repeated
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.variants import Variants

Sample = tuple[str, ...]  # FID and IID, or IID alone

# The name of each format, and the option with which PLINK 2 reads it.
_OTHER_FORMATS = {
    ".pgen": ("PLINK 2", "--pfile"),
    ".pvar": ("PLINK 2", "--pfile"),
    ".vcf": ("VCF", "--vcf"),
    ".bcf": ("BCF", "--bcf"),
    ".bgen": ("BGEN", "--bgen"),
    ".ped": ("PLINK text (.ped)", "--pedmap"),
    ".tped": ("PLINK text (.tped)", "--tfile"),
}
_COMMENT = re.compile(r"#(?!\d+\s+(\S+\s+){3}-?\d+\s)")  # A sample whose FID is #1 is not one.
_PROPERTIES = "chromosome", "bp_position", "allele_1", "allele_2"


@dataclass(frozen=True)
class Genotypes:
    """The samples and variants of a file, with a function that reads allele counts."""

    fam: list[list[str]]  # the fields of each sample's line
    ids: Sequence[str]  # of the variants, as in the file
    variants: Variants | None  # None if the file does not say where they are
    read: Callable[[np.ndarray], np.ndarray]  # columns -> allele counts (samples, columns)
    # columns -> their bytes in a .bed file (columns, bytes), if those are the counts in row order
    packed: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def samples(self) -> list[Sample]:
        return [(row[0], row[1]) for row in self.fam]

    def names(self) -> list[str]:
        """A unique name for each variant, which is normally its ID.

        A missing or repeated ID is replaced by chromosome:position:allele:allele. The alleles are
        sorted, so that the name does not depend on which is counted. If that name is repeated too,
        the column's number is added.
        """
        names, v = list(self.ids), self.variants
        unusable = {".", *repeated(names)}
        for j, name in enumerate(names):
            if v is not None and name in unusable:
                alleles = ":".join(sorted((v.counted[j], v.other[j])))
                names[j] = f"{v.chromosomes[j]}:{v.positions[j]}:{alleles}"
        shared = repeated(names)
        return [f"{name}#{j}" if name in shared else name for j, name in enumerate(names)]


def is_fileset(X: Any) -> bool:
    """Whether X is a path or a `bed_reader.open_bed`."""
    return isinstance(X, str | os.PathLike) or type(X).__name__ == "open_bed"


def refuse_other_genotypes(path: Path) -> None:
    """Raise an error if `path` is another genotype format, or a .bim, .fam or mere prefix."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    packed = suffixes[-1:] in ([".gz"], [".bgz"], [".zst"])
    suffix = "".join(suffixes[: len(suffixes) - packed][-1:])
    if not path.is_file():
        if (bed := Path(f"{path}.bed")).is_file():
            raise FileNotFoundError(f"{path} is the prefix of PLINK files. Pass {bed}.")
        suffix = ".pgen" if Path(f"{path}.pgen").is_file() else suffix
    if suffix in _OTHER_FORMATS:
        name, option = _OTHER_FORMATS[suffix]
        raise ValueError(
            f"{path} holds genotypes in the {name} format, which jaxpic does not read. "
            f"Convert it to .bed with plink2 {option} and --make-bed."
        )
    if suffix == ".bed" and packed:
        raise ValueError(f"{path} is compressed, and a .bed file is read in place. Unpack it.")
    if suffix in (".bim", ".fam") and not packed:
        raise ValueError(f"{path} holds no genotypes. Pass {path.with_suffix('.bed')}.")


def open_genotypes(filesets: Sequence[Any]) -> Genotypes:
    """Open .bed files as one matrix, with the samples in the order of the first file."""
    paths = [Path(item) for item in filesets if isinstance(item, str | os.PathLike)]
    for path in paths:
        refuse_other_genotypes(path)
        if path.suffix.lower() != ".bed":
            raise TypeError(
                f"X is the path {os.fspath(path)!r}, and only a PLINK .bed file can be given so. "
                'Pass a data frame, or np.load(path, mmap_mode="r").'
            )
    for twice in repeated(path.resolve() for path in paths):
        raise ValueError(f"{twice} is named twice. Name each .bed file once.")
    parts = [
        _open(Path(item).expanduser())
        if isinstance(item, str | os.PathLike)
        else _from_open_bed(item)
        for item in filesets
    ]
    return parts[0] if len(parts) == 1 else _join(parts, [*map(str, filesets)])


def _open(
    path: Path, bim: Path | None = None, fam: Path | None = None, **options: Any
) -> Genotypes:
    reader = import_extra("bed_reader", "bed-reader", "Reading a .bed file")
    by_variant = not path.is_file() or _is_variant_major(path)
    bim, fam = bim or path.with_suffix(".bim"), fam or path.with_suffix(".fam")
    for part in path, bim, fam:
        if not part.is_file():
            raise FileNotFoundError(
                f"{part} does not exist. PLINK data is a .bed, .bim and .fam file."
            )
    rows, (ids, variants) = read_fam(fam), _read_bim(bim)
    n, p = len(rows), len(ids)
    if path.stat().st_size != 3 + (p * -(-n // 4) if by_variant else n * -(-p // 4)):
        raise ValueError(
            f"{path} does not have the size of {n:,} samples by {p:,} variants, "
            "as its .fam and .bim say. Copy all three files again."
        )
    bed = reader.open_bed(path.resolve(), n, p, skip_format_check=True, **options)
    packed = partial(_read_packed, path.resolve(), -(-n // 4))
    is_plain = by_variant and options.get("count_A1", True)
    return Genotypes(
        rows, ids, variants, lambda j: bed.read(np.s_[:, j]), packed if is_plain else None
    )


def _read_packed(path: Path, width: int, columns: np.ndarray) -> np.ndarray:
    codes = np.empty((len(columns), width), np.uint8)
    starts = np.flatnonzero(np.diff(columns, prepend=-2) != 1)
    with path.open("rb") as file:
        for first, run in zip(columns[starts].tolist(), np.split(codes, starts[1:]), strict=False):
            file.seek(3 + first * width)
            if file.readinto(run.data) != run.size:
                raise OSError(f"{path} has become shorter while it was read. Copy it again.")
    return codes


def _is_variant_major(path: Path) -> bool:
    """Whether the file stores one variant after another. A file of another kind is refused."""
    with path.open("rb") as file:
        head = file.read(200)
    if head[:3] in (b"\x6c\x1b\x00", b"\x6c\x1b\x01"):
        return head[2] == 1
    if head[:2] == b"\x6c\x1b" and len(head) > 2:
        cause = "is a PLINK 2 .pgen file. Convert it with plink2 --make-bed"
    elif head.isascii() and len(head.split()) > 2 and b"\0" not in head:
        cause = "is text, like a UCSC BED file of regions. Pass PLINK's binary genotypes"
    elif len(head) < 3:
        cause = "is empty. Copy it again"
    else:
        cause = "is not PLINK 1 data. Convert it with plink --make-bed"
    raise ValueError(f"{path} {cause}.")


def _from_open_bed(bed: Any) -> Genotypes:
    """Take over a `bed_reader.open_bed`, with its counted allele and any given properties."""
    word = "location" if hasattr(bed, "location") else "filepath"  # as in bed-reader 1.0
    files = [getattr(bed, prefix + word, None) for prefix in ("", "_bim_", "_fam_")]
    if all(isinstance(file, Path) and file.is_file() for file in files):
        threads = getattr(bed, "_num_threads", None)
        own = _open(*files, count_A1=bed.count_A1, num_threads=threads)  # type: ignore[arg-type]
    else:  # The files are in the cloud, or properties were given in their place.
        fam = [["0", str(i)] for i in range(bed.iid_count)]
        own = Genotypes(fam, bed.sid.tolist(), None, lambda columns: bed.read(np.s_[:, columns]))
    given = {key: tuple(v.tolist()) for key, v in bed.properties_dict.items() if v is not None}
    defaults = own.variants.fields if own.variants else [None] * len(_PROPERTIES)
    fields: list[Any] = [*map(given.get, _PROPERTIES, defaults)]
    for k, key in enumerate(("fid", "iid")):
        for row, value in zip(own.fam, given.get(key, ()), strict=False):
            row[k] = str(value)
    if not bed.count_A1:
        fields[2:] = fields[3], fields[2]
    variants = None if None in fields else Variants(*fields)
    return replace(own, ids=given.get("sid", own.ids), variants=variants)


def _join(parts: list[Genotypes], labels: list[str]) -> Genotypes:
    """Put the variants of several files side by side, matching their samples by ID."""
    ours = parts[0].samples
    orders: list[Any] = []
    for part, label in zip(parts, labels, strict=True):
        if (theirs := part.samples) == ours:
            orders.append(slice(None))
            continue
        for samples, others, here, there in (
            (ours, set(theirs), labels[0], label),
            (theirs, set(ours), label, labels[0]),
        ):
            require_unique(samples, here)
            if absent := [sample for sample in samples if sample not in others]:
                raise ValueError(
                    f"{there} lacks {count(len(absent), 'sample')} of {here}, such as "
                    f"{' '.join(absent[0])!r}. Give all files the same samples, with plink --keep."
                )
        places = {sample: i for i, sample in enumerate(theirs)}
        orders.append(np.array([places[sample] for sample in ours]))
    starts = np.cumsum([0, *(len(part.ids) for part in parts)])

    def read(columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(ours), len(columns)), np.float32, order="F")
        owners = np.searchsorted(starts, columns, side="right") - 1
        for k in np.unique(owners):
            values[:, owners == k] = parts[k].read(columns[owners == k] - starts[k])[orders[k]]
        return values

    readers = [part.packed for part in parts if part.packed and part.samples == ours]

    def packed(columns: np.ndarray) -> np.ndarray:
        codes = np.empty((len(columns), -(-len(ours) // 4)), np.uint8)
        owners = np.searchsorted(starts, columns, side="right") - 1
        for k in np.unique(owners):
            codes[owners == k] = readers[k](columns[owners == k] - starts[k])
        return codes

    known = [part.variants.fields for part in parts if part.variants]
    fields = (tuple(chain(*field)) for field in zip(*known, strict=True))
    variants = Variants(*fields) if len(known) == len(parts) else None
    ids = [*chain(*(part.ids for part in parts))]
    return Genotypes(
        parts[0].fam, ids, variants, read, packed if len(readers) == len(parts) else None
    )


def require_unique(samples: Sequence[Sample], where: object) -> None:
    for sample, times in repeated(samples).items():
        raise ValueError(
            f"Sample {' '.join(sample)!r} is in {where} {times} times. Make IDs unique."
        )


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, skipping blank lines and the comments at the top."""
    with path.open("rb") as raw:
        is_utf16 = raw.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    encoding = "utf-16" if is_utf16 else "utf-8-sig"
    with path.open(encoding=encoding, errors="backslashreplace") as file:
        filled = (item for item in enumerate(file, 1) if not item[1].isspace())
        yield from dropwhile(lambda item: _COMMENT.match(item[1]), filled)


def read_fam(path: Path) -> list[list[str]]:
    """Read each sample's FID, IID, father, mother, sex and phenotypes, padded with "NA"."""
    lines = [item for item in _lines(path) if item[1].split()[:2] != ["FID", "IID"]]
    if not lines:
        raise ValueError(f"{path} lists no samples. Copy it again.")
    rows = [line.split() for _, line in lines]
    by_tabs = [line.strip().split("\t") for _, line in lines]
    if {len(row) for row in by_tabs} == {6} and len({len(row) for row in rows}) > 1:
        rows = [[field.strip() for field in row] for row in by_tabs]  # Some IDs hold spaces.
    rows = [[field.strip('"') for field in row] for row in rows]  # R quotes text by default.
    width = max(6, *map(len, rows))
    needed = 5 if all(len(row) <= 5 for row in rows) else 6
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) < needed:
            raise ValueError(
                f"Line {number} of {path} has {count(len(row), 'field')}. A .fam file needs FID, "
                "IID, father, mother, sex and phenotype, with spaces or tabs between them."
            )
    return [row + ["NA"] * (width - len(row)) for row in rows]


def _read_bim(path: Path) -> tuple[list[str], Variants]:
    ids, chromosomes, positions, counted, other = [], [], [], [], []
    width, intern = 0, sys.intern  # Millions of variants can share a few strings for alleles.
    for number, line in _lines(path):
        fields = line.split()
        if len(fields) != 6 and len(by_tabs := line.strip("\n").split("\t")) == 6:
            fields = [field.strip() for field in by_tabs]  # An ID is empty, or holds spaces.
        width = width or (5 if len(fields) == 5 else 6)  # Centimorgans may be left out.
        try:
            position, first, second = fields[width - 3 : 6]
            positions.append(int(position) if position.isdigit() else int(float(position)))
        except (ValueError, OverflowError):
            raise ValueError(
                f"Line {number} of {path} is {line.strip()[:60]!r}. Each line of a .bim file needs "
                "a chromosome, an ID, centimorgans (in all lines or none), a position and two "
                "alleles."
            ) from None
        ids.append(fields[1] or ".")
        chromosomes.append(intern(fields[0]))
        counted.append(intern(first))
        other.append(intern(second))
    if not ids:
        raise ValueError(f"{path} lists no variants. Copy it again.")
    return ids, Variants(tuple(chromosomes), tuple(positions), tuple(counted), tuple(other))
