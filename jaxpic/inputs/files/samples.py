"""Reading the phenotype and covariate files of PLINK and GEMMA, and matching their rows to X."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, label
from jaxpic.inputs.files import transposed
from jaxpic.inputs.files.cells import Cells, is_blank
from jaxpic.inputs.files.delimited import read_cells, read_text
from jaxpic.inputs.files.formats import table_format
from jaxpic.inputs.files.layout import HASH_LABEL, clean_name
from jaxpic.inputs.files.sheet import Dialect, Sheet, make_sheet, read_sheet
from jaxpic.inputs.files.windows import Region
from jaxpic.inputs.genotypes import Sample, read_fam, require_unique

_FAMILY = "FID", "#FID", "fid", "Fid"
_SAMPLE = "IID", "#IID", "iid", "Iid", "ID", "id", "sample", "#ID", "Id", "eid", "sample_id"
_PEDIGREE = "SID", "PAT", "MAT", "FATHER", "MOTHER"
_FAM = "FID", "IID", "FATHER", "MOTHER", "SEX"
_HEADER = re.compile(r'[#\s"]*[FI]ID(?!\w)', re.IGNORECASE)
_VALUE = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|na|nan|#?n/a|none|\.|", re.IGNORECASE)

Rows = list[list[str]]


@dataclass(frozen=True)
class SampleSheet(Sheet):
    """A table with a row per sample. Its `columns` include those that hold the IDs."""

    ids: list[Sample] | None = None  # None if the file has none
    has_header: bool = True
    is_pedigree: bool = False  # like a .fam file, whose SEX is 1, 2 or unknown
    is_transposed: bool = False  # The file has a column per sample.
    regions: dict[str, Region] | None = None  # of the variables, if it is a phenotype BED file

    @property
    def is_plink(self) -> bool:
        """Whether the file is laid out as PLINK's are, so that its missing codes apply."""
        return not self.has_header or bool({"IID", "#IID"} & self.columns.keys())

    @property
    def variables(self) -> list[str]:
        """The columns that do not identify a sample or its parents."""
        others = {*self.id_columns, *(_PEDIGREE if self.is_plink else ())}
        return [name for name in self.columns if name not in others]

    @property
    def id_columns(self) -> list[str]:
        return _id_columns(self.columns)

    def __len__(self) -> int:
        return max((len(column.values) for column in self.columns.values()), default=0)


def read_samples(
    path: Path, target: str | None, dialect: Dialect, known: Sequence[Sample], stem: str
) -> SampleSheet:
    """Read a phenotype or covariate file, with or without a header and IDs.

    `known` lists the samples of X, which help to recognise the columns of IDs, or a file with a
    column per sample. Columns without a header are named `stem` plus a number. Those in
    `dialect.categorical` are read as text, and need not be in this file.
    """
    if path.suffix == ".fam":
        return fam_sheet(path, read_fam(path), dialect)
    kind, iids = table_format(path), {sample[-1] for sample in known}
    if kind == "parquet" and (turned := transposed.from_parquet(path, iids)):
        return _turned_sheet(path, turned, dialect)
    if kind != "text":
        return read_any_table(path, target, dialect)
    wanted = {*filter(None, [target]), *dialect.used}
    text = read_text(path, dialect.encoding)
    if turned := transposed.from_text(path, text, iids, dialect):
        return _turned_sheet(path, turned, dialect)
    rows, delimiter = _split(path, text, known, wanted)
    stem = "PC" if path.suffix == ".eigenvec" else stem
    if rows and (named := _name_columns(path, rows, known, wanted, stem)):
        names, has_header = named
        is_bare = delimiter == "," and not has_header and "IID" not in names
        if is_bare and not any("." in cell for row in rows for cell in row):
            raise ValueError(
                f"{path} has no header and no IDs, so its commas may set off columns or decimals. "
                "Write it with spaces between columns and points in numbers."
            )
        return sample_sheet(path, names, rows[has_header:], dialect, delimiter, has_header)
    if target is None and (name := re.search(r"#?\bIID\b", text[:4096])):
        target = name[0]  # The general reader finds the header by this name.
    cells = read_cells(path, text, target)
    return _with_ids(make_sheet(path, cells, target, _keeping_ids(dialect)))


def _turned_sheet(path: Path, turned: transposed.Transposed, dialect: Dialect) -> SampleSheet:
    ids: list[Sample] = [(sample,) for sample in turned.samples]
    sheet = SampleSheet(path, turned.columns, ids, is_transposed=True, regions=turned.regions)
    for name in dict.fromkeys(dialect.drop):
        sheet.require("--drop", name)
        del sheet.columns[name]
    return sheet


def read_any_table(path: Path, target: str | None, dialect: Dialect) -> SampleSheet:
    """Read a table in any format, with its IDs as text."""
    return _with_ids(read_sheet(path, target, _keeping_ids(dialect)))


def _keeping_ids(dialect: Dialect) -> Dialect:
    """A dialect under which IDs stay, as text, and --categorical may name another file's column."""
    ids = {*_FAMILY, *_SAMPLE}
    drop = [name for name in dialect.drop if name not in ids]
    return replace(dialect, categorical=(), drop=drop, as_text={*ids, *dialect.categorical})


def _with_ids(sheet: Sheet, has_header: bool = True, is_pedigree: bool = False) -> SampleSheet:
    columns = [sheet.columns[name].values for name in _id_columns(sheet.columns)]
    words = [["NA" if value is None else label(value) for value in column] for column in columns]
    ids = list(zip(*words, strict=True)) or None
    return SampleSheet(sheet.path, sheet.columns, ids, has_header, is_pedigree)


def fam_sheet(path: Path, rows: Rows, dialect: Dialect) -> SampleSheet:
    """Make a table from the rows of a .fam file, with phenotypes named PHENO1, PHENO2, ..."""
    names = [*_FAM, *_numbered("PHENO", len(rows[0]) - len(_FAM))]
    return sample_sheet(path, names, rows, dialect)


def sample_sheet(
    path: Path,
    names: list[str],
    rows: Rows,
    dialect: Dialect,
    delimiter: str = " ",
    has_header: bool = True,
) -> SampleSheet:
    """Make a table from rows of text. IDs stay as written: 007 is not 7, nor NA missing."""
    if not rows:
        raise ValueError(f"{path} has a header and no samples. It needs a line for each.")
    cells = Cells(names, np.array(rows, np.dtypes.StringDType()), delimiter)
    places = [names.index(name) for name in _id_columns(names)]
    # IDs may rightly differ only in case, so they are hidden from the check that warns of that.
    cells.text[:, places] = "id"
    sheet = make_sheet(path, cells, None, _keeping_ids(dialect))
    for j in places:
        sheet.columns[names[j]] = Column(np.array([row[j] for row in rows], object), [])
    is_pedigree = path.suffix == ".psam" or bool({"PAT", "FATHER"} & set(names))
    return _with_ids(sheet, has_header, is_pedigree)


def _id_columns(names: Collection[str]) -> list[str]:
    """The names of the columns of family and sample IDs. A family ID alone does not count."""
    family, sample = ([name for name in kind if name in names][:1] for kind in (_FAMILY, _SAMPLE))
    return family + sample if sample else []


def _numbered(stem: str, number: int) -> list[str]:
    return [f"{stem}{k + 1}" for k in range(number)]


def _split(path: Path, text: str, known: Sequence[Sample], wanted: set[str]) -> tuple[Rows, str]:
    """Return the rows without comments, and their delimiter.

    No rows are returned if the file needs the general reader of tables, as when its lines differ in
    their number of fields.
    """
    names = {name for sample in known for name in sample}
    numbered: dict[int, str] = {}
    comments = 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = re.split(r"[\s,;|]+", line) if line.startswith("#") else [""]
        if not (is_blank(cells[0]) or cells[0] in names or _HEADER.match(line)):
            top = re.split(r'[\s,;|"]+', next(iter(numbered.values()), "").strip('" '))
            ids = _id_columns(top)
            is_label = HASH_LABEL.fullmatch(cells[0]) and ids and top[0] not in ids
            if is_label or (not numbered and wanted & set(cells)):
                return [], ""  # It may be data or a header. The general reader can tell.
            comments += 1
        elif line.strip(" \t,;"):
            numbered[number] = line
    lines = list(numbered.values())
    if not lines:
        return [], ""
    words = _fields(lines, " ")
    choices = [(words, " ")] * _is_rectangle(words)
    for delimiter in (mark for mark in "|,;\t" if mark in lines[0]):
        rows = _fields(lines, delimiter)
        if not _is_rectangle(rows) or any(" " in row[0] and row[0] not in names for row in rows):
            continue
        # Beside tabs, spaces also separate fields, unless their places vary from line to line.
        spaces = {tuple(len(cell.split()) for cell in row) for row in rows}
        spaced_name = any(" " in name for name in wanted & set(rows[0]))
        is_plain = delimiter == "\t" and choices and choices[-1][1] == " "
        if not is_plain or spaced_name or len(spaces) > 1:
            choices.append((rows, delimiter))
    if not choices:
        starts_with_ids = words and not _HEADER.match(lines[0]) and names & set(words[0][:2])
        for number, row in zip(numbered, words, strict=False):
            if starts_with_ids and len(row) != len(words[0]):
                raise ValueError(
                    f"Line {number} of {path} has {count(len(row), 'field')}, but the first has "
                    f"{len(words[0])}. Write NA for a missing value, and no spaces within a value."
                )
        return [], ""
    if comments:
        warn(f"Skipped {count(comments, 'comment line')} of {path}.")
    return choices[-1]


def _fields(lines: list[str], delimiter: str) -> Rows:
    """Split each line into fields. No rows are returned if a line has an unpaired quote."""
    if delimiter == " ":
        if not any('"' in line for line in lines):
            return [line.split() for line in lines]
        lines = [" ".join(line.split()) for line in lines]
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [[cell.strip() for cell in row] for row in rows] if len(rows) == len(lines) else []


def _is_rectangle(rows: Rows) -> bool:
    return len({len(row) for row in rows}) == 1


def _name_columns(
    path: Path, rows: Rows, known: Sequence[Sample], wanted: set[str], stem: str
) -> tuple[list[str], bool] | None:
    """Return the columns' names, and whether the first row is a header.

    The result is None for an ordinary table, which the general reader should take.
    """
    first, width = [clean_name(cell) for cell in rows[0]], len(rows[0])
    if _HEADER.match(first[0]):
        first[0] = first[0].lstrip("# ")
    is_sample = tuple(first[:2]) in set(known)
    if not is_sample and set(first) & set(_SAMPLE):
        return first, True
    if not is_sample and any(set(row) & set(_SAMPLE) for row in rows[1:200]):
        return None  # There are titles above the header.
    n_ids = _count_ids(rows, known)
    id_names = _FAM[2 - n_ids : 2]
    is_sample = is_sample or (n_ids == 1 and first[0] in {sample[-1] for sample in known})
    # The first row is data if it has a number, or a label that recurs in its column.
    holds_data = any(
        _VALUE.fullmatch(rows[0][j]) or any(row[j] == rows[0][j] for row in rows[1:])
        for j in range(n_ids, width)
    )
    if not is_sample and (wanted & set(first) or not holds_data):
        if not n_ids or not known:
            return None
        warn(f"Read {' and '.join(first[:n_ids])} of {path} as {' and '.join(id_names)}.")
        return [*id_names, *first[n_ids:]], True
    if path.suffix == ".psam" and width >= len(_FAM):
        return [*_FAM, *_numbered("PHENO", width - len(_FAM))], False
    if n_ids == 1:
        warn(f"{path} has no header. Its first column is read as IID.")
    return [*id_names, *_numbered(stem, width - n_ids)], False


def _count_ids(rows: Rows, known: Sequence[Sample]) -> int:
    """How many leading columns hold IDs: FID and IID, IID alone, or none as in GEMMA's files."""
    width, iids = len(rows[0]), {sample[-1] for sample in known}
    columns = [{row[j] for row in rows} for j in range(min(2, width - 1))]
    # Numbers may equal a few IDs by chance, so most of them have to.
    is_numeric = all(_VALUE.fullmatch(cell) for row in rows[1:] for cell in row[:2])
    enough = min(len(rows), len(known)) / 2 if is_numeric else 0
    if width > 2 and len({tuple(row[:2]) for row in rows} & set(known)) > enough:
        return 2
    for j in reversed(range(len(columns))):
        if len(columns[j] & iids) > max(enough, len(columns[0] & iids) / 2 * j):
            return j + 1
    for j in reversed(range(len(columns))):  # Unknown samples' IDs must not be read as values.
        is_whole = all(cell.isdigit() or not _VALUE.fullmatch(cell) for cell in columns[j])
        if is_whole and len(columns[j]) > 0.9 * len(rows):
            return j + 1
    return 0


def match_rows(table: SampleSheet, ids: list[Sample] | None, n: int, where: Path) -> SampleSheet:
    """Reorder `table` to have a row for each of the `n` samples of the file `where`.

    Rows are matched by ID if both have IDs, and otherwise by position. A sample that the table
    lacks gets missing values.
    """
    path = table.path
    if ids is None or table.ids is None:
        if len(table) != n:
            raise ValueError(
                f"{where} has {n:,} rows but {path} has {len(table):,}. They are matched by "
                "position, so give one row for each."
            )
        return table
    length = min(len(ids[0]), len(table.ids[0]))
    ours, theirs = ([sample[-length:] for sample in samples] for samples in (ids, table.ids))
    if ours == theirs:
        return table
    require_unique(ours, where)
    wanted = set(ours)
    require_unique([sample for sample in theirs if sample in wanted], path)
    places = {sample: i for i, sample in enumerate(theirs)}
    rows = np.array([places.get(sample, -1) for sample in ours])
    if (rows < 0).all():
        raise ValueError(
            f"No sample of {path}, such as {' '.join(theirs[0])!r}, is in {where}, which has "
            f"{' '.join(ours[0])!r}. Make the IDs agree."
        )
    if (matched := int((rows >= 0).sum())) < max(n, len(theirs)):
        warn(f"Matched {matched:,} samples, of {n:,} in {where} and {len(theirs):,} in {path}.")
    columns = {}
    for name, column in table.columns.items():
        gap = np.array(None) if column.values.dtype == object else np.nan
        columns[name] = column._replace(values=np.where(rows < 0, gap, column.values[rows]))
    return replace(table, columns=columns)
