"""The plain facts from which a result derives all its members."""

from dataclasses import dataclass

from jaxpic.inputs.response import Outcome
from jaxpic.inputs.schema import Schema


@dataclass(frozen=True)
class Context:
    """What was analysed."""

    schema: Schema
    outcome: Outcome
    n_rows: int
    keep: tuple[int, ...]
    excluded: dict[str, str]


@dataclass(frozen=True)
class Equation:
    """One fitted model, in the user's units."""

    columns: tuple[int, ...]  # of the design
    slopes: tuple[float, ...]
    intercept: float
    deviance: float
    explained: float  # R^2, or the share of the null deviance
    status: int  # a FitStatus


@dataclass(frozen=True)
class Step:
    """A term that entered, and the model that it made."""

    name: str
    columns: tuple[int, ...]  # of X
    df: int
    statistic: float
    equation: Equation
    failures: int  # how many of its rivals had a fit that did not converge
