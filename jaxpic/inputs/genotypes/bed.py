"""Reading genotypes from PLINK 1 files.

bed-reader decodes the .bed file. The .bim and .fam files are read here, because PLINK allows more
layouts of them than bed-reader does.
"""

import codecs
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.genotypes.matrix import Genotypes, packed_length
from jaxpic.inputs.variants import Variants

_COMMENT = re.compile(r"#(?!\d+\s+(\S+\s+){3}-?\d+\s)")  # A sample whose FID is #1 is not one.
_HEADER_BYTES = 3
_PROPERTIES = "chromosome", "bp_position", "allele_1", "allele_2"


def open_bed(
    path: Path, bim: Path | None = None, fam: Path | None = None, **options: Any
) -> Genotypes:
    reader = import_extra("bed_reader", "bed-reader", "Reading a .bed file")
    by_variant = not path.is_file() or _is_variant_major(path)
    bim = bim or path.with_suffix(".bim")
    fam = fam or path.with_suffix(".fam")
    for part in path, bim, fam:
        if not part.is_file():
            raise FileNotFoundError(
                f"{part} does not exist. PLINK data is a .bed, .bim and .fam file."
            )
    rows = read_fam(fam)
    ids, variants = read_bim(bim)
    n = len(rows)
    p = len(ids)
    n_bytes = p * packed_length(n) if by_variant else n * packed_length(p)
    if path.stat().st_size != _HEADER_BYTES + n_bytes:
        raise ValueError(
            f"{path} does not have the size of {n:,} samples by {p:,} variants, "
            "as its .fam and .bim say. Copy all three files again."
        )
    bed = reader.open_bed(path.resolve(), n, p, skip_format_check=True, **options)
    is_plain = by_variant and options.get("count_A1", True)
    return Genotypes(
        fam=rows,
        ids=ids,
        variants=variants,
        read=lambda columns: bed.read(np.s_[:, columns]),
        packed=partial(_read_packed, path.resolve(), packed_length(n)) if is_plain else None,
        sample_file=fam,
    )


def _read_packed(path: Path, width: int, columns: np.ndarray) -> np.ndarray:
    codes = np.empty((len(columns), width), np.uint8)
    starts = np.flatnonzero(np.diff(columns, prepend=-2) != 1)
    with path.open("rb") as file:
        for first, run in zip(columns[starts].tolist(), np.split(codes, starts[1:]), strict=False):
            file.seek(_HEADER_BYTES + first * width)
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
        cause = "is a PLINK 2 .pgen file. Name it so, with its .pvar and .psam beside it"
    elif head.isascii() and len(head.split()) > 2 and b"\0" not in head:
        cause = "is text, like a UCSC BED file of regions. Pass PLINK's binary genotypes"
    elif len(head) < 3:
        cause = "is empty. Copy it again"
    else:
        cause = "is not PLINK 1 data. Convert it with plink --make-bed"
    raise ValueError(f"{path} {cause}.")


def from_bed_reader(bed: Any) -> Genotypes:
    """Take over a `bed_reader.open_bed`, with its counted allele and any given properties."""
    word = "location" if hasattr(bed, "location") else "filepath"  # as in bed-reader 1.0
    files = [getattr(bed, prefix + word, None) for prefix in ("", "_bim_", "_fam_")]
    if all(isinstance(file, Path) and file.is_file() for file in files):
        threads = getattr(bed, "_num_threads", None)
        own = open_bed(*files, count_A1=bed.count_A1, num_threads=threads)  # type: ignore[arg-type]
    else:  # The files are in the cloud, or properties were given in their place.
        fam = [["0", str(i)] for i in range(bed.iid_count)]
        own = Genotypes(fam, bed.sid.tolist(), None, lambda columns: bed.read(np.s_[:, columns]))
        with suppress(OSError, ValueError, AttributeError):  # There may be no list of samples.
            bed.get_property("iid")  # This adds the samples' IDs to its properties.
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


def read_bim(path: Path) -> tuple[list[str], Variants]:
    """Read the variants' IDs, and their places and alleles."""
    ids = []
    chromosomes = []
    positions = []
    counted = []
    other = []
    width = 0
    intern = sys.intern  # Millions of variants can share a few strings for alleles.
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
