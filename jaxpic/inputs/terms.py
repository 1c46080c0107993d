"""Which columns enter together: a factor's dummies, and columns that share a label in `groups`."""

from collections.abc import Mapping, Set
from dataclasses import dataclass

import numpy as np

from jaxpic.inputs.columns import Column, encode, read_column
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.types import Vector


@dataclass(frozen=True)
class Terms:
    """The division of the columns into terms. A term enters a model as a whole."""

    schema: Schema
    codes: np.ndarray | None  # a term's number for each column of X; None without groups
    labels: tuple[str, ...]  # of the first terms, which are the groups

    @property
    def design_codes(self) -> np.ndarray | None:
        """A term's number for each design column, or None if each is a term of its own."""
        if self.codes is not None:
            return self.codes[self.schema.owners]
        return self.schema.owners if self.schema.factors else None

    @property
    def count(self) -> int:
        return self.schema.n_columns if self.codes is None else len(np.unique(self.codes))

    def name(self, columns: tuple[int, ...]) -> str:
        """The name of the term that consists of these columns of X."""
        if len(columns) == 1 or self.codes is None:
            return self.schema.name(columns[0])
        label = self.labels[self.codes[columns[0]]]
        return f"group {label}" if label.lstrip("-").isdigit() else label


def read_terms(schema: Schema, groups: Vector, own: Schema) -> Terms:
    """Form the terms from `groups`, which has a label for each column that `own` describes.

    `own` is `schema` without the covariates.
    """
    if groups is None:
        return Terms(schema, None, ())
    if isinstance(groups, list | tuple) and any(isinstance(label, tuple) for label in groups):
        groups = np.fromiter(groups, object, len(groups))
    unordered = isinstance(groups, Mapping | Set)
    values = None if unordered else read_column("groups", groups, dates=True).values
    if values is None or values.shape != (own.n_columns,):
        raise ValueError(
            f"groups must list one label for each of the {own.n_columns} columns of X, in their "
            "order. Use None for a column that stands alone."
        )
    own.require_order("groups", groups)
    codes, labels = encode(Column(values))
    codes = np.append(codes, np.full(schema.n_columns - own.n_columns, np.nan))
    alone = len(labels) + np.arange(len(codes))
    return Terms(schema, np.where(np.isnan(codes), alone, codes).astype(int), labels)
