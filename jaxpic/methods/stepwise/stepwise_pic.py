"""Stepwise selection by PIC, which Lysen (2009, chapter 8) leaves open.

A term enters or stays if, given the others, its score beats its permuted rivals at alpha. A draw's
rival is the best permuted copy of any term that is not among those others, as in a step of forward
PIC. So the first move is a permutation test, and pure noise selects anything with probability
alpha. The moves are those of `discover`'s search, from the empty model.
"""

from collections.abc import Iterator

from jaxpic.methods.discover.search import LEAST_DF
from jaxpic.methods.stepwise.walk import Walk
from jaxpic.problem.backends.base import NOTHING, Terms
from jaxpic.problem.running.progress import track
from jaxpic.results.stepwise import Trial


class StepwisePIC(Walk):
    name = "Stepwise selection"
    start = "empty"

    def walk(self) -> Terms:
        self.visit(NOTHING)
        order: list[int] = []  # in which the present terms entered
        for terms in track(self._moves(), "moves"):
            move = len(self.models)
            entering = sorted(terms - self.models[-1])
            leaving = sorted(self.models[-1] - terms)
            self.moves += self._trials(move, "enters", entering, terms)
            self.moves += self._trials(move, "gives way" if entering else "leaves", leaving, terms)
            self.visit(terms)
            order = [term for term in order if term in terms] + entering
        terms = self.models[-1]
        self.stayers = dict(zip(order, self._trials(0, "stays", order, terms), strict=True))
        self._test_best_outsider(terms)
        return terms

    def visit(self, terms: Terms) -> None:
        self.models.append(terms)
        self.deviances[terms] = self.search.fit(terms).deviance

    def _moves(self) -> Iterator[Terms]:
        """The model after each move. None adds or swaps its way back to a model, so they end."""
        terms = NOTHING
        while (moved := self.search.move(terms)) != terms:
            terms = moved
            yield terms

    def _trials(self, move: int, action: str, tested: list[int], terms: Terms) -> list[Trial]:
        """Each of the `tested` terms, given the other `terms`."""
        fits = [self.search.fit(terms - {term}) for term in tested]
        drawn = self.search.fakes.shares(fits, self.search.fakes.count)
        return [
            self.trial(move, action, term, self.score(term, fit), self.chi_square(fakes[0], fit))
            for term, fit, fakes in zip(tested, fits, drawn, strict=True)
        ]

    def _test_best_outsider(self, terms: Terms) -> None:
        """It shows how sure the stop is, and whether the search stopped for another reason."""
        search = self.search
        if (best := search.best_outsider(terms)) is None:
            return
        (trial,) = self._trials(0, "stays out", [best], terms)
        self.moves.append(trial)
        if search.fit(terms).df < LEAST_DF:
            self.notes.append("Too few rows are left to test another term.")
        elif trial.pvalue <= self.level and terms | {best} in search.visited:
            self.doubts.append(
                f"The search would cycle: {trial.name} is significant, but leads back to a model "
                "that was given up. It stopped at a model whose terms are all significant. Others "
                "may do as well: try another alpha, or jaxpic.discover."
            )
