"""The description of X that a result stores, so that it can name columns and read new data."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.columns import as_name, label
from jaxpic.inputs.types import ColumnChoice, Vector
from jaxpic.inputs.variants import Variants

UNSEEN = -1  # The code, in new data, of a level that the fit had no row of.


@dataclass(frozen=True)
class Factor:
    """A categorical column. The design has a dummy for each level but the first."""

    column: int
    levels: tuple[str, ...]
    counts: tuple[int, ...] = ()  # of the rows at each level
    declared: tuple[str, ...] = ()  # a categorical's levels, even those that no row has


@dataclass(frozen=True)
class Schema:
    """The names and kinds of the columns of X.

    A "column" is one of X. A "design column" is one of the design matrix, in which each factor has
    been replaced by its dummies.
    """

    n_columns: int
    names: tuple[str, ...] | None = None  # None for an array, whose columns are x0, x1, ...
    factors: tuple[Factor, ...] = ()
    variants: Variants | None = None  # of the first columns, if they are genotypes

    def name(self, column: int) -> str:
        return f"x{column}" if self.names is None else self.names[column]

    @cached_property
    def levels(self) -> dict[int, tuple[str, ...]]:
        return {factor.column: factor.levels for factor in self.factors}

    def factor(self, column: int) -> Factor:
        return next(factor for factor in self.factors if factor.column == column)

    def variant(self, column: int) -> str | None:
        """Where a column of genotypes lies, with the counted allele first, as in 7:1042 A/G."""
        variants = self.variants
        return variants.describe(column) if variants and column < len(variants) else None

    @cached_property
    def owners(self) -> np.ndarray:
        """For each design column, the column of X that it comes from."""
        widths = np.ones(self.n_columns, int)
        widths[list(self.levels)] = [max(len(levels) - 1, 1) for levels in self.levels.values()]
        return np.repeat(np.arange(self.n_columns), widths)

    def design_columns(self, columns: Iterable[int]) -> list[int]:
        """The design columns that these columns of X give rise to."""
        ends = np.searchsorted(self.owners, np.array([(j, j + 1) for j in columns], int))
        return [k for first, last in ends for k in range(first, last)]

    def level(self, design_column: int) -> int:
        """The code of the level that a factor's dummy stands for."""
        return design_column - int(np.searchsorted(self.owners, self.owners[design_column])) + 1

    def design_name(self, design_column: int) -> str:
        column = int(self.owners[design_column])
        if len(self.levels.get(column, ())) < 2:
            return self.name(column)
        return f"{self.name(column)}[{self.levels[column][self.level(design_column)]}]"

    def expand(self, values: np.ndarray, design_columns: np.ndarray) -> np.ndarray:
        """Compute the `design_columns` from the `values` (k, n) of their columns of X.

        Level numbers become dummies, and NaN stays NaN.
        """
        dummies = np.flatnonzero(np.isin(self.owners[design_columns], list(self.levels)))
        values = values.copy() if len(dummies) else values
        for i in dummies:
            is_level = values[i] == self.level(design_columns[i])
            if (unseen := values[i] == UNSEEN).any():  # It gets the average of the levels.
                factor = self.factor(self.owners[design_columns[i]])
                counts = factor.counts or (1,) * len(factor.levels)  # Format 1 has none.
                share = counts[self.level(design_columns[i])] / sum(counts)
                is_level = np.where(unseen, share, is_level)
            values[i] = np.where(np.isnan(values[i]), np.nan, is_level)
        return values

    def require_order(self, option: str, per_column: Vector) -> None:
        """Refuse a series with a value per column whose index lists them in another order."""
        index = getattr(per_column, "index", None)
        labels = () if index is None or callable(index) else tuple(map(as_name, index))
        if self.names and labels != self.names and set(labels) == set(self.names):
            raise ValueError(
                f"The index of {option} is not in X's order. Pass {option}[X.columns]."
            )

    def positions(self, option: str, wanted: ColumnChoice) -> tuple[int, ...]:
        """The columns that an option names, by position, by name or by a boolean per column."""
        if wanted is None:
            return ()
        if getattr(wanted, "dtype", None) == np.dtype(bool):
            self.require_order(option, wanted)
        if hasattr(wanted, "tolist"):
            wanted = wanted.tolist()
        is_one = isinstance(wanted, str | bytes) or not isinstance(wanted, Iterable)
        if isinstance(wanted, tuple | frozenset) and as_name(wanted) in (self.names or ()):
            is_one = True
        listed = [wanted] if is_one else list(wanted)
        if len(listed) == self.n_columns and all(isinstance(j, bool | np.bool_) for j in listed):
            return tuple(np.flatnonzero(listed).tolist())
        named = self.names is not None or any(isinstance(j, str) for j in listed)
        by_name = {self.name(j): j for j in range(self.n_columns if named and listed else 0)}
        return tuple(dict.fromkeys(self._position(option, j, by_name) for j in listed))

    def _position(self, option: str, column: object, by_name: dict[str, int]) -> int:
        p = self.n_columns
        named = find_name(column, by_name)
        if isinstance(column, Integral) and not isinstance(column, bool) and -p <= int(column) < p:
            if str(column) in by_name and named != int(column) % p:
                raise ValueError(
                    f"{option} holds {column}, which is the position of one column and the name of "
                    f"another. Pass names as text, such as {str(column)!r}."
                )
            return int(column) % p
        if named is not None:
            return named
        if isinstance(column, str):
            hint = suggestion(column, by_name) if p <= 100_000 else ""
            raise ValueError(
                f"{option} names {column!r}, which is not a column of X."
                + (hint or f" Its columns run from {self.name(0)!r} to {self.name(p - 1)!r}.")
            )
        raise ValueError(
            f"{option} holds {column!r}. Give column names, or positions from 0 to {p - 1}."
        )


def find_name(name: object, by_name: dict[str, int]) -> int | None:
    """Look up a name of any hashable type. As in pandas, 400 also finds 400.0."""
    spellings = [as_name(name)]
    if isinstance(name, Real) and not isinstance(name, bool):
        spellings += [label(name), str(float(name))]
    return next((by_name[text] for text in spellings if text in by_name), None)
