"""What a result remembers of X, so that it can name columns and read new data."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from jaxpic.core.options import suggestion


@dataclass(frozen=True)
class Schema:
    n_columns: int
    names: tuple[str, ...] | None = None  # None for an array, whose columns are x0, x1, ...

    def name(self, column: int) -> str:
        return f"x{column}" if self.names is None else self.names[column]

    def positions(self, option: str, wanted: Any) -> tuple[int, ...]:
        """The columns that an option names, by position, by name or by a boolean per column."""
        if wanted is None:
            return ()
        if hasattr(wanted, "tolist"):
            wanted = wanted.tolist()
        listed = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
        listed = list(listed)
        if len(listed) == self.n_columns and all(isinstance(j, bool | np.bool_) for j in listed):
            return tuple(np.flatnonzero(listed).tolist())
        named = any(isinstance(j, str) for j in listed)
        by_name = {self.name(j): j for j in range(self.n_columns if named else 0)}
        return tuple(dict.fromkeys(self._position(option, j, by_name) for j in listed))

    def _position(self, option: str, column: Any, by_name: dict[str, int]) -> int:
        p = self.n_columns
        if isinstance(column, str):
            if column in by_name:
                return by_name[column]
            hint = suggestion(column, by_name) if p <= 100_000 else ""
            raise ValueError(
                f"{option} names {column!r}, which is not a column of X."
                + (hint or f" Its columns run from {self.name(0)!r} to {self.name(p - 1)!r}.")
            )
        if isinstance(column, Integral) and not isinstance(column, bool) and -p <= int(column) < p:
            return int(column) % p
        raise ValueError(
            f"{option} holds {column!r}. Give column names, or positions from 0 to {p - 1}."
        )
