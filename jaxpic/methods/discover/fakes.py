"""The tests of a term against the best fake of each draw.

With b of the N draws at least as strong as the term, its p-value is (b + 1) / (N + 1). Each
reference (permutations, sign flips) gives one, and the greatest counts. Fakes cost a product with
X, so those of a model are drawn once, and only as far as a test needs them.

A term is *beyond doubt* if its own p-value stays far below 1 / (N + 1) even when it is multiplied
by the number of terms. By Bonferroni's inequality it then needs no draws.

The fakes are *inflated* if they reach scores that independent terms with normal errors hardly ever
would. A few odd terms then own the threshold of all the others. So the level is split in halves: a
term passes if it beats the fakes, or if its own p-value does by Bonferroni's bound.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.methods.discover.pvalues import LEAST_FITTED, Handicap, Noise, PValue
from jaxpic.problem.backends.base import BackEnd
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.own_test import OwnTest, ordinary_pvalue

FIRST_DRAWS = 160  # So many draws are enough to reject most terms that are noise.
FEWEST_DRAWS = 40  # So many show whether the fakes are inflated.
_MOST_RISK = 1e-4  # The most that the terms beyond doubt may add to the level.
_MOST_REGRET = 1e-6  # The chance that the first draws reject a term which all of them would accept.


class Significance(NamedTuple):
    """The test of one term of a model, given the model's other terms."""

    pvalue: PValue
    share: float  # of the residual that the others leave, before any discount
    inflation: float = 1.0  # how many times its variance exceeds that under equal variances
    n_rows: float = np.inf  # the effective number of rows that it rests on

    @property
    def weakness(self) -> tuple[float, float]:
        """What terms are sorted by, the most significant first."""
        return self.pvalue.value, -self.share

    def among(self, n_tests: float) -> "Significance":
        """The same with Bonferroni's correction for so many tests."""
        return self._replace(pvalue=self.pvalue._replace(value=min(self.pvalue.value * n_tests, 1)))


class Fakes:
    """The fakes that the `back_end` has drawn so far, by model, and the tests that they give."""

    def __init__(self, back_end: BackEnd) -> None:
        self.back_end = back_end
        self.count = back_end.draws.count
        self._n_terms = len(back_end.candidates.terms)
        self._handicap = Handicap.of(back_end.candidates)
        self._drawn: dict[frozenset[int], np.ndarray] = {}
        self._own_tests: dict[tuple[frozenset[int], int], OwnTest] = {}

    def shares(self, fits: Sequence[Fit], count: int) -> list[np.ndarray]:
        """For each model, the best fake's share (references, draws) in the first `count` draws."""
        count = min(count, self.count)
        nothing = np.zeros((len(self.back_end.draws.references), 0))
        lacking = defaultdict[int, dict[frozenset[int], Fit]](dict)  # by how many draws they have
        for fit in fits:
            drawn = self._drawn.setdefault(_key_of(fit), nothing)
            if drawn.shape[1] < count:
                lacking[drawn.shape[1]][_key_of(fit)] = fit
        last = min(self.back_end.worth_drawing(count), self.count)
        for first, own in lacking.items():
            found = self.back_end.fakes(list(own.values()), range(first, last))
            for model, more in zip(own, found, strict=True):
                self._drawn[model] = np.hstack([self._drawn[model], more])
        return [self._drawn[_key_of(fit)][:, :count] for fit in fits]

    def noise(self, fit: Fit, level: float = 0.1, count: int = FIRST_DRAWS) -> Noise:
        """The scores that chance gives in this model, as the first `count` draws show them.

        They are matched at the score that the best fake exceeds in the share `level` of the draws.
        """
        (shares,) = self.shares([fit], count)
        return Noise.of(fit.chi_square(shares), self._n_terms, level, self._handicap)

    def are_inflated(self, fit: Fit) -> bool:
        """Whether one draw in ten reaches a score that should be ten times rarer still."""
        if self.count < LEAST_FITTED or fit.is_exact:
            return False
        reached = self.noise(fit, 0.1, FEWEST_DRAWS).threshold(0.1)
        return bool(ordinary_pvalue(reached) * self._n_terms < 0.01)

    def counted(self, fit: Fit, share: float) -> float:
        """The p-value of a term with this discounted `share` of what the model leaves."""
        if share <= 0:
            return 1.0
        (shares,) = self.shares([fit], self.count)
        reached = int(np.count_nonzero(shares >= share, axis=1).max())
        return (reached + 1) / (self.count + 1)

    def are_beaten(self, fit: Fit, share: float, level: float) -> bool:
        """Whether the `counted` p-value is at most `level`. The first draws often rule that out."""
        if self.count > 2 * FIRST_DRAWS:
            (first,) = self.shares([fit], FIRST_DRAWS)
            reached = np.count_nonzero(first >= share, axis=1).max()
            regret = special.bdtrc(reached - 1, FIRST_DRAWS, level)
            is_hopeless = regret < _MOST_REGRET and not self.back_end.draws.as_in_pic
            if is_hopeless or (reached + 1) / (self.count + 1) > level:
                return False
        return self.counted(fit, share) <= level

    def accepts(self, fit: Fit, term: int, level: float) -> bool:
        """Whether the term's p-value, as the next term of this model, is at most `level`."""
        own = self.own_test(fit, term)
        if own.least > level:
            return False
        if self.passes_alone(fit, term, level):
            return True
        # One pass over X serves both of the next questions. A term this close needs all draws.
        is_close = own.pvalue * self._n_terms <= 2 * level
        self.shares([fit], self.count if is_close else FIRST_DRAWS)
        if self.are_inflated(fit):
            level /= 2
        is_countable = level >= max(1 / (self.count + 1), own.least)
        return is_countable and self.are_beaten(fit, self.back_end.share(fit, term), level)

    def passes_alone(self, fit: Fit, term: int, level: float) -> bool:
        """Whether the term is accepted by its own p-value, whatever its score among the fakes."""
        bound = self.own_test(fit, term).pvalue * self._n_terms
        if bound > level:
            return False
        return self.is_beyond_doubt(fit, term) or (2 * bound <= level and self.are_inflated(fit))

    def pvalue(self, fit: Fit, term: int, nearby: Fit | None = None) -> PValue:
        """The p-value of `term` as the next term of this model, allowing for the search.

        For a term that is beyond doubt, the fakes of a `nearby` model stand in for this model's.
        """
        own = self.own_test(fit, term)
        if self.is_beyond_doubt(fit, term):
            return PValue(own.pvalue * self._effective_terms(nearby or fit), True)
        least_counted = 1 / (self.count + 1)
        counted = self.counted(fit, self.back_end.share(fit, term))
        if self.are_inflated(fit):
            value = self.with_own_test(fit, term, max(counted, own.least))
            return PValue(value, value < least_counted)
        if counted == least_counted and self.count >= LEAST_FITTED:
            beyond = own.pvalue * self._effective_terms(fit)
            if beyond < counted:
                return PValue(beyond, True)
        return PValue(max(counted, own.least), False)

    def with_own_test(self, fit: Fit, term: int, counted: float) -> float:
        """The p-value for this `counted` one, which has half of the level among inflated fakes."""
        if not self.are_inflated(fit):
            return counted
        return min(2 * counted, 2 * self.own_test(fit, term).pvalue * self._n_terms, 1.0)

    def own_test(self, fit: Fit, term: int) -> OwnTest:
        """The test of `term` as the next term of this model, with no allowance for the search."""
        if (_key_of(fit), term) not in self._own_tests:
            self._own_tests[_key_of(fit), term] = self.back_end.own_test(fit, term)
        return self._own_tests[_key_of(fit), term]

    def is_beyond_doubt(self, fit: Fit, term: int) -> bool:
        """Whether the term is so strong, as the next term of this model, that it needs no draws."""
        if self.count < LEAST_FITTED or fit.is_exact:
            return False
        risk = min(_MOST_RISK, 0.1 / (self.count + 1))
        return self.own_test(fit, term).pvalue * self._n_terms <= risk

    def test_terms(self, whole: Fit, without: Mapping[int, Fit]) -> dict[int, Significance]:
        """Test each term of the `whole` model as the next term of the model `without` it."""
        doubtful = [rest for term, rest in without.items() if not self.is_beyond_doubt(rest, term)]
        self.shares(doubtful, self.count)  # They share one pass over X.
        nearby: Fit | None = whole
        # An exact fit has only rounding to permute, so any other model stands in for it.
        if len(without) == 1 or whole.is_exact:
            nearby = next(iter(without.values()), None)
        tests = {}
        for term, rest in without.items():
            columns = self.back_end.candidates.columns([term])
            tests[term] = Significance(
                pvalue=self.pvalue(rest, term, nearby),
                share=rest.gain(columns).share,
                inflation=self.back_end.inflation(whole, term),
                n_rows=self.own_test(rest, term).n_rows,
            )
        return tests

    def _effective_terms(self, fit: Fit) -> float:
        """How many independent terms the search is worth. Discounted fakes would understate it."""
        discounts = self.back_end.discounts(fit, self.back_end.candidates.terms)
        return self._n_terms if np.mean(discounts < 1) > 0.5 else self.noise(fit).n_terms


def _key_of(fit: Fit) -> frozenset[int]:
    """The key under which a model's fakes are remembered: its own design columns."""
    return frozenset(fit.columns.tolist())
