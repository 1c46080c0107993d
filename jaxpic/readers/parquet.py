"""Reading Parquet files, whose columns keep their types."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.columns import Column, label
from jaxpic.inputs.disguises import names_measurement
from jaxpic.inputs.tables import Table, as_table
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.layout import clean_name

DATES = "dates or times. To use them, turn them into numbers, such as days since a start"


class ParquetTable:
    """The columns of a Parquet file, as pyarrow reads them."""

    delimiter = ""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._arrow = import_extra("pyarrow", "pyarrow", "Parquet")
        parquet = import_extra("pyarrow.parquet", "pyarrow", "Parquet")
        try:
            self._stored = parquet.ParquetFile(path).read()
        except (self._arrow.ArrowInvalid, OSError) as error:
            raise ValueError(f"{path} is a damaged Parquet file. Copy it again.") from error
        schema = self._stored.schema
        self.names = [clean_name(name) for name in schema.names]
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        # The positions of the columns that were the index of a pandas frame.
        self.index = [j for j, name in enumerate(schema.names) if name in index]

    def __len__(self) -> int:
        return int(self._stored.num_rows)

    def words(self, j: int, most: int | None = None) -> list[str]:
        """The first `most` values of column j as text, which is empty for a missing value."""
        values = self._stored.column(j).slice(0, most).to_pylist()
        return ["" if value is None else label(value) for value in values]

    def is_numeric(self, j: int) -> bool:
        kind = self._stored.field(j).type
        return bool(self._arrow.types.is_integer(kind) or self._arrow.types.is_floating(kind))

    def numbers(self, j: int) -> np.ndarray | None:
        """Column j as floats, or None if it holds anything else."""
        try:
            return np.asarray(self._stored.column(j).cast(self._arrow.float64()))
        except (self._arrow.ArrowInvalid, self._arrow.ArrowNotImplementedError):
            return None

    def parse(
        self, target: str | None, dialect: Dialect, unread: Collection[int]
    ) -> list[Column | str]:
        """Return each column, or words that say what it holds if that is no predictor."""
        wanted = dialect.named(target)
        return [
            Column(np.zeros(0))
            if j in unread or name in dialect.drop
            else self._column(j, name in wanted, name in {*dialect.categorical, *dialect.as_text})
            for j, name in enumerate(self.names)
        ]

    @cached_property
    def _table(self) -> Table:
        return as_table(self._stored)

    def _column(self, j: int, is_wanted: bool, holds_labels: bool) -> Column | str:
        name = self.names[j]
        field = self._stored.field(j)
        is_period = b"pandas.period" in (field.metadata or {}).values() or (
            getattr(field.type, "extension_name", "") == "pandas.period"
        )
        is_date = self._arrow.types.is_temporal(field.type) or is_period
        if is_date and not is_wanted:
            return DATES
        is_index = self.index == [j] and not names_measurement(name)
        if is_index and not is_wanted and len(self._stored.column(j).unique()) == len(self):
            return "the index of a pandas frame"
        if is_date and holds_labels:
            return Column(np.array([word or None for word in self.words(j)], object), [])
        if is_period:
            raise TypeError(f"Column {name!r} of {self.path} holds {DATES}.")
        column = self._table.read(j)
        if self._arrow.types.is_boolean(field.type):  # They are 1 and 0, as in a text file.
            return Column(column.values.astype(float))
        if holds_labels and column.values.dtype == object and column.declared is None:
            return Column(column.values, [])
        return column
