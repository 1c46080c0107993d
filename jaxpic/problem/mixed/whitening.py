"""The change of rows after which they are uncorrelated, and X as it is after that change.

Of all the matrices that whiten the rows, the symmetric root V^-1/2 moves them least (Kessy, Lewin
and Strimmer 2018). Each row stays mostly itself, so an outlier or the carrier of a rare variant is
still one row, which the search's guards can see. It also does not depend on how LAPACK happens to
choose the eigenvectors.

A *whitener* is a matrix (given rows, whitened rows), by which a centred column is multiplied from
the right. Its result is centred too, so the intercept stays a column of ones.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, fields

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.device import accelerator_memory
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, dot
from jaxpic.inputs.design import Design
from jaxpic.problem.running.progress import track

_MOST_HELD = 2**30  # Bytes of a whitened X in memory. A larger one goes to a temporary file.


@kernel(if_small=0)
def _product(columns: AnyArray, matrix: AnyArray) -> Array:
    return dot(jnp.asarray(columns), jnp.asarray(matrix))


def whitener(vectors: np.ndarray, variances: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For the rows that are `present`, of a covariance with these eigenvectors and `variances`.

    To give each absent row an effect of its own is the same as to leave it out. So the one
    decomposition serves any rows.
    """
    half = vectors * variances**-0.25
    root = half @ half.T
    del half
    _remove(root, fixed := absences_and_intercept(present), targets=fixed)
    return root if present.all() else root[np.ix_(present, present)]


def conditional_whitener(
    vectors: np.ndarray, variances: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """From all rows to the `held` ones, less what the others predict of them.

    With W = V^-1, that is W_hh^-1/2 (W y)_h. Under the model it is independent of the other rows.
    """
    precision = (vectors / variances) @ vectors[held].T
    values, own = np.linalg.eigh(precision[held])
    matrix = precision @ (own / np.sqrt(values)) @ own.T
    intercept = absences_and_intercept(np.ones(len(held), bool))
    _remove(matrix, intercept, targets=absences_and_intercept(held[held]))
    return matrix


def absences_and_intercept(present: np.ndarray) -> np.ndarray:
    """Orthonormal rows: one for each row that is absent, and the intercept of the others."""
    absent = np.flatnonzero(~present)
    fixed = np.zeros((len(absent) + 1, len(present)))
    fixed[np.arange(len(absent)), absent] = 1
    fixed[-1] = present / np.sqrt(present.sum())
    return fixed


def _remove(matrix: np.ndarray, fixed: np.ndarray, targets: np.ndarray) -> None:
    """Make the whitening `matrix` regress out the `fixed` effects, and avoid the `targets`.

    Its results are then orthogonal to the whitened effects. The smallest reflection that takes
    those to the orthonormal `targets` makes them orthogonal to these, and keeps all products.
    """
    effects = np.linalg.qr((fixed @ matrix).T)[0].T
    left, cosines, right = np.linalg.svd(effects @ targets.T)
    effects = left.T @ effects
    targets = right @ targets
    along = matrix @ effects.T
    across = (matrix @ targets.T - along * cosines) / (1 + cosines)
    matrix -= np.hstack([along, across]) @ np.vstack([effects, effects + targets])


def whiten(columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """These `columns` (k, given rows) times a whitener, in float64. Each keeps its mean."""
    origin = columns[:, :1].astype(float)
    centred = columns - origin  # So a constant leaves exactly zero.
    means = centred.mean(axis=1, keepdims=True)
    centred -= means
    product = _product(centred, matrix) if accelerator_memory() else centred @ matrix
    return np.asarray(product) + (origin + means)


@dataclass(frozen=True)
class Whitened(Design):
    """The `given` design times a whitener. Its `raw` values and its `means` are the given ones."""

    given: Design = field(kw_only=True)
    whitener: np.ndarray = field(kw_only=True)
    held: np.ndarray | None = field(kw_only=True)  # all its columns, if they were made in advance

    is_as_stored = False

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.given.dtype)

    @property
    def gaps(self) -> np.ndarray:
        return self.given.gaps

    @property
    def notes(self) -> tuple[str, ...]:
        return self.given.notes

    def read(self, columns: np.ndarray) -> np.ndarray:
        # Covariates beside a source may have more digits than are held.
        has_covariates = self.source and np.any(self.schema.owners[columns] >= self.source_width)
        if self.held is None or (has_covariates and np.all(columns >= 0)):
            return _whitened_columns(self.given, columns, self.whitener)
        values = np.asarray(self.held[columns])
        values[columns < 0] = 0
        return values


def whitened_design(
    design: Design, matrix: np.ndarray, rows: np.ndarray, holds: bool = True
) -> Whitened:
    """The `design` times the whitening `matrix`, whose results stand for these `rows` of X.

    That product costs far more than a pass of the search, so it is made once if it `holds` them.
    """
    shared = {f.name: getattr(design, f.name) for f in fields(Design)}
    shared["rows"] = rows
    held = _hold(design, matrix) if holds else None
    return Whitened(**shared, given=design, whitener=matrix, held=held)


def _whitened_columns(design: Design, columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    given = design.read(columns)
    with np.errstate(invalid="ignore", over="ignore"):
        values = whiten(given, matrix).astype(working_dtype(given.dtype), copy=False)
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise design.not_finite_error(int(columns[~is_finite].min()))
    return values


def _hold(design: Design, matrix: np.ndarray) -> np.ndarray:
    """All the whitened columns (p, n), in memory or mapped from a file that has no name."""
    shape = design.shape[1], matrix.shape[1]
    dtype = working_dtype(design.dtype)
    width = max(2**22 // len(matrix), 512)

    def slabs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        starts = range(0, shape[0], width)
        for first in track(starts, "blocks of X whitened", len(starts)):
            columns = np.arange(first, min(first + width, shape[0]))
            yield columns, _whitened_columns(design, columns, matrix).astype(dtype, copy=False)

    if (size := shape[0] * shape[1] * dtype.itemsize) <= _MOST_HELD:
        held = np.empty(shape, dtype)
        for columns, values in slabs():
            held[columns] = values
        return held
    with tempfile.TemporaryFile(prefix="jaxpic-") as file:
        for _, values in slabs():
            try:
                file.write(np.ascontiguousarray(values).data)
                file.flush()
            except OSError as error:
                raise OSError(
                    f"With kinship, X takes {size / 1e9:,.1f} GB in a temporary file, which could "
                    f"not be written in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a "
                    "folder with more room, or pass one region at a time."
                ) from error
        return np.memmap(file, dtype, "r", shape=shape)
