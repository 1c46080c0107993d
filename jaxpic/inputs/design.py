"""The design matrix, read a few columns at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.schema import Schema


@dataclass(frozen=True)
class Design:
    schema: Schema
    matrix: np.ndarray  # (n, p), the caller's own: never written to

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def read(self, columns: np.ndarray) -> np.ndarray:
        """The `columns` as rows, (len(columns), n). A position of -1 gives any column."""
        first = int(columns[0])
        run = np.arange(first, first + len(columns))
        if first >= 0 and run[-1] < self.shape[1] and np.all((columns == run) | (columns < 0)):
            return self.matrix[:, first : first + len(columns)].T
        return self.matrix[:, columns].T

    def slabs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All columns as (positions, rows), in pieces of bounded size."""
        n, p = self.shape
        width = max(2**22 // max(n, 1), 1)
        for first in range(0, p, width):
            columns = np.arange(first, min(first + width, p))
            yield columns, self.read(columns)

    def not_finite_error(self) -> ValueError:
        """Names the first value that is not finite, and counts those like it."""
        for kind, test in (("infinite", np.isinf), ("missing", np.isnan)):
            total, place = 0, ""
            for columns, values in self.slabs():
                bad = test(values)
                if not total and bad.any():
                    column, row = np.unravel_index(np.argmax(bad), bad.shape)
                    place = f"column {self.schema.name(columns[column])!r}, row {row}"
                total += int(bad.sum())
            if total:
                return ValueError(
                    f"X has {count(total, kind + ' value')}, the first in {place}. "
                    "Remove or replace them."
                )
        return ValueError("X holds values so large that their differences overflow. Rescale it.")
