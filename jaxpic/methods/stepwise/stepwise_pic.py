"""Stepwise selection by PIC, which Lysen (2009, chapter 8) leaves open.

A term enters or stays if, given the others, its score beats its permuted rivals at alpha. A draw's
rival is the best permuted copy of any term that is not among those others, as in a step of forward
PIC. So the first move is a permutation test, and pure noise selects anything with probability
alpha. The moves are those of `discover`, from the empty model.

`PICSearch` has what this shares with `backward_pic.py`: the scores, the tests and the result.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.families.model import FitStatus
from jaxpic.core.pic.elimination import estimates_dispersion
from jaxpic.inputs.cautions import warn
from jaxpic.methods.discover.evidence import WorkingFit
from jaxpic.methods.discover.pvalues import PValue
from jaxpic.methods.discover.run import PIC_OPTIONS, FamilyFit, RunSearch
from jaxpic.methods.discover.search import Pair, Terms, complete
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import track
from jaxpic.problem.running.stream import block_cutoff
from jaxpic.results.records import Context
from jaxpic.results.stepwise import StepwiseSelection, Trial
from jaxpic.results.subsets import Course, Member

_UNUSED = dict.fromkeys(["blocks", "clusters", "max_steps", "checkpoint"])
_WHOLE = 1 - 1e-12  # The greatest share of a residual that is told from all of it.
NOTHING: Terms = frozenset()


class _Fit(FamilyFit):
    @property
    def floor(self) -> float:
        """As low as that of the fit itself, so that a term that it resolves can be tested."""
        precision = self.problem.precision
        return min(precision.cutoff(), block_cutoff(self.problem.design.dtype, precision))

    def test(self, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """What an exact fit leaves is rounding, of which no term explains anything."""
        share, direction = super().test(columns)
        return 0.0 if self.exact else share, direction


class PICSearch(RunSearch):
    """A subclass has `search`, which fills in `models`, `moves` and `stayers`."""

    name: ClassVar[str]
    start: ClassVar[str]  # what the history calls the first model

    @classmethod
    def of(cls, problem: Problem, key: Any, alpha: float, count: int) -> Self:
        return cls(problem, {"key": key, "alpha": alpha, "n_permutations": count})

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        adjust = "calibrated" if problem.model.least_squares else "paired"
        scheme = PIC_OPTIONS | {"reference": "permutation", "adjust": adjust}
        super().__init__(problem, {**options, **_UNUSED}, scheme)
        # With too few draws for alpha, a term that beats them all stays, as it does in `pic`.
        self.stated_alpha, self.alpha = self.alpha, max(self.alpha, 1 / (self.n_draws + 1))
        self.models, self.moves, self.stayers = list[Terms](), list[Trial](), dict[int, Trial]()
        self.notes, self.doubts = list[str](), list[str]()
        self._deviances, self._outsiders = dict[Terms, float](), dict[Terms, int | None]()
        self.fakes_dtype = problem.data.dtype  # Or a nearly collinear term would have no copy.

    @abstractmethod
    def search(self) -> Terms:
        """Returns the terms in whose model to look for columns that rounding has hidden."""

    def new_fit(self, columns: list[int]) -> FamilyFit:
        fit = _Fit(self.problem, columns)
        if int(fit.active.fit.status) == FitStatus.NOT_CONVERGED:
            self.doubts.append(
                "Some fits did not converge, so a term may have been misjudged. Look for extreme "
                "values in X, y and the offset."
            )
        return fit

    def fit(self, terms: Terms) -> WorkingFit:
        fit = super().fit(terms)
        self._deviances[terms] = fit.deviance
        return fit

    def best_outsider(self, terms: Terms) -> int | None:
        """The term that forward selection would add, if any. The evidence resolves fewer."""
        if terms not in self._outsiders:
            best = self.run.rule.reopen(self._fit(terms).active, self.run.watch).best
            can_enter = float(best.score) > -np.inf and not self.fit(terms).exact
            self._outsiders[terms] = int(np.asarray(best.term.columns)[0]) if can_enter else None
        return self._outsiders[terms]

    def chi_square(self, share: Any, fit: WorkingFit) -> np.ndarray:
        """The score for a share of the `fit`'s residual. A dispersion takes Bartlett's factor."""
        if not estimates_dispersion(self.problem.model):
            return np.asarray(share * fit.rss)
        return -max(fit.df - 1.5, 0.5) * np.log1p(-np.minimum(share, _WHOLE))

    def score(self, term: int, fit: WorkingFit) -> float:
        """That of a term which would join this `fit`."""
        return float(self.chi_square(fit.test(self.columns(term))[0], fit))

    def trial(self, move: int, action: str, term: int, score: float, rivals: np.ndarray) -> Trial:
        """`rivals` has each draw's score."""
        pvalue = (1 + int(np.sum(rivals >= score))) / (self.n_draws + 1)
        most = int(np.sum(np.arange(1, self.n_draws + 1) / (self.n_draws + 1) <= self.alpha))
        name = self.name_term(self.columns(term))[0]
        return Trial(move, action, name, score, float(np.sort(rivals)[-most]), pvalue)

    def selection(self) -> StepwiseSelection | Precision:
        audited = self.search()
        self.run.stage = "checking the model"
        terms, width = self.models[-1], self.problem.model.width
        equation, reason = self.equation(terms), "rule"
        if self.fit(terms).exact:
            reason = "exact_fit"
        elif self.best_outsider(terms) is None:
            reason = "rank"
        members = tuple(
            Member(*self.name_term(own), width * int(np.isin(own, equation.columns).sum()))
            for own in map(self.columns, self.stayers)
        )
        labels = [self.start] + [
            " ".join(trial.label for trial in self.moves if trial.move == move)
            for move in range(1, len(self.models))
        ]
        deviances = np.array([self._deviances[model] for model in self.models])
        with np.errstate(over="ignore"):  # A huge y has a deviance beyond the largest float.
            deviances = deviances * self.run.scale * self.run.scale
        context = self._context([*self.stayers, *sorted(audited - terms)])
        if isinstance(context, Precision):
            return context
        return StepwiseSelection(
            context,
            members,
            equation,
            reason,
            f"{self.name} by PIC",
            Course("move", "deviance", tuple(labels), deviances),
            tuple(self.notes),
            _trials=(*self.moves, *self.stayers.values()),
            _alpha=self.stated_alpha,
            _n_permutations=self.n_draws,
        )

    def _context(self, audited: list[int]) -> Context | Precision:
        """The run checks the precision of its own path, so these terms enter that first."""
        run, problem = self.run, self.problem
        for term in audited:
            own = pad_rows(self.columns(term), problem.data.widest, -1)
            run.add(*run.rule.replay(run.with_room(), problem.blocks.term(own)))
        run.state = run.rule.reopen(run.state.active, run.watch)
        audit = run.audit()
        if audit.finer:
            return audit.finer
        context = run.context(audit.notes, self.columns(*self.stayers))
        doubts = dict.fromkeys(self.doubts)
        for doubt in doubts:
            warn(doubt)
        return replace(context, notes=(*context.notes, *doubts))


class StepwisePIC(PICSearch):
    name, start = "Stepwise selection", "empty"

    def search(self) -> Terms:
        self.models, order = [NOTHING], list[int]()
        for terms in track(self._walk(), "moves"):
            before, move = self.models[-1], len(self.models)
            entering, leaving = sorted(terms - before), sorted(before - terms)
            self.moves += self._trials(move, "enters", entering, terms)
            self.moves += self._trials(move, "gives way" if entering else "leaves", leaving, terms)
            self.models.append(terms)
            order = [term for term in order if term in terms] + entering
        terms = self.models[-1]
        self.stayers = dict(zip(order, self._trials(0, "stays", order, terms), strict=True))
        self._test_best_outsider(terms)
        return terms

    def _walk(self) -> Iterator[Terms]:
        """The model after each move. None adds or swaps its way back to a model, so they end."""
        terms = NOTHING
        while True:
            self._seen.add(terms)
            moved = complete(self.move(terms) if terms else self._grown(terms, []))
            if moved == terms:
                return
            yield (terms := moved)

    def _best_single(self, terms: Terms) -> Pair:
        if (best := self.best_outsider(terms)) is None:
            return Pair(terms, 0.0)
        return Pair(terms | {best}, self.fit(terms).test(self.columns(best))[0])

    def _trials(self, move: int, action: str, tested: list[int], terms: Terms) -> list[Trial]:
        """Each of the `tested` terms, given the other `terms`."""
        complete(self._draw([terms - {term} for term in tested]))
        trials = []
        for term in tested:
            others = terms - {term}
            shares = np.nan_to_num(self._nulls[others][0].shares, nan=0)
            rivals = self.chi_square(shares, fit := self.fit(others))
            trials.append(self.trial(move, action, term, self.score(term, fit), rivals))
        return trials

    def _test_best_outsider(self, terms: Terms) -> None:
        """It shows how sure the stop is, and whether the search stopped for another reason."""
        if (best := self.best_outsider(terms)) is None:
            return
        (trial,) = self._trials(0, "stays out", [best], terms)
        self.moves.append(trial)
        if self.fit(terms).df < 4:
            self.notes.append("Too few rows are left to test another term.")
        elif trial.pvalue <= self.alpha and terms | {best} in self._seen:
            self.doubts.append(
                f"The search would cycle: {trial.name} beats its rivals, but leads back to a model "
                "that was given up. It stopped at a model whose terms all beat theirs. Others may "
                "do as well: try another alpha, or jaxpic.discover."
            )

    async def pvalue(self, terms: Terms, share: float) -> PValue:
        return await super().pvalue(terms, share) if share > 0 else PValue(1.0, False)
