"""Reading genotypes and dosages from PLINK 2 files.

pgenlib decodes the .pgen file, in place. The .pvar and .psam files are read here.
"""

import os
import struct
import sys
import threading
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxpic.inputs.arrays import count, repeated
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.genotypes.bed import read_fam
from jaxpic.inputs.genotypes.matrix import Genotypes, Site, SiteColumns

_SITE_FIELDS = "CHROM", "POS", "ID", "REF", "ALT"
_BIM_FIELDS = "CHROM", "ID", "CM", "POS", "ALT", "REF"  # those of a .pvar file without a header


def open_pgen(path: Path) -> Genotypes:
    """Open a .pgen file, with the .pvar (or .pvar.zst) and .psam files of the same name."""
    pgenlib = import_extra("pgenlib", "pgenlib", "Reading a .pgen file")
    pvar = path.with_suffix(".pvar")
    psam = path.with_suffix(".psam")
    if not pvar.is_file() and path.with_suffix(".pvar.zst").is_file():
        pvar = path.with_suffix(".pvar.zst")
    for part in path, pvar, psam:
        if not part.is_file():
            raise FileNotFoundError(
                f"{part} does not exist. PLINK 2 data is a .pgen, .pvar and .psam file. Put all "
                "three in one folder, under one name."
            )
    header, rows = _read_psam(psam)
    columns = SiteColumns()
    alts = []
    for site in _read_pvar(pvar):
        columns.add(site)
        alts.append(len(site.alts))
    variants = columns.finish(pvar)
    _check_header(path, len(rows), len(alts))
    reader = _Reader(pgenlib, path, len(rows), np.array(alts))
    reader.read(np.array([len(variants) - 1]))  # A file that was cut short fails here.
    return Genotypes(rows, columns.ids, variants, reader.read, header=header, sample_file=psam)


class _Reader:
    """Reads columns of a .pgen file with `n` samples, whose sites have `alts` ALT alleles each."""

    def __init__(self, pgenlib: ModuleType, path: Path, n: int, alts: np.ndarray) -> None:
        self._path = path
        self._n = n
        self._sites = np.repeat(np.arange(len(alts), dtype=np.uint32), alts)
        self._first_columns = np.cumsum(alts) - alts
        self._lock = threading.Lock()  # pgenlib's reader has one buffer and one file position.
        offsets = np.cumsum(np.r_[0, alts + 1]).astype(np.uintp) if alts.max() > 1 else None
        try:
            self._file = pgenlib.PgenReader(
                os.fsencode(path), n, len(alts), allele_idx_offsets=offsets
            )
        except RuntimeError as error:
            raise self._damaged(error) from None

    def read(self, columns: np.ndarray) -> np.ndarray:
        sites = self._sites[columns]
        alleles = columns - self._first_columns[sites] + 1
        values = np.empty((len(columns), self._n), np.float32)
        try:
            with self._lock:
                self._file.read_dosages_list(sites, values)
                for k in np.flatnonzero(alleles > 1):
                    self._file.read_dosages(sites[k], values[k], alleles[k])
        except RuntimeError as error:
            raise self._damaged(error) from None
        np.putmask(values, values < 0, np.nan)
        return values.T

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(
            f"{self._path} is cut short, damaged, or not the file that its .pvar describes. Copy "
            f"all three files again. pgenlib says: {str(error).strip()}"
        )


def _check_header(path: Path, n: int, p: int) -> None:
    """Make sure that `path` is a .pgen file of `n` samples and `p` sites."""
    with path.open("rb") as file:
        head = file.read(11)
    if head[:3] == b"\x6c\x1b\x01":  # PLINK 1's layout is a valid one, and holds no counts.
        return
    if not b"\x6c\x1b".startswith(head[:2]):
        raise ValueError(f"{path} is not PLINK 2 data. Write it with plink2 --make-pgen.")
    if len(head) < 11:
        raise ValueError(f"{path} is {'cut short' if head else 'empty'}. Copy it again.")
    if head[2] in (0x20, 0x21):  # The counts are in a separate index, which pgenlib checks.
        return
    sites, samples = struct.unpack("<II", head[3:])
    if (samples, sites) != (n, p):
        raise ValueError(
            f"{path} holds {count(samples, 'sample')} and {count(sites, 'variant')}, but its .psam "
            f"and .pvar list {n:,} and {p:,}. Copy all three files again."
        )


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number. A .zst file is unpacked."""
    opener: Any = open
    damage: tuple[type[Exception], ...] = ()
    if path.suffix == ".zst":
        module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
        zstd = import_extra(module, "backports.zstd", "Reading a .pvar.zst file")
        opener = zstd.open
        damage = (zstd.ZstdError, EOFError)
    try:
        with opener(path, "rt", encoding="utf-8-sig", errors="backslashreplace") as file:
            yield from (item for item in enumerate(file, 1) if not item[1].isspace())
    except damage as error:
        raise ValueError(f"{path} is cut short or damaged. Copy it again.") from error


def _read_pvar(path: Path) -> Iterator[Site]:
    names: list[str] = []
    places: list[int] = []
    for number, line in _lines(path):
        if not places and line.startswith("#"):
            names = line[1:].split() if line.startswith("#CHROM") else names
            continue
        if not places:
            names = names or [f for f in _BIM_FIELDS if f != "CM" or len(line.split()) != 5]
            if absent := [name for name in _SITE_FIELDS if name not in names]:
                raise ValueError(f"{path} has no {absent[0]} column. Add it to the header.")
            places = [*map(names.index, _SITE_FIELDS)]
            last = max(places)
        fields = line.split(None, last + 1)
        try:
            chromosome, position, name, ref, alts = [fields[k] for k in places]
            site = Site(chromosome, int(position), name, ref, alts.split(","))
        except (IndexError, ValueError):
            raise ValueError(
                f"Line {number} of {path} is {line.strip()[:60]!r}. Each line needs "
                f"{', '.join(names[: last + 1])}, and a position is a whole number."
            ) from None
        yield site


def _read_psam(path: Path) -> tuple[list[str] | None, list[list[str]]]:
    """Return the columns' names and the samples' fields. A file without names is a .fam file."""

    def is_comment(item: tuple[int, str]) -> bool:
        return item[1].startswith("#") and not item[1].startswith(("#FID", "#IID"))

    lines = list(dropwhile(is_comment, _lines(path)))
    header = lines[0][1].removeprefix("#").split() if lines else []
    if header[:1] != ["IID"] and header[:2] != ["FID", "IID"]:
        return None, read_fam(path)
    for name in repeated(header):
        raise ValueError(f"{path} has two columns named {name!r}. Rename one.")
    rows = []
    for number, line in lines[1:]:
        fields = line.split()
        if len(fields) != len(header):  # Between tabs, a field may be empty or hold spaces.
            fields = [field.strip() or "NA" for field in line.rstrip("\n").split("\t")]
        if len(fields) != len(header):
            raise ValueError(
                f"Line {number} of {path} has {count(len(line.split()), 'field')}, but the header "
                f"has {len(header)}. Write NA for a missing value."
            )
        rows.append(fields)
    if not rows:
        raise ValueError(f"{path} lists no samples. Copy it again.")
    return header, rows
