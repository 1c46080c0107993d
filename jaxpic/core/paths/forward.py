"""Forward selection (Lysen 2009, algorithm 1), which is also the base of every other path.

At each step the term with the greatest drop in deviance enters:

    next = argmax_j  deviance(model) - deviance(model + term j)

A path only ranks the real terms. It knows nothing of blocks, devices or when to stop.
"""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.design.qr import extend
from jaxpic.core.families.model import ActiveSet, Model, Response
from jaxpic.core.statistics.projection import Projection
from jaxpic.core.statistics.refit import Refitting
from jaxpic.core.statistics.statistic import Candidates, Statistic, StepTest


@dataclass(frozen=True)
class Forward:
    model: Model

    name: ClassVar[str] = "Forward selection"
    scores_drops: ClassVar[bool] = True  # Whether a term's score is its drop in deviance.

    @property
    def statistic(self) -> Statistic:
        return Projection(self.model) if self.model.least_squares else Refitting(self.model)

    def start(self, kept: ActiveSet) -> ActiveSet:
        """The model of the kept columns, with any `extra` that the path carries along."""
        return kept

    def scores(self, candidates: Candidates) -> tuple[Array, Array]:
        """Each term's score (terms,), and how many fits failed. See `Statistic.real_drops`."""
        drops, failures = self.statistic.real_drops(candidates)
        _, block, norms, active, _ = candidates
        is_wide = block.columns.shape[1] > 1
        return self.statistic.score(drops, norms.rank, active) if is_wide else drops, failures

    def enter(self, response: Response, active: ActiveSet, term: Block) -> ActiveSet:
        qr = extend(active.qr, term)
        return ActiveSet(qr, self.model.fit(response, qr, active.fit))

    def entry_score(self, before: ActiveSet, after: ActiveSet, is_wide: bool) -> Array:
        """The score of the term that has just entered, from the exact fit."""
        drop, rank = after.fit.drop, after.qr.rank - before.qr.rank
        return self.statistic.score(drop, rank, before) if is_wide else drop

    def fake_test(self, test: StepTest) -> StepTest:
        """The model and the residual that the fake terms meet."""
        return test

    def fake_norms(self, norms: CandidateNorms) -> CandidateNorms:
        """The lengths by which their products are divided."""
        return norms
