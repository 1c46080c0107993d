"""The record of a path, which is all that a stopping rule sees of it.

It holds each model's deviance and rank, and follows the path only as far as a rule asks.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxpic.core.criteria import Setting
from jaxpic.core.families.model import Model
from jaxpic.core.options import as_key, check_limit
from jaxpic.inputs.types import Key
from jaxpic.problem.precision import Audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import report
from jaxpic.results.records import Context, Equation, Step

# The linear predictors along a path, and any nuisance parameters.
Refitted = tuple[np.ndarray, np.ndarray | None]


class PathRecord(ABC):
    """A path so far. A subclass must set `deviances`, `ranks`, `total` and `n_candidates`."""

    name: str
    is_shrunken = False  # Whether its models are shrunken, and not the plain fits of their columns.

    def __init__(self, problem: Problem, key: Key, max_steps: int | None) -> None:
        self.problem = problem
        self.model = problem.model
        self.key = as_key(key)
        self.limit = check_limit("max_steps", max_steps)
        self.deviances: list[float] = []  # In the user's units, from the model before any step.
        self.ranks: list[int] = []
        self.total = math.nan  # The null deviance.
        self.n_candidates = 0

    @property
    @abstractmethod
    def ending(self) -> str | None:
        """Why no step can follow, if none can."""

    @abstractmethod
    def step(self) -> None:
        """Take one step, and append its model to `deviances` and `ranks`."""

    @abstractmethod
    def models(self) -> tuple[Equation, tuple[Step, ...]]:
        """The model before the first step, and the steps so far, in the user's units."""

    @abstractmethod
    def audit(self) -> Audit:
        """Whether the steps so far have lost a term to rounding or to the cut-off."""

    @abstractmethod
    def context(self, doubts: tuple[str, ...]) -> Context:
        """What was analysed, and what is doubtful. `doubts` are the notes of the `audit`."""

    @abstractmethod
    def refit(self, ys: np.ndarray, weights: np.ndarray, steps: int) -> Iterator[Refitted]:
        """The fits (steps + 1, ...) along the path for each response and weights."""

    def reach(self, steps: float) -> int:
        """Go on to `steps` if the path and `max_steps` allow. Returns how many there are."""
        while len(self.ranks) <= min(steps, self.limit) and not self.ending:
            report(f"step {len(self.ranks)}")
            self.step()
        return int(min(steps, len(self.ranks) - 1))

    def reach_search_limit(self) -> int:
        """Follow the path as far as a rule may search it, and return the number of steps.

        That is to its end if the full model can be fitted, and else to a rank of half the rows.
        """
        if self.problem.has_full_model:
            return self.reach(math.inf)
        steps = 0
        while self.reach(steps + 1) > steps:
            if steps and 2 * self.ranks[steps + 1] > self.problem.n:
                break
            steps += 1
        return steps

    def setting(self, variance: float = math.nan) -> Setting:
        """What a criterion needs to know besides a model. `variance` is the full model's."""
        return Setting(
            n=self.problem.n_effective,
            p=max(self.n_candidates, 1),
            base_rank=self.model.n_parameters(self.ranks[0]),
            total=self.total,
            variance=variance,
        )

    def tests(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The first steps' statistics per degree of freedom, and their ordinary p-values."""
        deviances = np.array(self.deviances[: steps + 1])
        ranks = np.array(self.ranks[: steps + 1])
        return entry_tests(self.model, deviances, ranks, self.problem.n)


def entry_tests(
    model: Model, deviances: np.ndarray, ranks: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """F tests, or likelihood-ratio tests, between neighbours along the last axis."""
    df = np.maximum(np.diff(ranks), 1) * model.width
    left = np.maximum(n - ranks[..., 1:], 1)
    statistics = np.maximum(-np.diff(deviances), 0) / df
    if not model.free_scale:
        return statistics, special.chdtrc(df, statistics * df)
    statistics /= np.maximum(deviances[..., 1:], 1e-32 * deviances[..., :1]) / left
    return statistics, special.fdtrc(df, left, statistics)


def f_to_enter(shares: np.ndarray, df: int) -> np.ndarray:
    """The F of single columns that explain these `shares` of a residual with `df` degrees."""
    return shares * (df - 1) / np.maximum(1 - shares, np.finfo(float).eps)
