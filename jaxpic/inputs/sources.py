"""Matrices that are read a block of columns at a time, and never whole."""

import mmap
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpic.inputs.arrays import as_array, as_numbers, is_numeric
from jaxpic.inputs.genotypes import Genotypes, is_fileset, open_genotypes
from jaxpic.inputs.variants import Variants

_GAP = 16  # Up to this many short, unwanted columns are cheaper to read than to skip.


@dataclass(frozen=True)
class Source:
    """A matrix that is sparse or on disk, with a function that reads a range of columns."""

    shape: tuple[int, int]
    dtype: np.dtype
    slab: Callable[[int, int], Any]  # (first, last) -> the columns first:last
    kind: str  # "mapped", "sparse", "sliced" or "genotypes"
    names: Sequence[str] | None = None
    variants: Variants | None = None
    excluded: dict[int, str] = field(default_factory=dict)  # columns that read as zeros, and why
    ids: Sequence[str] = ()  # of variants, which unlike their names may be missing or repeated
    packed: Callable[[np.ndarray], np.ndarray] | None = None  # as for `Genotypes`; -1 is padding

    def current_name(self, name: Any) -> Any:
        """Translate ID#column, as older results name a variant. Other names are unchanged."""
        if isinstance(name, str) and self.names:
            stem, _, number = name.rpartition("#")
            if number.isdecimal() and int(number) < len(self.ids) and self.ids[int(number)] == stem:
                return self.names[int(number)]
        return name

    def column(self, j: int) -> np.ndarray:
        return self.read(np.array([j]))[:, 0]

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Read `columns`, shaped (rows, len(columns)). Nearby ones are read in one piece."""
        wanted, places = np.unique(columns, return_inverse=True)
        pieces, gap = [], min(_GAP, 2**16 // self.shape[0] + 1)
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > gap) + 1):
            slab = as_numbers("X", as_array("X", self.slab(int(run[0]), int(run[-1]) + 1)))
            pieces.append(slab if slab.shape[1] == len(run) else slab[:, run - run[0]])
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
        return values if np.array_equal(wanted, columns) else values[:, places]


def as_source(X: Any) -> Source | None:
    """Wrap X as a `Source`, or return None if it is a dense matrix or a table in memory."""
    if isinstance(X, Source):
        return X
    filesets = X if isinstance(X, list | tuple) else [X]
    if filesets and all(map(is_fileset, filesets)):
        return genotype_source(open_genotypes(filesets))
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


def genotype_source(genotypes: Genotypes, chosen: np.ndarray | None = None) -> Source:
    """The allele counts of the `chosen` variants, or of all. Choosing changes no name."""
    names, variants, ids = genotypes.names(), genotypes.variants, genotypes.ids
    columns = np.arange(len(names)) if chosen is None else chosen
    if chosen is not None:
        names, ids = [names[j] for j in chosen], [ids[j] for j in chosen]
        if variants is not None:
            variants = Variants(*(tuple(values[j] for j in chosen) for values in variants.fields))
    # A negative position is PLINK's mark for a variant that is to be ignored.
    ignored = np.array(variants.positions) < 0 if variants else np.zeros(len(names), bool)
    excluded = dict.fromkeys(np.flatnonzero(ignored).tolist(), "marked by a negative position")

    def slab(first: int, last: int) -> np.ndarray:
        values = genotypes.read(columns[first:last])
        values[:, ignored[first:last]] = 0
        return values

    def packed(wanted: np.ndarray) -> np.ndarray:
        assert genotypes.packed
        codes = genotypes.packed(columns[np.maximum(wanted, 0)])
        codes[(wanted < 0) | ignored[wanted]] = 0xFF  # No copies, in any row.
        return codes

    shape, dtype = (len(genotypes.fam), len(names)), np.dtype(np.float32)
    described = names, variants, excluded, ids
    return Source(shape, dtype, slab, "genotypes", *described, packed if genotypes.packed else None)
