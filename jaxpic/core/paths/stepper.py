"""The one forward loop: let the best term enter, then survey X for the next.

A survey is one pass over X. It adjusts each block for the term that has just entered, scores the
block's terms, and keeps the best so far. `step` is plain Python around compiled kernels. Called
directly, it streams X and can be watched and interrupted. In `follow`, it is the body of a `lax`
loop.

Given guesses of the terms that will follow, `steps` surveys a block for all of them while it is at
hand, and keeps the steps whose guess was right.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms, adjust, initial_norms, probes
from jaxpic.core.families.model import ActiveSet, Fit, FitStatus, Response, fit_subset
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import inner, unit
from jaxpic.core.paths.data import NORMS, SPLIT, WHOLE, Data, on_shards
from jaxpic.core.paths.forward import Forward
from jaxpic.core.statistics.statistic import Candidates

Watch = Callable[[float, Array], None]  # Gets the share of a pass done and an array to wait for.

_TOGETHER = 16  # Steps that share one call and one product with a block.


class Candidate(NamedTuple):
    """The best term seen so far. It carries its columns, so X is only ever read in order."""

    score: Array  # -inf while there is none
    term: Block
    failures: Array  # how many of the terms seen had a fit that did not converge


class PathState(NamedTuple):
    active: ActiveSet
    norms: tuple[CandidateNorms, ...]  # one per block
    best: Candidate  # the term that enters next
    rule: Any = None  # the state of a rule that takes part in the steps, as PIC does

    @property
    def can_advance(self) -> Array:
        return ~self.active.fit.exact & (self.best.score > -jnp.inf)


class StepRecord(NamedTuple):
    """A term that entered, and the model that it made. Stacked, or in a list, they are a path."""

    columns: Any  # (m,) positions in the design, padded with -1
    rank: Any
    deviance: Any
    status: Any  # of the model's fit, a FitStatus
    failures: Any  # how many of the term's rivals, real or fake, had a fit that did not converge
    score: Any = None
    drop: Any = None
    coef: Any = None  # on the basis
    nuisance: Any = None
    diagnostics: Any = None  # of the rule

    @property
    def failed(self) -> Any:
        return (self.failures > 0) | (self.status == FitStatus.NOT_CONVERGED)


def record_step(active: ActiveSet, entered: Candidate) -> StepRecord:
    qr, fit, _ = active
    figures = qr.rank, fit.deviance, fit.status, entered.failures, entered.score, fit.drop
    return StepRecord(entered.term.columns, *figures, fit.coef, fit.nuisance)


@dataclass
class OpenStep:
    """A step whose survey is under way."""

    entered: Candidate
    active: ActiveSet  # with that term
    best: Candidate  # of the blocks so far
    rule: Any = None  # what a rule has found in them
    norms: list[CandidateNorms] = field(default_factory=list)


@dataclass(frozen=True)
class Stepper:
    """A path on some data. It goes on while any term can enter; a subclass may add a rule."""

    path: Forward
    data: Data

    def init(self, capacity: int, watch: Watch | None = None) -> tuple[PathState, StepRecord, Fit]:
        """The state before the first step, its record, and the fit of the intercept alone."""
        data = self.data
        active, null = _start(self.path, data.response, data.kept, capacity)
        nobody = _first_candidate(active.fit, data.widest, data.dtype)
        return self.reopen(active, watch), record_step(active, nobody), null

    def reopen(self, active: ActiveSet, watch: Watch | None) -> PathState:
        """The state that goes on from any model, after one pass over X."""
        nobody = _first_candidate(active.fit, self.data.widest, self.data.dtype)
        step = OpenStep(nobody, active, nobody)
        Stepper(self.path, self.data).survey([step], (), watch)
        return PathState(active, tuple(step.norms), step.best)

    def step(self, state: PathState, watch: Watch | None = None) -> tuple[PathState, StepRecord]:
        return self.steps(state, (), watch)[0]

    def steps(
        self, state: PathState, guesses: Sequence[Candidate], watch: Watch | None
    ) -> list[tuple[PathState, StepRecord]]:
        """The next step, and one more for each of the first `guesses` that are right."""
        steps, supposed = [self.begin(state)], state
        for guess in guesses:
            supposed = self.end(steps[-1], supposed)[0]._replace(best=guess)
            steps.append(self.begin(supposed))
        self.survey(steps, state.norms, watch)
        taken = [self.end(steps[0], state)]
        for step in steps[1:]:
            if not _is_same(step.entered, (state := taken[-1][0]).best):
                break
            taken.append(self.end(step, state))
        return taken

    def begin(self, state: PathState) -> OpenStep:
        return OpenStep(state.best, *enter(self.path, self.data.response, state.active, state.best))

    def visit(
        self,
        steps: list[OpenStep],
        i: int,
        block: Block,
        norms: list[CandidateNorms],
        watch: Watch | None,
    ) -> None:
        """A rule's look at block i, with its `norms` before each of the `steps`."""

    def end(self, step: OpenStep, before: PathState) -> tuple[PathState, StepRecord]:
        state = PathState(step.active, tuple(step.norms), step.best)
        return state, record_step(step.active, before.best)

    def running(self, state: PathState) -> Array:
        return state.can_advance

    def worth_finishing(self, steps: list[OpenStep], share: float) -> int:
        """How many of the `steps` are still wanted, after this `share` of the pass."""
        for k, (step, guess) in enumerate(pairwise(steps)):
            if float(step.best.score) > 1.001 * float(guess.entered.score) and not _is_same(
                step.best, guess.entered
            ):
                return k + 1
        return len(steps)

    def survey(
        self, steps: list[OpenStep], before: Sequence[CandidateNorms], watch: Watch | None
    ) -> None:
        """One pass over X for these consecutive `steps`. It drops those that are not wanted."""
        data, size = self.data, 1 if len(steps) == 1 else _TOGETHER
        lots = [_Lot(steps[k : k + size], size) for k in range(0, len(steps), size)]
        for i, block in enumerate(data.blocks):
            norms = [before[i] if before else initial_norms(block)]
            for lot in lots:
                norms += lot.survey(self, block, norms[-1], len(steps) + 1 - len(norms))
            self.visit(steps, i, block, norms, watch)
            for step, own in zip(steps, norms[1:], strict=True):
                step.norms.append(own)
            share = (i + 1) / len(data.plans)
            if size == 1 or i & (i + 1) == 0 or i % 16 == 0 or share == 1:
                for lot in lots:
                    lot.publish()
                del steps[self.worth_finishing(steps, share) if len(steps) > 1 else 1 :]
            if watch:
                watch(share, norms[-1].promise)

    def follow(self, steps: int, wanted: Array | bool = True) -> tuple[StepRecord, PathState]:
        """Up to `steps` steps in compiled code, if they are `wanted`, and the state after them.

        Row k of the record is the model after k steps. A path that has ended repeats its last
        model, with columns of -1.
        """

        def goes_on(carry: tuple[Array, PathState, StepRecord]) -> Array:
            return wanted & (carry[0] < steps) & self.running(carry[1])

        def step(carry: tuple[Array, PathState, StepRecord]) -> tuple[Array, PathState, StepRecord]:
            k, state, rows = carry
            state, row = self.step(state)
            row = row._replace(diagnostics=None)
            return k + 1, state, jax.tree.map(lambda a, b: a.at[k + 1].set(b), rows, row)

        state, first, _ = self.init(self.data.capacity_for(steps))
        rows = jax.tree.map(lambda a: jnp.repeat(a[None], steps + 1, 0), first)
        taken, state, rows = lax.while_loop(goes_on, step, (jnp.int32(0), state, rows))
        last = jnp.minimum(jnp.arange(steps + 1), taken)
        return jax.tree.map(lambda a: a[last], rows)._replace(columns=rows.columns), state


class _Lot:
    """Consecutive steps, stacked so that one call surveys a block for them all."""

    def __init__(self, steps: list[OpenStep], size: int) -> None:
        self._steps, self._size = steps, size
        parts = [((step.active, step.entered), step.best) for step in steps]
        stacked: tuple[Any, Any] = parts[0] if size == 1 else _stack((parts * size)[:size])
        self._models, self._bests = stacked

    def survey(
        self, stepper: Stepper, block: Block, norms: CandidateNorms, wanted: int
    ) -> list[CandidateNorms]:
        """The block's norms after each step, for as many of the first as are still `wanted`."""
        if (count := min(wanted, len(self._steps))) <= 0:
            return []
        path, data = stepper.path, stepper.data
        arguments = data.response, block, norms, self._models, self._bests
        if self._size == 1:
            norms, self._bests = _survey(path, data.mesh, *arguments)
            return [norms]
        after, self._bests = _survey_steps(path, data.mesh, *arguments, count)
        return after[:count]

    def publish(self) -> None:
        """Tell each step its best term so far."""
        bests = [self._bests] if self._size == 1 else _unstack(self._bests)
        for step, best in zip(self._steps, bests, strict=False):
            step.best = best


@kernel(if_small=0)
def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@kernel(if_small=0)
def _unstack(tree: Any) -> list[Any]:
    return [jax.tree.map(itemgetter(k), tree) for k in range(_TOGETHER)]


@kernel(0, 3, if_small=0)
def _start(
    path: Forward, response: Response, kept: Block | None, capacity: int
) -> tuple[ActiveSet, Fit]:
    active, null = fit_subset(path.model, response, kept, capacity)
    return path.start(active), null


@kernel(1, 2, if_small=0)
def _first_candidate(fit: Fit, m: int, dtype: np.dtype) -> Candidate:
    values, ones = jnp.zeros((m, fit.residual.shape[-1]), dtype), jnp.ones(m, dtype)
    return _nobody(fit, Block(values, jnp.full(m, -1, jnp.int32), ones, ones))


@kernel(0, if_small=0)
def enter(
    path: Forward, response: Response, active: ActiveSet, best: Candidate
) -> tuple[ActiveSet, Candidate]:
    """The model with `best`, and a candidate that any term beats."""
    return path.enter(response, active, best.term), _nobody(active.fit, best.term)


def _nobody(fit: Fit, term: Block) -> Candidate:
    return Candidate(jnp.full((), -jnp.inf, fit.deviance.dtype), term, jnp.int32(0))


def _is_same(one: Candidate, other: Candidate) -> bool:
    first, second = (np.asarray(each.term.columns)[0] for each in (one, other))
    return bool(first == second) and min(float(one.score), float(other.score)) > -np.inf


def _probes(active: ActiveSet, dtype: np.dtype) -> Array:
    n = active.qr.basis.shape[-1]
    return probes(active.qr, unit(active.fit.residual.reshape(-1, n)[0])).astype(dtype)


@kernel(0, 1, if_small=lambda path: int(path.statistic.fits_most))
def _survey(path: Forward, mesh: Mesh | None, *arguments: Any) -> tuple[CandidateNorms, Candidate]:
    """`_survey_block`, with each device on its share of the block."""

    def survey(gather: Any, response: Response, block: Block, *rest: Any) -> Any:
        norms, (active, entered), best = rest
        products = inner(block.values, _probes(active, block.values.dtype))
        return _survey_block(path, gather, response, block, norms, products, active, entered, best)

    return on_shards(mesh, survey, (WHOLE, SPLIT, NORMS, WHOLE, WHOLE), (NORMS, WHOLE))(*arguments)


@kernel(0, 1, if_small=0)
def _survey_steps(
    path: Forward, mesh: Mesh | None, *arguments: Any
) -> tuple[list[CandidateNorms], Candidate]:
    """`_survey` for the first `count` of some stacked steps."""

    def survey(gather: Any, response: Response, block: Block, *rest: Any) -> Any:
        first, models, bests, count = rest
        vectors = jax.vmap(partial(_probes, dtype=block.values.dtype))(models[0])
        products = jnp.moveaxis(inner(block.values, vectors), 2, 0)

        def step(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            own, (active, entered), best = jax.tree.map(itemgetter(k), (products, models, carry[2]))
            terms = block, carry[0], own
            found = _survey_block(path, gather, response, *terms, active, entered, best)
            return found[0], *jax.tree.map(lambda a, b: a.at[k].set(b), carry[1:], found)

        start = first, _stack([first] * _TOGETHER), bests
        _, norms, bests = lax.fori_loop(0, count, step, start)
        return _unstack(norms), bests

    inputs = WHOLE, SPLIT, NORMS, WHOLE, WHOLE, WHOLE
    return on_shards(mesh, survey, inputs, ([NORMS] * _TOGETHER, WHOLE))(*arguments)


def _survey_block(
    path: Forward,
    gather: Callable[[Any], Any] | None,
    response: Response,
    block: Block,
    norms: CandidateNorms,
    products: Array,
    active: ActiveSet,
    entered: Candidate,
    best: Candidate,
) -> tuple[CandidateNorms, Candidate]:
    """Adjust one block for the term just `entered`, and let its terms compete with `best`."""
    (qr, fit, _), m = active, block.values.shape[1]
    norms, products = adjust(block, norms, qr, entered.term.columns[0], products)
    scores, failures = path.scores(Candidates(response, block, norms, active, products))
    scores = jnp.where(norms.rank > 0, scores, -jnp.inf)

    def first_best(scores: Array, terms: Block) -> tuple[Array, Block]:
        """Of tied terms the first in X enters, wherever it is stored."""
        top = jnp.max(scores)
        tied = scores >= top - path.statistic.tie(jnp.maximum(top, 0), fit, block)
        first = jnp.argmin(jnp.where(tied, terms.columns[:, 0], jnp.iinfo(jnp.int32).max))
        return jax.tree.map(lambda field: field[first], (scores, terms))

    score, term = first_best(scores, block)
    if gather:
        score, term = first_best(*gather((score, term)))
        failures = jnp.sum(gather(failures), dtype=jnp.int32)
    # The padding is that of the widest terms, which `best` always has room for.
    more = (0, len(best.term.columns) - m)
    term = Block(
        jnp.pad(term.values, (more, (0, 0))),
        jnp.pad(term.columns, more, constant_values=-1),
        jnp.pad(term.noise, more, constant_values=1),
        jnp.pad(term.floor, more, constant_values=1),
    )
    rivals = jax.tree.map(lambda *both: jnp.stack(both), (best.score, best.term), (score, term))
    return norms, Candidate(*first_best(*rivals), best.failures + failures)
