"""The one driver of the core's forward loop from Python.

Between the compiled steps it does what they cannot: it grows the state, shows progress, raises
errors, and puts each model in the user's units.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.qr import round_capacity
from jaxpic.core.families.model import with_capacity
from jaxpic.core.numerics import GRAM_REACH, SINGLE_REACH
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.resampling import refit
from jaxpic.core.paths.stepper import PathState, Stepper, StepRecord
from jaxpic.inputs.response import require_squarable
from jaxpic.inputs.types import Key
from jaxpic.problem.description import excluded_columns
from jaxpic.problem.paths.lookahead import guess, steps_per_pass
from jaxpic.problem.paths.record import PathRecord, Refitted, f_to_enter
from jaxpic.problem.precision import Audit, audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import report
from jaxpic.problem.running.stream import block_cutoff, block_dtype
from jaxpic.problem.vectors import squares
from jaxpic.results.records import Context, Equation, Step


def _rehearse(stepper: Stepper, problem: Problem, capacity: int) -> None:
    """Take a first step on shapes alone, which sets all its kernels compiling side by side."""
    response = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type),
        problem.data.response,
    )
    shapes = problem.data._replace(response=response, blocks=problem.blocks.rehearse())
    stepper = replace(stepper, data=shapes)
    stepper.step(stepper.init(capacity)[0])


class Driver(PathRecord):
    """Follows the path of a `Stepper`, which may carry PIC. `records[k]` is step k on the host."""

    def __init__(
        self,
        problem: Problem,
        make_stepper: Callable[[], Stepper],
        key: Key = 0,
        max_steps: int | None = None,
    ) -> None:
        super().__init__(problem, key, max_steps)
        self.status = ""  # What the progress bar says after the step's number.
        self.records: list[StepRecord] = []
        # Steps of the last pass, not yet added.
        self._ahead: deque[tuple[PathState, StepRecord]] = deque()
        self._running: Array | None = None
        self._most_slots = min(problem.padded(problem.p + 1), problem.length)
        self.scale = float(problem.response.scale)
        least = len(problem.inputs.kept_columns) + 1 + problem.data.widest
        first_capacity = Forward(problem.model).statistic.first_capacity(problem.length)
        capacity = self._capacity(max(first_capacity, least))
        self.stepper = stepper = make_stepper()
        if problem.placement.mesh is None:
            _rehearse(stepper, problem, capacity)
        self.name = stepper.path.name
        self.state, first, null = stepper.init(capacity, self.watch)
        problem.blocks.check()
        self.kept = self.state.active  # The model of the intercept and the kept columns.
        self.null_deviance = float(null.deviance)
        self.total = self.null_deviance * self.scale * self.scale
        ranks = [problem.placement.fetch(norms.rank) for norms in self.state.norms]
        self.n_candidates = sum(int(np.count_nonzero(rank)) for rank in ranks)
        self._excluded = self._find_excluded(ranks)
        self.add(self.state, first)

    @property
    def ending(self) -> str | None:
        if bool(self.state.active.fit.exact):
            return "exact_fit"
        return "rank" if float(self.state.best.score) == -np.inf else None

    def step(self, limit: float = np.inf) -> None:
        """Take one step. The pass over X may take more, up to the step `limit`, for later calls."""
        if not self._ahead:
            wanted = min(limit, self.limit) + 1 - len(self.records)
            count = int(max(min(steps_per_pass(self.problem, self.state), wanted), 1))
            state = self.with_room(count)
            guesses = guess(self.problem, self.stepper, state, count - 1)
            self._ahead += self.stepper.steps(state, guesses, self.watch)
        state, record = self._ahead.popleft()
        self.add(state, record)

    def add(self, state: PathState, record: StepRecord) -> None:
        """Go on from `state`, which the step of this `record` has led to."""
        self.state = state
        self.diagnostics = record.diagnostics
        record = jax.tree.map(np.asarray, record._replace(diagnostics=None))
        record = jax.tree.map(lambda a: a if a.ndim else a.item(), record)
        columns = record.columns[record.columns >= 0]
        coef = record.coef[: record.rank]
        self.records.append(record._replace(columns=columns, coef=coef))
        self.deviances.append(record.deviance * self.scale * self.scale)
        self.ranks.append(record.rank)

    def with_room(self, terms: int = 1) -> PathState:
        """The state, with its capacity doubled if so many more `terms` might not fit."""
        active = self.state.active
        needed = self.ranks[-1] + terms * self.problem.data.widest
        if min(needed, self._most_slots) <= len(active.fit.coef):
            return self.state
        capacity = self._capacity(max(needed, 2 * len(active.fit.coef)))
        return self.state._replace(active=with_capacity(active, capacity))

    def watch(self, share: float, running: Array) -> None:
        """Wait for the kernel before `running`, so that Ctrl-C never has more than two to await."""
        if self._running is not None:
            self._running.block_until_ready()
        self._running = running
        report(f"step {max(len(self.records), 1)}: {share:4.0%}{self.status}", share)

    def statistic(self, step: int, score: np.ndarray | float) -> np.ndarray:
        """The F-to-enter, or the drop in deviance, of a column with this `score` at `step`."""
        before = self.records[step]
        n = self.problem.n
        if not self.model.least_squares:
            return np.asarray(score)
        if not self.stepper.path.scores_drops:  # The score can exceed the RSS.
            return np.asarray(score / before.deviance * (n - before.rank))
        return f_to_enter(np.asarray(score) / before.deviance, n - before.rank)

    def models(self) -> tuple[Equation, tuple[Step, ...]]:
        base, *equations = map(self.problem.reported, self._equations())
        return base, tuple(self._step(k, equation) for k, equation in enumerate(equations, 1))

    def _step(self, k: int, equation: Equation) -> Step:
        """Step k as a result holds it. `equation` is the model that it led to."""
        record = self.records[k]
        path = self.stepper.path
        df = max(record.rank - self.ranks[k - 1], 1) * self.model.width
        statistic = record.drop
        if self.model.least_squares:
            statistic /= df * record.deviance / (self.problem.n - record.rank)
        is_plain = df == 1 and path.scores_drops and not path.by_score
        name, columns = self.name_term(record.columns)
        return Step(
            name=name,
            columns=columns,
            df=df,
            statistic=statistic,
            equivalent=statistic if is_plain else float(self.statistic(k - 1, record.score)),
            equation=equation,
            failures=record.failures,
        )

    def name_term(self, design_columns: np.ndarray) -> tuple[str, tuple[int, ...]]:
        """A term's name, and its columns of X without any that are excluded."""
        owners = self.problem.design.schema.owners[design_columns].tolist()
        columns = tuple(j for j in dict.fromkeys(owners) if j not in self._excluded)
        return self.problem.inputs.terms.name(columns), columns

    def context(self, doubts: tuple[str, ...]) -> Context:
        problem = self.problem
        entered = [record.columns for record in self.records]
        if not self.model.least_squares:
            doubts += problem.doubts(self._equations())
        needed = np.concatenate([problem.inputs.kept_columns, *entered])
        return problem.context(self._excluded, needed, doubts)

    def refit(self, ys: np.ndarray, weights: np.ndarray, steps: int) -> Iterator[Refitted]:
        problem = self.problem
        failures = 0
        chunk = min(max(2**22 // ((steps + 1) * problem.n), 1), len(ys), 20)
        columns = problem.columns.astype(float) if problem.precision.is_careful else problem.columns
        offset = problem.inputs.observed.offset
        refit_chunk = partial(refit, self.stepper.path, problem.layout, steps, columns, offset)
        for first in range(0, len(ys), chunk):
            # The last chunk is filled up with repeats, so that all have one shape.
            resamples = np.minimum(np.arange(first, first + chunk), len(ys) - 1)
            etas, nuisances, failed = jax.device_get(refit_chunk(ys[resamples], weights[resamples]))
            for b in range(min(chunk, len(ys) - first)):
                failures += failed[b]
                yield etas[b], None if nuisances is None else nuisances[b]
        if failures:
            problem.pending_warnings.append(
                f"Some fits did not converge in {failures} of {len(ys)} resamples. Check X and y "
                "for extreme values."
            )

    def _equations(self) -> list[Equation]:
        return self.problem.equations(self.state.active.qr, self.records, self.null_deviance)

    def audit(self) -> Audit:
        """Look again at the columns that the path has closed, or has barely resolved."""
        problem = self.problem
        precision = problem.precision
        dtype = problem.design.dtype
        active = self.state.active
        within = [record for record in self.records if record.rank <= problem.most_audited_rank]
        last = within[-1] if within else self.records[0]
        suspects = self._closed_columns()
        reach = SINGLE_REACH if block_dtype(dtype, precision) == np.float32 else 0.0
        inverse_r = np.asarray(active.qr.inverse_r)[: last.rank]
        has_short_remainder = squares(inverse_r.T).max() * reach**2 > 1
        looks_exact = reach and self.model.least_squares and last.deviance < GRAM_REACH**2
        if not (len(suspects) or has_short_remainder or looks_exact):
            return Audit()
        residual = None
        if not self.model.least_squares:
            residual = np.asarray(active.fit.residual)[..., : problem.n]
        return audit(
            replace(problem.inputs, design=problem.design),
            model=np.asarray(active.qr.columns)[1 : last.rank],
            suspects=suspects,
            precision=precision,
            cutoff=block_cutoff(dtype, precision),
            reach=reach,
            residual=residual,
        )

    def _closed_columns(self) -> np.ndarray:
        """The design columns outside the model that the path may have taken for collinear."""
        problem = self.problem
        closed = np.zeros(problem.p + 1, bool)  # The last place takes the padding.
        closed[problem.inputs.kept_columns] = True
        has_spare_rows = self.ranks[-1] + 2 < problem.n
        for plan, norms in zip(problem.blocks.plans, self.state.norms, strict=True):
            lacks_rank = problem.placement.fetch(norms.rank) < np.sum(plan >= 0, axis=1)
            closed[plan[lacks_rank & has_spare_rows]] = True
        closed[np.asarray(self.state.active.qr.columns)] = False
        return np.flatnonzero((closed & ~problem.blocks.constant)[:-1])

    def _find_excluded(self, ranks: list[np.ndarray]) -> dict[int, str]:
        """From the `ranks` that each block's terms would add to the kept columns."""
        problem = self.problem
        blocks = problem.blocks
        qr = self.kept.qr
        useless = np.zeros(problem.p + 1, bool)  # The last place takes the padding.
        too_wide = np.zeros(problem.p + 1, bool)
        for plan, rank in zip(blocks.plans, ranks, strict=True):
            if problem.inputs.keep or plan.shape[1] > 1:
                closed = plan[rank == 0]
                useless[closed] = True
                wide = np.sum(closed >= 0, axis=1) >= max(problem.n - int(qr.rank), 2)
                too_wide[closed[wide]] = True
        useless[np.setdiff1d(problem.inputs.kept_columns, np.asarray(qr.columns))] = True
        reasons = {
            "collinear with the kept columns": useless[:-1],
            "part of a term that is too wide for the rows": too_wide[:-1],
            "constant": blocks.constant[:-1],
        }
        return excluded_columns(problem.inputs, reasons)

    def _capacity(self, slots: int) -> int:
        capacity = round_capacity(min(slots, self._most_slots))
        n = self.problem.n
        memory.require(
            24 * capacity * (n + capacity),
            f"A model of up to {capacity:,} columns on {n:,} rows",
            "Set max_steps, or keep fewer columns.",
        )
        return capacity


def follow(problem: Problem, path: type[Forward], key: Key, max_steps: int | None) -> Driver:
    """A path without PIC, for a rule that compares deviances in y's own units."""
    data = problem.data
    require_squarable(float(data.response.scale))
    return Driver(problem, partial(Stepper, path(problem.model), data), key, max_steps)
