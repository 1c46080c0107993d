"""Follows a forward path from Python: grows its state, and records it in the user's terms."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core import forward
from jaxpic.core.coefficients import user_units
from jaxpic.core.forward import Path
from jaxpic.core.least_squares import LeastSquares
from jaxpic.core.model import Model
from jaxpic.core.numerics import pad_to
from jaxpic.core.span import grow, round_capacity
from jaxpic.inputs.problem import Inputs
from jaxpic.methods import memory
from jaxpic.methods.staging import Staged
from jaxpic.results.records import Context, Equation, Step


class Point(NamedTuple):
    """The model at one point of the path, on the host."""

    columns: np.ndarray  # of the term that has just entered
    rank: int
    coef: np.ndarray
    deviance: float
    drop: float
    status: int
    failures: int  # among the fits of that term's rivals


class Trail:
    def __init__(self, model: Model, inputs: Inputs, staged: Staged) -> None:
        self.model, self.inputs, self.staged = model, inputs, staged
        self.n, p = inputs.design.shape
        self._widest = max(plan.shape[1] for plan in staged.problem.plans)
        self._most = min(p + 1, self.n)
        self.points: list[Point] = []

    def start(self) -> Path:
        slots = max(self.model.slots(self.n), len(self.inputs.keep) + 1 + self._widest)
        path, null = forward.start(self.model, self.staged.problem, self._capacity(slots))
        self._null_deviance = float(null.deviance)
        self._excluded = self._find_excluded(path)
        self.record(path, np.empty(0, int), 0)
        return path

    def with_room(self, path: Path) -> Path:
        """`path`, with its capacity doubled if the next term might not fit."""
        needed = min(self.points[-1].rank + self._widest, self._most)
        if needed <= len(path.fit.coef):
            return path
        capacity = self._capacity(max(needed, 2 * len(path.fit.coef)))
        fit = path.fit._replace(coef=pad_to(path.fit.coef, capacity))
        return path._replace(span=grow(path.span, capacity), fit=fit)

    def record(self, path: Path, columns: np.ndarray | jax.Array, failures: int) -> None:
        entered, rank, fit = np.asarray(columns), int(path.span.rank), path.fit
        coef = np.asarray(fit.coef)[:rank]
        figures = float(fit.deviance), float(fit.drop), int(fit.status)
        self.points.append(Point(entered[entered >= 0], rank, coef, *figures, failures))

    def ending(self, path: Path) -> str | None:
        """Why the path cannot go on, if it cannot."""
        if bool(path.fit.exact):
            return "exact_fit"
        return "rank" if float(path.best.merit) == -np.inf else None

    def statistic(self, step: int, drop: np.ndarray | float, rank: int = 1) -> np.ndarray:
        """The F-to-enter, or the drop in deviance, of a term that would gain `drop` at `step`."""
        if not isinstance(self.model, LeastSquares):
            return np.asarray(drop)
        before = self.points[step]
        left = np.maximum(before.deviance - drop, before.deviance * np.finfo(float).eps)
        return drop / rank / (left / (self.n - before.rank - rank))

    def context(self) -> Context:
        inputs = self.inputs
        outcome = inputs.observed.outcome
        return Context(inputs.design.schema, outcome, self.n, inputs.keep, self._excluded)

    def describe(self, path: Path) -> tuple[Equation, tuple[Step, ...]]:
        """The model before the first step, and the steps."""
        base, *equations = self._equations(path)
        steps = []
        for before, point, equation in zip(self.points, self.points[1:], equations, strict=False):
            rank = max(point.rank - before.rank, 1)
            statistic = point.drop
            if isinstance(self.model, LeastSquares):
                statistic /= rank * point.deviance / (self.n - point.rank)
            columns = tuple(point.columns.tolist())
            name = self.inputs.design.schema.name(columns[0])
            steps.append(Step(name, columns, rank, statistic, equation, point.failures))
        return base, tuple(steps)

    def _equations(self, path: Path) -> list[Equation]:
        recipe, columns = np.asarray(path.span.recipe), np.asarray(path.span.columns)
        response = jax.device_get(self.staged.problem.response)
        equations = []
        for point in self.points:
            used = columns[: point.rank]
            slots = point.coef @ recipe[: point.rank, : point.rank]
            centre, scale = self.staged.centre[used], self.staged.scale[used]
            intercept, slopes = user_units(slots, centre, scale, response)
            explained = 1 - point.deviance / self._null_deviance if self._null_deviance else 0.0
            deviance = point.deviance * float(response.scale) * float(response.scale)
            terms = tuple(used[1:].tolist()), tuple(slopes[1:].tolist())
            equations.append(Equation(*terms, float(intercept), deviance, explained, point.status))
        return equations

    def _find_excluded(self, path: Path) -> dict[str, str]:
        reasons = dict.fromkeys(np.flatnonzero(self.staged.constant).tolist(), "constant")
        if self.inputs.keep:
            plans = zip(self.staged.problem.plans, path.pools, strict=True)
            closed = np.concatenate([plan[np.asarray(p.rank) == 0].ravel() for plan, p in plans])
            spare = np.setdiff1d(self.inputs.keep, np.asarray(path.span.columns))
            for column in np.union1d(closed[closed >= 0], spare).tolist():
                reasons.setdefault(column, "collinear with the kept columns")
        return {self.inputs.design.schema.name(j): reasons[j] for j in sorted(reasons)}

    def _capacity(self, slots: int) -> int:
        capacity = round_capacity(min(slots, self._most))
        memory.require(
            24 * capacity * (self.n + capacity),
            f"A model of up to {capacity:,} columns on {self.n:,} rows",
            "Set max_steps, or keep fewer columns.",
        )
        return capacity
