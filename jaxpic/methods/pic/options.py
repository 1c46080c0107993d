"""The options of a run of PIC from Python."""

import math
from dataclasses import dataclass, field

from jax import Array

from jaxpic.core.pic.options import Scheme
from jaxpic.results.storage import FilePath


@dataclass(frozen=True, kw_only=True)
class PICOptions:
    """They have been checked. `jaxpic.pic` explains each, and has the same defaults."""

    key: Array
    alpha: float = 0.2
    n_permutations: int = 1000
    scheme: Scheme = field(default_factory=Scheme)
    limit: float = math.inf  # max_steps
    checkpoint: FilePath | None = None
