"""The records that a result stores, and from which it computes all its members.

These are what `save` writes, so a change to a field is a change of the file format. A new field
needs a plain default, which is what an older pickle gets, and a step in `result.MIGRATIONS`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpic.inputs.checked import Treatment
from jaxpic.inputs.response import Outcome
from jaxpic.inputs.schema import Schema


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
