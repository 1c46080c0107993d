"""The Permuted Inclusion Criterion (Lysen 2009, chapter 3), as a rule that rides on a path.

At each step the best real term enters, and every draw of the reference whose best fake term scores
as much is stopped. With N_k of the N draws lasting at least k steps, the model has

    size = max{k : N_k / N >= 1 - alpha}

terms. The fakes meet each block of X during the same pass that finds the next real term.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.device import by_device, scratch
from jaxpic.core.families.model import ActiveSet, Fit
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import may_hold, power_of_two, when
from jaxpic.core.paths.data import NORMS, SPLIT, WHOLE, on_shards
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import (
    Candidate,
    OpenStep,
    PathState,
    Stepper,
    StepRecord,
    Watch,
    enter,
    record_step,
)
from jaxpic.core.pic.screen import Moved, move_residuals, narrowed, screen
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import Structured
from jaxpic.core.statistics.statistic import NullMaxima, StepTest, no_maxima, unfitted

_FEW = 8  # Draws that cost less in the exact product than on a screen.
_WORK_PER_CALL = 5e10  # Operations in one watched kernel call: a fraction of a second on a CPU.


class Draws(NamedTuple):
    """The options that are arrays."""

    references: tuple[Reference, ...]  # Each makes a run of its own, with N draws.
    calibrated: Any  # whether the fakes are rescaled for the whole model, or for `keep` alone

    def on_rows(
        self, strata: Any, clusters: Any, n: int, count: int, n_rows: Any = None
    ) -> "Draws":
        """For `count` draws on n rows, of which `n_rows` are real if some are padding."""
        rows = {"strata": strata, "clusters": clusters, "n_rows": n_rows}
        placed = (replace(each, **rows) for each in self.references)
        return self._replace(references=tuple(each.prepared(n, count) for each in placed))


class SurvivalState(NamedTuple):
    steps: Array  # how many were taken
    stops: Array  # (references, N) real terms entered before a fake won; `steps` for a survivor
    kept_rank: Array  # the rank before the first step
    references: tuple[Any, ...]  # their own states


class Diagnostics(NamedTuple):
    """What one reference did at one step."""

    maxima: NullMaxima
    alive: Array  # (N,) the draws that had survived until then
    contested: Any  # False for a sure step, at which single columns need no fakes


class Contest(NamedTuple):
    """A step's tests, one for each reference, and what they have found so far."""

    tests: list[StepTest]
    found: list[Diagnostics]
    moved: dict[int, Moved]  # for the references that are screened

    def survivors(self, k: int) -> np.ndarray:
        (maxima, alive, _), threshold = self.found[k], self.tests[k].threshold
        if isinstance(alive, jax.ShapeDtypeStruct):  # In a rehearsal.
            return np.ones(alive.shape, bool)
        return np.asarray(alive) & (np.asarray(maxima.score) < np.asarray(threshold))


def lowest_stops(xp: Any, stops: Any) -> Any:
    """Stops (N,) whose survival curve is the lowest of those of `stops` (references, N)."""
    return stops[0] if len(stops) == 1 else xp.sort(stops, axis=1).min(axis=0)


@dataclass(frozen=True)
class PIC(Stepper):
    draws: Draws
    n_permutations: int
    exhaustive: bool = False
    screens: bool = False  # Whether single columns meet the `screen` first. It needs least squares.
    bfloat16: bool = False  # Whether screens and bounds take their products in that type.

    def init(self, capacity: int, watch: Watch | None = None) -> tuple[PathState, StepRecord, Fit]:
        state, first, null = super().init(capacity, watch)
        survival = _all_alive(self.n_permutations, self.draws.references, state.active)
        return state._replace(rule=survival), first, null

    def running(self, state: PathState) -> Array:
        return state.can_advance & (state.rule.stops == state.rule.steps).any(axis=1).all()

    def begin(self, state: PathState) -> OpenStep:
        active, _, best, survival = state
        tests = self._tests(
            active, survival.kept_rank, survival.references, best.score, self.exhaustive
        )
        thresholds, after, nobody, found = _begin(self.path, tests, survival, best)
        tests = [replace(t, threshold=own) for t, own in zip(tests, thresholds, strict=True)]
        return OpenStep(best, after, nobody, Contest(tests, found, {}))

    def visit(
        self,
        steps: list[OpenStep],
        i: int,
        block: Block,
        norms: list[CandidateNorms],
        watch: Watch | None,
    ) -> None:
        narrow = cache(partial(narrowed, block.values, self.bfloat16))
        for s, step in enumerate(steps):
            tests, found, moved = step.rule
            for k, test in enumerate(tests):
                if s:  # Draws that an earlier step of this pass has stopped are spared.
                    found[k] = found[k]._replace(alive=steps[s - 1].rule.survivors(k))
                    if not (self.exhaustive or np.any(found[k].alive)):
                        continue
                if self._is_screened(steps[: s + 1], k, block):
                    arguments = test, block, narrow(), norms[s], moved[k], step.rule.survivors(k)
                    found[k] = self._screen(found[k], *arguments)
                else:
                    found[k] = self._meet(test, found[k], i, block, norms[s], watch)

    def end(self, step: OpenStep, before: PathState) -> tuple[PathState, StepRecord]:
        (tests, found, _), best = step.rule, before.best
        survival, failures = _finish(tests, before.rule, found, step.active.fit, best.failures)
        record = record_step(step.active, Candidate(tests[0].threshold, best.term, failures))
        state = PathState(step.active, tuple(step.norms), step.best, survival)
        return state, record._replace(diagnostics=found)

    def worth_finishing(self, steps: list[OpenStep], share: float) -> int:
        """A draw that a later block will stop is scored in vain at the steps after that.

        So while many draws are alive, the pass ends with the step that looks like stopping most.
        """
        wanted, count = super().worth_finishing(steps, share), self.n_permutations
        alive = min(np.sum(np.asarray(found.alive)) for found in steps[0].rule.found)
        for k, step in enumerate(steps[:wanted]):
            left = min(np.sum(step.rule.survivors(r)) for r in range(len(step.rule.tests)))
            # One stop may be chance, and says little of the rest of the pass.
            expected = alive * min((left + 1) / max(alive, 1), 1) ** (1 / share)
            is_wasteful = expected < (0.2 * count if alive > 0.7 * count else 0.01)
            if (is_wasteful and not self.exhaustive) or not left:
                return k + 1
        return wanted

    def replay(self, state: PathState, term: Block) -> tuple[PathState, StepRecord]:
        """Let a block of one term enter unopposed, as on resuming. `reopen` must follow."""
        best = state.best._replace(term=jax.tree.map(lambda field: field[0], term))
        after, record = self.end(self.begin(state := state._replace(best=best)), state)
        return state._replace(active=after.active, rule=after.rule), record

    def _tests(
        self, active: ActiveSet, kept_rank: Array, states: Any, threshold: Any, exhaustive: bool
    ) -> list[StepTest]:
        singles = sum(plan.size for plan in self.data.plans if plan.shape[1] == 1)
        # It is static, and only a bound needs it, so jobs of about one size can share programs.
        singles = power_of_two(2 * singles - 1, 1, 2**62) if singles else 0
        shared = self.data.response, active, threshold, kept_rank, self.draws.calibrated
        pairs = zip(self.draws.references, states, strict=True)
        return [
            StepTest(each, state, *shared, exhaustive, singles, self.bfloat16)
            for each, state in pairs
        ]

    def _is_screened(self, steps: list[OpenStep], k: int, block: Block) -> bool:
        """For reference k at the last of the `steps`. If so, its residuals have been moved."""
        contest, count, (_, m, n) = steps[-1].rule, self.n_permutations, block.values.shape
        if not self.screens or m > 1 or not may_hold(contest.found[k].contested):
            return False
        if k not in contest.moved:
            held = sum(len(step.rule.moved) for step in steps)
            if np.sum(contest.survivors(k)) <= _FEW or (held + 1) * count * n > 8 * scratch(2**23):
                return False
            contest.moved[k] = move_residuals(self.path, contest.tests[k], count)
        return True

    def _screen(
        self,
        found: Diagnostics,
        test: StepTest,
        block: Block,
        narrow: Array,
        norms: CandidateNorms,
        moved: Moved,
        wanted: np.ndarray,
    ) -> Diagnostics:
        """As `_meet`, which gets only the close calls."""
        if not wanted.any():
            return found
        path, mesh, (maxima, alive, _) = self.path, self.data.mesh, found
        score, close = screen(path, mesh, test, block, narrow, norms, moved, wanted, maxima.score)
        maxima = maxima._replace(score=score)
        if may_hold(close):
            maxima = _meet_fakes(path, mesh, test, block, norms, alive, close, maxima)
        return found._replace(maxima=maxima)

    def _meet(
        self,
        test: StepTest,
        found: Diagnostics,
        i: int,
        block: Block,
        norms: CandidateNorms,
        watch: Watch | None,
    ) -> Diagnostics:
        """Score the fakes of block i. A watched call takes on a fraction of a second's draws."""
        data, path, count = self.data, self.path.for_reference(test.reference), self.n_permutations
        (terms, m, n), (maxima, alive, contested) = block.values.shape, found
        work = path.statistic.cost(n, m) * terms * m / (data.mesh.size if data.mesh else 1)
        most = by_device(_WORK_PER_CALL, 200 * _WORK_PER_CALL)
        batch = power_of_two(most / (work + 400 * n), 8, 2**30) if watch else count
        if isinstance(test.reference, Structured) and path.statistic.takes_cosets:
            batch = count
        for first in range(0, count, batch):
            wanted = np.arange(count) // batch == first // batch
            meet = partial(_meet_fakes, path, data.mesh, test, block, norms, alive, wanted)
            maxima = meet(maxima) if m > 1 else when(contested, meet, maxima)
            if watch and first + batch < count:
                watch((i + first / count) / len(data.plans), maxima.score)
        return found._replace(maxima=maxima)


@kernel(0, if_small=0)
def _all_alive(count: int, references: tuple[Reference, ...], kept: ActiveSet) -> SurvivalState:
    states = tuple(reference.init(kept.qr.basis.shape[1]) for reference in references)
    stops = jnp.zeros((len(references), count), jnp.int32)
    return SurvivalState(jnp.int32(0), stops, kept.qr.rank, states)


@kernel(0, if_small=0)
def _begin(
    path: Forward, tests: list[StepTest], survival: SurvivalState, best: Candidate
) -> tuple[list[Array], ActiveSet, Candidate, list[Diagnostics]]:
    """Let the best term enter, set each reference's threshold, and see if the step is sure."""
    response, before = tests[0].response, tests[0].active
    active, nobody = enter(path, response, before, best)
    thresholds, found = [], []
    for test, stops in zip(tests, survival.stops, strict=True):
        own = path.for_reference(test.reference)
        thresholds.append(threshold := own.entry_score(response, before, active, best.term))
        contested = jnp.asarray(True)
        if test.n_singles and not test.exhaustive:
            contested = ~own.statistic.is_sure(own.fake_test(replace(test, threshold=threshold)))
        found.append(
            Diagnostics(no_maxima(len(stops), threshold), stops == survival.steps, contested)
        )
    return thresholds, active, nobody, found


@kernel(0, 1, if_small=1)
def _meet_fakes(path: Forward, mesh: Mesh | None, *arguments: Any) -> NullMaxima:
    """Score a block's fakes for the `wanted` draws, each device its share."""

    def meet(
        gather: Any,
        test: StepTest,
        block: Block,
        norms: CandidateNorms,
        alive: Array,
        wanted: Array,
        maxima: NullMaxima,
    ) -> NullMaxima:
        if not test.exhaustive:
            wanted &= alive & (maxima.score < test.threshold)
        fakes = path.fake_test(test), block, path.fake_norms(norms)
        if gather is None:
            return path.statistic.null_maxima(*fakes, maxima, wanted)
        each = gather(path.statistic.null_maxima(*fakes, unfitted(maxima.score), wanted))
        fits, failures = (jnp.sum(counts, axis=0, dtype=jnp.int32) for counts in each[1:])
        return NullMaxima(each.score.max(axis=0), maxima.fits + fits, maxima.failures + failures)

    return on_shards(mesh, meet, (WHOLE, SPLIT, NORMS, WHOLE, WHOLE, WHOLE), WHOLE)(*arguments)


@kernel(if_small=0)
def _finish(
    tests: list[StepTest],
    survival: SurvivalState,
    found: list[Diagnostics],
    fit: Fit,
    failures: Array,
) -> tuple[SurvivalState, Array]:
    """The state after the step, and how many of its real and fake fits failed."""
    share, survivors, states = fit.drop / tests[0].active.fit.deviance, [], []
    for test, (maxima, alive, _) in zip(tests, found, strict=True):
        survivors.append(alive & (maxima.score < test.threshold))
        states.append(test.reference.update(test.reference_state, share))
        failures += jnp.sum(maxima.failures, dtype=jnp.int32, where=alive | test.exhaustive)
    stops = survival.stops + jnp.stack(survivors)
    return SurvivalState(survival.steps + 1, stops, survival.kept_rank, tuple(states)), failures
