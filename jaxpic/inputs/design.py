"""The design matrix, read a few columns at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.schema import Factor, Schema
from jaxpic.inputs.sources import Source

MISSING_REMEDY = 'Pass missing="drop" or missing="mean".'

_SLAB_VALUES = 2**22
_MOST_SEARCHED = 2**24  # values of a source, for an error's sake


@dataclass(frozen=True)
class Design:
    """The design matrix: the columns of X, with a dummy for each level of a factor but one.

    X consists of the columns of `source`, which are read on demand, followed by those of `matrix`,
    which are in memory. `matrix` may be the user's own array, so it must not be changed.
    """

    schema: Schema
    matrix: np.ndarray
    source: Source | None
    rows: np.ndarray  # the positions of the rows that are analysed
    impute: bool = False
    remarks: tuple[str, ...] = ()  # for the summary, on how the rows were paired and chosen
    cautions: Sequence[str] = ()  # for the summary too; reading the source may add to them

    is_as_stored: ClassVar[bool] = True  # Whether the source's columns may be read past `read`.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.schema.owners)

    @property
    def dtype(self) -> np.dtype:
        """The type of the candidates. Covariates beside a source may have a wider one."""
        return (self.source or self.matrix).dtype

    @cached_property
    def gaps(self) -> np.ndarray:
        """With `impute`, how many values are missing in each column of X that has been read."""
        return np.zeros(self.schema.n_columns, np.int32)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary should say of how the data are read."""
        return (*self.remarks, *self.cautions)

    @property
    def source_width(self) -> int:
        """How many of X's first columns are in the source."""
        return self.source.shape[1] if self.source else 0

    def codes(self, factor: Factor) -> np.ndarray:
        """A writable view of a factor's level numbers in all rows, even the unused ones.

        Writing is safe, because a matrix with factors is always a copy of the user's data.
        """
        return self.matrix[:, factor.column - self.source_width]

    def raw(self, columns: np.ndarray) -> np.ndarray:
        """Return columns of X, shaped (len(columns), n), with factors as level numbers."""
        in_source = columns < self.source_width
        if self.source is None or not in_source.any():
            values = self._from_matrix(columns)
        elif in_source.all():
            values = self.source.read(columns)
        else:
            parts = self.source.read(columns[in_source]), self._from_matrix(columns[~in_source])
            stacked_order = np.argsort(~in_source, stable=True)
            values = np.hstack(parts)[:, np.argsort(stacked_order)]
        has_all_rows = len(values) == len(self.rows)
        return values.T if has_all_rows else values.T.take(self.rows, axis=1)

    def _from_matrix(self, columns: np.ndarray) -> np.ndarray:
        """Return columns of X that are in memory, as a view if they are consecutive."""
        places = columns - self.source_width
        first = int(places[0])
        last = first + len(places)
        are_consecutive = np.array_equal(places, np.arange(first, last))
        return self.matrix[:, first:last] if are_consecutive else self.matrix[:, places]

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Return design columns, shaped (len(columns), n). The position -1 gives zeros, to pad."""
        if not len(columns):
            return np.zeros((0, len(self.rows)), self.dtype)
        is_real = columns >= 0
        if not is_real.all():
            found = Design.read(self, columns[is_real])  # A subclass adds its own part once.
            values = np.zeros((len(columns), len(self.rows)), found.dtype)
            values[is_real] = found
            return values
        owners = self.schema.owners[columns]
        values = self.schema.expand(self.raw(owners), columns)
        if not self.impute or _holds_integers(values.dtype):
            return values
        absent = np.isnan(values)
        if not absent.any():
            return values
        self.gaps[owners] = np.count_nonzero(absent, axis=1)
        means = _means(values, absent).astype(values.dtype)
        return np.where(absent, means[:, None], values)

    def means(self, columns: np.ndarray) -> np.ndarray:
        """The means of these design columns, which replace their missing values."""
        values = self.schema.expand(self.raw(self.schema.owners[columns]), columns)
        return _means(values, np.isnan(values))

    def slabs(self, start: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions and the `raw` values of X's columns from `start`, in blocks."""
        width = max(_SLAB_VALUES // max(len(self.matrix), 1), 1)
        p = self.schema.n_columns
        for first in range(start, p, width):
            columns = np.arange(first, min(first + width, p))
            yield columns, self.raw(columns)

    def count_missing(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how many values are missing in each row, and in each column of X."""
        by_row = np.zeros(len(self.rows), int)
        by_column = np.zeros(self.schema.n_columns, int)
        start = self.source_width if _holds_integers(self.dtype) else 0
        for columns, values in self.slabs(start):
            if _holds_integers(values.dtype):  # Then so do all the later columns.
                break
            absent = np.isnan(values)
            by_row += absent.sum(axis=0)
            by_column[columns] = absent.sum(axis=1)
        return by_row, by_column

    def not_finite_error(self, design_column: int = 0) -> ValueError:
        """Return the error that locates the first infinite or missing value, and counts them.

        A pass over a large source may take hours, so there only the block that starts at
        `design_column` is searched.
        """
        is_large = self.source is not None and math.prod(self.shape) > _MOST_SEARCHED
        block = int(self.schema.owners[design_column]) if is_large and design_column else None
        if found := self._locate("infinite", np.isinf, block):
            return ValueError(f"X has {found}. Remove or replace them.")
        if not self.impute and (found := self._locate("missing", np.isnan, block)):
            return ValueError(f"X has {found}. {MISSING_REMEDY}")
        return ValueError("X holds values so large that their differences overflow. Rescale it.")

    def _locate(self, kind: str, test: np.ufunc, block: int | None) -> str | None:
        """Say how many values pass the `test` and where the first is, or return None if none do.

        If `block` is a column of X, only the block that starts there is searched.
        """
        slabs = self.slabs() if block is None else itertools.islice(self.slabs(block), 1)
        total = 0
        place = ""
        for columns, values in slabs:
            bad = test(values)
            if not total and bad.any():
                column, row = np.unravel_index(np.argmax(bad), bad.shape)
                place = f"column {self.schema.name(columns[column])!r}, row {self.rows[row]}"
            total += int(bad.sum())
        if not total:
            return None
        at_least = "" if block is None else "at least "
        return f"{at_least}{count(total, f'{kind} value')}, the first in {place}"


def _holds_integers(dtype: np.dtype) -> bool:
    """Whether this is a type of integers or booleans, in which no value can be missing."""
    return dtype.kind in "biu"


def _means(values: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The mean of each row's observed values, or zero if it has none."""
    with np.errstate(invalid="ignore"):  # Infinities are reported when the block is checked.
        totals = np.where(absent, 0, values).sum(axis=1, dtype=float)
    return totals / np.maximum(values.shape[1] - np.count_nonzero(absent, axis=1), 1)
