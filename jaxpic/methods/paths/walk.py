"""A path as the rules see it: followed only as far as they ask."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.criteria import Setting
from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.models.likelihood import Likelihood
from jaxpic.core.models.model import Model
from jaxpic.core.options import as_key, check_limit
from jaxpic.inputs.checked import Inputs
from jaxpic.methods.dense import Dense
from jaxpic.results.records import Context, Equation, Step


class Walk(ABC):
    """Subclasses fill `deviances`, `ranks`, `total` and `n_candidates` when they are made."""

    name: str
    least_squares = True  # Whether each model is the plain fit of its columns.

    def __init__(self, model: Model, inputs: Inputs, key: Any, max_steps: int | None) -> None:
        self.model = model
        self.inputs = inputs
        self.key = as_key(key)
        self.dense = Dense(inputs)
        self.limit = check_limit("max_steps", max_steps)
        self.is_linear = isinstance(model, LeastSquares)
        self.free_scale = self.is_linear or (
            isinstance(model, Likelihood) and not model.family.fixed_scale
        )
        self.deviances: list[float] = []  # In the user's units, from the model before any step.
        self.ranks: list[int] = []
        self.total = math.nan  # The null deviance.
        self.n_candidates = 0

    @property
    @abstractmethod
    def ending(self) -> str | None:
        """Why no step can follow, if none can."""

    @abstractmethod
    def _step(self) -> None:
        """Add to `deviances` and `ranks`."""

    @abstractmethod
    def describe(self) -> tuple[Context, Equation, tuple[Step, ...]]:
        """What was analysed, the model before the first step, and the steps so far."""

    @abstractmethod
    def refit(self, ys: np.ndarray, weights: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        """The linear predictors (steps + 1, n) along the path for each response and weights."""

    def reach(self, steps: float) -> int:
        """Go on to `steps` if the path and `max_steps` allow. Returns how many there are."""
        while len(self.ranks) <= min(steps, self.limit) and not self.ending:
            self._step()
        return int(min(steps, len(self.ranks) - 1))

    def reach_horizon(self) -> int:
        """The whole path; but where it could fit the data exactly, half the rows' worth of it."""
        if self.dense.has_full_model:
            return self.reach(math.inf)
        steps = 0
        while self.reach(steps + 1) > steps and (
            steps == 0 or 2 * self.ranks[steps + 1] <= self.dense.n
        ):
            steps += 1
        return steps

    def setting(self, variance: float = math.nan) -> Setting:
        return Setting(self.dense.n, max(self.n_candidates, 1), self.ranks[0], self.total, variance)

    def tests(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The first steps' statistics per degree of freedom, and their ordinary p-values."""
        deviances, ranks = np.array(self.deviances[: steps + 1]), np.array(self.ranks[: steps + 1])
        return entry_tests(deviances, ranks, self.dense.n, self.free_scale)


def entry_tests(
    deviances: np.ndarray, ranks: np.ndarray, n: int, free_scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    """F tests, or likelihood-ratio tests, between neighbours along the last axis."""
    df, left = np.maximum(np.diff(ranks), 1), np.maximum(n - ranks[..., 1:], 1)
    statistics = np.maximum(-np.diff(deviances), 0) / df
    if not free_scale:
        return statistics, special.chdtrc(df, statistics * df)
    statistics /= np.maximum(deviances[..., 1:], 1e-32 * deviances[..., :1]) / left
    return statistics, special.fdtrc(df, left, statistics)
