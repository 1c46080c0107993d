"""Stopping rules with parameters, to pass as `stop=`."""

from jaxpic.methods.stopping.resampled import (
    Bootstrap,
    CovarianceInflation,
    CrossValidation,
    LittleBootstrap,
)
from jaxpic.methods.stopping.scoring import Minimum
from jaxpic.methods.stopping.testing import (
    BenjaminiHochberg,
    ForwardStop,
    FToEnter,
    PToEnter,
    StrongStop,
)

__all__ = [
    "BenjaminiHochberg",
    "Bootstrap",
    "CovarianceInflation",
    "CrossValidation",
    "FToEnter",
    "ForwardStop",
    "LittleBootstrap",
    "Minimum",
    "PToEnter",
    "StrongStop",
]
