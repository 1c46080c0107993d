"""Forward selection (Lysen 2009, algorithm 1), which is also the base of every other path.

At each step the term with the greatest drop in deviance enters:

    next = argmax_j  deviance(model) - deviance(model + term j)

A path only ranks the real terms. It knows nothing of blocks, devices or when to stop.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.design.qr import extend
from jaxpic.core.families.model import ActiveSet, Model, Response
from jaxpic.core.references.reference import Reference
from jaxpic.core.statistics.projection import Projection
from jaxpic.core.statistics.refit import Refitting
from jaxpic.core.statistics.score import Score
from jaxpic.core.statistics.statistic import Candidates, Statistic, StepTest


@dataclass(frozen=True)
class Forward:
    model: Model
    by_score: bool = False  # Whether the score statistic stands in for the drop in deviance.

    name: ClassVar[str] = "Forward selection"
    scores_drops: ClassVar[bool] = True  # Whether a term's score is its drop in deviance.

    @property
    def statistic(self) -> Statistic:
        if self.model.least_squares:  # The two are the same.
            return Projection(self.model)
        return Score(self.model) if self.by_score else Refitting(self.model)

    def for_reference(self, reference: Reference) -> Self:
        """The path as this reference tests it. Only permuted columns can be refitted."""
        can_refit = self.model.least_squares or reference.permutes_rows
        return self if can_refit else replace(self, by_score=True)

    def start(self, kept: ActiveSet) -> ActiveSet:
        """The model of the kept columns, with any `extra` that the path carries along."""
        return kept

    def scores(self, candidates: Candidates) -> tuple[Array, Array]:
        """Each term's score (terms,), and how many of their fits did not converge."""
        return self.statistic.real_scores(candidates)

    def enter(self, response: Response, active: ActiveSet, term: Block) -> ActiveSet:
        qr = extend(active.qr, term)
        return ActiveSet(qr, self.model.fit(response, qr, active.fit))

    def entry_score(
        self, response: Response, before: ActiveSet, after: ActiveSet, term: Block
    ) -> Array:
        """The score of the `term` that has just entered, at full precision."""
        return self.statistic.entry_score(response, before, after, term)

    def fake_test(self, test: StepTest) -> StepTest:
        """The model and the residual that the fake terms meet."""
        return test

    def fake_norms(self, norms: CandidateNorms) -> CandidateNorms:
        """The lengths by which their products are divided."""
        return norms
