"""The Permuted Inclusion Criterion as `init` and `step` on a fixed-size state (Lysen 2009).

A step lets the best real term enter, and stops each permutation whose best fake term is at least
as good. `step` is plain Python around compiled kernels. Traced, it is the body of a `lax` loop;
called directly, it reads X a block at a time and can be watched and interrupted between kernels.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.pool import Pool
from jaxpic.core.design.sharding import POOL, SPLIT, WHOLE, on_shards
from jaxpic.core.design.span import Span
from jaxpic.core.fakes.rotations import turn
from jaxpic.core.fakes.scheme import Scheme
from jaxpic.core.kernels import kernel
from jaxpic.core.models.contest import Contest, Score, Tally, no_score, unfitted
from jaxpic.core.models.fit import Fit
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import power_of_two, when
from jaxpic.core.paths import forward
from jaxpic.core.paths.forward import Candidate, Path, Problem, Watch

_WORK_PER_CALL = 5e10  # Operations in one watched kernel call: a fraction of a second on a CPU.

Entered = tuple[Span, Fit, Candidate, Array, Score, Array]


class State(NamedTuple):
    path: Path
    tally: Tally


class Info(NamedTuple):
    """What one step did."""

    columns: Array  # (m,) of the term that entered, padded with -1
    bar: Array  # its merit
    score: Score
    contested: Array  # False for a sure step, at which single columns need no fakes
    real_failures: Array  # how many real terms had a fit that did not converge


@dataclass(frozen=True)
class PIC:
    model: Model
    problem: Problem
    scheme: Scheme
    n_permutations: int

    def init(self, path: Path) -> State:
        return State(path, _first_tally(path.span, self.n_permutations))

    def step(self, state: State, watch: Watch | None = None) -> tuple[State, Info]:
        model, response, path = self.model, self.problem.response, state.path
        plans, mesh = self.problem.plans, self.problem.mesh
        contest, (span, fit, best, bar, score, needed) = self._enter(state)
        pools = []
        for i, (block, pool) in enumerate(zip(self.problem.blocks, path.pools, strict=True)):
            batch = self._batch(block) if watch else self.n_permutations
            for first in range(0, self.n_permutations, batch):
                challenge = partial(
                    _challenge, model, mesh, contest, block, pool, first, first + batch
                )
                score = (
                    challenge(score) if plans[i].shape[1] > 1 else when(needed, challenge, score)
                )
                if watch:
                    watch((i + first / self.n_permutations) / len(plans), score.merit)
            pool, best = forward.survey(
                model, mesh, response, block, pool, span, fit, path.best, best
            )
            pools.append(pool)
        tally = _finish(contest, score, fit)
        info = Info(path.best.term.columns, bar, score, needed, path.best.failures)
        return State(Path(span, fit, tuple(pools), best), tally), info

    def replay(self, state: State, term: Block) -> tuple[State, Array]:
        """Let a block of one term enter unopposed, and give its merit. The pools go stale."""
        best = state.path.best._replace(term=jax.tree.map(lambda field: field[0], term))
        path = state.path._replace(best=best)
        contest, (span, fit, _, bar, score, _) = self._enter(State(path, state.tally))
        return State(path._replace(span=span, fit=fit), _finish(contest, score, fit)), bar

    def _enter(self, state: State) -> tuple[Contest, Entered]:
        span, fit, _, best = state.path
        singles = sum(plan.size for plan in self.problem.plans if plan.shape[1] == 1)
        contest = Contest(self.scheme, self.problem.response, span, fit, state.tally, best.merit)
        entered = _begin(self.model, singles, contest, best)
        return contest._replace(bar=entered[3]), entered

    def _batch(self, block: Block) -> int:
        """How many permutations one watched call takes on."""
        terms, m, n = block.values.shape
        shards = self.problem.mesh.size if self.problem.mesh else 1
        work = self.model.cost(n, m) * terms * m / shards + 400 * n
        return power_of_two(_WORK_PER_CALL / work, 8, 2**30)


def running(state: State) -> Array:
    """Whether the path can go on and some permutation is still there to follow it."""
    return _running(state.path.fit, state.path.best, state.tally)


def model_size(stopped: Any, n_permutations: int, alpha: Any) -> Any:
    """The last step that at least 1 - alpha of the permutations survive (section 3.7).

    `stopped` (steps,) counts the permutations lost up to each step, in NumPy or JAX.
    """
    # The nudge keeps a product such as 0.29 * 100 from falling just short of a whole number.
    return (stopped <= alpha * n_permutations * (1 + 2e-7)).sum()


@kernel()
def _running(fit: Fit, best: Candidate, tally: Tally) -> Array:
    return forward.can_advance(fit, best) & jnp.any(tally.stops == tally.steps)


@kernel(1)
def _first_tally(span: Span, n_permutations: int) -> Tally:
    coordinates = jnp.zeros_like(span.noise).at[0].set(1)
    return Tally(jnp.int32(0), jnp.zeros(n_permutations, jnp.int32), span.rank, coordinates)


@kernel(0, 1)
def _begin(model: Model, singles: int, contest: Contest, best: Candidate) -> Entered:
    """Let the best term enter, and set the bar for the fakes from its exact fit.

    Also says whether the fakes of the `singles`, the terms of one column, stand a chance.
    """
    span, fit, nobody = forward.enter(model, contest.response, contest.span, contest.fit, best)
    bar = fit.slide.level**2 if fit.slide else fit.drop
    needed = jnp.asarray(True)
    if len(best.term.columns) > 1:
        bar = model.merit(bar, span.rank - contest.span.rank, contest.span, contest.fit)
    if singles and not contest.scheme.exhaustive:
        needed = ~model.is_sure(contest._replace(bar=bar), singles)
    return span, fit, nobody, bar, no_score(len(contest.tally.stops), bar), needed


@kernel(0, 1)
def _challenge(model: Model, mesh: Mesh | None, *arguments: Any) -> Score:
    """Let the permutations from `first` to `last` meet a block's fakes, each device its share."""

    def meet(
        gather: Any, contest: Contest, block: Block, pool: Pool, first: int, last: int, score: Score
    ) -> Score:
        numbers = jnp.arange(len(score.merit))
        wanted = (first <= numbers) & (numbers < last)
        if not contest.scheme.exhaustive:
            wanted &= _survivors(contest, score)
        if gather is None:
            return model.challenge(contest, block, pool, score, wanted)
        each = gather(model.challenge(contest, block, pool, unfitted(score.merit), wanted))
        fits, failures = (jnp.sum(counts, axis=0, dtype=jnp.int32) for counts in each[1:])
        return Score(each.merit.max(axis=0), score.fits + fits, score.failures + failures)

    return on_shards(mesh, meet, (WHOLE, SPLIT, POOL, WHOLE, WHOLE, WHOLE), WHOLE)(*arguments)


@kernel()
def _finish(contest: Contest, score: Score, fit: Fit) -> Tally:
    steps, stops, kept_rank, coordinates = contest.tally
    coordinates = turn(coordinates, steps, fit.drop / contest.fit.deviance)
    return Tally(steps + 1, stops + _survivors(contest, score), kept_rank, coordinates)


def _survivors(contest: Contest, score: Score) -> Array:
    return (contest.tally.stops == contest.tally.steps) & (score.merit < contest.bar)
