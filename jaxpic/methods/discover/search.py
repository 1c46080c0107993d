"""The search for a set of terms that no single move improves.

    select  add the best term for as long as it beats the fakes
    swap    put in a term's place the best term given the others
    prune   drop the weakest term if, given the others, it does not beat the fakes
    grow    add a term, or put two in one term's place, if the gain beats the fakes

After `select`, the other moves repeat until none is left to make. Swaps and growth never return to
a model, so the search ends. It knows the data only through a `BackEnd`, and a `Rule` tells it by
how much a term must beat the fakes.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from jaxpic.core.families.model import FitStatus
from jaxpic.methods.discover.fakes import Fakes, Significance, is_beyond_doubt
from jaxpic.methods.discover.forward import forward_steps
from jaxpic.methods.discover.pairs import Proposal, best_pairs
from jaxpic.problem.backends.base import NOTHING, BackEnd, Terms
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.survey import Survey
from jaxpic.problem.running.progress import report

LEAST_DF = 4  # A model that leaves fewer degrees of freedom than this does not grow.


class Rule(Protocol):
    """Says which terms are accepted."""

    def level(self, size: int) -> float:
        """The greatest p-value that the weakest term of a model of `size` terms may have."""


@dataclass(frozen=True)
class Level:
    """Every term must beat the fakes at `alpha`, given the others."""

    alpha: float

    def level(self, size: int) -> float:
        return self.alpha


class Search:
    """A search for up to `limit` terms. It remembers what it has asked of the `back_end`."""

    def __init__(self, back_end: BackEnd, rule: Rule, limit: float = math.inf) -> None:
        self.back_end = back_end
        self.candidates = back_end.candidates
        self.rule = rule
        self.limit = limit
        self.fakes = Fakes(back_end)
        self.visited: set[Terms] = set()
        self.has_failed_fits = False  # whether any fit did not converge
        self._fits: dict[Terms, Fit] = {}
        self._surveys: dict[Terms, Survey] = {}
        self._tests: dict[Terms, dict[int, Significance]] = {}

    def find(self, start: Terms = NOTHING) -> Terms:
        """The terms on which the search settles."""
        terms = self.select(start)
        while (moved := self.move(terms)) != terms:
            terms = moved
        return terms

    def select(self, terms: Terms) -> Terms:
        """Add the best term for as long as it beats the fakes.

        Every term is tested again in the end. So a step needs no fakes of its own if it is beyond
        doubt, or well above those of an earlier step.
        """
        well_above = math.inf  # as a chi-square statistic
        for step in forward_steps(self.back_end, terms, self.limit, self.survey, self.fit):
            fit = self.fit(terms)
            is_clear = step.gain.share * fit.degrees > well_above
            if not (is_clear or is_beyond_doubt(fit, step.gain, self.candidates, step.term)):
                level = self.rule.level(len(terms) + 1)
                if not self.fakes.are_beaten(fit, step.gain.share, level):
                    break
                well_above = self.fakes.threshold(fit, level / 5) * fit.degrees
            terms |= {step.term}
            report(f"step {len(terms)}", 1.0, milestone=True)
        return terms

    def move(self, terms: Terms) -> Terms:
        """The model after one swap, pruning or growth, or the same if there is none to make."""
        self.visited.add(terms)
        if not terms:
            return terms
        survey = self.survey(terms)
        pairs = best_pairs(survey, self.candidates, terms) if self._can_grow(terms) else []
        if (swapped := self.swap(terms, pairs)) != terms:
            return swapped
        if (pruned := self.prune(terms, self.test(terms))) != terms:
            return pruned
        return self.grow(terms, pairs)

    def swap(self, terms: Terms, pairs: list[Proposal]) -> Terms:
        """The survey only proposes, since one swap changes the next. The exact fit decides."""
        survey = self.survey(terms)
        swapped = terms
        for term in sorted(terms):
            scores = survey.without(self.candidates.columns([term]))
            rival = survey.best(scores)
            if rival is None or rival in swapped:
                continue
            own_share = scores.shares[survey.place(term)]
            if scores.shares[survey.place(rival)] > own_share * (1 + survey.rounding):
                swapped = self._better(swapped, swapped - {term} | {rival})
        for pair in pairs:
            if swapped == terms and len(pair.terms) == len(terms):
                swapped = self._better(swapped, pair.terms)
        return swapped

    def prune(self, terms: Terms, tests: dict[int, Significance]) -> Terms:
        """Drop the term that is weakest in these `tests`, unless the rule accepts it."""
        weakest = max(sorted(terms), key=lambda term: tests[term].weakness)
        is_accepted = tests[weakest].pvalue.value <= self.rule.level(len(terms))
        return terms if is_accepted else terms - {weakest}

    def grow(self, terms: Terms, pairs: list[Proposal]) -> Terms:
        """Make the best of the proposals that have one term more, and beat the fakes."""
        if len(terms) >= self.limit or not self._can_grow(terms):
            return terms
        fit = self.fit(terms)
        proposals = [pair for pair in pairs if len(pair.terms) > len(terms)]
        if (best := self.best_outsider(terms)) is not None:
            share = fit.gain(self.candidates.columns([best])).share
            proposals.insert(0, Proposal(terms | {best}, share))
        level = self.rule.level(len(terms) + 1)
        for proposal in sorted(proposals, key=lambda proposal: -proposal.share):
            is_new = proposal.terms not in self.visited
            if is_new and self.fakes.are_beaten(fit, proposal.share, level):
                return proposal.terms
        return terms

    def best_outsider(self, terms: Terms) -> int | None:
        """The term that forward selection would add, if any can enter."""
        survey = self.survey(terms)
        return None if survey.fit.is_exact else survey.best(survey.beside)

    def test(self, terms: Terms) -> dict[int, Significance]:
        """How significant each of the terms is, given the others."""
        if terms not in self._tests:
            without = {term: self.fit(terms - {term}) for term in sorted(terms)}
            self._tests = {terms: self.fakes.test_terms(self.fit(terms), without)}
        return self._tests[terms]

    def fit(self, terms: Terms) -> Fit:
        if terms not in self._fits:
            # Each fit holds a basis, so only those of the neighbouring models are kept.
            self._fits = {old: fit for old, fit in self._fits.items() if len(old ^ terms) <= 2}
            self._fits[terms] = self.back_end.fit(sorted(terms))
            self.has_failed_fits |= self._fits[terms].status == FitStatus.NOT_CONVERGED
        return self._fits[terms]

    def survey(self, terms: Terms) -> Survey:
        if terms not in self._surveys:
            self._surveys.clear()  # It has several numbers for each column, so only one is kept.
            self._surveys[terms] = self.back_end.survey(self.fit(terms))
        return self._surveys[terms]

    @property
    def last_survey(self) -> Survey:
        (survey,) = self._surveys.values()
        return survey

    def _can_grow(self, terms: Terms) -> bool:
        fit = self.fit(terms)
        return fit.df >= LEAST_DF and not fit.is_exact

    def _better(self, terms: Terms, other: Terms) -> Terms:
        """Of two models the one that fits better, and the first if that is too close to call."""
        if other in self.visited:
            return terms
        ours = self.fit(terms)
        theirs = self.fit(other)
        if theirs.df != ours.df:  # Their deviances do not compare, but the survey's scores do.
            return other
        tie = 4 * ours.precision + 1e-10 * abs(ours.deviance)
        return other if theirs.deviance < ours.deviance - tie else terms
