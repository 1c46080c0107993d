"""Matrices that are read a block of columns at a time, and never whole."""

import mmap
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import numpy as np
import scipy.sparse

from jaxpic.inputs.arrays import as_array, as_numbers, count, is_numeric
from jaxpic.inputs.genotypes import Genotypes, as_filesets, open_genotypes
from jaxpic.inputs.pairing import Identifiers
from jaxpic.inputs.types import ArrayLike, TableLike
from jaxpic.inputs.variants import Variants

_GAP = 16  # Up to this many short, unwanted columns are cheaper to read than to skip.
_NO_COPIES = 0xFF  # The byte of a .bed file for four samples without the counted allele.

Name = TypeVar("Name")


@dataclass(frozen=True)
class Source:
    """A matrix that is sparse or on disk, with a function that reads a range of columns."""

    shape: tuple[int, int]
    dtype: np.dtype
    slab: Callable[[int, int], ArrayLike]  # (first, last) -> the columns first:last
    kind: str  # "mapped", "sparse", "sliced", "genotypes" or "computed"
    names: Sequence[str] | None = None
    variants: Variants | None = None
    excluded: dict[int, str] = field(default_factory=dict)  # columns that read as zeros, and why
    ids: Sequence[str] = ()  # of variants, which unlike their names may be missing or repeated
    packed: Callable[[np.ndarray], np.ndarray] | None = None  # as for `Genotypes`; -1 is padding

    def current_name(self, name: Name) -> Name | str:
        """Translate ID#column, as older results name a variant. Other names are unchanged."""
        if isinstance(name, str) and self.names:
            stem, _, number = name.rpartition("#")
            if number.isdecimal() and int(number) < len(self.ids) and self.ids[int(number)] == stem:
                return self.names[int(number)]
        return name

    def column(self, j: int) -> np.ndarray:
        return self.read(np.array([j]))[:, 0]

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Return `columns`, shaped (rows, len(columns)). Nearby ones are read in one piece."""
        wanted, places = np.unique(columns, return_inverse=True)
        widest_gap = min(_GAP, 2**16 // self.shape[0] + 1)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > widest_gap) + 1)
        pieces = [self._read_run(run) for run in runs]
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
        return values if np.array_equal(wanted, columns) else values[:, places]

    def _read_run(self, run: np.ndarray) -> np.ndarray:
        """Read some sorted columns, by reading all from the first of them to the last."""
        slab = self.slab(int(run[0]), int(run[-1]) + 1)
        values = as_numbers("X", as_array("X", slab))
        return values if values.shape[1] == len(run) else values[:, run - run[0]]


def as_source(X: TableLike) -> Source | None:
    """Wrap X as a `Source`, or return None if it is a dense matrix or a table in memory."""
    if isinstance(X, Source):
        return X
    if isinstance(X, GenotypeMatrix):
        return X._source
    if filesets := as_filesets(X):
        return genotype_source(open_genotypes(filesets))
    if isinstance(X, jax.Array) or len(getattr(X, "shape", ())) != 2:
        return None
    X = from_jax_sparse(X)
    if scipy.sparse.issparse(X):
        by_column = X.tocsc()
        return _source(X, lambda first, last: by_column[:, first:last].toarray(order="F"), "sparse")
    if isinstance(X, np.ndarray):
        return _source(X, lambda first, last: X[:, first:last], "mapped") if _is_mapped(X) else None
    if isinstance(getattr(X, "dtype", None), np.dtype) and hasattr(X, "__getitem__"):
        return _source(X, lambda first, last: X[:, first:last], "sliced")
    return None


def from_jax_sparse(X: TableLike) -> TableLike:
    """Return a sparse matrix of JAX's as one of SciPy's, and anything else as it is."""
    sparse = sys.modules.get("jax.experimental.sparse")
    if sparse is None or not isinstance(X, sparse.JAXSparse) or X.ndim != 2:
        return X
    if isinstance(X, sparse.BCSR):
        X = X.to_bcoo()
    if not isinstance(X, sparse.BCOO):  # JAX's older formats have no conversion but this.
        return scipy.sparse.csc_array(_scipy_numbers(X.todense()))
    if X.n_batch or X.n_dense:
        X = X.update_layout(n_batch=0, n_dense=0)
    values = _scipy_numbers(X.data)
    places = as_array("X", X.indices)
    is_stored = (places < X.shape).all(axis=1)  # JAX pads with places outside the matrix.
    rows, columns = places[is_stored].T
    return scipy.sparse.csc_array((values[is_stored], (rows, columns)), shape=X.shape)


def _scipy_numbers(values: ArrayLike) -> np.ndarray:
    """SciPy's sparse matrices hold no floats of fewer than 32 bits."""
    array = as_numbers("X", as_array("X", values))
    is_narrow_float = array.dtype.kind in "fV" and array.dtype.itemsize < 4
    return array.astype(np.float32) if is_narrow_float else array


def _source(X: ArrayLike, slab: Callable[[int, int], ArrayLike], kind: str) -> Source:
    if not is_numeric(X.dtype):
        raise TypeError(f"X must hold real numbers, not {X.dtype} values. Convert it to numbers.")
    dtype = as_numbers("X", np.empty(0, X.dtype)).dtype
    return Source((int(X.shape[0]), int(X.shape[1])), dtype, slab, kind)


def _is_mapped(array: object) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def genotype_source(genotypes: Genotypes, chosen: np.ndarray | None = None) -> Source:
    """The allele counts of the `chosen` variants, or of all. Choosing changes no name."""
    names = genotypes.names()
    variants = genotypes.variants
    ids = genotypes.ids
    columns = np.arange(len(names)) if chosen is None else chosen
    if chosen is not None:
        names = [names[j] for j in chosen]
        ids = [ids[j] for j in chosen]
        if variants is not None:
            variants = variants.take(chosen)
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
        codes[(wanted < 0) | ignored[wanted]] = _NO_COPIES
        return codes

    return Source(
        shape=(len(genotypes.fam), len(names)),
        dtype=np.dtype(np.float32),
        slab=slab,
        kind="genotypes",
        names=names,
        variants=variants,
        excluded=excluded,
        ids=ids,
        packed=packed if genotypes.packed else None,
    )


def source_of_rows(source: Source, rows: np.ndarray) -> Source:
    """These `rows` of a source. What is on disk stays there."""

    def slab(first: int, last: int) -> np.ndarray:
        # A slab has all the rows until some are taken, so it is read a few columns at a time.
        width = max(2**22 // source.shape[0], 1)
        parts = (source.read(np.arange(j, min(j + width, last))) for j in range(first, last, width))
        return np.vstack([part.T.take(rows, axis=1) for part in parts]).T

    def packed(columns: np.ndarray) -> np.ndarray:
        """A byte holds the genotypes of four rows, the first in its lowest two bits."""
        assert source.packed
        codes, places = source.packed(columns), np.resize(rows, (-(-len(rows) // 4), 4))
        chosen = np.zeros((len(codes), len(places)), np.uint8)
        for slot, own in enumerate(places.T):
            shifts = (2 * (own % 4)).astype(np.uint8)
            chosen |= ((codes.take(own // 4, axis=1) >> shifts) & 3) << 2 * slot
        return chosen

    shape = len(rows), source.shape[1]
    return replace(source, shape=shape, slab=slab, packed=packed if source.packed else None)


@dataclass(frozen=True, repr=False)
class GenotypeMatrix:
    """What `jaxpic.read_genotypes` returns. It serves as X in any method, and stays on disk."""

    _source: Source
    _samples: Identifiers | None

    @classmethod
    def _of(cls, genotypes: Genotypes, chosen: np.ndarray | None = None) -> "GenotypeMatrix":
        samples = genotypes.identifiers if genotypes.names_samples else None
        return cls(genotype_source(genotypes, chosen), samples)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and of variants."""
        return self._source.shape

    @property
    def samples(self) -> list[str]:
        """Each row's IID."""
        return list(self._samples.iids if self._samples else map(str, range(self.shape[0])))

    @property
    def names(self) -> list[str]:
        """Each column's name, which is normally its variant's ID."""
        return list(self._source.names or ())

    def to_numpy(self) -> np.ndarray:
        """Read the counts of alleles (samples, variants), with NaN where a call is missing."""
        return self._source.read(np.arange(self.shape[1]))

    def __repr__(self) -> str:
        n, p = self.shape
        return f"Genotypes of {count(n, 'sample')} at {count(p, 'variant')}"
