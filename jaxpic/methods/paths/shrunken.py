"""Paths whose models are shrunken fits. A step lasts from one term's entry to the next one's."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.inputs.checked import Inputs
from jaxpic.methods.linear import Linear
from jaxpic.methods.paths.walk import Walk
from jaxpic.methods.vectors import independent
from jaxpic.results.records import Context, Equation, Step


class Stage(NamedTuple):
    """The end of a step, in the positions and units of a `Linear`."""

    code: int  # of the term that entered
    positions: np.ndarray
    slopes: np.ndarray


class ShrunkenWalk(Walk):
    least_squares = False
    ends_unshrunken = False  # Whether the whole path leads to the least-squares fit.

    def __init__(
        self,
        name: str,
        stages: Callable[[Linear], Iterator[Stage]],
        inputs: Inputs,
        key: Any,
        max_steps: int | None,
    ) -> None:
        super().__init__(LeastSquares(), inputs, key, max_steps)
        self.name = name
        self._stages = stages
        self.linear = Linear(inputs)
        self._coming, self.taken = stages(self.linear), list[Stage]()
        self._equations = [self.linear.base]
        self.deviances, self.ranks = [self._equations[0].deviance], [self.linear.base_rank]
        self.total = self.linear.unit**2
        self.n_candidates = len(self.linear.members)
        self._next = next(self._coming, None)

    @property
    def ending(self) -> str | None:
        if self._next is not None:
            return None
        if self.linear.is_exact(self._equations[-1]):
            return "exact_fit"
        X, n = self.linear.X, self.linear.n
        used = len(self.taken[-1].positions) if self.taken else 0
        if used + self.linear.base_rank >= n - 1 or used == len(X) or self.ends_unshrunken:
            return "rank"
        return "rank" if len(independent(X, used + 1)[0]) <= used else "step_size"

    def _step(self) -> None:
        assert self._next is not None
        self.taken.append(stage := self._next)
        self._equations.append(self.linear.equation(stage.positions, stage.slopes))
        self.deviances.append(self._equations[-1].deviance)
        self.ranks.append(self.linear.base_rank + len(stage.positions))
        self._next = next(self._coming, None)

    def unshrink(self) -> None:
        """Give the models that `describe` reports their least-squares coefficients."""
        self._equations[1:] = [self.linear.equation(stage.positions) for stage in self.taken]
        self.name += " with least-squares coefficients"

    def describe(self) -> tuple[Context, Equation, tuple[Step, ...]]:
        statistics = self.tests(len(self.taken))[0].tolist()
        dfs = np.diff(self.ranks).tolist()
        steps = tuple(
            Step(*self.linear.term(stage.code), df, statistic, statistic, equation, 0)
            for stage, df, statistic, equation in zip(
                self.taken, dfs, statistics, self._equations[1:], strict=True
            )
        )
        used = np.array(sorted({j for stage in self.taken for j in stage.positions}), int)
        return self._context(used), self._equations[0], steps

    def _context(self, used: np.ndarray) -> Context:
        """It says if a path that should end at the least-squares fit has fallen short of it."""
        linear, everything = self.linear, np.arange(len(self.linear.X))
        if not (self.ends_unshrunken and self.taken and self.dense.has_full_model and self.ending):
            return linear.context(used)
        _, positions, slopes = self.taken[-1]
        if len(positions) == len(everything) and np.abs(slopes).max() < 1e3:
            return linear.context(used)
        full = linear.equation(everything)
        suspects = np.setdiff1d(linear.free, full.columns)
        doubts = linear.audit(np.flatnonzero(np.isin(linear.free, full.columns)), suspects)
        if self.ending != "exact_fit" and self.deviances[-1] > 1.001 * full.deviance:
            doubts += (
                "The path ended short of the least-squares fit, because some columns are too "
                "nearly collinear for it. Centre a variable before taking its powers or products, "
                "or use jaxpic.forward.",
            )
        return linear.context(used, doubts=doubts)

    def refit(self, ys: np.ndarray, weights: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        for y, own in zip(ys, weights, strict=True):
            linear = Linear(self.inputs, None, y, own)
            fits = [linear.base]
            fits += [linear.equation(*stage[1:]) for stage in islice(self._stages(linear), steps)]
            fits += fits[-1:] * (steps + 1 - len(fits))
            X = self.dense.columns
            etas = [fit.intercept + np.array(fit.slopes) @ X[list(fit.columns)] for fit in fits]
            yield np.array(etas) + self.dense.offset
