"""Matrices that are read a block of columns at a time, and never whole."""

import mmap
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpic.inputs.arrays import as_array, as_numbers, is_numeric
from jaxpic.inputs.cautions import import_extra

_GAP = 16  # Unwanted columns that are cheaper to read than to skip.


@dataclass(frozen=True)
class Source:
    shape: tuple[int, int]
    dtype: np.dtype
    slab: Callable[[int, int], Any]  # (first, last) -> the columns first:last
    kind: str  # "mapped", "sparse", "sliced" or "genotypes"
    names: Sequence[str] | None = None

    def read(self, columns: np.ndarray) -> np.ndarray:
        """(rows, len(columns)), from as few slabs as is reasonable."""
        wanted, places = np.unique(columns, return_inverse=True)
        pieces = []
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > _GAP) + 1):
            slab = as_numbers("X", as_array("X", self.slab(int(run[0]), int(run[-1]) + 1)))
            pieces.append(slab if slab.shape[1] == len(run) else slab[:, run - run[0]])
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
        return values if np.array_equal(wanted, columns) else values[:, places]


def as_source(X: Any) -> Source | None:
    """None for what is in memory and dense already."""
    if isinstance(X, Source):
        return X
    if isinstance(X, str | os.PathLike):
        if Path(X).suffix != ".bed":
            raise TypeError(
                f"X is the path {os.fspath(X)!r}, and only a PLINK .bed file can be given so. "
                'Pass a data frame, or np.load(path, mmap_mode="r").'
            )
        X = open_bed(Path(X))
    if type(X).__name__ == "open_bed":
        return _genotypes(X)
    if isinstance(X, jax.Array) or len(getattr(X, "shape", ())) != 2:
        return None
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(X):
        by_column = X.tocsc()
        return _source(X, lambda a, b: by_column[:, a:b].toarray(order="F"), "sparse")
    if isinstance(X, np.ndarray):
        return _source(X, lambda a, b: X[:, a:b], "mapped") if _is_mapped(X) else None
    if isinstance(getattr(X, "dtype", None), np.dtype) and hasattr(X, "__getitem__"):
        return _source(X, lambda a, b: X[:, a:b], "sliced")
    return None


def _source(X: Any, slab: Callable[[int, int], Any], kind: str) -> Source:
    if not is_numeric(X.dtype):
        raise TypeError(f"X must hold real numbers, not {X.dtype} values. Convert it to numbers.")
    dtype = as_numbers("X", np.empty(0, X.dtype)).dtype
    return Source((int(X.shape[0]), int(X.shape[1])), dtype, slab, kind)


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def open_bed(path: Path) -> Any:
    reader = import_extra("bed_reader", "bed-reader", "Reading a .bed file")
    for part in path, path.with_suffix(".bim"), path.with_suffix(".fam"):
        if not part.is_file():
            raise FileNotFoundError(
                f"{part} does not exist. PLINK data is a .bed, .bim and .fam file."
            )
    try:
        bed = reader.open_bed(path.resolve())
        samples, variants = bed.shape
    except ValueError as error:
        raise ValueError(
            f"{path} is not PLINK 1 data ({error}). Convert it with --make-bed."
        ) from error
    if path.stat().st_size != 3 + variants * -(-samples // 4):
        raise ValueError(
            f"{path} does not have the size of {samples:,} samples by {variants:,} variants, "
            "as its .fam and .bim say. Copy all three files again."
        )
    return bed


def _genotypes(bed: Any) -> Source:
    """Counts of the first allele. A variant whose ID is not unique gets its position appended."""
    names = bed.sid.tolist()
    repeats = Counter(names)
    names = [name if repeats[name] == 1 else f"{name}#{j}" for j, name in enumerate(names)]
    shape = int(bed.shape[0]), int(bed.shape[1])
    return Source(
        shape, np.dtype(np.float32), lambda a, b: bed.read(np.s_[:, a:b]), "genotypes", names
    )
