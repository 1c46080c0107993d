"""The design matrix, read a few columns at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.schema import Factor, Schema
from jaxpic.inputs.sources import Source

MISSING_REMEDY = 'Pass missing="drop" or missing="mean".'


@dataclass(frozen=True)
class Design:
    """X is the columns of `source`, and then those of `matrix`, which may be the caller's own."""

    schema: Schema
    matrix: np.ndarray
    source: Source | None
    rows: np.ndarray  # those in use
    impute: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.schema.owners)

    @property
    def dtype(self) -> np.dtype:
        """Of the candidates. Columns beside a source are kept ones, and may be wider."""
        return (self.source or self.matrix).dtype

    @cached_property
    def gaps(self) -> np.ndarray:
        """With `impute`, how many values are missing in each column of X that has been read."""
        return np.zeros(self.schema.n_columns, np.int32)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary should say of how the columns are read."""
        return ()

    @property
    def _streamed(self) -> int:
        return self.source.shape[1] if self.source else 0

    def codes(self, factor: Factor) -> np.ndarray:
        """A view of all its rows. A matrix with factors is never the caller's, so it may change."""
        return self.matrix[:, factor.column - self._streamed]

    def raw(self, columns: np.ndarray) -> np.ndarray:
        """Columns of X as rows, (len(columns), n), with factors as codes."""
        own = columns - self._streamed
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
        """Design columns as rows, (len(columns), n). A position of -1 gives anything."""
        if not len(columns):
            return np.zeros((0, len(self.rows)), self.dtype)
        if not (real := columns >= 0).all():
            found = self.read(columns[real])
            values = np.zeros((len(columns), len(self.rows)), found.dtype)
            values[real] = found
            return values
        values = self.schema.expand(self.raw(self.schema.owners[columns]), columns)
        if self.impute and values.dtype.kind not in "biu" and (absent := np.isnan(values)).any():
            self.gaps[self.schema.owners[columns]] = np.count_nonzero(absent, axis=1)
            values = np.where(absent, _means(values, absent).astype(values.dtype)[:, None], values)
        return values

    def means(self, columns: np.ndarray) -> np.ndarray:
        """What stands in for a missing value in these design columns."""
        values = self.schema.expand(self.raw(self.schema.owners[columns]), columns)
        return _means(values, np.isnan(values))

    def slabs(self, start: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The columns of X from `start` as (positions, rows), in pieces of bounded size."""
        width = max(2**22 // max(len(self.matrix), 1), 1)
        p = self.schema.n_columns
        for first in range(start, p, width):
            columns = np.arange(first, min(first + width, p))
            yield columns, self.raw(columns)

    def count_missing(self) -> tuple[np.ndarray, np.ndarray]:
        """How many values are missing in each row, and in each column of X."""
        by_row, by_column = np.zeros(len(self.rows), int), np.zeros(self.schema.n_columns, int)
        for columns, values in self.slabs(self._streamed if self.dtype.kind in "biu" else 0):
            if values.dtype.kind in "biu":  # And so is the rest.
                break
            absent = np.isnan(values)
            by_row += absent.sum(axis=0)
            by_column[columns] = absent.sum(axis=1)
        return by_row, by_column

    def not_finite_error(self, design_column: int = 0) -> ValueError:
        """Names the first value that is not finite, and counts those like it.

        A source is searched for one slab from `design_column` only, since a pass may take hours.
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
    """Of the values that are present; zero if none is."""
    with np.errstate(invalid="ignore"):  # Infinities are reported when the block is checked.
        totals = np.where(absent, 0, values).sum(axis=1, dtype=float)
    return totals / np.maximum(values.shape[1] - np.count_nonzero(absent, axis=1), 1)
