"""Linear PIC for small jobs, on the back end that works in NumPy and compiles nothing.

It takes the steps of `PICRun`, and a key stops each draw at the same step.
"""

import numpy as np
from numpy.typing import DTypeLike

from jaxpic.core.numerics import tie_tolerance
from jaxpic.core.pic.rule import lowest_stops
from jaxpic.core.references import DRAWS
from jaxpic.methods.pic.checks import FEWEST_FOR_TWINS, closest_twin
from jaxpic.methods.pic.options import PICOptions
from jaxpic.problem.backends import choice
from jaxpic.problem.backends.base import Candidates, Draws
from jaxpic.problem.backends.draws import ON_HOST
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.host import HostBackEnd
from jaxpic.problem.backends.review import audit_search, describe_data, name_terms
from jaxpic.problem.paths.record import f_to_enter
from jaxpic.problem.precision import Audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import report
from jaxpic.results.records import Context, Equation, Step

# Beyond so many multiplications in a step, the compiled run's shortcuts are worth a compilation.
_MOST_WORK = 2**27
_MOST_DRAWN = 2**21  # The same for the rows times the draws.
_MARGIN = 1e-4  # Far more than float32's error in a correlation, at these sizes.


def fits_on_host(problem: Problem, options: PICOptions) -> bool:
    """Whether `HostRun` can do this job, and is the quicker."""
    scheme = options.scheme
    if not problem.model.least_squares or scheme.path != "forward":
        return False
    if options.checkpoint is not None or problem.precision.is_careful:
        return False
    if not all(kind in ON_HOST for kind in DRAWS[scheme.draws][scheme.reference]):
        return False
    drawn = problem.n * options.n_permutations
    if drawn > _MOST_DRAWN or drawn * problem.p > _MOST_WORK:
        return False
    return choice.suits_host(problem, options.key, options.n_permutations)


class HostRun:
    """It has the members of a `PICRun` that `jaxpic.pic` uses."""

    def __init__(self, problem: Problem, options: PICOptions) -> None:
        self.problem = problem
        self._scheme = options.scheme
        draws = Draws(
            key=options.key,
            count=options.n_permutations,
            reference=options.scheme.reference,
            as_in_pic=True,
        )
        self._candidates = Candidates.of(problem.inputs)
        dtype = choice.fakes_dtype(problem, draws)
        self._back_end = HostBackEnd(choice.choose_fitter(problem), self._candidates, draws, dtype)
        self._tie = tie_tolerance(dtype, problem.length)
        self._survey = self._back_end.survey(self._back_end.fit([]))
        self._names = name_terms(problem, self._candidates, self._survey)
        self._base = self._survey.fit.equation()
        self._terms: list[int] = []
        self._steps: list[Step] = []
        self.ranks = [len(self._survey.fit.basis)]
        self.twins: list[int] = []
        self.stops_by_reference = np.zeros((len(draws.references), draws.count), int)
        self.exhaustive_fakes: list[np.ndarray] = []

    @property
    def is_exact(self) -> bool:
        return self._survey.fit.is_exact

    def finish(self, limit: float) -> str:
        """Take steps until no draw is left or the path ends, and say which it was."""
        count = self.stops_by_reference.shape[1]
        while True:
            n_steps = len(self._terms)
            stopped = int(np.sum(lowest_stops(np, self.stops_by_reference) < n_steps))
            if n_steps:
                report(
                    f"step {n_steps}: {stopped}/{count} permutations stopped", 1.0, milestone=True
                )
            if stopped == count:
                return "rule"
            if self.is_exact:
                return "exact_fit"
            if (term := self._survey.best(self._survey.beside, self._tie)) is None:
                return "rank"
            if n_steps >= limit:
                return "max_steps"
            self._step(term)

    def models(self) -> tuple[Equation, tuple[Step, ...]]:
        return self._base, tuple(self._steps)

    def linear_model(self) -> tuple[np.ndarray, np.ndarray]:
        """The last model's basis, and y."""
        fit = self._survey.fit
        return fit.basis, (fit.residual + fit.fitted @ fit.own_basis)[0]

    def audit(self) -> Audit:
        problem = self.problem
        n_within = max(sum(rank <= problem.most_audited_rank for rank in self.ranks) - 1, 0)
        model = None if n_within == len(self._terms) else self._back_end.fit(self._terms[:n_within])
        return audit_search(problem, self._candidates, self._survey, model)

    def context(self, doubts: tuple[str, ...]) -> Context:
        return describe_data(self.problem, self._names, [self._survey.fit.equation()], doubts)

    def _step(self, term: int) -> None:
        before = self._survey.fit
        columns = self._candidates.columns([term])
        share = before.gain(columns).share
        self._contest(before, share)
        self._terms.append(term)
        after = self._back_end.fit(self._terms)
        self._survey = self._back_end.survey(after)
        self.ranks.append(len(after.basis))
        self.twins.append(self._twin(term))
        df = max(before.df - after.df, 1)
        statistic = max(before.deviance - after.deviance, 0) / df / (after.deviance / after.df)
        step = Step(
            name=self._names.name(term),
            columns=self._names.columns(term),
            df=df,
            statistic=statistic,
            equivalent=statistic if df == 1 else float(f_to_enter(np.array(share), before.df)),
            equation=after.equation(),
            failures=0,
        )
        self._steps.append(step)

    def _contest(self, fit: Fit, share: float) -> None:
        """Each draw that has lasted so far lasts one step more, unless a fake reaches `share`."""
        stops = self.stops_by_reference
        is_alive = stops == len(self._terms)
        if self._scheme.exhaustive:
            fakes = self._best_fakes(fit, np.ones_like(is_alive))
            self.exhaustive_fakes.append(f_to_enter(fakes.ravel(), fit.df))
        else:  # Float32 decides all but the close calls.
            fakes = self._best_fakes(fit, is_alive, np.float32)
            is_close = is_alive & (np.abs(np.sqrt(fakes) - share**0.5) < _MARGIN)
            if is_close.any():
                fakes[is_close] = self._best_fakes(fit, is_close)[is_close]
        stops += is_alive & (fakes < share)

    def _best_fakes(
        self, fit: Fit, is_wanted: np.ndarray, dtype: DTypeLike | None = None
    ) -> np.ndarray:
        """The best fake's share (references, draws) in the draws that are wanted, or zero."""
        tables = [
            reference.table(range(len(wanted)))[slice(None) if wanted.all() else wanted]
            for reference, wanted in zip(self._back_end.references, is_wanted, strict=True)
        ]
        rescaled_for = self.ranks[-1 if self._scheme.adjust == "calibrated" else 0]
        fakes = np.zeros(is_wanted.shape)
        found = self._back_end.best_fakes(fit, tables, rescaled_for, dtype)
        fakes[is_wanted] = np.concatenate(found)
        return fakes

    def _twin(self, term: int) -> int:
        survey = self._survey
        if term in self._candidates.wide or survey.fit.df < FEWEST_FOR_TWINS:
            return -1
        before = survey.without(np.array([term]))
        is_rival = (before.ranks > 0) & ~np.isin(survey.terms, [term, *self._candidates.wide])
        return closest_twin(survey.terms[is_rival], 1 - before.likeness[is_rival])
