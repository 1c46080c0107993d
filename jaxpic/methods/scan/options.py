"""The options of a scan that hold for each of its responses."""

from dataclasses import dataclass

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.inputs.types import Label
from jaxpic.methods.discover.options import SearchOptions
from jaxpic.problem.mixed.spectrum import Spectrum


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """`jaxpic.scan` explains each."""

    search: SearchOptions
    fdr: float
    family: str | Family | Loss
    event: Label | None
    estimates_weights: bool
    spectrum: Spectrum | None = None  # of any kinship

    @property
    def chooses_family(self) -> bool:
        return isinstance(self.family, str) and self.family == "auto"
