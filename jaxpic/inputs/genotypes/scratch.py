"""A temporary file of decoded genotypes, for formats that cannot be read by column in place."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

NO_CALL = 3  # a missing genotype among hard calls, which are 0, 1 or 2
_STEPS = 30_000  # per allele, so that a dosage with up to four decimals is stored exactly
_NO_DOSAGE = 2**16 - 1
# The four counts in each byte of a .bed file.
_COUNTS = np.array([2, np.nan, 1, 0], np.float32)[np.arange(256)[:, None] >> [0, 2, 4, 6] & 3]


class Scratch:
    """Columns of `n` genotypes from the file `origin`, appended once and then read at random.

    Columns take two bits a genotype, as in a .bed file, until the first batch with a fractional
    dosage. From there on they take 16 bits. The file has no name, so the system removes it when
    this object goes or the process ends, however it ends.
    """

    def __init__(self, n: int, origin: Path) -> None:
        self._n, self._origin = n, origin
        self._width = -(-n // 4)
        self._n_packed = 0
        self._lock = threading.Lock()
        self.has_dosages = False
        with self._writing():
            # Without a buffer, a full disk is reported by the write that meets it.
            self._file = tempfile.TemporaryFile(buffering=0, prefix="jaxpic-")  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)

    def append(self, values: np.ndarray) -> None:
        """Add columns (columns, n): hard calls as uint8, or dosages with NaN where missing."""
        if values.dtype == np.uint8 and self.has_dosages:
            values = as_dosages(values)
        elif values.dtype != np.uint8 and not self.has_dosages:
            calls = np.where(np.isnan(values), NO_CALL, values)
            self.has_dosages = not np.array_equal(calls, np.rint(calls))
            values = values if self.has_dosages else calls.astype(np.uint8)
        if self.has_dosages:
            stored = np.fmin(np.rint(values * _STEPS), _NO_DOSAGE).astype(np.uint16)
        else:
            stored = self._pack(values)
            self._n_packed += len(values)
        rest = stored.data.cast("B")
        with self._writing():
            while rest:
                rest = rest[self._file.write(rest) :]

    def packed(self, columns: np.ndarray) -> np.ndarray:
        """The bytes that a .bed file would hold for `columns`, which have hard calls."""
        return self._rows(0, self._width, columns)

    def read(self, columns: np.ndarray) -> np.ndarray:
        """The counts or dosages (n, columns), with NaN where one is missing."""
        is_packed = columns < self._n_packed
        if is_packed.all():
            counts = _COUNTS.take(self.packed(columns), axis=0)
            return counts.reshape(len(columns), 4 * self._width)[:, : self._n].T
        start, later = self._n_packed * self._width, columns[~is_packed] - self._n_packed
        codes = self._rows(start, 2 * self._n, later).view(np.uint16)
        dosages = codes / np.float32(_STEPS)
        np.putmask(dosages, codes == _NO_DOSAGE, np.nan)
        if not is_packed.any():
            return dosages.T
        values = np.empty((len(columns), self._n), np.float32)
        values[is_packed], values[~is_packed] = self.read(columns[is_packed]).T, dosages
        return values.T

    def _pack(self, calls: np.ndarray) -> np.ndarray:
        codes = np.zeros((len(calls), 4 * self._width), np.uint8)
        codes[:, : self._n] = 3 ^ calls ^ (calls >> 1)  # 0, 1, 2 and NO_CALL become 3, 2, 0 and 1.
        words = codes.view("<u4")
        words |= words >> 6
        words |= words >> 12
        return words.astype(np.uint8)

    def _rows(self, start: int, width: int, rows: np.ndarray) -> np.ndarray:
        """Read `rows` of the table of bytes that begins at `start`, each run in one piece."""
        table = np.empty((len(rows), width), np.uint8)
        edges = [*np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist(), len(rows)]
        with self._lock:
            for first, last in pairwise(edges):
                self._file.seek(start + int(rows[first]) * width)
                rest = table[first:last].data.cast("B")
                while rest:
                    if not (size := self._file.readinto(rest)):
                        raise IndexError(f"{self._origin} has fewer columns than were asked for.")
                    rest = rest[size:]
        return table

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"{self._origin} is decoded into a temporary file, which could not be written in "
                f"{tempfile.tempdir or 'any folder'}: {error.strerror}. Set TMPDIR to a folder "
                "with more room, or convert the file with plink2 --make-pgen, whose output is "
                "read in place."
            ) from error


def as_dosages(calls: np.ndarray) -> np.ndarray:
    """Hard calls as floats, with NaN where one is missing."""
    return np.where(calls == NO_CALL, np.float32(np.nan), calls)
