"""Reading tables with a row per sample, among them the files of PLINK and GEMMA."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxpic.inputs.genotypes import read_fam
from jaxpic.inputs.pairing import Identifiers
from jaxpic.readers import headerless, transposed
from jaxpic.readers.cells import Cells
from jaxpic.readers.delimited import read_cells, read_text
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.formats import table_format
from jaxpic.readers.identifiers import (
    PARENTS,
    Key,
    Link,
    completed,
    find_keys,
    find_link,
    own_key,
)
from jaxpic.readers.parquet import ParquetTable
from jaxpic.readers.regions import Region
from jaxpic.readers.sheet import Sheet, StoredTable, TextTable, make_sheet, open_table


@dataclass(frozen=True)
class SampleSheet(Sheet):
    """A table with a row per sample. Its `columns` include those that hold the IDs."""

    keys: Sequence[Key] = ()  # the columns that may identify its samples
    link: Link | None = None  # between DATA and this table, if both have IDs
    has_header: bool = True
    is_plink: bool = False  # The file is one of PLINK's or GEMMA's, so that their codes apply.
    is_pedigree: bool = False  # like a .fam file, whose SEX is 1, 2 or unknown
    is_transposed: bool = False  # The file has a column per sample.
    regions: dict[str, Region] | None = None  # of the variables, if it is a phenotype BED file

    @property
    def key(self) -> Key | None:
        """The key that identifies its samples, if it has one."""
        return self.link.theirs if self.link else own_key(self.keys)

    @property
    def id_columns(self) -> tuple[str, ...]:
        return self.key.columns if self.key else ()

    @property
    def variables(self) -> list[str]:
        """The columns that do not identify a sample or its parents."""
        others = set(self.id_columns)
        if self.is_plink or "IID" in others:
            others.update(PARENTS)
        return [name for name in self.columns if name not in others]

    def __len__(self) -> int:
        return max((len(column.values) for column in self.columns.values()), default=0)


def read_samples(
    path: Path, target: str | None, dialect: Dialect, known: Sequence[Key], stem: str
) -> SampleSheet:
    """Read a phenotype or covariate file, with or without a header and IDs.

    `known` holds the keys of DATA, which help to recognise the columns of IDs, or a file with a
    column per sample. Columns without a header are named `stem` plus a number. Those in
    `dialect.categorical` are read as text, and need not be in this file.
    """
    if path.suffix == ".fam":
        return fam_sheet(path, read_fam(path), dialect, known)
    main = own_key(known) or next((key for key in known if key.is_text or key.is_first), None)
    iids = main.values if main else set()
    kind = table_format(path)
    if kind == "workbook":
        return from_table(open_table(path, target, dialect), target, dialect, known)
    if kind == "parquet":
        stored = ParquetTable(path)
        if turned := transposed.from_parquet(stored, iids):
            return _turned_sheet(path, turned, dialect, known)
        return from_table(stored, target, dialect, known)
    text = read_text(path, dialect.encoding)
    if turned := transposed.from_text(path, text, iids, dialect):
        return _turned_sheet(path, turned, dialect, known)
    wanted = {*filter(None, [target]), *dialect.used}
    stem = "PC" if path.suffix == ".eigenvec" else stem
    if plain := headerless.split(path, text, main.ids if main else None, wanted, stem):
        table = _text_table(path, plain.names, plain.rows, plain.delimiter)
        return from_table(table, None, dialect, known, plain.has_header)
    if target is None and (name := re.search(r"#?\bIID\b", text[:4096])):
        target = name[0]  # The general reader finds the header by this name.
    table = TextTable(path, read_cells(path, text, target), dialect.named(target))
    return from_table(table, target, dialect, known)


def from_table(
    table: StoredTable,
    target: str | None,
    dialect: Dialect,
    known: Sequence[Key] = (),
    has_header: bool = True,
) -> SampleSheet:
    """Find the IDs of a table with a row per sample, and parse its other columns."""
    keys = find_keys(table, dialect.measured(target)) if has_header else _declared_keys(table)
    link = find_link(known, keys)
    link = link and completed(link, table)
    key = link.theirs if link else own_key(keys)
    # --categorical may name a column of another file.
    dialect = replace(dialect, categorical=(), as_text={*dialect.as_text, *dialect.categorical})
    sheet = make_sheet(table, target, dialect, key.columns if key else ())
    is_pedigree = table.path.suffix == ".psam" or not {"PAT", "FATHER"}.isdisjoint(table.names)
    is_plink = not has_header or _has_plinks_header(table)
    return SampleSheet(
        path=table.path,
        columns=sheet.columns,
        keys=keys,
        link=link,
        has_header=has_header,
        is_plink=is_plink,
        is_pedigree=is_pedigree and is_plink,
    )


def fam_sheet(
    path: Path, rows: headerless.Rows, dialect: Dialect, known: Sequence[Key] = ()
) -> SampleSheet:
    """Make a table from the rows of a .fam file, with phenotypes named PHENO1, PHENO2, ..."""
    return plink_sheet(path, headerless.fam_names(len(rows[0])), rows, dialect, known)


def plink_sheet(
    path: Path,
    names: list[str],
    rows: headerless.Rows,
    dialect: Dialect,
    known: Sequence[Key] = (),
    delimiter: str = " ",
) -> SampleSheet:
    """Make a table from the fields with which a file of genotypes describes its samples."""
    return from_table(_text_table(path, names, rows, delimiter), None, dialect, known)


def _text_table(path: Path, names: list[str], rows: headerless.Rows, delimiter: str) -> TextTable:
    if not rows:
        raise ValueError(f"{path} has a header and no samples. It needs a line for each.")
    return TextTable(path, Cells(names, np.array(rows, np.dtypes.StringDType()), delimiter), set())


def _declared_keys(table: StoredTable) -> list[Key]:
    """The key of a file without a header, whose columns were named by their values."""
    return [key for key in find_keys(table, ()) if key.name == "IID"]


def _has_plinks_header(table: StoredTable) -> bool:
    """Whether a text file starts with FID and IID, or with IID before a space or a tab."""
    names = [name.removeprefix("#").upper() for name in table.names[:2]]
    if names == ["FID", "IID"]:
        return bool(table.delimiter)
    return names[:1] == ["IID"] and table.delimiter in (" ", "\t")


def _turned_sheet(
    path: Path, turned: transposed.Transposed, dialect: Dialect, known: Sequence[Key]
) -> SampleSheet:
    keys = [Key(Identifiers(path.name, turned.samples))]
    sheet = SampleSheet(
        path=path,
        columns=turned.columns,
        keys=keys,
        link=find_link(known, keys),
        is_transposed=True,
        regions=turned.regions,
    )
    for name in dict.fromkeys(dialect.drop):
        sheet.require("--drop", name)
        del sheet.columns[name]
    return sheet
