"""Noticing a code for missing calls, such as -9, in a matrix of allele counts or dosages."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxpic.inputs.arrays import as_array, as_numbers
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.sources import Source

# Beside values from 0 to 2, one column with such a value is evidence enough.
_CLEAR_CODES = (-9, -99, -127, -128, -999, -9999)
# These may be ordinary values, so they count only if most columns that end at them fit.
_DOUBTFUL_CODES = (-1, 9, 99, 127, 255, 999)
_CODES = (*_CLEAR_CODES, *_DOUBTFUL_CODES)

_FIRST_ROWS = 16  # Measurements rule themselves out within these, which spares a pass over them.
_MOST_EXAMINED = 200  # columns of a block, for each code
_MOST_MINUS_ONES = 0.2  # With a larger share, -1 is more likely the lowest grade of a scale.


@dataclass
class CodeWatch:
    """Looks at blocks of X's columns, and warns of the first code that it finds."""

    name: Callable[[int], str]  # of a column of X
    are_columns_alone: bool = False  # Then no other columns can bear out a doubtful code.
    notes: list[str] = field(default_factory=list)  # the warning, once it has been given

    def look(self, values: np.ndarray, first: int) -> None:
        """Examine `values` (rows, columns), whose first column is X's column `first`."""
        codes = _CLEAR_CODES if self.are_columns_alone else _CODES
        if self.notes or (found := _find_code(values, codes)) is None:
            return
        code, column = found
        self.notes.append(
            f"Column {self.name(first + column)!r} holds {code} among values from 0 to 2, like a "
            f"code for a missing genotype, but {code} is used as a number. If it is a code, "
            'replace it with NaN in every column and pass missing="mean".'
        )
        warn(self.notes[0])

    def over(self, source: Source) -> Source:
        """Return a source whose columns are examined when first read, which takes no extra pass."""
        if source.kind == "genotypes":  # Their readers know the format's own code.
            return source
        is_seen = np.zeros(source.shape[1], bool)

        def slab(first: int, last: int) -> np.ndarray:
            values = as_numbers("X", as_array("X", source.slab(first, last)))
            if not is_seen[first:last].all():
                is_seen[first:last] = True
                self.look(values, first)
            return values

        return replace(source, slab=slab)


def _find_code(values: np.ndarray, codes: tuple[int, ...]) -> tuple[int, int] | None:
    """Return one of the `codes` and the first column of `values` that has it, or None."""
    if values.dtype.kind == "b" or not values.size:
        return None
    if values.strides[0] == 0:  # One row is broadcast, perhaps to more than could ever be read.
        return None
    head = values[:_FIRST_ROWS]
    is_outside = (head < 0) | (head > 2)
    is_outside &= (head != np.trunc(head)) if head.dtype.kind == "f" else ~np.isin(head, codes)
    columns = np.flatnonzero(~is_outside.any(axis=0))
    if 8 * len(columns) < values.shape[1]:
        values = values[:, columns]
    else:  # A copy of so many columns would cost more than it saves.
        columns = np.arange(values.shape[1])
    lowest = np.fmin.reduce(values, axis=0).astype(float)
    highest = np.fmax.reduce(values, axis=0).astype(float)
    for code in codes:
        ends_at_code = np.flatnonzero((lowest if code < 0 else highest) == code)[:_MOST_EXAMINED]
        fitting = [j for j in ends_at_code if _is_coded(values[:, j].astype(float), code)]
        if fitting and (code in _CLEAR_CODES or 2 * len(fitting) > len(ends_at_code)):
            return code, int(columns[fitting[0]])
    return None


def _is_coded(column: np.ndarray, code: int) -> bool:
    """Whether all values but the `code` could be counts of an allele, and they vary."""
    is_code = column == code
    rest = column[~is_code & ~np.isnan(column)]
    if not len(rest) or not 0 <= rest.min() < rest.max() <= 2:
        return False
    if code == -1:  # Genotypes are also written as -1, 0 and 1.
        return bool(rest.max() > 1 and is_code.mean() < _MOST_MINUS_ONES)
    return True
