"""Files of summary statistics, and PLINK's files of correlations."""

import io
import re
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.genotypes.bed import read_bim
from jaxpic.inputs.linkage import Linkage
from jaxpic.inputs.summary import Statistics, find_roles, from_columns, statistics_in_memory
from jaxpic.inputs.variants import Variants
from jaxpic.readers.delimited import split_line
from jaxpic.readers.formats import first_words, open_unpacked, table_format
from jaxpic.readers.matrices import read_binary_matrix, read_text_matrix, read_words
from jaxpic.readers.regions import Region

_SQUARES = "holds squared correlations, which have lost their signs. Write r, with"
_MATRIX = "plink --r square --keep-allele-order"


def read_statistics(path: Path, region: Region | None) -> Statistics:
    """Read a table with a row per variant. Of a text file, only the `region` is held in memory."""
    _require_file("z", path)
    kind = table_format(path)
    if kind == "parquet":
        parquet = import_extra("pyarrow.parquet", "pyarrow", "Parquet")
        return statistics_in_memory(parquet.read_table(path))
    if kind == "workbook":
        raise ValueError(f"{path} is a workbook. Save its summary statistics as CSV or TSV.")
    with open_unpacked(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", "backslashreplace")
        lines = (
            (number, line.rstrip("\r\n"))
            for number, line in enumerate(text, 1)
            if line.strip() and not line.startswith("##")
        )
        _, header = next(lines, (0, ""))
        delimiter = next((mark for mark in "\t," if mark in header), " ")
        titles = split_line(header, delimiter)
        places = {
            role: titles.index(title) for role, title in find_roles(path.name, titles).items()
        }
        columns: dict[str, list[str]] = {role: [] for role in places}
        at = places.get("position")
        for number, line in lines:
            cells = split_line(line, delimiter)
            if len(cells) != len(titles):
                raise ValueError(
                    f"Line {number} of {path} has {count(len(cells), 'field')}, and its header has "
                    f"{len(titles)}. Write NA for a missing value, or copy the file again."
                )
            is_outside = region and at is not None and _lies_outside(cells[at], region)
            if not is_outside:
                for role, place in places.items():
                    columns[role].append(cells[place])
    return from_columns(path.name, columns)


def _lies_outside(position: str, region: Region) -> bool:
    return position.isdecimal() and not region.start < int(position) <= region.end


def read_linkage(path: Path) -> Linkage:
    """Read a matrix of correlations, or PLINK's list of pairs.

    A .vars or .snplist file beside a matrix names its variants, and a .bim file their alleles too.
    """
    _require_file("ld", path)
    if path.suffix != ".bin" and {"SNP_A", "ID_A"} & set(_header(path)):
        names, matrix = _read_pairs(path)
        listed, variants = _read_bim_beside(path)
        place = {name: j for j, name in enumerate(listed or ())}
        has_all = variants and all(name in place for name in names)
        own = variants.take([place[name] for name in names]) if variants and has_all else None
        return Linkage.of(path.name, matrix, names, own)
    if ".vcor2" in path.suffixes:
        raise ValueError(f"{path} {_SQUARES} plink2 --r-unphased square ref-based.")
    listed, variants = _read_bim_beside(path)
    for beside in Path(f"{path}.vars"), _with_suffix(path, ".snplist"):
        if beside.is_file():
            ids = [words[0] for words in read_words(beside)]
            listed, variants = ids, variants if ids == listed else None
            break
    if path.suffix == ".npy":
        matrix = np.load(path, mmap_mode="r")
    elif path.suffix == ".bin":
        matrix = read_binary_matrix(path, len(listed) if listed else _side_of_square(path))
    else:
        matrix = read_text_matrix(path)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"{path} has shape {matrix.shape}. Save a square matrix of correlations.")
    if listed and len(listed) != len(matrix):
        raise ValueError(
            f"{path} has {len(matrix):,} rows, but the list of variants beside it has "
            f"{len(listed):,}. Write both at once, with {_MATRIX} --make-just-bim."
        )
    return Linkage.of(path.name, matrix, listed, variants)


def _require_file(option: str, path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"{option} is {str(path)!r}, which is not a file. Check the path.")


def _header(path: Path) -> list[str]:
    return [] if path.suffix == ".npy" else first_words(path)


def _with_suffix(path: Path, suffix: str) -> Path:
    """The file of the same run of PLINK, as x.bim is of x.ld.gz."""
    stem = re.sub(r"(\.(un)?phased)?\.(ld|vcor1?|npy|txt)(\.(gz|bin))?$", "", path.name)
    return path.with_name(stem + suffix)


def _read_bim_beside(path: Path) -> tuple[list[str] | None, Variants | None]:
    bim = _with_suffix(path, ".bim")
    return read_bim(bim) if bim.is_file() else (None, None)


def _side_of_square(path: Path) -> int:
    """Of a binary matrix without a list of its variants. No square is twice another."""
    sides = [(path.stat().st_size / width) ** 0.5 for width in (4, 8)]
    for side in sides:
        if side.is_integer():
            return int(side)
    raise ValueError(f"{path} is not a square matrix of floats. Write it with {_MATRIX}.")


def _read_pairs(path: Path) -> tuple[list[str], np.ndarray]:
    """The variants and the matrix of a table with a line for every pair."""
    titles, *lines = read_words(path)
    titles = [title.removeprefix("#").replace("ID_", "SNP_") for title in titles]
    signed = [title for title in titles if title in ("R", "UNPHASED_R", "PHASED_R")]
    if not signed:
        raise ValueError(f"{path} {_SQUARES} {_MATRIX}.")
    first, second, value = map(titles.index, ["SNP_A", "SNP_B", signed[0]])
    if not lines or min(map(len, lines)) < len(titles):
        raise ValueError(f"{path} is cut short. Write it again.")
    names = list(dict.fromkeys(line[k] for line in lines for k in (first, second)))
    place = {name: j for j, name in enumerate(names)}
    rows, columns = (np.array([place[line[k]] for line in lines]) for k in (first, second))
    matrix = np.full((len(names), len(names)), np.inf, np.float32)
    matrix[rows, columns] = matrix[columns, rows] = [float(line[value]) for line in lines]
    np.fill_diagonal(matrix, 1)
    if np.isinf(matrix).any():
        raise ValueError(
            f"{path} lacks {count(int(np.isinf(matrix).sum()) // 2, 'pair')} of its variants, "
            f"since PLINK lists only those in a window. Write all of them, with {_MATRIX}."
        )
    return names, matrix
