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
        """Read columns of X, shaped (len(columns), n), with factors as level numbers."""
        own = columns - self.source_width
        if self.source is None or (own >= 0).all():
            first = int(own[0])
            consecutive = np.array_equal(own, np.arange(first, first + len(own)))
            values = self.matrix[:, slice(first, first + len(own)) if consecutive else own]
        else:
            values = self.source.read(columns[own < 0])
            if (own >= 0).any():
                values = np.hstack([values, self.matrix[:, own[own >= 0]]])
                values = values[:, np.argsort(np.argsort(own >= 0, stable=True))]
        return values.T if len(values) == len(self.rows) else values.T.take(self.rows, axis=1)

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Read design columns, shaped (len(columns), n). The position -1 is for padding."""
        if not len(columns):
            return np.zeros((0, len(self.rows)), self.dtype)
        if not (real := columns >= 0).all():
            found = Design.read(self, columns[real])  # A subclass adds its own part once.
            values = np.zeros((len(columns), len(self.rows)), found.dtype)
            values[real] = found
            return values
        values = self.schema.expand(self.raw(self.schema.owners[columns]), columns)
        if self.impute and values.dtype.kind not in "biu" and (absent := np.isnan(values)).any():
            self.gaps[self.schema.owners[columns]] = np.count_nonzero(absent, axis=1)
            values = np.where(absent, _means(values, absent).astype(values.dtype)[:, None], values)
        return values

    def means(self, columns: np.ndarray) -> np.ndarray:
        """The means of these design columns, which replace their missing values."""
        values = self.schema.expand(self.raw(self.schema.owners[columns]), columns)
        return _means(values, np.isnan(values))

    def slabs(self, start: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions and the `raw` values of X's columns from `start`, in blocks."""
        width = max(2**22 // max(len(self.matrix), 1), 1)
        p = self.schema.n_columns
        for first in range(start, p, width):
            columns = np.arange(first, min(first + width, p))
            yield columns, self.raw(columns)

    def count_missing(self) -> tuple[np.ndarray, np.ndarray]:
        """How many values are missing in each row, and in each column of X."""
        by_row, by_column = np.zeros(len(self.rows), int), np.zeros(self.schema.n_columns, int)
        for columns, values in self.slabs(self.source_width if self.dtype.kind in "biu" else 0):
            if (
                values.dtype.kind in "biu"
            ):  # Integers cannot be missing, and the rest are integers too.
                break
            absent = np.isnan(values)
            by_row += absent.sum(axis=0)
            by_column[columns] = absent.sum(axis=1)
        return by_row, by_column

    def not_finite_error(self, design_column: int = 0) -> ValueError:
        """The error that locates the first infinite or missing value, and counts such values.

        A pass over a large source may take hours, so there only the block that starts at
        `design_column` is searched.
        """
        kinds: list[tuple[str, np.ufunc, str]] = [("infinite", np.isinf, "Remove or replace them.")]
        kinds += [] if self.impute else [("missing", np.isnan, MISSING_REMEDY)]
        partial = self.source is not None and math.prod(self.shape) > 2**24 and bool(design_column)
        for kind, test, remedy in kinds:
            total, place = 0, ""
            slabs = self.slabs(int(self.schema.owners[design_column]) if partial else 0)
            for columns, values in itertools.islice(slabs, 1 if partial else None):
                bad = test(values)
                if not total and bad.any():
                    column, row = np.unravel_index(np.argmax(bad), bad.shape)
                    place = f"column {self.schema.name(columns[column])!r}, row {self.rows[row]}"
                total += int(bad.sum())
            if total:
                found = "at least " * partial + count(total, f"{kind} value")
                return ValueError(f"X has {found}, the first in {place}. {remedy}")
        return ValueError("X holds values so large that their differences overflow. Rescale it.")


def _means(values: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The mean of each row's observed values, or zero if it has none."""
    with np.errstate(invalid="ignore"):  # Infinities are reported when the block is checked.
        totals = np.where(absent, 0, values).sum(axis=1, dtype=float)
    return totals / np.maximum(values.shape[1] - np.count_nonzero(absent, axis=1), 1)
