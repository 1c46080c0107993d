"""The options that describe the data, which mean the same in every method."""

from dataclasses import dataclass

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Devices, Label, TableLike, Vector


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """These options as the user gave them. `prepare` checks them, and `jaxpic.pic` explains each.

    A method that does not take one of them leaves it at its default.
    """

    family: str | Family | Loss = "gaussian"
    event: Label | None = None
    keep: ColumnChoice | None = None
    covariates: TableLike | None = None
    groups: ArrayLike | None = None
    weights: Vector | None = None
    offset: Vector | None = None
    blocks: Vector | None = None
    clusters: Vector | None = None
    missing: str = "raise"
    devices: Devices | None = None
