"""A covariance of the rows as the user gives it, and the matching of its samples to X's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from jaxpic.inputs.arrays import as_array, as_numbers, count
from jaxpic.inputs.columns import as_name, label
from jaxpic.inputs.labelled import index_identifiers, is_pandas, row_index
from jaxpic.inputs.pairing import Identifiers, pair, position_note
from jaxpic.inputs.tables import as_table
from jaxpic.inputs.types import TableLike
from jaxpic.inputs.xarrays import is_data_array

_ASYMMETRY = 1e-4  # Of the greatest entry. Rounding in a file leaves less.


@dataclass(frozen=True)
class Kinship:
    """A square matrix with a row and a column for each of `size` samples."""

    where: str  # what messages call it
    size: int
    samples: Identifiers | None  # None if it does not name them
    among: Callable[[np.ndarray], np.ndarray]  # some samples' places -> a new matrix of theirs
    is_matched: bool = False  # whether it has been put in the order of X, with a note, already

    @classmethod
    def of(cls, where: str, matrix: np.ndarray, samples: Identifiers | None = None) -> "Kinship":
        """From a matrix in memory, whose entries are checked as they are taken."""
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"{where} has shape {matrix.shape}. Pass a square matrix, with a row and a column "
                "for each sample."
            )

        def among(places: np.ndarray) -> np.ndarray:
            part = matrix[np.ix_(places, places)].astype(float, copy=False)
            _require_covariance(where, part, places, samples)
            return part

        return cls(where, len(matrix), samples, among)

    def find(
        self, samples: Identifiers | None, n_given: int, rows: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """The places of the analysed `rows` of X, and the summary's sentence on the matching.

        X has `n_given` rows, which are these `samples` if it names them.
        """
        if self.is_matched:
            return rows, ""
        if samples is None or self.samples is None:
            if self.size != n_given:
                lacking = self.where if self.samples is None else "X"
                raise ValueError(
                    f"X has {count(n_given, 'row')} but {self.where} has {self.size:,}. They are "
                    f"paired by position, since {lacking} does not name its samples. Give it a "
                    "row and a column for each row of X, or label both by the samples' IDs."
                )
            return rows, position_note(samples.where if samples else "X", self.where, n_given)
        pairing = pair(samples, self.samples)
        places = pairing.rows[rows]
        if len(absent := rows[places < 0]):
            raise ValueError(
                f"{self.where} lacks {count(len(absent), 'sample')} of {samples.where}, such as "
                f"{samples.iids[absent[0]]!r}. Compute it for all of them, or leave those samples "
                "out of the analysis."
            )
        if samples.where == self.samples.where:
            return places, f"The kinship is that of the genotypes of {samples.where}."
        return places, pairing.note


def kinship_in_memory(value: TableLike) -> Kinship:
    """From a matrix, or from a frame whose rows and columns are labelled by the samples' IDs."""
    if is_data_array(value):
        value = value.to_pandas()
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if not hasattr(value, "columns"):
        return Kinship.of("kinship", as_numbers("kinship", as_array("kinship", value)))
    if is_pandas(value) and (samples := index_identifiers("kinship", row_index(value))):
        matrix = as_numbers("kinship", as_array("kinship", value.to_numpy()))
        rows = [*map(as_name, value.index)]
        return labelled_kinship("kinship", matrix, rows, [*map(as_name, value.columns)], samples)
    table = as_table(value)
    titles = list(table.names or ())
    columns = [table.read(j).values for j in range(table.shape[1])]
    rows = titles
    if len(columns) == table.shape[0] + 1:  # The first column names the rows.
        rows = [*map(label, columns.pop(0).tolist())]
        titles = titles[1:]
    matrix = as_numbers("kinship", np.column_stack(columns))
    if _number_columns(titles):
        samples = Identifiers("kinship", rows) if rows is not titles else None
        return Kinship.of("kinship", matrix, samples)
    return labelled_kinship("kinship", matrix, rows, titles, Identifiers("kinship", rows))


def labelled_kinship(
    where: str, matrix: np.ndarray, rows: list[str], titles: list[str], samples: Identifiers
) -> Kinship:
    """Put the columns, which have these `titles`, in the order of the `rows`' labels."""
    if matrix.shape[0] != matrix.shape[1] or titles == rows:
        return Kinship.of(where, matrix, samples)
    if set(titles) == set(rows):
        place = {title: j for j, title in enumerate(titles)}
        matrix = matrix[:, [place[row] for row in rows]]
    elif not (set(titles).isdisjoint(rows) or _number_columns(titles)):
        raise ValueError(
            f"{where} has a column for {min(set(titles) ^ set(rows))!r} and no row, or the "
            "reverse. Label its rows and its columns by the same samples."
        )
    return Kinship.of(where, matrix, samples)


def _number_columns(titles: list[str]) -> bool:
    """Whether these are the titles that pandas or polars gives to a bare matrix."""
    return all(title in (str(j), f"column_{j}") for j, title in enumerate(titles))


def _require_covariance(
    where: str, matrix: np.ndarray, places: np.ndarray, samples: Identifiers | None
) -> None:
    """The checks that need no decomposition. `matrix` has the samples at these `places`."""

    def name(i: int) -> str:
        return repr(samples.iids[places[i]]) if samples else f"row {places[i]}"

    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"{where} has a missing or infinite value, for {name(i)} and {name(j)}. Give every "
            "pair of samples a number."
        )
    gaps = matrix - matrix.T
    if gaps.max() > _ASYMMETRY * max(matrix.max(), -matrix.min()):
        i, j = divmod(int(gaps.argmax()), len(gaps))
        raise ValueError(
            f"{where} is not symmetric: {name(i)} and {name(j)} have {matrix[i, j]:.4g} one way "
            f"and {matrix[j, i]:.4g} the other. Fill in both triangles, and put the columns in "
            "the order of the rows."
        )
    if (diagonal := matrix.diagonal()).min() < 0 or not diagonal.any():
        i = int(diagonal.argmin())
        raise ValueError(
            f"{where} is not positive semi-definite: its diagonal is {diagonal[i]:.4g} for "
            f"{name(i)}. Pass a covariance of the rows, and not their distances."
        )
