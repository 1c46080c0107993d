"""PLINK's conventions: its codes for missing values and cases, .raw tables, and variant filters."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing, label
from jaxpic.inputs.genotypes import Genotypes
from jaxpic.inputs.sources import Source, genotype_source
from jaxpic.readers.delimited import read_cells, read_text
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.regions import Region, in_region
from jaxpic.readers.samples import SampleSheet, plink_sheet

RAW_HEADER = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_MISSING_CODES = "-9", "-9.0", "NA", "nan", "NaN", "NONE"
BINARY_FAMILIES = "binomial", "probit", "cloglog"
_SEXES = {"1": 1.0, "m": 1.0, "male": 1.0, "2": 2.0, "f": 2.0, "female": 2.0}


def without_missing_codes(
    name: str, column: Column, table: SampleSheet, labels: Collection[str]
) -> Column:
    """Turn -9, NA, nan, NONE and a sex of 0 into missing values, unless they are `labels`.

    In .fam, .psam and .raw files, any sex but male or female is missing.
    """
    path = table.path
    values = column.values
    if values.dtype != object and name.upper() != "SEX" and -9 not in values:
        return column  # It has no code, and spelling its numbers out would be slow.
    words = np.array([label(value) for value in values.tolist()], object)
    if name == "SEX" and table.is_pedigree:
        return Column(np.array([_SEXES.get(word.lower(), np.nan) for word in words]))
    absent = np.isin(words, [code for code in _MISSING_CODES if code not in labels])
    if nones := int(np.sum(absent & (words == "NONE"))):
        warn(
            f"{name} of {path} is NONE for {count(nones, 'sample')}, which is missing to PLINK. "
            "If it is a level, spell it None."
        )
    if name.upper() == "SEX" and (unknown := words == "0").any():
        if set(words[~absent & ~is_missing(values)]) <= {"0", "1"}:
            warn(f"{name} of {path} has only 0 and 1, so 0 is read as a sex, not as unknown.")
        else:
            warn(f"{name} of {path} is 0, or unknown, for {count(int(unknown.sum()), 'sample')}.")
            absent |= unknown
    if values.dtype == object:
        return column._replace(values=np.where(absent, np.array(None), values))
    others = values[~absent & np.isfinite(values)]
    nines = int(np.sum(absent & (values == -9)))
    if nines and len(others) and others.min() < min(0, 2 * others.std() - 9):
        warn(
            f"{name} of {path} is -9 for {count(nines, 'sample')}, which is read as missing, "
            f"though its other values go down to {others.min():g}. Write a true -9 as -9.000001."
        )
    return column._replace(values=np.where(absent, np.nan, values)) if absent.any() else column


def note_unread_codes(name: str, column: Column, path: Path) -> None:
    """Say that -9 is a value, in a file that is not PLINK's but might be taken for one."""
    values = column.values
    is_code = values == "-9" if values.dtype == object else values == -9
    if is_code.any() and (values.dtype == object or np.nanmin(values) == -9):
        warn(
            f"{name} of {path} is -9 for {count(int(is_code.sum()), 'sample')}, which is read as "
            "a value, because the file is not laid out as PLINK's are. Write NA if it is missing."
        )


def read_status(name: str, y: Column, is_binary: bool | None) -> tuple[Column, bool]:
    """Read 0, 1 and 2 as missing, control and case. Also return whether y is such a status.

    `is_binary` says whether the user named a binary family, and is None if they named no family.
    """
    codes = set(y.values[~is_missing(y.values)].tolist())
    if not codes <= {0, 1, 2}:
        return y, False
    if is_binary is False:
        found = " and ".join(map(label, sorted(codes))).replace(" and", ",", len(codes) - 2)
        warn(
            f"{name} has only {found}, which are read as quantities under this family. To PLINK, "
            '0 is missing, 1 a control and 2 a case: for that, pass family="binomial".'
        )
        return y, False
    if codes == {0, 1}:
        warn("The phenotype has only 0 and 1, so 1 is read as a case, not as PLINK's control.")
        return y, True
    unknown, controls, cases = (int(np.sum(y.values == code)) for code in range(3))
    if not controls or not cases:
        raise ValueError(
            f"{name} has {count(controls, 'control')} (1) and {count(cases, 'case')} (2), so there "
            "is nothing to explain. Name another phenotype with --target or --pheno."
        )
    warn(
        f"{name} is read as in PLINK: 1 is a control ({controls:,}), 2 a case ({cases:,}) and "
        f"0 missing ({unknown:,})."
    )
    return Column(np.where(y.values == 0, np.nan, y.values)), True


def read_raw(path: Path, dialect: Dialect, named: Collection[str]) -> tuple[Genotypes, SampleSheet]:
    """Split a table from `plink --recode A` into its allele counts and its other columns.

    A column that is `named` by a flag is never taken for allele counts.
    """
    cells = read_cells(path, read_text(path, dialect.encoding), "PHENOTYPE")
    names = []
    counts = []
    others = []
    for j, (name, words) in enumerate(zip(cells.names, cells.text.T, strict=True)):
        values = _dosages(words) if j >= len(RAW_HEADER) and name not in named else None
        if values is None:
            others.append(j)
        else:
            names.append(name)
            counts.append(values)
    if not names:
        raise ValueError(f"{path} has no columns of allele counts. Write it with --recode A.")
    rows = cells.text[:, others].tolist()
    matrix = np.array(counts)
    table = plink_sheet(
        path, [cells.names[j] for j in others], rows, dialect, delimiter=cells.delimiter
    )
    return Genotypes(rows, names, None, lambda columns: matrix[columns].T), table


def _dosages(words: np.ndarray) -> np.ndarray | None:
    """Parse a column of allele counts, or return None if it has anything outside 0 to 2."""
    try:
        values = np.array([w if w not in ("NA", "", "-9") else "nan" for w in words.tolist()], "f4")
    except ValueError:
        return None
    return None if ((values < 0) | (values > 2)).any() else values


@dataclass(frozen=True)
class Filters:
    """The flags that choose which variants are candidates."""

    extract: Sequence[Path] = ()
    exclude: Sequence[Path] = ()
    maf: float | None = None
    mac: int | None = None
    region: Region | None = None

    def __bool__(self) -> bool:
        has_least = self.maf is not None or self.mac is not None
        return bool(self.extract or self.exclude or self.region) or has_least


def filter_variants(
    genotypes: Genotypes, filters: Filters, rows: np.ndarray, spared: Collection[str]
) -> Source:
    """Apply the filters to all variants but those in `spared`. Alleles are counted in `rows`."""
    whole = genotype_source(genotypes)
    if not filters:
        return whole
    names = list(whole.names or ())
    ids = genotypes.ids
    if genotypes.variants is None:  # A .raw file names a column ID_allele.
        ids = [name.rpartition("_")[0] or name for name in ids]
    spared = set(map(whole.current_name, spared))
    is_spared = np.array([name in spared for name in names])
    chosen = np.ones(len(names), bool)

    def narrow(flag: str, passes: np.ndarray, remedy: str) -> None:
        before = int(chosen.sum())
        chosen[~passes & ~is_spared] = False
        if not (chosen & ~is_spared).any():
            raise ValueError(f"{flag} leaves none of {count(before, 'variant')}. {remedy}")
        warn(f"{flag} leaves {chosen.sum():,} of {count(before, 'variant')}.")

    if filters.region:
        narrow("--region", in_region(genotypes.variants, filters.region, "DATA"), "Widen it.")
    for flag, paths in ("--extract", filters.extract), ("--exclude", filters.exclude):
        if paths:
            listed = {word.strip('"') for path in paths for word in read_text(path, None).split()}
            found = np.array([i in listed or n in listed for i, n in zip(ids, names, strict=True)])
            if unknown := listed.difference(ids, names):
                warn(
                    f"{flag} lists {count(len(unknown), 'ID')} that no variant has, such as "
                    f"{min(unknown)!r}."
                )
            remedy = f"Check its list of variant IDs, which look like {ids[0]!r}."
            narrow(flag, found if flag == "--extract" else ~found, remedy)
    counts = np.zeros(len(names))
    totals = np.ones(len(names))
    if filters.maf is not None or filters.mac is not None:
        counts[chosen], totals[chosen] = count_minor_alleles(whole, np.flatnonzero(chosen), rows)
    if filters.maf is not None:
        frequencies = counts / np.maximum(totals, 1)
        remedy = f"The largest minor allele frequency is {frequencies.max():.3g}. Lower it."
        narrow(f"--maf {filters.maf:g}", frequencies >= filters.maf, remedy)
    if filters.mac is not None:
        remedy = f"The greatest minor allele count is {counts.max():g}. Lower it."
        narrow(f"--mac {filters.mac}", counts >= filters.mac, remedy)
    return genotype_source(genotypes, np.flatnonzero(chosen))


def count_minor_alleles(
    source: Source, columns: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the `columns`, the copies of its minor allele and of both, in the `rows`."""
    counted = np.zeros(len(columns))
    totals = np.zeros(len(columns))
    width = max(2**20 // source.shape[0], 1)
    for first in range(0, len(columns), width):
        part = slice(first, first + width)
        values = source.read(columns[part])[rows]
        totals[part] = 2 * np.count_nonzero(~np.isnan(values), axis=0)
        counted[part] = np.nansum(values, axis=0, dtype=float)
    return np.minimum(counted, totals - counted), totals
