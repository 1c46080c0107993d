"""Paths whose models are shrunken fits. A step lasts from one term's entry to the next one's."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.types import Key
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.paths.record import PathRecord, Refitted
from jaxpic.problem.precision import Audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import independent
from jaxpic.results.records import Context, Equation, Step

_FELL_SHORT = (
    "The path ended short of the least-squares fit, because some columns are too nearly collinear "
    "for it. Centre a variable before taking its powers or products, or use jaxpic.forward."
)


class ShrunkenStep(NamedTuple):
    """The end of a step, in the positions and units of a `LinearForm`."""

    code: int  # of the term that entered
    positions: np.ndarray
    slopes: np.ndarray


class ShrunkenPath(PathRecord):
    """The record of LARS or stagewise regression, whose steps `make_steps` yields."""

    is_shrunken = True
    ends_unshrunken = False  # Whether the whole path leads to the least-squares fit.

    def __init__(
        self,
        name: str,
        make_steps: Callable[[LinearForm], Iterator[ShrunkenStep]],
        problem: Problem,
        key: Key,
        max_steps: int | None,
    ) -> None:
        super().__init__(problem, key, max_steps)
        self.name = name
        self._make_steps = make_steps
        self.linear = LinearForm(problem)
        self._remaining = make_steps(self.linear)
        self.steps: list[ShrunkenStep] = []
        self._equations = [self.linear.base]
        self.deviances = [self._equations[0].deviance]
        self.ranks = [self.linear.base_rank]
        self.total = self.linear.unit**2
        self.n_candidates = len(self.linear.members)
        self._next = next(self._remaining, None)

    @property
    def ending(self) -> str | None:
        if self._next is not None:
            return None
        if self.linear.is_exact(self._equations[-1]):
            return "exact_fit"
        X = self.linear.X
        n = self.linear.n
        used = len(self.steps[-1].positions) if self.steps else 0
        if used + self.linear.base_rank >= n - 1 or used == len(X) or self.ends_unshrunken:
            return "rank"
        return (
            "rank" if len(independent(X, self.linear.cutoff, used + 1)[0]) <= used else "step_size"
        )

    def step(self) -> None:
        assert self._next is not None
        step = self._next
        self.steps.append(step)
        self._equations.append(self.linear.equation(step.positions, step.slopes))
        self.deviances.append(self._equations[-1].deviance)
        self.ranks.append(self.linear.base_rank + len(step.positions))
        self._next = next(self._remaining, None)

    def unshrink(self) -> None:
        """Give the models that `models` reports their least-squares coefficients."""
        self._equations[1:] = [self.linear.equation(step.positions) for step in self.steps]
        self.name += " with least-squares coefficients"

    def models(self) -> tuple[Equation, tuple[Step, ...]]:
        statistics = self.tests(len(self.steps))[0].tolist()
        dfs = np.diff(self.ranks).tolist()
        steps = []
        for k, step in enumerate(self.steps):
            name, columns = self.linear.term(step.code)
            steps.append(
                Step(
                    name=name,
                    columns=columns,
                    df=dfs[k],
                    statistic=statistics[k],
                    equivalent=statistics[k],
                    equation=self._equations[k + 1],
                    failures=0,
                )
            )
        return self._equations[0], tuple(steps)

    def audit(self) -> Audit:
        of_end = self._audit_end()
        if of_end.finer:
            return of_end
        of_rest = self.linear.final_audit(self._used_positions())
        return Audit(notes=of_end.notes + of_rest.notes, finer=of_rest.finer)

    def context(self, doubts: tuple[str, ...]) -> Context:
        return self.linear.context(self._used_positions(), doubts)

    def _used_positions(self) -> np.ndarray:
        return np.array(sorted({j for step in self.steps for j in step.positions}), int)

    def _audit_end(self) -> Audit:
        """Whether a path that should end at the least-squares fit has fallen short of it."""
        should_be_full = self.ends_unshrunken and self.problem.has_full_model
        if not (should_be_full and self.steps and self.ending):
            return Audit()
        linear = self.linear
        last = self.steps[-1]
        if len(last.positions) == len(linear.X) and np.abs(last.slopes).max() < 1e3:
            return Audit()
        full = linear.equation(np.arange(len(linear.X)))
        model = np.flatnonzero(np.isin(linear.free, full.columns))
        found = linear.audit(model, suspects=np.setdiff1d(linear.free, full.columns))
        if self.ending != "exact_fit" and self.deviances[-1] > 1.001 * full.deviance:
            return found._replace(notes=(*found.notes, _FELL_SHORT))
        return found

    def refit(self, ys: np.ndarray, weights: np.ndarray, steps: int) -> Iterator[Refitted]:
        for y, own in zip(ys, weights, strict=True):
            linear = LinearForm(self.problem, y=y, weights=own)
            fits = [linear.base]
            for step in islice(self._make_steps(linear), steps):
                fits.append(linear.equation(step.positions, step.slopes))
            fits += fits[-1:] * (steps + 1 - len(fits))
            X = self.problem.columns
            etas = [fit.intercept + np.array(fit.slopes) @ X[list(fit.columns)] for fit in fits]
            yield np.array(etas) + self.problem.offset, None
