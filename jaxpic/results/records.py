"""The records that a result stores, and from which it computes all its members.

These are what `save` writes, so a change to a field is a change of the file format. A new field
needs a plain default, which is what an older pickle gets, and a step in `result.MIGRATIONS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpic.inputs.checked import Treatment
from jaxpic.inputs.response import Outcome
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.shapes import Shape


@dataclass(frozen=True)
class Context:
    """A description of the data that was analysed."""

    schema: Schema
    outcome: Outcome
    treatment: Treatment
    n_rows: int
    n_terms: int
    keep: tuple[int, ...]
    excluded: dict[str, str]
    # With missing="mean": of the design columns that a model may use, or a tree's columns of X.
    means: dict[int, float]
    notes: tuple[str, ...] = ()  # what makes the result doubtful; every summary ends with them
    # With `curves` or `interactions`: the model's, whose columns follow the design's,
    # and some quantiles of each numeric column of X that it uses.
    shapes: tuple[Shape, ...] = ()
    quantiles: dict[int, np.ndarray] | None = None

    @cached_property
    def shape_columns(self) -> dict[int, tuple[Shape, int]]:
        """For each design column of a shape, that shape and the column's place in it."""
        own = [(shape, k) for shape in self.shapes for k in range(shape.width)]
        return dict(enumerate(own, len(self.schema.owners)))

    @property
    def n_design_columns(self) -> int:
        return len(self.schema.owners) + len(self.shape_columns)

    def design_name(self, design_column: int) -> str:
        if design_column not in self.shape_columns:
            return self.schema.design_name(design_column)
        shape, place = self.shape_columns[design_column]
        return shape.column_names(self.schema)[place]

    def term_name(self, design_column: int) -> str:
        """The name of the column of X, or of the shape, that a design column belongs to."""
        if design_column not in self.shape_columns:
            return self.schema.name(int(self.schema.owners[design_column]))
        return self.shape_columns[design_column][0].name(self.schema)

    def sources(self, design_column: int) -> tuple[int, ...]:
        """The columns of X that a design column is made from."""
        if design_column not in self.shape_columns:
            return (int(self.schema.owners[design_column]),)
        return tuple(self.shape_columns[design_column][0].columns.tolist())

    def parents(self, design_columns: Sequence[int]) -> np.ndarray:
        """The plain design columns that these are, or are made from."""
        shaped = self.shape_columns
        found = (shaped[j][0].parents.tolist() if j in shaped else [j] for j in design_columns)
        return np.array(list(dict.fromkeys(j for own in found for j in own)), int)

    def design_values(self, design_columns: Sequence[int], parents: np.ndarray) -> np.ndarray:
        """These columns (k, n), from the values of their `parents`."""
        if not self.shapes:
            return parents
        known = dict(zip(self.parents(design_columns).tolist(), parents, strict=True))
        for j in self.shape_columns.keys() & set(design_columns):
            shape, place = self.shape_columns[j]
            known[j] = shape.values(np.array([known[k] for k in shape.parents.tolist()]))[place]
        return np.array([known[j] for j in design_columns])


@dataclass(frozen=True)
class Equation:
    """One fitted model, in the user's units."""

    columns: tuple[int, ...]  # of the design
    slopes: tuple[Any, ...]  # floats, or for each column a tuple with one for each class
    intercept: Any  # a float, or a tuple with one for each class or each grade but the last
    deviance: float
    explained: float  # R^2, or the share of the null deviance
    status: int  # a FitStatus
    nuisance: tuple[float, ...] = ()  # a dispersion, or a log cumulative hazard at each event time


def as_tuples(array: Any) -> Any:
    """An array in the form that an `Equation` holds."""
    values = np.asarray(array, float)
    if values.ndim < 2:
        return tuple(values.tolist()) if values.ndim else float(values)
    return tuple(map(as_tuples, values))


@dataclass(frozen=True)
class Step:
    """One step of a path: the term that entered, and the model with that term in it."""

    name: str
    columns: tuple[int, ...]  # of X
    df: int
    statistic: float
    equivalent: float  # the statistic on one degree of freedom that has the same p-value
    equation: Equation
    failures: int  # how many other candidates had a fit that did not converge
