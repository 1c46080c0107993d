"""The flags that say how to read a table."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    """The flags that say how to read a table."""

    encoding: str | None = None
    decimal: str | None = None
    categorical: Collection[str] = ()
    drop: Collection[str] = ()
    used: Collection[str] = ()  # columns that other flags name
    sheet: str | None = None  # of a workbook
    as_text: Collection[str] = ()  # columns that stay text if the file has them, such as clusters
    labels: Collection[str] = ()  # the words of --event and --levels
    labelled: str | None = None  # the column that has those labels; None for any of a scan's

    def named(self, target: str | None) -> set[str | None]:
        """The columns that the user named, which are never left out as row names or dates."""
        return {target, *self.as_text, *self.drop, *self.used, *self.categorical}

    def measured(self, target: str | None) -> set[str | None]:
        """The columns that the user named for their values, which therefore hold no IDs."""
        return {target, *self.used}.difference(self.as_text, self.categorical)

    def labels_of(self, name: str) -> Collection[str]:
        """The words of --event and --levels, if the column `name` may be the one that has them."""
        return self.labels if self.labelled in (None, name) else ()
