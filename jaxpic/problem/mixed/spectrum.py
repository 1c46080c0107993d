"""The kinship of the analysed rows, from wherever the user has it, and its decomposition."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import linalg

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.genotypes import as_filesets, is_genotype_file
from jaxpic.inputs.kinship import Kinship, kinship_in_memory
from jaxpic.inputs.labelled import index_identifiers
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.sources import GenotypeMatrix
from jaxpic.inputs.tables import Table, as_table
from jaxpic.inputs.types import KinshipLike
from jaxpic.problem.mixed.relatedness import are_genotypes, even_sample
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import report, track
from jaxpic.problem.vectors import read_standardised
from jaxpic.readers.kinship import read_kinship

MOST_ROWS = 20_000  # The decomposition of so many takes 13 GB, and its time grows with the cube.
_BYTES_PER_ENTRY = 32  # The matrix, and LAPACK's or the whitening's working copies.
_FEWER_ROWS = (
    "Keep one of each group of close relatives, and pass principal components as covariates."
)
# The negative eigenvalues that rounding and missing genotypes may explain, in units of the mean
# eigenvalue: for one of them, and on average over all.
_MOST_NEGATIVE = 0.3
_MOST_NEGATIVE_ON_AVERAGE = 0.02
_ONE_REGION = 20e6  # base pairs


@dataclass(frozen=True)
class Spectrum:
    """The centred kinship U diag(`values`) U' of some `rows` of X. Its mean diagonal is one."""

    rows: np.ndarray
    values: np.ndarray
    vectors: np.ndarray  # U, with a row for each of the rows
    note: str  # for the summary, on where it came from

    def mean_variance(self, present: np.ndarray) -> float:
        """The mean of the diagonal, if the matrix were centred on only the rows `present`."""
        shares = present / present.sum()
        squares = np.einsum("i,ij,ij->j", shares, self.vectors, self.vectors)
        return float(self.values @ (squares - (shares @ self.vectors) ** 2))

    def among(self, present: np.ndarray) -> Kinship:
        """The kinship of the rows that are `present`, for a call on those alone."""
        half = self.vectors[present] * np.sqrt(self.values)
        return replace(Kinship.of("kinship", half @ half.T), is_matched=True)

    @property
    def fingerprint(self) -> str:
        """Text by which a checkpoint tells matrices apart, whatever their rounding."""
        probes = np.random.default_rng(0).normal(size=(2, len(self.rows)))
        forms = (probes @ self.vectors) ** 2 @ self.values
        return f"a matrix with the checksum {forms[0]:.5g}/{forms[1]:.5g}"


def decompose(kinship: KinshipLike, inputs: Inputs) -> Spectrum:
    """Read or compute the `kinship` of the rows of these `inputs`, check it, and decompose it."""
    design = inputs.design
    n = len(design.rows)
    if n > MOST_ROWS:
        raise ValueError(
            f"kinship takes up to {MOST_ROWS:,} samples, since it decomposes their matrix, and "
            f"there are {n:,}. {_FEWER_ROWS}"
        )
    memory.require_of_host(_BYTES_PER_ENTRY * n * n, f"The kinship of {n:,} samples", _FEWER_ROWS)
    if isinstance(kinship, str) and kinship == "auto":
        columns = np.delete(np.arange(design.shape[1]), inputs.kept_columns)
        _warn_of_one_region(design.schema)
        where = "The kinship of X"
        matrix = relationships(design, columns)
        note = f"The kinship was computed from the {len(columns):,} columns of X."
    else:
        given = _as_kinship(kinship)
        samples = inputs.samples or index_identifiers("X", inputs.labels)
        places, note = given.find(samples, len(design.matrix), design.rows)
        where = given.where
        matrix = given.among(places)
        del given  # A file's matrix is not kept beside its copy.
    return Spectrum(design.rows, *_eigenvectors(where, matrix), note)


def relationships(design: Design, columns: np.ndarray) -> np.ndarray:
    """The mean product of two rows over these `columns`, once they are centred.

    That is GEMMA's default for genotypes. Other columns have units, so they are scaled too.
    """
    n = len(design.rows)
    keeps_scale = are_genotypes(design, design.read(even_sample(columns, 64)))
    total = np.zeros((n, n))
    width = max(2**22 // n, 1024)
    starts = range(0, len(columns), width)
    for first in track(starts, "blocks of X for the kinship", len(starts)):
        part = read_standardised(design, columns[first : first + width], np.ones(n))
        values = part.values * part.scale[:, None] if keeps_scale else part.values
        total += values.T @ values
    total /= max(len(columns), 1)
    return total


def _as_kinship(value: KinshipLike) -> Kinship:
    if isinstance(value, Kinship):
        return value
    is_path = isinstance(value, str | os.PathLike)
    if is_path and not is_genotype_file(Path(value)):
        return read_kinship(Path(value))
    if isinstance(value, GenotypeMatrix | Table) or as_filesets(value):
        return _from_genotypes(as_table(value))
    return kinship_in_memory(value)


def _from_genotypes(table: Table) -> Kinship:
    n, p = table.shape

    def among(places: np.ndarray) -> np.ndarray:
        rows, order = np.unique(places, return_inverse=True)
        design = Design(Schema(p), np.zeros((n, 0), np.float32), table.source, rows, impute=True)
        return relationships(design, np.arange(p))[np.ix_(order, order)]

    return Kinship("the genotypes of kinship", n, table.samples, among)


def _eigenvectors(where: str, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre the `matrix`, which is overwritten, and decompose it.

    Every model has an intercept, so centring changes no fit.
    """
    size = np.abs(matrix.diagonal()).mean()
    matrix -= matrix.mean(axis=0)
    matrix -= matrix.mean(axis=1, keepdims=True)
    report("decomposing the kinship", 0.0, milestone=True)
    values, vectors = linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
    positive = np.maximum(values, 0)
    mean = positive.mean()
    if np.abs(values).max() <= 1e-9 * size:
        raise ValueError(
            f"{where} is the same for every pair of samples, so it tells nothing. Leave it out."
        )
    is_negative = np.mean(positive - values) > _MOST_NEGATIVE_ON_AVERAGE * mean
    if is_negative or values[0] < -_MOST_NEGATIVE * mean:
        raise ValueError(
            f"{where} is not positive semi-definite: its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. Pass a covariance of the rows, such as that of plink2 --make-rel, "
            'or "auto". Distances and thresholded estimates are not covariances.'
        )
    return positive / mean, vectors


def _warn_of_one_region(schema: Schema) -> None:
    variants = schema.variants
    if not variants or len(set(variants.chromosomes)) > 1 or min(variants.positions) <= 0:
        return
    if max(variants.positions) - min(variants.positions) < _ONE_REGION:
        warn(
            'X covers one region, so kinship="auto" will absorb its signals and miss the rest of '
            "the genome. Pass the path of the genome-wide genotypes as kinship."
        )
