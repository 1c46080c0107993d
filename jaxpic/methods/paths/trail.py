"""Follows a forward path from Python: grows its state, and records it in the user's terms."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.design.span import grow, round_capacity
from jaxpic.core.models.least_angle import LeastAngle
from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import epsilon, pad_to
from jaxpic.core.paths import forward
from jaxpic.core.paths.coefficients import user_units
from jaxpic.core.paths.forward import Path, Watch
from jaxpic.inputs.checked import Inputs
from jaxpic.methods.context import find_excluded, make_context
from jaxpic.methods.precision import GRAM_REACH, SINGLE_REACH, audit
from jaxpic.methods.running import memory
from jaxpic.methods.running.extremes import Tamed
from jaxpic.methods.running.staging import Staged
from jaxpic.methods.running.stream import block_cutoff, block_dtype
from jaxpic.methods.vectors import squares
from jaxpic.results.records import Context, Equation, Step


class Waypoint(NamedTuple):
    """The model at one point of the path, on the host."""

    columns: np.ndarray  # of the term that has just entered
    rank: int
    coef: np.ndarray
    deviance: float
    drop: float
    merit: float
    status: int
    failures: int  # among the fits of that term's rivals


class Trail:
    def __init__(self, model: Model, inputs: Inputs, staged: Staged) -> None:
        self.model, self.inputs, self.staged = model, inputs, staged
        self.n, p = inputs.design.shape
        self._widest = max(plan.shape[1] for plan in staged.problem.plans)
        self._kept = inputs.kept_columns
        self._most = min(p + 1, self.n)
        self.points: list[Waypoint] = []

    @property
    def steps(self) -> int:
        return len(self.points) - 1

    def start(self, watch: Watch | None = None) -> Path:
        slots = max(self.model.slots(self.n), len(self._kept) + 1 + self._widest)
        path, null = forward.start(self.model, self.staged.problem, self._capacity(slots), watch)
        self.null_deviance = float(null.deviance)
        self._excluded = self._find_excluded(path)
        self.record(path, np.empty(0, int), 0.0, 0)
        return path

    def with_room(self, path: Path) -> Path:
        """`path`, with its capacity doubled if the next term might not fit."""
        needed = min(self.points[-1].rank + self._widest, self._most)
        if needed <= len(path.fit.coef):
            return path
        capacity = self._capacity(max(needed, 2 * len(path.fit.coef)))
        fit = path.fit._replace(coef=pad_to(path.fit.coef, capacity))
        return path._replace(span=grow(path.span, capacity), fit=fit)

    def record(
        self, path: Path, columns: np.ndarray | jax.Array, merit: float, failures: int
    ) -> None:
        entered = np.asarray(columns)
        rank = int(path.span.rank)
        fit = path.fit
        coef = np.asarray(fit.coef)[:rank]
        figures = float(fit.deviance), float(fit.drop), merit, int(fit.status)
        self.points.append(Waypoint(entered[entered >= 0], rank, coef, *figures, failures))

    def ending(self, path: Path) -> str | None:
        """Why the path cannot go on, if it cannot."""
        if bool(path.fit.exact):
            return "exact_fit"
        return "rank" if float(path.best.merit) == -np.inf else None

    def statistic(self, step: int, drop: np.ndarray | float) -> np.ndarray:
        """The F-to-enter, or the drop in deviance, of a column that would gain `drop` at `step`."""
        if not isinstance(self.model, LeastSquares):
            return np.asarray(drop)
        before = self.points[step]
        if isinstance(self.model, LeastAngle):  # Its merit is no drop, and can exceed the RSS.
            return np.asarray(drop / before.deviance * (self.n - before.rank))
        left = np.maximum(before.deviance - drop, before.deviance * np.finfo(float).eps)
        return drop / (left / (self.n - before.rank - 1))

    def context(self, path: Path) -> Context:
        blocks, inputs, doubts = self.staged.blocks, self.inputs, self._audit(path)
        used = np.concatenate([self._kept, *(point.columns for point in self.points)])
        gaps = blocks.placement.poll(blocks.design.gaps).max(axis=0)
        if isinstance(blocks.design, Tamed):
            doubts += blocks.design.doubts(self.model, inputs, self._equations(path))
            inputs = replace(inputs, notes=(*inputs.notes, blocks.design.note))
        return make_context(inputs, self._excluded, used, gaps, doubts)

    def _audit(self, path: Path) -> tuple[str, ...]:
        """Look again at the columns that the path has closed, or has barely resolved."""
        blocks, (span, fit, pools, _) = self.staged.blocks, path
        dtype, p = blocks.design.dtype, blocks.design.shape[1]
        # Towards the end of a path that can fit anything, all remainders are short.
        room = self.n if p + 2 <= self.n else self.n // 2
        point = [self.points[0], *(point for point in self.points if point.rank <= room)][-1]
        entered = np.asarray(span.columns)
        inflation = squares(np.asarray(span.recipe)[: point.rank].T).max()
        # Beside a well-conditioned model, a column of which nothing is left is not read again.
        nothing = (8 * epsilon(block_dtype(dtype))) ** 2 if inflation * SINGLE_REACH**2 < 1 else -1
        closed = np.zeros(p + 1, bool)
        closed[self._kept] = True
        for plan, pool in zip(self.staged.problem.plans, pools, strict=True):
            ranks, left = blocks.placement.fetch((pool.rank, pool.square))
            short = (ranks < np.sum(np.asarray(plan) >= 0, axis=1)) & (left > nothing)
            closed[np.asarray(plan)[short & (int(span.rank) + 2 < self.n)]] = True
        closed[entered] = False
        suspects = np.flatnonzero((closed & ~blocks.constant)[:-1])
        reach = SINGLE_REACH if block_dtype(dtype) == np.float32 else 0.0
        is_linear = isinstance(self.model, LeastSquares)
        shaky = inflation * reach**2 > 1
        shaky |= bool(reach) and is_linear and point.deviance < GRAM_REACH**2
        if not (len(suspects) or shaky):
            return ()
        inputs, model = replace(self.inputs, design=blocks.design), entered[1 : point.rank]
        residual = None if is_linear else np.asarray(fit.residual)
        return audit(inputs, model, suspects, block_cutoff(dtype), reach, residual)

    def describe(self, path: Path) -> tuple[Equation, tuple[Step, ...]]:
        """The model before the first step, and the steps."""
        base, *equations = self._equations(path)
        if isinstance(design := self.staged.blocks.design, Tamed):
            base, *equations = (
                design.restore(self.model, self.inputs, e) for e in (base, *equations)
            )
        steps = []
        for k, (point, equation) in enumerate(zip(self.points[1:], equations, strict=True)):
            rank = max(point.rank - self.points[k].rank, 1)
            statistic = point.drop
            if isinstance(self.model, LeastSquares):
                statistic /= rank * point.deviance / (self.n - point.rank)
            plain = rank == 1 and not isinstance(self.model, LeastAngle)
            equivalent = statistic if plain else float(self.statistic(k, point.merit))
            owners = self.inputs.design.schema.owners[point.columns].tolist()
            columns = tuple(j for j in dict.fromkeys(owners) if j not in self._excluded)
            name = self.inputs.terms.name(columns)
            steps.append(Step(name, columns, rank, statistic, equivalent, equation, point.failures))
        return base, tuple(steps)

    def _equations(self, path: Path) -> list[Equation]:
        recipe, columns = np.asarray(path.span.recipe), np.asarray(path.span.columns)
        response = jax.device_get(self.staged.problem.response)
        equations = []
        for point in self.points:
            used = columns[: point.rank]
            slots = point.coef @ recipe[: point.rank, : point.rank]
            centre, scale = self.staged.blocks.centre[used], self.staged.blocks.scale[used]
            intercept, slopes = user_units(slots, centre, scale, response)
            explained = 1 - point.deviance / self.null_deviance if self.null_deviance else 0.0
            deviance = point.deviance * float(response.scale) * float(response.scale)
            terms = tuple(used[1:].tolist()), tuple(slopes[1:].tolist())
            equations.append(Equation(*terms, float(intercept), deviance, explained, point.status))
        return equations

    def _find_excluded(self, path: Path) -> dict[int, str]:
        blocks = self.staged.blocks
        useless = np.zeros(len(blocks.constant), bool)  # The last place takes the padding.
        too_wide = np.zeros_like(useless)
        room = self.n - int(path.span.rank)
        for plan, pool in zip(self.staged.problem.plans, path.pools, strict=True):
            if self.inputs.keep or plan.shape[1] > 1:
                closed = np.asarray(plan)[blocks.placement.fetch(pool.rank) == 0]
                useless[closed] = True
                too_wide[closed[np.sum(closed >= 0, axis=1) >= max(room, 2)]] = True
        useless[np.setdiff1d(self._kept, np.asarray(path.span.columns))] = True
        reasons = {
            "collinear with the kept columns": useless[:-1],
            "part of a term that is too wide for the rows": too_wide[:-1],
            "constant": blocks.constant[:-1],
        }
        return find_excluded(self.inputs, reasons)

    def _capacity(self, slots: int) -> int:
        capacity = round_capacity(min(slots, self._most))
        memory.require(
            24 * capacity * (self.n + capacity),
            f"A model of up to {capacity:,} columns on {self.n:,} rows",
            "Set max_steps, or keep fewer columns.",
        )
        return capacity
