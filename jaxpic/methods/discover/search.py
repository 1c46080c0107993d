"""The search for a set of terms that no single move improves.

    select      add the best term for as long as it beats the fakes
    swap        put in a term's place the best term given the others
    prune       drop the weakest term if, given the others, it does not beat the fakes
    grow        add a term, or put two in one term's place, if the gain beats the fakes
    look past   add several terms at once, if together they beat the fakes

After `select`, the search *settles*: it swaps, prunes and grows until none of these moves is left
to make. It then looks past the step that failed, and settles again. No move but pruning returns to
a model, except once to take back a term that is beyond doubt, so it ends. It knows the data only
through a `BackEnd`, and an `Acceptance` says by how much a term must beat the fakes.

A model is given by its `terms`. An *outsider* is a candidate that is not in the model.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxpic.core.numerics import greatest
from jaxpic.methods.discover.beyond import look_past
from jaxpic.methods.discover.fakes import Fakes, Significance
from jaxpic.methods.discover.forward import forward_steps
from jaxpic.methods.discover.models import Models
from jaxpic.methods.discover.pairs import Proposal, best_pairs, count_choices
from jaxpic.problem.backends.base import NOTHING, BackEnd, Terms
from jaxpic.problem.backends.own_test import ordinary_pvalue
from jaxpic.problem.running.progress import report

LEAST_DF = 4  # A model that leaves fewer degrees of freedom than this does not grow.
RELATED = 0.1  # The squared partial correlation from which two terms may be one effect.
_MOST_HIDDEN = 5  # `hidden_outsider` looks at so many of the best terms.


class Acceptance(Protocol):
    """Says which p-values are accepted."""

    def level(self, size: int) -> float:
        """The greatest p-value that the weakest term of a model of `size` terms may have."""


@dataclass(frozen=True)
class Level:
    """Every term must beat the fakes at `alpha`, given the others."""

    alpha: float

    def level(self, size: int) -> float:
        return self.alpha


class Search:
    """A search for up to `limit` terms, each of which the `rule` must accept.

    Pass the `fakes` of an earlier search of the same data to reuse its draws.
    """

    def __init__(
        self,
        back_end: BackEnd,
        rule: Acceptance,
        limit: float = math.inf,
        fakes: Fakes | None = None,
    ) -> None:
        self.back_end = back_end
        self.candidates = back_end.candidates
        self.rule = rule
        self.limit = limit
        self.fakes = fakes or Fakes(back_end)
        self.models = Models(back_end)
        self.fit = self.models.fit
        self.survey = self.models.survey
        self.visited: set[Terms] = set()
        self._revisited: set[Terms] = set()
        self._tests: dict[Terms, dict[int, Significance]] = {}

    def find(self, start: Terms = NOTHING) -> Terms:
        """The terms on which the search ends."""
        terms = self.settle(self.select(start))
        while (proposed := self.look_past(terms)) not in self.visited:
            settled = self.settle(proposed)
            if len(settled) <= len(terms):
                break
            terms = settled
        return terms

    def select(self, terms: Terms) -> Terms:
        """Add the best term for as long as it beats the fakes.

        Every term is tested again in the end. So a step needs no fakes of its own if it is well
        above those of an earlier step.
        """
        well_above = math.inf  # the chi-square statistic above which a step needs no fakes
        for step in forward_steps(self.models, terms, self.limit):
            fit = self.fit(terms)
            level = self.rule.level(len(terms) + 1)
            is_close = step.chi_square <= well_above
            if is_close or self.fakes.own_test(fit, step.term).least > level:
                if not self.fakes.accepts(fit, step.term, level):
                    break
                if not self.fakes.is_beyond_doubt(fit, step.term):
                    well_above = self.fakes.noise(fit).threshold(level / 5)
            terms |= {step.term}
            report(f"step {len(terms)}", 1.0, milestone=True)
        return terms

    def settle(self, terms: Terms) -> Terms:
        """Swap, prune and grow until no such move is left to make."""
        while True:
            moved = self.move(terms)
            if moved == terms:
                moved = self.take_back(terms)
            if moved == terms:
                return terms
            terms = moved

    def take_back(self, terms: Terms) -> Terms:
        """Add the best outsider if it is beyond doubt, though that leads to a visited model.

        Scores of clipped residuals, or of factors, can lead the swaps round a circle of true terms.
        Whichever was swapped out last would otherwise stay out.
        """
        if len(terms) >= self.limit or not self._can_grow(terms):
            return terms
        best = self.best_outsider(terms)
        if best is None or terms | {best} not in self.visited - self._revisited:
            return terms
        fit = self.fit(terms)
        level = self.rule.level(len(terms) + 1)
        if not (self.fakes.is_beyond_doubt(fit, best) and self.fakes.accepts(fit, best, level)):
            return terms
        self._revisited.add(terms | {best})
        return terms | {best}

    def move(self, terms: Terms) -> Terms:
        """The model after one swap, pruning or growth, or the same if there is none to make."""
        self.visited.add(terms)
        if not terms:
            return self.grow(terms, pairs=[])
        survey = self.survey(terms)
        pairs = best_pairs(survey, self.candidates, terms) if self._can_grow(terms) else []
        if (swapped := self.swap(terms, pairs)) != terms:
            return swapped
        if (pruned := self.prune(terms, self.test(terms))) != terms:
            return pruned
        return self.grow(terms, pairs)

    def swap(self, terms: Terms, pairs: list[Proposal], fixed: Terms = NOTHING) -> Terms:
        """Put better terms in the places of some, or else take one of the `pairs` of equal size.

        The `fixed` terms stay. The survey only proposes, since one swap changes the next. The exact
        fit decides.
        """
        swapped = terms
        for term, rival in self._rivals(terms).items():
            if term not in fixed and rival not in swapped:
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
        """The model with one term more, if there is one that is accepted, or else the same.

        The best outsider and the `pairs` are tried in the order of their shares, and a hidden
        outsider last.
        """
        if len(terms) >= self.limit or not self._can_grow(terms):
            return terms
        fit = self.fit(terms)
        level = self.rule.level(len(terms) + 1)
        best = self.best_outsider(terms)
        share = 0.0 if best is None else self.back_end.share(fit, best)
        new = [pair for pair in pairs if len(pair.terms) > len(terms) and self._is_new(pair.terms)]
        for pair in (pair for pair in new if pair.share > share):
            if self.fakes.are_beaten(fit, pair.share, level):
                return pair.terms
        if (
            best is not None
            and self._is_new(terms | {best})
            and self.fakes.accepts(fit, best, level)
        ):
            return terms | {best}
        for pair in (pair for pair in new if pair.share <= share):
            if self.fakes.are_beaten(fit, pair.share, level):
                return pair.terms
        hidden = self.hidden_outsider(terms)
        if hidden is not None and self._is_new(terms | {hidden}):
            return terms | {hidden}
        return terms

    def look_past(self, terms: Terms) -> Terms:
        """A model with several terms more that together beat the fakes, or else the same."""
        if len(terms) + 2 > self.limit or not self._can_grow(terms):
            return terms
        level = self.rule.level(len(terms) + 1)
        if level <= 0 or (best := self.best_outsider(terms)) is None:
            return terms
        # Columns with a common factor count as few, until one of them has entered. So a proposal
        # must also stand against the fakes of the model after the failed step.
        noises = []
        for model in terms, terms | {best}:
            noises.append(self.fakes.noise(self.fit(model), max(level, 0.05)))
            strictest = max(noises, key=lambda noise: noise.threshold(level))
            if (proposed := look_past(self.models, terms, strictest, level, self.limit)) == terms:
                break
        return proposed

    def best_outsider(self, terms: Terms) -> int | None:
        """The term that forward selection would add, if any can enter."""
        survey = self.survey(terms)
        return None if survey.fit.is_exact else self.back_end.best(survey)

    def hidden_outsider(self, terms: Terms) -> int | None:
        """A term that passes by its own p-value, though it is not the best outsider.

        Clipping hides it if the outliers of y are its effect, and it has outliers itself. It may
        also stand behind a term that rests on a few rows, or behind its own discount.
        """
        fit = self.fit(terms)
        level = self.rule.level(len(terms) + 1)
        surveys = [self.survey(terms)]
        if fit.plain is not fit:
            surveys.append(self.back_end.survey(fit.plain))
        # Few terms come near enough to be worth their own test.
        strongest = np.max([each.fit.chi_square(each.beside.shares) for each in surveys], axis=0)
        for survey in surveys:
            best = greatest(survey.beside.shares, _MOST_HIDDEN)
            is_near = ordinary_pvalue(strongest[best]) * len(strongest) <= 2 * level
            for term in survey.terms[best[is_near & (survey.beside.ranks[best] > 0)]].tolist():
                if self.fakes.passes_alone(fit, term, level):
                    return term
        return None

    def test(self, terms: Terms) -> dict[int, Significance]:
        """How significant each of the terms is, given the others."""
        if terms not in self._tests:
            without = {term: self.fit(terms - {term}) for term in sorted(terms)}
            tests = self.fakes.test_terms(self.fit(terms), without)
            if len(terms) > 1 and not self.back_end.draws.as_in_pic:
                choices = count_choices(self.survey(terms), self.candidates, terms)
                tests |= {term: tests[term].among(count) for term, count in choices.items()}
            self._tests[terms] = tests
        return self._tests[terms]

    def _rivals(self, terms: Terms) -> dict[int, int]:
        """For each term that would be beaten in its place, the term that would do so."""
        survey = self.survey(terms)
        rivals = {}
        for term in sorted(terms):
            scores = survey.without(self.candidates.columns([term]))
            own = survey.place(term)
            # A rival that is better only before its discount would be pruned, so it is left out.
            discounted = self.back_end.discounted(survey, scores).shares
            shares = np.where(discounted >= 0.9 * discounted[own], scores.shares, 0)
            rival = survey.best(scores._replace(shares=shares))
            to_beat = shares[own] * (1 + survey.rounding)
            if rival is None or shares[survey.place(rival)] <= to_beat:
                continue
            # An unrelated rival is another effect. It should join a clear term, and not oust it.
            is_unrelated = scores.likeness[survey.place(rival)] < RELATED
            may_join = is_unrelated and len(terms) < self.limit and self._can_grow(terms)
            if may_join and self.fakes.is_beyond_doubt(self.fit(terms - {term}), term):
                continue
            rivals[term] = rival
        return rivals

    def _is_new(self, terms: Terms) -> bool:
        return terms not in self.visited

    def _can_grow(self, terms: Terms) -> bool:
        fit = self.fit(terms)
        return fit.df >= LEAST_DF and not fit.is_exact

    def _better(self, terms: Terms, other: Terms) -> Terms:
        """Of two models the one that fits better, and the first if that is too close to call."""
        if not self._is_new(other):
            return terms
        ours = self.fit(terms)
        theirs = self.fit(other)
        if theirs.df != ours.df:  # Their deviances do not compare, but the survey's scores do.
            return other
        size = ours.rss if ours.is_least_squares else abs(ours.deviance)
        tie = 4 * ours.precision + 1e-10 * size
        return other if ours.gain_in_fit(theirs) > tie else terms
