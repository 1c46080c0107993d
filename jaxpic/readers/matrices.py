"""Square matrices in the files of PLINK, GCTA and GEMMA: as text or binary, whole or a triangle."""

import io
import math
from pathlib import Path

import numpy as np

from jaxpic.readers.formats import read_bytes


def read_words(path: Path) -> list[list[str]]:
    """The words of each line that is not blank."""
    text = read_bytes(path).decode("utf-8-sig", "backslashreplace")
    return [words for line in text.splitlines() if (words := line.replace('"', "").split())]


def read_text_matrix(path: Path, diagonal: float | None = None) -> np.ndarray:
    """A matrix without labels, whole or as its lower triangle.

    If the triangle leaves out the `diagonal`, pass its value.
    """
    content = read_bytes(path).removeprefix(b"\xef\xbb\xbf")
    rows = [_numbers(path, line) for line in io.BytesIO(content) if not line.isspace()]
    del content
    lengths = [len(row) for row in rows]
    if rows and lengths == [len(rows)] * len(rows):
        return _filled(np.array(rows))
    if rows and lengths == list(range(1, len(rows) + 1)):
        return from_triangle(np.concatenate(rows), diagonal)
    raise ValueError(
        f"{path} is neither a square matrix nor its lower triangle: it has {len(rows):,} lines of "
        f"{min(lengths, default=0):,} to {max(lengths, default=0):,} numbers. Write it again."
    )


def read_binary_matrix(path: Path, size: int, diagonal: float | None = None) -> np.ndarray:
    """The same for `size` rows of floats. The file's length tells its shape and its precision."""
    n_bytes = path.stat().st_size
    in_triangle = size * (size + (1 if diagonal is None else -1)) // 2
    for dtype in np.dtype("<f4"), np.dtype("<f8"):
        if n_bytes == size * size * dtype.itemsize:
            return _filled(np.fromfile(path, dtype).reshape(size, size))
        if n_bytes == in_triangle * dtype.itemsize:
            return from_triangle(np.fromfile(path, dtype), diagonal)
    raise ValueError(
        f"{path} does not have the length of a matrix with {size:,} rows, as its list of IDs says. "
        "Copy both files again."
    )


def from_triangle(values: np.ndarray, diagonal: float | None = None) -> np.ndarray:
    """The symmetric matrix whose lower triangle has these `values`, row after row."""
    n_rows = math.isqrt(2 * len(values))
    first = 0 if diagonal is None else 1
    matrix = np.full((n_rows + first,) * 2, diagonal or 0, values.dtype)
    for k, row in enumerate(np.split(values, np.cumsum(np.arange(1, n_rows)))):
        matrix[k + first, : k + 1] = row
        matrix[: k + 1, k + first] = row
    return matrix


def _filled(matrix: np.ndarray) -> np.ndarray:
    """PLINK's layout square0 has zeros above the diagonal."""
    if any(row[i + 1 :].any() for i, row in enumerate(matrix)):
        return matrix
    return matrix + np.tril(matrix, -1).T


def _numbers(path: Path, line: bytes) -> np.ndarray:
    words = line.replace(b",", b" ").replace(b"NA", b"nan").split()
    try:
        return np.fromiter(map(float, words), float, len(words))
    except ValueError:
        start = line[:40].decode("utf-8", "backslashreplace").strip()
        raise ValueError(
            f"{path} has a line that is not all numbers, which starts with {start!r}. Pass the "
            "matrix alone, or read it into a data frame."
        ) from None
