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

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.families.model import FitStatus
from jaxpic.core.numerics import power_of_two
from jaxpic.core.pic.elimination import Copy, estimates_dispersion, rival_pvalues
from jaxpic.methods.discover.evidence import WorkingFit
from jaxpic.methods.discover.pvalues import PValue
from jaxpic.methods.discover.run import FamilyFit
from jaxpic.methods.discover.search import Significance, Terms
from jaxpic.methods.stepwise.stepwise_pic import NOTHING, PICSearch
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import report, track
from jaxpic.problem.vectors import adjusted, squares
from jaxpic.results.stepwise import Trial

_TIE = 1e-7  # Scores this close are tied, and a tie goes to the rival.


class _Reduction(NamedTuple):
    """Independent columns and the base's residual, in an orthonormal basis of their span."""

    columns: np.ndarray  # of the design
    values: np.ndarray
    residual: np.ndarray


class _ReducedFit(WorkingFit):
    """Some `columns` in the working linear model of the `base`, at a cost that is free of n."""

    def __init__(self, base: WorkingFit, reduction: _Reduction, columns: np.ndarray) -> None:
        self.problem, self._reduction, self._columns = base.problem, reduction, columns
        self._q, self._r = np.linalg.qr(self.read(columns).T)
        self.rank, self.deviance = base.rank + len(columns), float(np.sum(self.residual**2))
        self.precision, self.exact, self._floor = 0.0, False, base.floor

    @property
    def floor(self) -> float:
        return self._floor

    @property
    def basis(self) -> np.ndarray:
        return self._q.T

    @property
    def residual(self) -> np.ndarray:
        return adjusted(self._reduction.residual, self.basis)

    def read(self, columns: np.ndarray) -> np.ndarray:
        known, order = self._reduction.columns, np.argsort(self._reduction.columns)
        return self._reduction.values[order[np.searchsorted(known, columns, sorter=order)]]

    def geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As for a `FamilyFit`."""
        return self._columns, np.linalg.inv(self._r).T, self._reduction.residual @ self._q


class BackwardPIC(PICSearch):
    name, start = "Backward elimination", "full"

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        terms = np.concatenate([plan[:, 0] for plan in problem.blocks.plans])
        ranks = np.concatenate([np.asarray(norms.rank) for norms in self.run.state.norms])
        self._full, self._base = frozenset(terms[ranks > 0].tolist()), self._fit(NOTHING)
        if ranks.any() and ranks.sum() >= self._base.df:
            raise ValueError(
                f"Backward elimination starts from the full model, which {problem.n:,} rows cannot "
                f"fit with {ranks.sum():,} columns. Use jaxpic.stepwise."
            )
        job = f"Backward elimination from {problem.p:,} columns of {problem.n:,} rows"
        memory.require(120 * problem.n * problem.p, job, "Use jaxpic.stepwise.")
        self._reduction: _Reduction | None = None
        self._weakest, self._scores = dict[Terms, int](), dict[tuple[int, Terms], float]()

    def search(self) -> Terms:
        stay, added = NOTHING, self.fit(self._full).rank - self._base.rank
        audited = self._full if added < len(self.columns(*self._full)) else NOTHING
        while True:
            models, moves, stayers = self._eliminate(self._rivals(stay))
            if models[-1] >= stay:
                self.models, self.moves = models, moves
            if not models[-1] > stay:
                return audited
            stay, self.stayers = models[-1], stayers
            if not moves:
                return audited

    def _eliminate(self, rivals: np.ndarray) -> tuple[list[Terms], list[Trial], dict[int, Trial]]:
        """The models from the full one on, the deletions, and the tests of the terms that stay."""
        models, moves = [terms := self._full], list[Trial]()

        def tested(term: int, move: int = 0, action: str = "stays") -> Trial:
            if (term, terms) not in self._scores:
                self._fits = {}  # Each holds a basis.
                self._scores[term, terms] = self.score(
                    term, self._quick_fit(terms, frozenset([term]))
                )
            return self.trial(move, action, term, self._scores[term, terms], rivals)

        for move in track(range(1, len(terms) + 1), "moves"):
            if tested(term := self._propose(terms)).pvalue <= self.alpha:
                trials = {term: tested(term) for term in sorted(terms)}
                self.significance = {
                    term: Significance(PValue(trial.pvalue, False), trial.statistic, 1.0)
                    for term, trial in trials.items()
                }
                if (pruned := self._pruned(terms)) == terms:
                    return models, moves, trials
                (term,) = terms - pruned
            moves.append(tested(term, move, "leaves"))
            models.append(terms := terms - {term})
        return models, moves, {}

    def _quick_fit(self, terms: Terms, without: Terms = NOTHING) -> FamilyFit | _ReducedFit:
        """Least squares needs the rows only until it meets a model that is regular."""
        if self._reduction and np.isin(self.columns(*terms), self._reduction.columns).all():
            fit = _ReducedFit(self._base, self._reduction, self.columns(*sorted(terms - without)))
            self._deviances[terms - without] = fit.deviance
            return fit
        return self._fit(terms - without)

    def _propose(self, terms: Terms) -> int:
        """The weakest term in the working model, which needs no fit per term. Of equals, the last.

        A fit that separates the rows says nothing of its terms, so the base's working model does.
        """
        if terms not in self._weakest:
            fit, order = self._quick_fit(terms), sorted(terms, reverse=True)
            is_regular = fit.rank == self._base.rank + len(self.columns(*terms)) and not fit.exact
            if isinstance(fit, FamilyFit) and int(fit.active.fit.status) == FitStatus.SEPARATED:
                reduction = self._reduce(terms)
                fit = _ReducedFit(self._base, reduction, reduction.columns)
            elif self.problem.model.least_squares and is_regular and not self._reduction:
                self._reduction = self._reduce(terms)
            slots, duals, fitted = fit.geometry()
            places = dict(zip(slots.tolist(), range(len(slots)), strict=True))
            singly = squares((fitted @ duals).T) / np.maximum(squares(duals.T), 1e-300)
            losses, ranks = np.zeros(len(order)), np.zeros(len(order), int)
            for i, term in enumerate(order):
                own = [places[j] for j in self.wide.get(term, [term]) if j in places]
                ranks[i], losses[i] = len(own), sum(singly[j] for j in own)
                if len(own) > 1:
                    losses[i] = np.sum((fitted @ np.linalg.qr(duals[:, own])[0]) ** 2)
            weakest = int(np.argmin(self._ranked(losses, ranks, fit.rss, fit.df)))
            self._weakest[terms] = order[weakest]
            if not ranks[weakest]:
                self._scores[order[weakest], terms] = 0.0
        return self._weakest[terms]

    def _ranked(self, losses: np.ndarray, ranks: np.ndarray, rss: float, df: int) -> np.ndarray:
        """Numbers in the order of the terms' scores."""
        model = self.problem.model
        if ranks.min() == ranks.max():
            return losses
        if not estimates_dispersion(model):
            pvalues = special.chdtrc(np.maximum(ranks, 1) * model.width, losses)
        else:
            pvalues = special.betainc(df / 2, np.maximum(ranks, 1) / 2, rss / (rss + losses))
        return np.where(ranks > 0, -pvalues, -2)

    def _reduce(self, terms: Terms) -> _Reduction:
        columns, values, _ = self._base.added(self.columns(*sorted(terms)))
        rows = np.asarray(np.linalg.qr(np.vstack([values, self._base.residual]).T, "r")).T
        return _Reduction(columns, rows[: len(columns)], rows[len(columns) :])

    def _rivals(self, stay: Terms) -> np.ndarray:
        """Each draw's rival among the permuted copies of the other terms, given those that stay."""
        problem, fit, count = self.problem, self._fit(stay), self.n_draws
        columns, values, _ = fit.added(self.columns(*sorted(self._full - stay)))
        if fit.exact or not len(columns):
            return np.zeros(count)
        q, n = problem.padded(problem.p - len(problem.inputs.kept_columns) + 1), problem.length
        places = np.full(problem.p + 1, -1, np.int32)
        places[columns] = np.arange(len(columns))
        plans, root = problem.blocks.plans, fit.root / np.sqrt(np.mean(fit.root**2))
        widths = sorted({plan.shape[1] for plan in plans})

        def padded(rows: np.ndarray, height: int) -> np.ndarray:
            return np.pad(rows, ((0, height - len(rows)), (0, n - problem.n)))

        copy = Copy(
            padded(values / np.sqrt(squares(values))[:, None] / root, q),
            tuple(places[np.vstack([own for own in plans if own.shape[1] == m])] for m in widths),
            padded(fit.basis, power_of_two(2 * fit.rank - 1, 16, 2**30)),
            padded(fit.residual, problem.model.width),
            pad_rows(root, n, 0),
            np.asarray(fit.df),
        )
        each = q * (q if problem.model.least_squares else n)
        size = min(power_of_two(scratch(2**20) / each, 4, by_device(128, 1024)), count)
        fixed, found = (problem.model, self.references[0], problem.placement.replicate(copy)), []
        for first in range(0, count, size):
            report(f"eliminating on permuted copies: {first:,} of {count:,}", first / count)
            numbers = np.minimum(np.arange(first, first + size, dtype=np.int32), count - 1)
            found.append(np.asarray(rival_pvalues(*fixed, numbers)))
        pvalues = np.maximum(np.concatenate(found)[:count], 1e-300)
        return special.ndtri(pvalues / 2) ** 2 * (1 + _TIE)
