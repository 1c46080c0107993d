"""The Permuted Inclusion Criterion (Lysen 2009, chapter 3), as a rule that rides on a path.

At each step the best real term enters, and every draw of the reference whose best fake term scores
as much is stopped. With N_k of the N draws lasting at least k steps, the model has

    size = max{k : N_k / N >= 1 - alpha}

terms. The fakes meet each block of X during the same pass that finds the next real term.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.families.model import ActiveSet, Fit, Model
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import power_of_two, when
from jaxpic.core.options import as_key, check_choice, check_flag
from jaxpic.core.paths.data import NORMS, SPLIT, WHOLE, on_shards
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.lars import LARS
from jaxpic.core.paths.stepper import (
    Candidate,
    PathState,
    Stepper,
    StepRecord,
    Watch,
    enter,
    record_step,
)
from jaxpic.core.references import REFERENCES
from jaxpic.core.references.reference import Reference
from jaxpic.core.statistics.statistic import NullMaxima, StepTest, no_maxima, unfitted

_WORK_PER_CALL = 5e10  # Operations in one watched kernel call: a fraction of a second on a CPU.


class Draws(NamedTuple):
    """The options that are arrays."""

    reference: Reference
    calibrated: Any  # whether the fakes are rescaled for the whole model, or for `keep` alone

    def on_rows(self, strata: Any, n: int, count: int) -> "Draws":
        return self._replace(reference=replace(self.reference, strata=strata).prepared(n, count))


class SurvivalState(NamedTuple):
    steps: Array  # how many were taken
    stops: Array  # (N,) real terms entered before a fake won; `steps` for a survivor
    kept_rank: Array  # the rank before the first step
    reference: Any  # its own state


class Diagnostics(NamedTuple):
    maxima: NullMaxima
    contested: Array  # False for a sure step, at which single columns need no fakes


def check_options(
    model: Model, key: Any, adjust: str, reference: str, path: str, exhaustive: Any, blocks: bool
) -> tuple[Forward, Draws]:
    """The path and the draws that these options name. What a part does not support is refused."""
    check_choice("adjust", adjust, ["paired", "calibrated"])
    check_choice("reference", reference, REFERENCES)
    check_choice("path", path, ["forward", "lars"])
    check_flag("exhaustive", exhaustive)
    drawn, forward = REFERENCES[reference](as_key(key)), Forward(model)
    if forward.statistic.needs_row_order and (adjust != "paired" or not drawn.permutes_rows):
        option = f'adjust="{adjust}"' if adjust != "paired" else f'reference="{reference}"'
        raise ValueError(f'{option} exists for family="gaussian" only. Leave it out.')
    if blocks and not drawn.respects_blocks:
        raise ValueError(f'A {reference} mixes all rows, so blocks needs reference="permutation".')
    if path == "lars" and not (model.least_squares and adjust == "paired" and drawn.permutes_rows):
        raise ValueError('path="lars" takes no family, adjust or reference. Leave them out.')
    return LARS(model) if path == "lars" else forward, Draws(drawn, np.bool_(adjust != "paired"))


def check_terms(path: Forward, single_columns: bool) -> None:
    if not (path.scores_drops or single_columns):
        raise ValueError(
            'path="lars" takes single columns only. Keep the factors and groups, pass their '
            'dummies as columns of their own, or use path="forward".'
        )


@dataclass(frozen=True)
class PIC(Stepper):
    draws: Draws
    n_permutations: int
    exhaustive: bool

    def init(self, capacity: int, watch: Watch | None = None) -> tuple[PathState, StepRecord, Fit]:
        state, first, null = super().init(capacity, watch)
        survival = _all_alive(self.n_permutations, self.draws.reference, state.active)
        return state._replace(rule=survival), first, null

    def running(self, state: PathState) -> Array:
        return super().running(state) & jnp.any(state.rule.stops == state.rule.steps)

    def step(self, state: PathState, watch: Watch | None = None) -> tuple[PathState, StepRecord]:
        data, count = self.data, self.n_permutations
        test, active, nobody, (maxima, contested) = self._enter(state)

        def meet_fakes(i: int, block: Block, norms: CandidateNorms) -> None:
            nonlocal maxima
            batch, is_wide = self._batch(block) if watch else count, block.columns.shape[1] > 1
            for first in range(0, count, batch):
                share = block, norms, first, first + batch
                meet = partial(_meet_fakes, self.path, data.mesh, test, state.rule, *share)
                maxima = meet(maxima) if is_wide else when(contested, meet, maxima)
                if watch and first + batch < count:
                    watch((i + first / count) / len(data.plans), maxima.score)

        after = self.survey(active, state, nobody, watch, meet_fakes)
        survival, failures = _finish(test, state.rule, maxima, active.fit, state.best.failures)
        record = record_step(active, Candidate(test.threshold, state.best.term, failures))
        diagnostics = Diagnostics(maxima, contested)
        return after._replace(rule=survival), record._replace(diagnostics=diagnostics)

    def replay(self, state: PathState, term: Block) -> tuple[PathState, StepRecord]:
        """Let a block of one term enter unopposed, as on resuming. `reopen` must follow."""
        best = state.best._replace(term=jax.tree.map(lambda field: field[0], term))
        test, active, _, (maxima, _) = self._enter(state._replace(best=best))
        survival, _ = _finish(test, state.rule, maxima, active.fit, best.failures)
        record = record_step(active, best._replace(score=test.threshold))
        return state._replace(active=active, rule=survival), record

    def _enter(self, state: PathState) -> tuple[StepTest, ActiveSet, Candidate, Diagnostics]:
        active, _, best, survival = state
        singles = sum(plan.size for plan in self.data.plans if plan.shape[1] == 1)
        test = StepTest(
            reference=self.draws.reference,
            reference_state=survival.reference,
            response=self.data.response,
            active=active,
            threshold=best.score,
            kept_rank=survival.kept_rank,
            calibrated=self.draws.calibrated,
            exhaustive=self.exhaustive,
        )
        count = self.n_permutations
        threshold, after, nobody, diagnostics = _begin(self.path, count, singles, test, best)
        return replace(test, threshold=threshold), after, nobody, diagnostics

    def _batch(self, block: Block) -> int:
        """How many draws one watched call takes on."""
        terms, m, n = block.values.shape
        shards = self.data.mesh.size if self.data.mesh else 1
        work = self.path.statistic.cost(n, m) * terms * m / shards + 400 * n
        return power_of_two(_WORK_PER_CALL / work, 8, 2**30)


@kernel(0)
def _all_alive(count: int, reference: Reference, kept: ActiveSet) -> SurvivalState:
    state = reference.init(kept.qr.basis.shape[1])
    return SurvivalState(jnp.int32(0), jnp.zeros(count, jnp.int32), kept.qr.rank, state)


@kernel(0, 1, 2)
def _begin(
    path: Forward, count: int, singles: int, test: StepTest, best: Candidate
) -> tuple[Array, ActiveSet, Candidate, Diagnostics]:
    """Let the best term enter, and set the threshold for the fakes from its exact fit.

    Also says whether the fakes of the `singles`, the terms of one column, stand a chance.
    """
    active, nobody = enter(path, test.response, test.active, best)
    threshold = path.entry_score(test.active, active, len(best.term.columns) > 1)
    contested = jnp.asarray(True)
    if singles and not test.exhaustive:
        test = path.fake_test(replace(test, threshold=threshold))
        contested = ~path.statistic.is_sure(test, singles)
    return threshold, active, nobody, Diagnostics(no_maxima(count, threshold), contested)


@kernel(0, 1)
def _meet_fakes(path: Forward, mesh: Mesh | None, *arguments: Any) -> NullMaxima:
    """Score a block's fakes for the draws from `first` to `last`, each device its share."""

    def meet(
        gather: Any,
        test: StepTest,
        survival: SurvivalState,
        block: Block,
        norms: CandidateNorms,
        first: int,
        last: int,
        maxima: NullMaxima,
    ) -> NullMaxima:
        numbers = jnp.arange(len(maxima.score))
        wanted = (first <= numbers) & (numbers < last)
        if not test.exhaustive:
            wanted &= _survivors(test, survival, maxima)
        fakes = path.fake_test(test), block, path.fake_norms(norms)
        if gather is None:
            return path.statistic.null_maxima(*fakes, maxima, wanted)
        each = gather(path.statistic.null_maxima(*fakes, unfitted(maxima.score), wanted))
        fits, failures = (jnp.sum(counts, axis=0, dtype=jnp.int32) for counts in each[1:])
        return NullMaxima(each.score.max(axis=0), maxima.fits + fits, maxima.failures + failures)

    inputs = WHOLE, WHOLE, SPLIT, NORMS, WHOLE, WHOLE, WHOLE
    return on_shards(mesh, meet, inputs, WHOLE)(*arguments)


@kernel()
def _finish(
    test: StepTest, survival: SurvivalState, maxima: NullMaxima, fit: Fit, failures: Array
) -> tuple[SurvivalState, Array]:
    """The state after the step, and how many of its real and fake fits failed."""
    steps, stops, kept_rank, state = survival
    state = test.reference.update(state, fit.drop / test.active.fit.deviance)
    stops += _survivors(test, survival, maxima)
    failures += jnp.sum(maxima.failures, dtype=jnp.int32)
    return SurvivalState(steps + 1, stops, kept_rank, state), failures


def _survivors(test: StepTest, survival: SurvivalState, maxima: NullMaxima) -> Array:
    return (survival.stops == survival.steps) & (maxima.score < test.threshold)
