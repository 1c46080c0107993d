"""The plain facts from which a result derives all its members."""

from dataclasses import dataclass

from jaxpic.inputs.schema import Schema


@dataclass(frozen=True)
class Context:
    """What was analysed."""

    schema: Schema
    n_rows: int
    keep: tuple[int, ...]
    excluded: dict[str, str]


@dataclass(frozen=True)
class Equation:
    """One fitted model, in the user's units."""

    columns: tuple[int, ...]  # of the design
    slopes: tuple[float, ...]
    intercept: float
    explained: float  # R^2


@dataclass(frozen=True)
class Step:
    """A term that entered, and the model that it made."""

    name: str
    columns: tuple[int, ...]  # of X
    df: int
    statistic: float
    equation: Equation
