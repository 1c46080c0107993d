"""The subsets of a linear problem: their Gram matrix, their scores, and the result for one."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from scipy.linalg.lapack import dpstrf

from jaxpic.core.criteria import LABELS, Setting, score
from jaxpic.core.numerics import GRAM_EXACT, GRAM_PIVOT, GRAM_REACH
from jaxpic.core.options import check_choice
from jaxpic.core.subsets import local_search
from jaxpic.core.subsets.local_search import Objective
from jaxpic.methods.linear import LinearForm
from jaxpic.methods.running import memory
from jaxpic.methods.subsets.qr import QRSearch
from jaxpic.methods.subsets.selection import subset_selection
from jaxpic.methods.vectors import adjusted, first_of_equals, independent, is_careful, squares
from jaxpic.results.subsets import Course, SubsetSelection


class GramForm:
    """The Gram matrix of a `LinearForm`. It leaves out terms that repeat an earlier column.

    `codes` (T,) are its terms' codes in `linear`, `terms` (T, m) their rows of `gram`, padded with
    -1, and `sizes` their widths. Members are indices into these. Ranks leave out the base model's.
    In a careful run `qr` does the searching, and not the kernels that sweep `gram`.
    """

    def __init__(self, linear: LinearForm, criterion: str, n_candidates: int | None = None) -> None:
        check_choice("criterion", criterion, LABELS)
        self.linear = linear
        self.criterion = criterion
        p = len(linear.free)
        job = f"A search among {p:,} columns"
        memory.require(64 * p * p, job, "Screen them with jaxpic.sis first, or use jaxpic.forward.")
        usable = _adding_columns(linear)
        vectors = np.vstack([linear.X[usable], linear.residual])
        gram = vectors @ vectors.T
        self.gram = jax.device_put(gram)
        self.base_rss = float(gram[-1, -1])
        self.codes, places, self.sizes = np.unique(
            linear.codes[usable], return_inverse=True, return_counts=True
        )
        terms = np.full((len(self.codes), self.sizes.max(initial=1)), -1)
        terms[np.arange(terms.shape[1]) < self.sizes[:, None]] = np.argsort(places, stable=True)
        self.terms = jax.device_put(terms)
        width, room = int(self.sizes.sum()), linear.n - linear.base_rank
        self.has_full_model = width < room
        self.most_rank = width if self.has_full_model else max(linear.n // 2 - linear.base_rank, 1)
        self._positions, self.doubts = np.flatnonzero(usable), tuple[str, ...]()
        self.qr = QRSearch(linear, self._positions, terms) if is_careful() else None
        if self.has_full_model:
            self.audit(np.arange(len(self.codes)))
        variance = linear.problem.full_residual("Cp")[1] if criterion == "cp" else np.nan
        candidates = max(n_candidates or len(linear.members), 1)
        self._setting = Setting(linear.n, candidates, linear.base_rank, linear.unit**2, variance)

    def audit(self, members: Any) -> None:
        """Ask for a careful run if this model, or a column beside it, is too nearly collinear."""
        linear, gram = self.linear, np.asarray(self.gram)
        rows = np.asarray(self.terms)[members]
        rows = np.append(rows[rows >= 0], -1)
        # A pivoted Cholesky factorisation takes the columns and y until their remainders are short.
        rank = dpstrf(gram[np.ix_(rows, rows)], tol=GRAM_REACH**2)[2]
        if rank == len(rows) > len(linear.free) and gram.diagonal().min() > GRAM_REACH**2:
            return
        rows = rows[:-1][gram.diagonal()[rows[:-1]] > GRAM_REACH**2]
        order, rank = (
            dpstrf(gram[np.ix_(rows, rows)], tol=GRAM_REACH**2)[1:3] if len(rows) else (rows, 0)
        )
        model = self._positions[rows[order[:rank] - 1]]
        suspects = np.setdiff1d(np.arange(len(linear.free)), model)
        if not self.has_full_model:
            basis = independent(linear.X[model])[1]
            suspects = suspects[squares(adjusted(linear.X[suspects], basis)) < GRAM_REACH**2]
        self.doubts = linear.audit(model, linear.free[suspects], GRAM_REACH)

    def score(self, rss: Any, rank: Any) -> Any:
        deviance = np.maximum(rss, 0 if self.qr else GRAM_EXACT) * self.linear.unit**2
        whole_rank = rank + self.linear.base_rank
        return score(np, self.criterion, True, self._setting, deviance, whole_rank)

    def objective(self, enter: float | None = None, delete: float | None = None) -> Objective:
        """An objective that orders models as the criterion does, or as these F thresholds do."""
        ranks, n = np.arange(self.most_rank + 1), self.linear.n
        addend = np.zeros(len(ranks))
        if enter is not None and delete is not None:
            left = n - self.linear.base_rank - ranks
            logs = np.cumsum(np.log1p(np.array([[enter], [delete]]) / left), axis=1)
        elif self.criterion == "cp":
            logs = np.zeros((2, len(ranks)))
            addend = 2 * ranks * self._setting.variance / self.linear.unit**2
        else:
            scores = np.tile(self.score(1.0, ranks), (2, 1))
            logs = np.log(scores) if self.criterion in ("gcv", "adjusted_r2") else scores / n
        factors = np.exp(np.fmin(logs - logs[:, :1], 600))
        return jax.device_put(
            Objective._make([*factors, addend, np.array(enter is not None), self._overlapping()])
        )

    def _overlapping(self) -> np.ndarray:
        """The terms that have a part in some exact relation among the columns."""
        if self.sizes.max(initial=1) == 1:
            return np.zeros(0, int)
        return self.collinear_terms(10 * GRAM_PIVOT)

    def collinear_terms(self, least: float) -> np.ndarray:
        """The terms that have a part in a combination of columns with a square below `least`."""
        values, vectors = np.linalg.eigh(np.asarray(self.gram)[:-1, :-1])
        involved = np.linalg.norm(vectors[:, values < least], axis=1) > 1e-6
        terms = np.asarray(self.terms)
        return np.flatnonzero((involved[terms] & (terms >= 0)).any(axis=1))

    def mask(self, members: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(len(self.codes)), members)

    def rank(self, members: Any) -> int:
        terms = np.asarray(self.terms)[members]
        if terms.shape[1] == 1 or not len(columns := terms[terms >= 0]):
            return len(terms)
        values = np.linalg.eigvalsh(np.asarray(self.gram)[np.ix_(columns, columns)])
        return int(np.sum(values > GRAM_PIVOT))

    def moves(
        self, objective: Objective, start: np.ndarray, adds: bool
    ) -> Iterator[tuple[list[int], float]]:
        """The members, in order of entry, and their score: at the start and after each move."""
        if not len(self.codes):
            yield [], self.score(self.base_rss, 0)
            return
        if self.qr:
            for fit in self.qr.moves(jax.device_get(objective), np.flatnonzero(start), adds):
                yield fit.members, self.score(fit.rss, fit.rank)
            return
        subset = local_search.fill(objective, self.terms, self.gram, start)
        members, seen = np.flatnonzero(subset.members).tolist(), set()
        while frozenset(members) not in seen:  # It ends at a repeat, even one due to rounding.
            seen.add(frozenset(members))
            yield members, self.score(np.asarray(subset.matrix)[-1, -1], int(subset.rank))
            subset, term, sign = local_search.move(objective, self.terms, subset, np.array(adds))
            if sign:
                members = [*members, int(term)] if sign > 0 else [t for t in members if t != term]
        if not self.has_full_model:
            self.audit(members)

    def selection(
        self, members: Sequence[int], method: str, course: Course, limit: str | None = None
    ) -> SubsetSelection:
        notes = []
        if not self.has_full_model and self.sizes[list(members)].sum() >= self.most_rank - 1 > 0:
            notes.append(
                "The model is near the limit of half as many coefficients as rows. With this many "
                "columns the criterion does not hold back noise: use a stricter one, such as "
                "RIC, or jaxpic.pic."
            )
        codes = self.codes[list(members)].tolist()
        return subset_selection(
            self.linear, codes, method, course, notes=notes, limit=limit, doubts=self.doubts
        )


def _adding_columns(linear: LinearForm) -> np.ndarray:
    """False for a column that repeats an earlier one, or adds nothing to the rest of its term."""
    usable = first_of_equals(linear.X, np.bincount(linear.codes)[linear.codes] == 1)
    for members in linear.members:
        if len(members) > 1:
            usable[np.delete(members, independent(linear.X[members])[0])] = False
    return usable
