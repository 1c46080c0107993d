"""Which penalties are tried, and which one is used."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpic.core.options import as_key, check_count, check_flag, check_positive


@dataclass(frozen=True)
class Choice:
    """The options that say which penalty is used, and how."""

    penalty: Any
    one_se: bool
    refit: bool
    key: Any = 0
    n_folds: int = 5

    def __post_init__(self) -> None:
        as_key(self.key)
        check_flag("refit", self.refit)
        check_count("n_folds", self.n_folds, 2)
        if check_flag("one_se", self.one_se) and self.is_fixed:
            raise ValueError("one_se applies when the penalty is tuned. Leave out one of the two.")
        if self.penalty is not None and (np.ndim(self.penalty) > 1 or not np.size(self.penalty)):
            raise ValueError("penalty must be a number, a list of them to tune over, or None.")
        for penalty in () if self.penalty is None else np.ravel(self.penalty).tolist():
            check_positive("penalty", penalty)

    @property
    def is_fixed(self) -> bool:
        return self.penalty is not None and np.ndim(self.penalty) == 0

    def grid(self, largest: float, ratio: float, count: int) -> np.ndarray:
        """Falling penalties. A fixed one is approached from the `largest` that matters."""
        if self.penalty is None:
            return np.geomspace(largest, largest * ratio, count)
        if not self.is_fixed:
            return np.unique(np.array(self.penalty, float))[::-1]
        return np.geomspace(max(largest, 2 * self.penalty), self.penalty, count // 4)


class Errors(NamedTuple):
    """Held-out mean squared errors for a unit response, and what made them."""

    name: str
    mean: np.ndarray
    standard: np.ndarray
    failures: int = 0

    def best(self, one_se: bool) -> int:
        best = int(np.argmin(self.mean))
        return int(np.argmax(self.mean <= self.mean[best] + one_se * self.standard[best]))
