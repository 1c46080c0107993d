"""The subsets of a linear problem: their Gram matrix, their scores and their searches."""

from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np
from scipy.linalg.lapack import dpstrf

from jaxpic.core.criteria import Setting, score
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device
from jaxpic.core.numerics import GRAM_EXACT, GRAM_PIVOT, GRAM_REACH, power_of_two
from jaxpic.core.subsets import local_search
from jaxpic.core.subsets.best_subset import continue_search, start_search
from jaxpic.core.subsets.fits import gram_fits
from jaxpic.core.subsets.local_search import Objective
from jaxpic.inputs.types import ArrayLike
from jaxpic.methods.subsets.qr import QRSearch
from jaxpic.methods.subsets.search import SINGULAR, Members, Search, Thresholds
from jaxpic.problem.forms.family import slots_for
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import report
from jaxpic.problem.vectors import adjusted, independent, squares

_UNFINISHED = (
    "Nearly collinear columns or a nearly exact fit called for a slower search, which was cut "
    "short, so a better subset may exist. Lower max_size, or centre a variable before taking its "
    "powers or products."
)


class GramForm(Search):
    """Searches by sweeping a `LinearForm`'s Gram matrix. In a careful run `qr` does the work."""

    def __init__(self, linear: LinearForm, criterion: str, n_candidates: int | None = None) -> None:
        p = len(linear.free)
        job = f"A search among {p:,} columns"
        memory.require(64 * p * p, job, "Screen them with jaxpic.sis first, or use jaxpic.forward.")
        super().__init__(linear, criterion)
        self.linear = linear
        vectors = np.vstack([linear.X[self.positions], linear.residual])
        gram = vectors @ vectors.T
        self.gram = jax.device_put(gram)
        self.base_rss = float(gram[-1, -1])
        terms = np.asarray(self.terms)
        self.qr = (
            QRSearch(linear, self.positions, terms) if linear.problem.precision.is_careful else None
        )
        if self.has_full_model:
            self.audit(np.arange(len(self.codes)))
        variance = linear.problem.full_residual("Cp")[1] if criterion == "cp" else np.nan
        candidates = max(n_candidates or len(linear.members), 1)
        self._setting = Setting(
            n=linear.n,
            p=candidates,
            base_rank=linear.base_rank,
            total=linear.unit**2,
            variance=variance,
        )

    def audit(self, members: Members) -> None:
        linear = self.linear
        gram = np.asarray(self.gram)
        rows = np.asarray(self.terms)[members]
        rows = np.append(rows[rows >= 0], -1)
        # A pivoted Cholesky factorisation takes the columns and y until their remainders are short.
        rank = dpstrf(gram[np.ix_(rows, rows)], tol=GRAM_REACH**2)[2]
        if rank == len(rows) > len(linear.free) and gram.diagonal().min() > GRAM_REACH**2:
            return
        rows = rows[:-1][gram.diagonal()[rows[:-1]] > GRAM_REACH**2]
        if len(rows):
            _, pivots, rank, _ = dpstrf(gram[np.ix_(rows, rows)], tol=GRAM_REACH**2)
            rows = rows[pivots[:rank] - 1]  # LAPACK counts from one.
        model = self.positions[rows]
        suspects = np.setdiff1d(np.arange(len(linear.free)), model)
        if not self.has_full_model:
            basis = independent(linear.X[model], linear.cutoff)[1]
            suspects = suspects[squares(adjusted(linear.X[suspects], basis)) < GRAM_REACH**2]
        found = linear.audit(model, linear.free[suspects], GRAM_REACH)
        self.doubts = found.notes
        self.finer = self.finer or found.finer

    def score(self, misfit: ArrayLike, rank: ArrayLike) -> ArrayLike:
        deviance = np.maximum(misfit, 0 if self.qr else GRAM_EXACT) * self.linear.unit**2
        whole_rank = rank + self.linear.base_rank
        return score(np, self.criterion, True, self._setting, deviance, whole_rank)

    def scores(self, models: np.ndarray) -> np.ndarray:
        if self.qr:
            fits = (self.qr.fit(np.flatnonzero(model)) for model in models)
            rss, ranks = np.reshape([(fit.rss, fit.rank) for fit in fits], (-1, 2)).T
            return self.score(rss, ranks)
        terms = np.asarray(self.terms)
        columns = np.repeat(models, self.sizes, axis=1)
        widths = columns.sum(axis=1)
        size = by_device(256, 4096)
        order = np.argsort(widths, stable=True)
        found = []
        for first in range(0, len(order), size):  # Models of like size are fitted together.
            batch = order[first : first + size]
            subsets = np.full((size, slots_for(int(widths[batch[-1]]))), -1, np.int32)
            is_used = np.arange(subsets.shape[1]) < pad_rows(widths[batch], size, 0)[:, None]
            subsets[is_used] = terms[terms >= 0][np.nonzero(columns[batch])[1]]
            found.append(gram_fits(self.gram, subsets))
        rss, ranks = np.concatenate([np.zeros((0, 2)), *found])[np.argsort(order)].T
        return self.score(rss, ranks)

    def objective(self, thresholds: Thresholds | None = None) -> Objective:
        """An objective that orders models as the criterion does, or as these F thresholds do."""
        ranks = np.arange(self.most_rank + 1)
        n = self.linear.n
        addend = np.zeros(len(ranks))
        if thresholds:
            left = n - self.linear.base_rank - ranks
            logs = np.cumsum(np.log1p(np.array(thresholds)[:, None] / left), axis=1)
        elif self.criterion == "cp":
            logs = np.zeros((2, len(ranks)))
            addend = 2 * ranks * self._setting.variance / self.linear.unit**2
        else:
            scores = np.tile(self.score(1.0, ranks), (2, 1))
            logs = np.log(scores) if self.criterion in ("gcv", "adjusted_r2") else scores / n
        factors = np.exp(np.fmin(logs - logs[:, :1], 600))
        return jax.device_put(
            Objective._make([*factors, addend, np.array(thresholds is not None), self.overlapping])
        )

    def rank(self, members: Members) -> int:
        terms = np.asarray(self.terms)[members]
        columns = terms[terms >= 0]
        if terms.shape[1] == 1 or not len(columns):
            return len(terms)
        values = np.linalg.eigvalsh(np.asarray(self.gram)[np.ix_(columns, columns)])
        return int(np.sum(values > GRAM_PIVOT))

    def moves(
        self, start: np.ndarray, adds: bool, thresholds: Thresholds | None = None
    ) -> Iterator[tuple[list[int], float]]:
        objective = self.objective(thresholds)
        if not len(self.codes):
            yield [], self.score(self.base_rss, 0)
            return
        if self.qr:
            for fit in self.qr.moves(jax.device_get(objective), np.flatnonzero(start), adds):
                yield fit.members, self.score(fit.rss, fit.rank)
            return
        subset = local_search.fill(objective, self.terms, self.gram, start)
        members = np.flatnonzero(subset.members).tolist()
        seen = set()
        while frozenset(members) not in seen:  # It ends at a repeat, even one due to rounding.
            seen.add(frozenset(members))
            yield members, self.score(np.asarray(subset.matrix)[-1, -1], int(subset.rank))
            subset, term, sign = local_search.move(objective, self.terms, subset, np.array(adds))
            if sign:
                members = [*members, int(term)] if sign > 0 else [t for t in members if t != term]
        if not self.has_full_model:
            self.audit(members)

    def best_subsets(self, most: int, most_rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not most_rank:
            return np.array([self.base_rss]), np.zeros(1, int), self.mask([])[None]
        if self.qr:
            fits, complete = self.qr.best_subsets(most, most_rank)
            if not complete:
                self.doubts += (_UNFINISHED,)
            members = np.array([self.mask(fit.members) for fit in fits])
            return np.array([f.rss for f in fits]), np.array([f.rank for f in fits]), members
        singular = bool(np.linalg.eigvalsh(np.asarray(self.gram)[:-1, :-1])[0] < SINGULAR)
        batch = power_of_two(min(2**16 / self.gram.size, 2 ** (len(self.codes) / 2)), 1, 64)
        search = start_search(singular, batch, (most, most_rank), self.terms, self.gram)
        while search.height:
            report(f"{int(search.height):,} branches are open")
            search = continue_search(singular, batch, self.terms, search)
        rss = np.asarray(search.rss)
        found = np.isfinite(rss)
        return rss[found], found.nonzero()[1], np.asarray(search.members)[found]

    def quadratic(self, members: np.ndarray) -> tuple[Objective, jax.Array]:
        return self._plain_objective, self.gram

    @cached_property
    def _plain_objective(self) -> Objective:
        return self.objective()

    def judge(self, found: np.ndarray, rss: float) -> tuple[np.ndarray, np.ndarray, float]:
        if not self.qr:
            return found, found[0], float(self.score(rss, self.rank(found[0])))
        best, score = self.polish(found)
        return found, best, score

    def polish(self, found: np.ndarray) -> tuple[np.ndarray, float]:
        if not self.qr:
            return super().polish(found)
        # A Gram matrix cannot judge nearly collinear terms, so search on by QR.
        collinear = self.collinear_terms(1e-6).tolist() if self.has_full_model else []
        starts = [*found[:3], found[0] | self.mask(collinear)]
        ends = ([*self.moves(start, True)][-1] for start in starts)
        best, score = min(ends, key=lambda end: end[1])
        return self.mask(best), float(score)
