"""Searches among subsets by orthogonal decompositions, for what a Gram matrix cannot resolve.

Every model is fitted afresh from the columns, so no error builds up from move to move, and a
residual keeps its digits however short it is. That is far slower than sweeping a Gram matrix, and
only a careful run does it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpic.core.subsets.local_search import Objective
from jaxpic.methods.subsets.search import TIED_MOVE
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.running.progress import report
from jaxpic.problem.vectors import DOUBLE, adjusted, independent, squares

MOST_FITS = 200_000  # In one exact search.
_EXACT = DOUBLE**2  # Stands for the RSS of every fit that leaves only rounding, so that they tie.


class Fitted(NamedTuple):
    """The least-squares fit of some terms, for unit columns and a unit response."""

    members: list[int]
    rss: float
    rank: int
    rows: np.ndarray  # the columns that add something, in order
    basis: np.ndarray  # orthonormal, one row for each of those
    inverse_r: np.ndarray  # basis = inverse_r @ columns
    exact: float  # the greatest RSS that is only rounding


class QRSearch:
    """Stepwise and exact searches among the columns of `linear` at these `positions`.

    `terms` (T, m) holds each term's indices into `positions`, padded with -1.
    """

    def __init__(self, linear: LinearForm, positions: np.ndarray, terms: np.ndarray) -> None:
        self._linear = linear
        self._positions = positions
        self._terms = terms
        vectors = np.vstack([linear.X[positions], linear.residual])
        if len(vectors) < linear.n:  # The triangle of a QR decomposition has the same geometry.
            vectors = np.transpose(np.linalg.qr(vectors.T, mode="r"))
        self._X = vectors[:-1]
        self._y = vectors[-1]

    def _rows(self, members: Iterable[int]) -> np.ndarray:
        rows = self._terms[list(members)]
        return rows[rows >= 0]

    def fit(self, members: Iterable[int]) -> Fitted:
        members = [int(term) for term in members]
        rows = self._rows(members)
        q, r = np.linalg.qr(self._X[rows].T)
        basis = q.T
        triangle = r.T
        if (
            len(basis) < len(rows)
            or np.abs(triangle.diagonal()).min(initial=1) <= self._linear.cutoff
        ):
            adding, basis = independent(self._X[rows], self._linear.cutoff)
            rows = rows[adding]
            triangle = np.tril(self._X[rows] @ basis.T)
        inverse_r = np.linalg.inv(triangle)
        exact = self._linear.rounding(self._positions[rows], basis @ self._y @ inverse_r) ** 2
        rss = float(np.sum(adjusted(self._y, basis) ** 2))
        rss = rss if rss > exact else _EXACT
        return Fitted(
            members=members,
            rss=rss,
            rank=len(rows),
            rows=rows,
            basis=basis,
            inverse_r=inverse_r,
            exact=exact,
        )

    def _without_each(self, fit: Fitted) -> np.ndarray:
        """The RSS and the rank, (2, members), of the model without each one of its terms."""
        if self._terms.shape[1] > 1 or fit.rank < len(fit.members):
            fits = (self.fit(t for t in fit.members if t != term) for term in fit.members)
            return np.reshape([(other.rss, other.rank) for other in fits], (-1, 2)).T
        rss = fit.rss + (fit.basis @ self._y @ fit.inverse_r) ** 2 / squares(fit.inverse_r.T)
        return np.array([np.where(rss > fit.exact, rss, _EXACT), np.full(fit.rank, fit.rank - 1)])

    def _with_each(self, fit: Fitted, terms: np.ndarray) -> np.ndarray:
        """The RSS and the rank, (2, terms), of the model with each one of these `terms` added."""
        residual = adjusted(self._y, fit.basis)
        rest = adjusted(adjusted(self._X, fit.basis), fit.basis)
        found = np.zeros((2, len(terms)))
        for i, term in enumerate(terms):
            basis = independent(rest[self._rows([term])], self._linear.cutoff)[1]
            rss = np.sum(adjusted(residual, basis) ** 2)
            found[:, i] = rss if rss > fit.exact else _EXACT, fit.rank + len(basis)
        return found

    def moves(self, objective: Objective, start: np.ndarray, adds: bool) -> Iterator[Fitted]:
        """The models of a stepwise search from the terms `start`, by `local_search`'s rules."""
        most = len(objective.enter) - 1

        def gains(factor: np.ndarray, rss: np.ndarray, ranks: np.ndarray) -> np.ndarray:
            at = np.minimum(ranks, most).astype(int)
            addend = np.asarray(objective.addend)
            before = fit.rss * factor[fit.rank] + addend[fit.rank]
            return np.where(ranks <= most, 1 - (rss * factor[at] + addend[at]) / before, -1)

        fit = self.fit(start)
        seen: set[frozenset[int]] = set()
        if fit.rank < len(self._rows(start)):  # Leave out the terms that add nothing.
            fit = self.fit(term for term in start if np.isin(self._terms[term], fit.rows).any())
        while fit.rank > most:
            fit = self.fit(fit.members[:-1])
        while frozenset(fit.members) not in seen:
            seen.add(frozenset(fit.members))
            yield fit
            gain = np.full(len(self._terms), -1.0)
            deleted = gains(np.asarray(objective.delete), *self._without_each(fit))
            gain[fit.members] = np.where(deleted > TIED_MOVE, deleted + objective.deletes_first, -1)
            if adds:
                others = np.setdiff1d(np.arange(len(gain)), fit.members)
                gain[others] = gains(np.asarray(objective.enter), *self._with_each(fit, others))
            term = int(np.argmax(gain >= gain.max() - TIED_MOVE * (1 - min(gain.max(), 1))))
            if gain[term] > TIED_MOVE:
                rest = [other for other in fit.members if other != term]
                fit = self.fit(rest if term in fit.members else [*rest, term])

    def best_subsets(self, most_terms: int, most_rank: int) -> tuple[list[Fitted], bool]:
        """The best model of each size and rank, and whether the search ended within `MOST_FITS`.

        A node stands for the models that hold its fixed terms and any of its free ones, none of
        which fits better than the model of all. Its i-th child lacks the i-th free term and fixes
        those before. The terms whose loss raises the RSS most come first, so that the largest
        branches are the easiest to cut.
        """
        least = np.full((most_terms + 1, most_rank + 1), np.inf)  # Up to each size and rank.
        best: dict[tuple[int, int], Fitted] = {}

        def record(fit: Fitted) -> None:
            size = len(fit.members)
            rank = fit.rank
            is_allowed = size <= most_terms and rank <= most_rank
            if is_allowed and fit.rss < least[size, rank] * (1 - TIED_MOVE):
                best[size, rank] = fit._replace(members=sorted(fit.members))
                least[size:, rank:] = np.minimum(least[size:, rank:], fit.rss)

        record(self.fit([]))
        stack = [(0, list(range(len(self._terms))), 0.0)]
        fits = 0
        while stack and fits < MOST_FITS:
            report(f"{len(stack):,} branches are open")
            fixed, members, bound = stack.pop()
            # The model of the fixed terms is recorded, and the others have at least one term more.
            if fixed >= min(most_terms, most_rank) or bound >= least[fixed + 1, fixed + 1]:
                continue
            without = self._without_each(self.fit(members))[0][fixed:]
            order = np.argsort(-without, stable=True)
            members = members[:fixed] + [members[fixed + i] for i in order]
            whole = self.fit(members)
            fits = fits + 2
            ends = np.cumsum(np.isin(self._terms[members], whole.rows).sum(axis=1))
            tails = np.append(np.cumsum((whole.basis @ self._y)[::-1] ** 2)[::-1], 0) + whole.rss
            for size in range(fixed + 1, min(len(members), most_terms) + 1):
                rank = ends[size - 1]
                if rank == (ends[size - 2] if size > 1 else 0) or rank > most_rank:
                    continue
                if tails[rank] < least[size, rank] or tails[rank] <= whole.exact:
                    record(self.fit(members[:size]))
            for i in range(fixed, len(members) - 1):
                stack.append((i, members[:i] + members[i + 1 :], without[order[i - fixed]]))
        return list(best.values()), not stack
