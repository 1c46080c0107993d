"""What stepwise and backward selection by PIC share: their scores, their tests and their result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxpic.core.pic.elimination import estimates_dispersion
from jaxpic.methods.discover.fakes import Fakes, Significance
from jaxpic.methods.discover.pvalues import PValue
from jaxpic.methods.discover.search import Level, Search
from jaxpic.problem.backends.base import NOTHING, Draws, Terms
from jaxpic.problem.backends.choice import choose_back_end
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.review import audit_search, describe_data, name_terms
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.results.stepwise import StepwiseSelection, Trial
from jaxpic.results.subsets import Course

_WHOLE = 1 - 1e-12  # The greatest share of a residual that is told from all of it.


class _CountedFakes(Fakes):
    """Every test is a plain count of the permutations, as in `pic`."""

    def accepts(self, fit: Fit, term: int, level: float) -> bool:
        return self.are_beaten(fit, self.back_end.share(fit, term), level)

    def are_inflated(self, fit: Fit) -> bool:
        return False

    def is_beyond_doubt(self, fit: Fit, term: int) -> bool:
        return False

    def test_terms(self, whole: Fit, without: Mapping[int, Fit]) -> dict[int, Significance]:
        """A term that is far above every fake of the `whole` model is spared fakes of its own."""
        shares = {term: self.back_end.share(rest, term) for term, rest in without.items()}
        clear = [
            term
            for term, rest in without.items()
            if Fakes.is_beyond_doubt(self, rest, term)
            and shares[term] > self.shares([whole], self.count)[0].max()
        ]
        self.shares([rest for term, rest in without.items() if term not in clear], self.count)
        return {
            term: Significance(
                PValue(0.0 if term in clear else self.counted(rest, shares[term]), False),
                shares[term],
            )
            for term, rest in without.items()
        }


class Walk(ABC):
    """A search against permutations alone, which lists every move with its test."""

    name: ClassVar[str]
    start: ClassVar[str]  # what the history calls the first model

    def __init__(self, problem: Problem, key: Array, alpha: float, n_draws: int) -> None:
        self.problem = problem
        self.alpha = alpha
        # With too few draws for alpha, a term that beats them all stays, as it does in `pic`.
        self.level = max(alpha, 1 / (n_draws + 1))
        self.draws = Draws(key=key, count=n_draws, reference="permutation", as_in_pic=True)
        back_end = choose_back_end(problem, self.draws)
        self.search = Search(back_end, Level(self.level), fakes=_CountedFakes(back_end))
        self.candidates = self.search.candidates
        self.names = name_terms(problem, self.candidates, self.search.survey(NOTHING))
        self.models: list[Terms] = []  # from the first one on
        self.deviances: dict[Terms, float] = {}  # of those, as their fits have them
        self.moves: list[Trial] = []
        self.stayers: dict[int, Trial] = {}  # the tests of the last model's terms
        self.notes: list[str] = []
        self.doubts: list[str] = []  # Each is a note and a warning.

    @abstractmethod
    def walk(self) -> Terms:
        """Fill in `models`, `deviances`, `moves` and `stayers`.

        Returns the terms beside which to look for columns that rounding has hidden.
        """

    def chi_square(self, shares: np.ndarray, fit: Fit) -> np.ndarray:
        """The scores for shares of the `fit`'s residual. A dispersion takes Bartlett's factor."""
        if not estimates_dispersion(fit.model):
            return shares * fit.rss
        return -max(fit.df - 1.5, 0.5) * np.log1p(-np.minimum(shares, _WHOLE))

    def score(self, term: int, fit: Fit) -> float:
        """That of a term which would join this `fit`."""
        share = fit.gain(self.candidates.columns([term])).share
        return float(self.chi_square(np.array(share), fit))

    def trial(self, move: int, action: str, term: int, score: float, rivals: np.ndarray) -> Trial:
        """`rivals` has each draw's score."""
        count = self.draws.count
        pvalue = (1 + int(np.sum(rivals >= score))) / (count + 1)
        n_accepted = int(np.sum(np.arange(1, count + 1) / (count + 1) <= self.level))
        threshold = float(np.sort(rivals)[-n_accepted])
        return Trial(move, action, self.names.name(term), score, threshold, pvalue)

    def selection(self) -> StepwiseSelection | Precision:
        """The result, or the finer precision with which to try again."""
        problem = self.problem
        search = self.search
        audited = self.walk()
        terms = self.models[-1]
        audit = audit_search(problem, self.candidates, search.survey(terms | audited))
        if audit.finer:
            return audit.finer
        fit = search.fit(terms)
        equation = fit.equation()
        reason = "rule"
        if search.best_outsider(terms) is None:
            reason = "exact_fit" if fit.is_exact else "rank"
        if search.models.has_failed_fits:
            self.doubts.append(
                "Some fits did not converge, so a term may have been misjudged. Look for extreme "
                "values in X, y and the offset."
            )
        return StepwiseSelection(
            _context=describe_data(problem, self.names, [equation], (*audit.notes, *self.doubts)),
            _members=tuple(self.names.member(term, fit) for term in self.stayers),
            _fit=problem.reported(equation),
            _reason=reason,
            _method=f"{self.name} by PIC",
            _course=self._course(),
            _notes=tuple(self.notes),
            _trials=(*self.moves, *self.stayers.values()),
            _alpha=self.alpha,
            _n_permutations=self.draws.count,
        )

    def _course(self) -> Course:
        labels = [self.start]
        for move in range(1, len(self.models)):
            labels.append(" ".join(trial.label for trial in self.moves if trial.move == move))
        deviances = np.array([self.deviances[model] for model in self.models])
        scale = self.search.back_end.scale
        with np.errstate(over="ignore"):  # The deviance of a huge y is infinite.
            deviances = deviances * scale * scale
        return Course("move", "deviance", tuple(labels), deviances)
