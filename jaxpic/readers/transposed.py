"""Tables with a row per variable and a column per sample, as the QTL mappers write them.

A phenotype BED file is such a table, and is known by its header. Any other is known by the IDs of
the samples in its header.
"""

import re
from collections.abc import Iterator, Sequence, Set
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count, listing, repeated
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column
from jaxpic.inputs.disguises import spells_number
from jaxpic.inputs.pairing import r_name
from jaxpic.readers.cells import Cells, is_blank, parse_columns
from jaxpic.readers.delimited import split_line
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.labels import as_listed
from jaxpic.readers.layout import clean_name, names_total
from jaxpic.readers.parquet import ParquetTable
from jaxpic.readers.regions import Region

_DELIMITERS = "\t,;| "  # A space stands for any run of whitespace.
_BED_HEADER = re.compile(r"(chr\w*|seq\w*|contig) \w*(start|left)\w* \w*(end|stop|right)\w*")
_HEADER_WITHIN = 20  # lines, not counting those that start with ##
_ID_COLUMN = 3  # of a BED file
_STRAND_COLUMN = 5  # of QTLtools' BED files

Line = tuple[int, str]  # its number and its text


class Transposed(NamedTuple):
    """The rows of the file, each turned into a column with a value per sample."""

    samples: list[str]
    columns: dict[str, Column]
    regions: dict[str, Region] | None  # if it is a BED file


class _Header(NamedTuple):
    line: int
    cells: list[str]
    delimiter: str
    is_bed: bool


def from_text(path: Path, text: str, known: Set[str], dialect: Dialect) -> Transposed | None:
    """Read the text of a file, or return None if its columns are not samples.

    `known` holds the IDs of the samples of X.
    """
    top = next((line for _, line in _lines(text) if not line.startswith("##")), "")
    known = _with_r_names(known, re.split(r'[\s,;|"]+', top))
    header = _find_header(path, text, known)
    if header is None:
        return None
    body = _body(path, text, header)
    first = next(body, None)
    if first is None:
        raise ValueError(f"{path} has a header and no rows. It needs a line for each variable.")
    cells = header.cells
    example = split_line(first[1], header.delimiter)
    has_longer_rows = len(example) == len(cells) + 1 and example[-1]
    if not header.is_bed and (has_longer_rows or (cells[0] in known and len(example) > len(cells))):
        cells = ["", *cells]  # R writes no header above the names of the rows.
    if len(example) < len(cells):
        example = _fields(path, first, header.delimiter, len(cells))
    lead = _count_leading(path, cells, example, known, header.is_bed)

    # A column that is no sample of X, such as one of remarks, must not turn its rows into text.
    used = [cell in known for cell in cells[lead:]]
    used = used if any(used) else [True] * len(used)

    leading = []
    unparsed = {}
    rows: list[np.ndarray | list[str]] = []
    for line in chain([first], body):
        own, values = _read_row(path, line, header.delimiter, lead, used, dialect)
        leading.append(own)
        if isinstance(values, list):
            unparsed[len(rows)] = values
        rows.append(values)
    names = _names(path, leading, header.is_bed)
    # A comma may be a decimal mark, and then a point in another row may set off thousands.
    has_commas = any("," in word and spells_number(word) for word in chain(*unparsed.values()))
    as_text = {*dialect.categorical, *dialect.as_text}
    listed = {}
    for k, line in enumerate(_body(path, text, header, quiet=True)):
        labels = dialect.labels_of(names[k])
        if has_commas or names[k] in as_text or labels:
            unparsed[k] = _words(path, line, header.delimiter, lead, used)[1]
            if column := as_listed(unparsed[k], labels):
                listed[names[k]] = column
                del unparsed[k]
    if unparsed:
        words = np.array([*unparsed.values()], np.dtypes.StringDType()).T
        rest = Cells([names[k] for k in unparsed], words, header.delimiter)
        parsed = parse_columns(rest, dialect.decimal, as_text)
        for k, values in zip(unparsed, parsed, strict=True):
            rows[k] = values
    columns = {name: Column(np.asarray(row)) for name, row in zip(names, rows, strict=True)}
    columns |= listed
    _note_total(path, columns)
    regions = _regions(path, names, leading) if header.is_bed else None
    return Transposed(cells[lead:], columns, regions)


def from_parquet(table: ParquetTable, known: Set[str]) -> Transposed | None:
    """Read a Parquet file, or return None if its columns are not samples."""
    path = table.path
    places, is_bed = _parquet_header(table)
    cells = [table.names[j] for j in places]
    known = _with_r_names(known, cells)
    if not is_bed and not _lists_samples(cells, known):
        return None
    for sample, times in repeated(cells).items():
        raise ValueError(f"{path} has {times} columns named {sample!r}. Give each its own name.")
    if not is_bed and _lists_samples_down(path, [*map(table.words, places[:2])], cells, known):
        return None
    if not len(table):
        raise ValueError(f"{path} has a header and no rows. It needs a row for each variable.")
    example = [table.words(j, 1)[0] for j in places]
    lead = _count_leading(path, cells, example, known, is_bed)
    leading = [list(row) for row in zip(*map(table.words, places[:lead]), strict=True)]
    names = _names(path, leading, is_bed)
    by_sample = [values for j in places[lead:] if (values := table.numbers(j)) is not None]
    if len(by_sample) == len(places) - lead:
        rows = list(np.stack(by_sample, axis=1))
    else:  # Some rows hold labels.
        text = np.array([*map(table.words, places[lead:])], np.dtypes.StringDType())
        rows = parse_columns(Cells(names, text, " "), ".", ())
    columns = dict(zip(names, map(Column, rows), strict=True))
    _note_total(path, columns)
    return Transposed(cells[lead:], columns, _regions(path, names, leading) if is_bed else None)


def _parquet_header(table: ParquetTable) -> tuple[list[int], bool]:
    """The positions of the columns in the order of a text file, and whether it is a BED file.

    pandas stores its index last, and that may hold the names of the rows.
    """
    places = [j for j in range(len(table.names)) if j not in table.index]
    is_bed = _is_bed_header([table.names[j] for j in places])
    at = _ID_COLUMN if is_bed else 0
    if places and (not is_bed or table.is_numeric(places[at])):
        places[at:at] = [j for j in table.index if not table.is_numeric(j)][:1]
    return places, is_bed


def _with_r_names(known: Set[str], words: Sequence[str]) -> Set[str]:
    """Add the IDs as R respells them in a header, if most of those are among the `words`.

    The header is then recognised, and the pairing can say why its samples are not found.
    """
    respelled = set(map(r_name, known)).difference(known)
    return known | respelled if 2 * len(respelled.intersection(words)) > len(respelled) else known


def _lines(text: str) -> Iterator[Line]:
    """Yield the lines that are not blank, without holding a second copy of the text."""
    start = 0
    number = 0
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        number += 1
        if (line := text[start:end]).lstrip(_DELIMITERS):
            yield number, line
        start = end + 1


def _is_bed_header(cells: Sequence[str]) -> bool:
    words = " ".join(cells[:3]).lstrip("# ").lower()
    return len(cells) > _ID_COLUMN and bool(_BED_HEADER.fullmatch(words))


def _lists_samples(cells: Sequence[str], known: Set[str]) -> bool:
    """Whether a row is mostly IDs, or has most of them. Numbers may equal a few IDs by chance."""
    found = known & set(cells)
    if len(found) < 2 or 2 * len(found) <= min(len(known), len(cells) - 1):
        return len(found) > 4 and not any(map(spells_number, found))
    is_distinct = len(set(cells[1:])) == len(cells) - 1
    is_many = 2 * len(found) > len(known) or (len(found) >= 10 and is_distinct)
    return is_many or not all(map(spells_number, found))


def _lists_samples_down(
    path: Path, columns: Sequence[Sequence[str]], header: Sequence[str], known: Set[str]
) -> bool:
    """Whether one of the first `columns` has the IDs, although the `header` seems to."""
    across = len(known & set(header))
    # The second column is a sample's values if the header is right, and so may equal some IDs.
    doubtful = len(header) > 1 and header[1] in known and all(map(spells_number, columns[-1][:20]))
    found = [len(known & set(column)) for column in columns[: 1 if doubtful else 2]]
    if max(found) < across and 2 * max(found) <= len(known):
        return False
    if across > 4 and 2 * across > len(known):
        warn(f"{path} has IDs in its header and in its rows. Each row is read as a sample.")
    return True


def _find_header(path: Path, text: str, known: Set[str]) -> _Header | None:
    """Find the line that lists the samples, under the delimiter that shows the most of them."""
    is_named_bed = path.name.lower().endswith((".bed", ".bed.gz", ".bed.bgz"))
    lines = (line for line in _lines(text) if not line[1].startswith("##"))
    for skipped, (number, line) in enumerate(islice(lines, _HEADER_WITHIN)):
        line = re.sub(r"^#+ +", "#", line)
        splits = [
            (split_line(line, mark), mark) for mark in _DELIMITERS if mark in line or mark == " "
        ]
        cells, mark = max(splits, key=lambda s: (len(known & set(s[0])), _is_bed_header(s[0])))
        while cells and not cells[-1]:
            cells.pop()
        is_bed = _is_bed_header(cells)
        if not is_bed and not _lists_samples(cells, known):
            continue
        if not is_bed:
            starts = [split_line(row[:500], mark)[:2] for at, row in _lines(text) if at > number]
            columns = [[row[j] for row in starts if len(row) > j] for j in range(2)]
            if _lists_samples_down(path, columns, cells, known):
                return None
            is_bed = is_named_bed and not known & set(cells[: _ID_COLUMN + 1])
        if skipped:
            warn(f"Skipped {count(skipped, 'line')} above the header of {path}.")
        return _Header(number, cells, mark, is_bed)
    if is_named_bed:
        raise ValueError(
            f"{path} lacks the header of a phenotype BED file. Start it with a line of #chr, "
            "start, end, phenotype_id and the IDs of the samples."
        )
    return None


def _body(path: Path, text: str, header: _Header, quiet: bool = False) -> Iterator[Line]:
    """Yield the lines of data, without comments and the repeats of the header in joined files."""
    comments = 0
    names = set(header.cells[1:])
    for number, line in _lines(text):
        if number <= header.line:
            continue
        if line.startswith("#") or header.cells[1] in line[:200]:
            cells = [*filter(None, split_line(re.sub(r"^#+ +", "#", line), header.delimiter))]
            if cells == [*filter(None, header.cells)]:
                continue
            if len(names) > 2 and (names <= set(cells) or _is_bed_header(cells)):
                raise ValueError(
                    f"Line {number} of {path} is a header with other samples, or with the samples "
                    "in another order. Give all rows the same columns."
                )
            if line.startswith("#"):
                comments += 1
                continue
        yield number, line
    if comments and not quiet:
        warn(f"Skipped {count(comments, 'comment line')} of {path}.")


def _count_leading(
    path: Path, header: Sequence[str], example: Sequence[str], known: Set[str], is_bed: bool
) -> int:
    """How many columns describe a row, before those of the samples. `example` is the first row."""
    lead = _ID_COLUMN + 1 if is_bed else 1
    at = _STRAND_COLUMN
    if header[lead - 1] in known:
        raise ValueError(
            f"Column {lead} of {path} must name the rows, but is the sample {header[lead - 1]!r}. "
            "Put a column of names there."
        )
    may_be_strand = is_bed and len(header) > at and not known & set(header[lead : at + 1])
    if may_be_strand and (header[at].lower() == "strand" or example[at] in ("+", "-")):
        lead = at + 1
    while lead < len(header) and header[lead] not in known:  # Such as a gene's symbol.
        if spells_number(example[lead]) or is_blank(example[lead]):
            break
        lead += 1
    if not is_bed and {"start", "end"} <= {name.lower() for name in header if name not in known}:
        raise ValueError(
            f"{path} has positions, but not in the columns of a BED file. Put #chr, start, end and "
            "phenotype_id first, in that order."
        )
    if lead >= len(header):
        raise ValueError(f"{path} has no columns of samples. Add a column of values for each.")
    if not is_bed and lead > 1:
        warn(f"Not using {listing(header[1:lead], 5)} of {path}, which come before the samples.")
    if "" in header[lead:]:
        place = header.index("", lead) + 1
        raise ValueError(f"Column {place} of {path} has no ID in the header. Add its sample's.")
    return lead


def _fields(path: Path, line: Line, delimiter: str, width: int) -> list[str]:
    """Split a line into as many fields as the header has."""
    number, text = line
    cells = split_line(text, delimiter)
    if len(cells) >= width and not any(cells[width:]):
        return cells[:width]
    if delimiter == "\t" and len(words := split_line(text, " ")) == width and all(cells):
        return words  # QTLtools takes tabs and spaces alike, and its own files mix them.
    raise ValueError(
        f"Line {number} of {path} has {count(len(cells), 'field')}, but the header needs {width}. "
        "Complete or remove the line, and write NA for a missing value."
    )


def _words(
    path: Path, line: Line, delimiter: str, lead: int, used: list[bool]
) -> tuple[list[str], list[str]]:
    """Return a line's leading fields and its other fields, which are empty unless `used`."""
    cells = _fields(path, line, delimiter, lead + len(used))
    return cells[:lead], [word * is_used for word, is_used in zip(cells[lead:], used, strict=True)]


def _read_row(
    path: Path, line: Line, delimiter: str, lead: int, used: list[bool], dialect: Dialect
) -> tuple[list[str], np.ndarray | list[str]]:
    """Return a line's leading fields, and its values: as numbers if plain, or else as words."""
    has_points = dialect.decimal == "." or (dialect.decimal is None and delimiter != ";")
    mark = None if delimiter == " " else delimiter
    *own, rest = line[1].split(mark, lead)
    if has_points and len(own) == lead and '"' not in line[1]:
        values = _plain_numbers(rest.replace("NA", "nan"), mark if delimiter in rest else None)
        if values is not None and len(values) == len(used):
            return [cell.strip() for cell in own], values
    own, words = _words(path, line, delimiter, lead, used)
    if has_points:
        values = _plain_numbers("\t".join("nan" if is_blank(w) else w for w in words), "\t")
        if values is not None and len(values) == len(words):
            return own, values
    return own, words


def _plain_numbers(text: str, delimiter: str | None) -> np.ndarray | None:
    """Parse a line of numbers at the speed of C, or return None if it holds anything else."""
    try:
        return (
            np.loadtxt([text], delimiter=delimiter, comments=None, ndmin=1)
            if text.strip()
            else None
        )
    except ValueError:
        return None


def _names(path: Path, leading: Sequence[Sequence[str]], is_bed: bool) -> list[str]:
    names = [clean_name(row[_ID_COLUMN if is_bed else 0]) for row in leading]
    if "" in names:
        raise ValueError(f"Row {names.index('')} of {path} has no name. Give each row its own.")
    for name, times in repeated(names).items():
        where = "fourth" if is_bed else "first"
        raise ValueError(
            f"{path} has {times} rows named {name!r}. Give each its own ID, in the {where} column."
        )
    return names


def _note_total(path: Path, columns: dict[str, Column]) -> None:
    last = next(reversed(columns))
    if names_total(last) and len(columns) > 1:
        warn(f"The last row of {path}, {last!r}, is read as a variable. Remove it if it is none.")


def _regions(path: Path, names: list[str], leading: Sequence[Sequence[str]]) -> dict[str, Region]:
    regions = {}
    for name, (chromosome, *ends) in zip(names, (row[:3] for row in leading), strict=True):
        # R writes the position 100000 as 1e+05.
        are_numbers = all(re.fullmatch(r"\d+(\.0*|(\.\d+)?[eE]\+?\d\d?)?", end) for end in ends)
        start, end = map(float, ends) if are_numbers else (np.nan, np.nan)
        if not (chromosome and start <= end < 2**53 and start.is_integer() and end.is_integer()):
            raise ValueError(
                f"{name!r} of {path} has the chromosome {chromosome!r}, start {ends[0]!r} and end "
                f"{ends[1]!r}. Give it a chromosome, and whole numbers with 0 <= start <= end."
            )
        regions[name] = Region(chromosome, int(start), int(end))
    return regions
