"""Backward elimination by PIC, which Lysen (2009, chapter 8) leaves open.

The weakest term leaves unless, given the others, its score beats its permuted rivals at alpha. The
terms that are left have been picked for looking strong beside each other, so if they are
correlated, single permuted columns are no match for them. The rivals get the same advantage: each
permuted copy goes through the same elimination, and its rival is the highest score that its weakest
term ever has. The real search selects anything only if its own such score beats those rivals, which
is a permutation test.

Terms that stay are no noise. So their copies are withdrawn and the search is made again, until no
more stay, as in the step-down tests of Westfall and Young (1993).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.families.model import FitStatus
from jaxpic.core.numerics import power_of_two
from jaxpic.core.pic.elimination import Copy, estimates_dispersion, rival_pvalues
from jaxpic.core.references.reference import Reference
from jaxpic.methods.discover.fakes import Significance
from jaxpic.methods.discover.pvalues import PValue
from jaxpic.methods.stepwise.walk import Walk
from jaxpic.problem.backends.base import NOTHING, Terms
from jaxpic.problem.backends.device import place_references
from jaxpic.problem.backends.fit import Columns, Fit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import report, track
from jaxpic.problem.vectors import adjusted, squares
from jaxpic.results.stepwise import Trial

_TIE = 1e-7  # Scores this close are tied, and a tie goes to the rival.


class _Reduction:
    """The working linear model of `base` and some columns, in an orthonormal basis of their span.

    Any subset of those columns can then be fitted at a cost that is free of n.
    """

    def __init__(self, base: Fit, columns: np.ndarray) -> None:
        read = base.read(columns)
        addition = base.addition(read)
        rows = np.asarray(np.linalg.qr(np.vstack([addition.values, base.residual]).T, "r")).T
        self.columns = columns[addition.places]  # those that are independent
        self._base = base
        self._values = rows[: len(self.columns)]
        self._floors = read.floors[addition.places]
        self._residual = rows[len(self.columns) :]

    def fit(self, columns: np.ndarray) -> Fit:
        q, r = np.linalg.qr(self._read(columns).values.T)
        residual = adjusted(self._residual, q.T)
        return replace(
            self._base,
            read=self._read,
            columns=columns,
            deviance=float(np.sum(residual**2)),
            is_exact=False,
            status=FitStatus.CONVERGED,
            df=self._base.df - len(columns),
            basis=q.T,
            residual=residual,
            root=None,
            fitted=self._residual @ q,
            duals=np.linalg.inv(r).T,
        )

    def _read(self, columns: np.ndarray) -> Columns:
        order = np.argsort(self.columns)
        places = order[np.searchsorted(self.columns, columns, sorter=order)]
        return Columns(self._values[places], self._floors[places])


class _Elimination(NamedTuple):
    models: list[Terms]  # from the full one on
    moves: list[Trial]
    stayers: dict[int, Trial]


class BackwardPIC(Walk):
    name = "Backward elimination"
    start = "full"

    def __init__(self, problem: Problem, key: Array, alpha: float, n_draws: int) -> None:
        super().__init__(problem, key, alpha, n_draws)
        first = self.search.survey(NOTHING)
        ranks = first.beside.ranks
        self._base = first.fit
        self._full = Terms(first.terms[ranks > 0].tolist())
        if ranks.any() and ranks.sum() >= self._base.df:
            raise ValueError(
                f"Backward elimination starts from the full model, which {problem.n:,} rows cannot "
                f"fit with {ranks.sum():,} columns. Use jaxpic.stepwise."
            )
        job = f"Backward elimination from {problem.p:,} columns of {problem.n:,} rows"
        memory.require(120 * problem.n * problem.p, job, "Use jaxpic.stepwise.")
        self._reduction: _Reduction | None = None
        self._weakest: dict[Terms, int] = {}
        self._scores: dict[tuple[int, Terms], float] = {}  # of a term, in a model that holds it

    def walk(self) -> Terms:
        is_singular = len(self._fit(self._full).columns) < len(self._columns(self._full))
        stay = NOTHING
        while True:
            found = self._eliminate(self._rivals(stay))
            if found.models[-1] >= stay:
                self.models = found.models
                self.moves = found.moves
            if not found.models[-1] > stay:
                break
            stay = found.models[-1]
            self.stayers = found.stayers
            if not found.moves:
                break
        return self._full if is_singular else NOTHING

    def _eliminate(self, rivals: np.ndarray) -> _Elimination:
        terms = self._full
        models = [terms]
        moves: list[Trial] = []

        def tested(term: int, move: int = 0, action: str = "stays") -> Trial:
            if (term, terms) not in self._scores:
                self._scores[term, terms] = self.score(term, self._fit(terms, without=term))
            return self.trial(move, action, term, self._scores[term, terms], rivals)

        for move in track(range(1, len(terms) + 1), "moves"):
            leaving = self._propose(terms)
            if tested(leaving).pvalue <= self.level:  # Only then is every term worth a fit.
                trials = {term: tested(term) for term in sorted(terms)}
                tests = {
                    term: Significance(PValue(trial.pvalue, False), trial.statistic)
                    for term, trial in trials.items()
                }
                if (pruned := self.search.prune(terms, tests)) == terms:
                    return _Elimination(models, moves, trials)
                (leaving,) = terms - pruned
            moves.append(tested(leaving, move, "leaves"))
            terms -= {leaving}
            models.append(terms)
        self.deviances[NOTHING] = self._base.deviance
        return _Elimination(models, moves, {})

    def _columns(self, terms: Terms) -> np.ndarray:
        return self.candidates.columns(sorted(terms))

    def _fit(self, terms: Terms, without: int | None = None) -> Fit:
        """Least squares needs the rows only until it meets a model that is regular."""
        model = terms - {without}
        if self._reduction and np.isin(self._columns(terms), self._reduction.columns).all():
            fit = self._reduction.fit(self._columns(model))
        else:
            fit = self.search.fit(model)
        self.deviances[model] = fit.deviance
        return fit

    def _propose(self, terms: Terms) -> int:
        """The weakest term in the working model, which needs no fit per term. Of equals, the last.

        A fit that separates the rows says nothing of its terms, so the base's working model does.
        """
        if terms in self._weakest:
            return self._weakest[terms]
        fit = self._fit(terms)
        columns = self._columns(terms)
        is_regular = len(fit.columns) == len(columns) and not fit.is_exact
        if fit.status == FitStatus.SEPARATED:
            reduction = _Reduction(self._base, columns)
            fit = reduction.fit(reduction.columns)
        elif fit.model.least_squares and is_regular and not self._reduction:
            self._reduction = _Reduction(self._base, columns)
        order = sorted(terms, reverse=True)
        losses, ranks = fit.losses([self.candidates.columns([term]) for term in order])
        weakest = int(np.argmin(_in_order_of_scores(losses, ranks, fit)))
        self._weakest[terms] = order[weakest]
        if not ranks[weakest]:
            self._scores[order[weakest], terms] = 0.0
        return order[weakest]

    @cached_property
    def _reference(self) -> Reference:
        return place_references(self.problem, self.draws)[0]

    def _rivals(self, stay: Terms) -> np.ndarray:
        """Each draw's rival among the permuted copies of the other terms, given those that stay."""
        problem = self.problem
        count = self.draws.count
        copy = self._copy(self.search.fit(stay), self._columns(self._full - stay))
        if copy is None:
            return np.zeros(count)
        q, n = copy.columns.shape
        entries = q * (q if problem.model.least_squares else n)
        size = min(power_of_two(scratch(2**20) / entries, 4, by_device(128, 1024)), count)
        copy = problem.placement.replicate(copy)
        found = []
        for first in range(0, count, size):
            report(f"eliminating on permuted copies: {first:,} of {count:,}", first / count)
            numbers = np.minimum(np.arange(first, first + size, dtype=np.int32), count - 1)
            found.append(np.asarray(rival_pvalues(problem.model, self._reference, copy, numbers)))
        pvalues = np.maximum(np.concatenate(found)[:count], 1e-300)
        return special.ndtri(pvalues / 2) ** 2 * (1 + _TIE)

    def _copy(self, fit: Fit, columns: np.ndarray) -> Copy | None:
        """These design columns beside this model, in padded shapes. None if they add nothing."""
        problem = self.problem
        addition = fit.addition(fit.read(columns))
        if fit.is_exact or not len(addition.places):
            return None
        places = np.full(problem.p + 1, -1, np.int32)  # The last place takes the padding.
        places[columns[addition.places]] = np.arange(len(addition.places))
        root = np.ones(fit.n) if fit.root is None else fit.root
        values = addition.values / np.sqrt(squares(addition.values))[:, None] / root

        def padded(rows: np.ndarray, height: int) -> np.ndarray:
            return np.pad(rows, ((0, height - len(rows)), (0, problem.length - fit.n)))

        plans = [
            pad_rows(plan.T, problem.padded(len(plan)), -1).T if plan.shape[1] == 1 else plan
            for plan in self.candidates.plans
        ]
        return Copy(
            columns=padded(values, problem.padded(self.candidates.n_columns + 1)),
            plans=tuple(places[plan] for plan in plans),
            basis=padded(fit.basis, power_of_two(2 * len(fit.basis) - 1, 16, 2**30)),
            residual=padded(fit.residual, problem.model.width),
            root=pad_rows(root, problem.length, 0),
            df=np.asarray(fit.df),
        )


def _in_order_of_scores(losses: np.ndarray, ranks: np.ndarray, fit: Fit) -> np.ndarray:
    """A number for each term, which is the greater the higher its score would be."""
    if ranks.min() == ranks.max():
        return losses
    degrees = np.maximum(ranks, 1)
    if estimates_dispersion(fit.model):
        pvalues = special.betainc(fit.df / 2, degrees / 2, fit.rss / (fit.rss + losses))
    else:
        pvalues = special.chdtrc(degrees * fit.model.width, losses)
    return np.where(ranks > 0, -pvalues, -2)
