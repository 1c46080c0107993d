"""Kinship matrices in files.

GEMMA     .cXX.txt and .sXX.txt, which name no samples
GCTA      .grm.bin, .grm.gz and .grm.sp, beside a .grm.id file
PLINK 2   .rel and .king, as text or .bin, beside their .id file; and GCTA's formats
others    .npy, a bare matrix as text, or a table whose header names the samples
"""

import io
import re
from pathlib import Path

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.kinship import Kinship, labelled_kinship
from jaxpic.inputs.pairing import Identifiers
from jaxpic.readers.delimited import read_text, split_line
from jaxpic.readers.formats import read_bytes
from jaxpic.readers.lists import read_sample_list
from jaxpic.readers.matrices import read_binary_matrix, read_text_matrix

_WITH_IDS = re.compile(r"(.*\.(grm|rel|king))(\.bin|\.gz|\.sp)?")
_ENDINGS = ".grm.bin", ".grm.gz", ".grm.sp", ".rel", ".rel.bin", ".cXX.txt", ".sXX.txt", ".bin"
_KING_DIAGONAL = 0.5


def read_kinship(path: Path) -> Kinship:
    """Read the file at `path`, or the one of which it is the prefix, as GCTA takes it."""
    path = _find(path.expanduser())
    if found := _WITH_IDS.fullmatch(path.name):
        return _read_with_ids(path, path.with_name(f"{found[1]}.id"), kind=found[2])
    if path.suffix == ".npy":
        return Kinship.of(path.name, np.load(path, mmap_mode="r"))
    return _read_table(path) or Kinship.of(path.name, read_text_matrix(path))


def files_of(path: Path) -> list[Path]:
    """The files that `read_kinship` reads."""
    path = _find(path.expanduser())
    found = _WITH_IDS.fullmatch(path.name)
    return [path, path.with_name(f"{found[1]}.id")] if found else [path]


def _find(path: Path) -> Path:
    stem = str(path).removesuffix(".id").removesuffix(".N.bin")
    if stem == str(path) and path.is_file():
        return path
    for ending in "", *_ENDINGS:
        if (whole := Path(stem + ending)).is_file():
            return whole
    hint = suggestion(path.name, [other.name for other in path.parent.glob("*")])
    raise FileNotFoundError(
        f"kinship is {str(path)!r}, which is not a file."
        + (hint or ' Pass a matrix, the path of one, or "auto".')
    )


def _read_with_ids(path: Path, ids: Path, kind: str) -> Kinship:
    if not ids.is_file():
        raise FileNotFoundError(f"{ids} does not exist, and it names the samples of {path.name}.")
    samples = read_sample_list(ids)
    diagonal = _KING_DIAGONAL if kind == "king" else None
    if path.suffix == ".bin":
        matrix = read_binary_matrix(path, len(samples), diagonal)
    elif kind == "grm":
        matrix = _read_pairs(path, len(samples), first=0 if path.suffix == ".sp" else 1)
    else:
        matrix = read_text_matrix(path, diagonal)
    if len(matrix) != len(samples):
        raise ValueError(
            f"{path} has {len(matrix):,} rows but {ids.name} lists {len(samples):,} samples. Copy "
            "both files again."
        )
    return Kinship.of(path.name, matrix, Identifiers(path.name, samples.iids, samples.fids))


def _read_pairs(path: Path, size: int, first: int) -> np.ndarray:
    """A line for each pair, which starts with their numbers from `first` and ends in the value."""
    problem = ValueError(
        f"{path} is not a list of pairs among the {size:,} samples of its .id file. Copy both "
        "files again."
    )
    try:
        table = np.loadtxt(io.BytesIO(read_bytes(path)), ndmin=2)
    except ValueError:
        raise problem from None
    is_whole = first == 0 or len(table) == size * (size + 1) // 2  # A sparse file starts from 0.
    if table.shape[1] < 3 or not is_whole or table[:, :2].max() != size - 1 + first:
        raise problem
    rows, columns = table[:, :2].T.astype(int) - first
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = table[:, -1]
    return matrix


def _read_table(path: Path) -> Kinship | None:
    """A table with the samples as its header, and perhaps as its first column. None for others."""
    text = read_text(path, None).strip("\n")
    first_line = text[: text.find("\n")]
    delimiter = next((mark for mark in ",\t" if mark in first_line), " ")
    titles = split_line(first_line.rstrip(), delimiter)
    size = text.count("\n")  # of the lines after the first
    if len(titles) not in (size, size + 1) or (len(titles) > size and _is_number(titles[0])):
        return None
    titles = titles[-size:]
    rows = []
    matrix = np.empty((size, size))
    for i, line in enumerate(text.split("\n")[1:]):
        cells = split_line(line.rstrip(), delimiter)
        rows.append(cells[0] if len(cells) > size else titles[i])
        try:
            matrix[i] = [float(cell) for cell in cells[len(cells) > size :]]
        except ValueError:
            raise ValueError(
                f"Line {i + 2} of {path} does not have a number for each of the {size:,} samples "
                "of its header. Write the matrix again."
            ) from None
    return labelled_kinship(path.name, matrix, rows, titles, Identifiers(path.name, rows))


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
