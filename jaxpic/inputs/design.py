"""The design matrix, read a few columns at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.schema import Schema

MISSING_REMEDY = 'Pass missing="drop" or missing="mean".'


@dataclass(frozen=True)
class Design:
    schema: Schema
    matrix: Any  # (all rows, p), perhaps the caller's own: never written to
    rows: np.ndarray  # those in use
    impute: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.schema.owners)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def raw(self, columns: np.ndarray) -> np.ndarray:
        """Columns of X as rows, (len(columns), n), with factors as codes."""
        first = int(columns[0])
        consecutive = np.array_equal(columns, np.arange(first, first + len(columns)))
        values = self.matrix[:, slice(first, first + len(columns)) if consecutive else columns]
        return (values if len(values) == len(self.rows) else values[self.rows]).T

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Design columns as rows, (len(columns), n). A position of -1 gives any column."""
        run = columns[0] + np.arange(len(columns))
        if run[0] >= 0 and run[-1] < self.shape[1] and np.all((columns == run) | (columns < 0)):
            columns = run
        columns = np.maximum(columns, 0)
        values = self.schema.expand(self.raw(self.schema.owners[columns]), columns)
        if self.impute and (absent := np.isnan(values)).any():
            values = np.where(absent, _means(values).astype(values.dtype)[:, None], values)
        return values

    def means(self, columns: np.ndarray) -> np.ndarray:
        """What stands in for a missing value in these design columns."""
        return _means(self.schema.expand(self.raw(self.schema.owners[columns]), columns))

    def slabs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All columns of X as (positions, rows), in pieces of bounded size."""
        width, p = max(2**22 // max(len(self.matrix), 1), 1), self.schema.n_columns
        for first in range(0, p, width):
            columns = np.arange(first, min(first + width, p))
            yield columns, self.raw(columns)

    def count_missing(self) -> tuple[np.ndarray, np.ndarray]:
        """How many values are missing in each row, and in each column of X."""
        by_row, by_column = np.zeros(len(self.rows), int), np.zeros(self.schema.n_columns, int)
        for columns, values in self.slabs() if self.dtype.kind not in "biu" else ():
            absent = np.isnan(values)
            by_row += absent.sum(axis=0)
            by_column[columns] = absent.sum(axis=1)
        return by_row, by_column

    def not_finite_error(self) -> ValueError:
        """Names the first value that is not finite, and counts those like it."""
        kinds = (
            ("infinite", np.isinf, "Remove or replace them."),
            ("missing", np.isnan, MISSING_REMEDY),
        )
        for kind, test, remedy in kinds[: 1 if self.impute else 2]:
            total, place = 0, ""
            for columns, values in self.slabs():
                bad = test(values)
                if not total and bad.any():
                    column, row = np.unravel_index(np.argmax(bad), bad.shape)
                    place = f"column {self.schema.name(columns[column])!r}, row {self.rows[row]}"
                total += int(bad.sum())
            if total:
                return ValueError(
                    f"X has {count(total, kind + ' value')}, the first in {place}. {remedy}"
                )
        return ValueError("X holds values so large that their differences overflow. Rescale it.")


def _means(values: np.ndarray) -> np.ndarray:
    """Of the values that are present; zero if none is."""
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):  # Infinities are reported when the block is checked.
        totals = np.sum(values, axis=1, where=present, dtype=float)
    return totals / np.maximum(present.sum(axis=1), 1)
