"""Searches among subsets for a family that is fitted by iteration. Every model is fitted exactly.

A model fits no better than one that contains it, which is all that branch and bound needs. The
grouping search tries too many models for that. It runs on the working linear model of the best fit
so far (Lawless and Singhal 1978), and the models that it proposes are then fitted.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

from jaxpic.core.criteria import LABELS, LINEAR_ONLY, Setting, score
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device
from jaxpic.core.numerics import rank_tolerance
from jaxpic.core.statistics.score import working_model
from jaxpic.core.subsets.fits import fit_subsets
from jaxpic.core.subsets.local_search import Objective
from jaxpic.inputs.types import ArrayLike
from jaxpic.methods.subsets.gram import GramForm
from jaxpic.methods.subsets.search import TIED_MOVE, Members, Search, Thresholds
from jaxpic.problem.forms.family import FamilyForm, slots_for
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.paths.record import entry_tests
from jaxpic.problem.running.progress import report
from jaxpic.problem.vectors import adjusted, independent, squares

_JUDGED = 100  # Of the models that an iteration of the grouping search proposes.
_MOST_KNOWN = 2**18  # Fits that are remembered.
_FAILED = (
    "Some fits did not converge, so a better model may have been passed over. Look for extreme "
    "values in X, y and the offset."
)


def make_search(held: HeldColumns, criterion: str, n_candidates: int | None = None) -> Search:
    """The search that suits the family."""
    if isinstance(held, LinearForm):
        return GramForm(held, criterion, n_candidates)
    if criterion in LINEAR_ONLY:
        raise ValueError(f'{LABELS[criterion]} exists for family="gaussian" only. Use "aic".')
    assert isinstance(held, FamilyForm)
    return RefitSearch(held, criterion, n_candidates)


class RefitSearch(Search):
    def __init__(self, form: FamilyForm, criterion: str, n_candidates: int | None) -> None:
        super().__init__(form, criterion)
        self._form = form
        self._model = form.model
        self._rows = np.asarray(self.terms)
        self._plain = np.vstack([form.basis, form.X[self.positions]]) * form.unweighted
        self._plain /= np.sqrt(squares(self._plain))[:, None]
        height = 1 << len(self._plain).bit_length()
        self._columns = jax.device_put(
            np.pad(self._plain, ((0, height - len(self._plain)), (0, 0)))
        )
        self._known = dict[frozenset[int], np.ndarray]()
        self._setting = Setting(
            n=form.problem.n_effective,
            p=max(n_candidates or len(form.members), 1),
            base_rank=self._model.n_parameters(form.base_rank),
            total=form.null_deviance,
            variance=np.nan,
        )

    def _places(self, members: Iterable[int]) -> np.ndarray:
        rows = self._rows[sorted(members)]
        return rows[rows >= 0]

    def fits(self, models: Sequence[Iterable[int]]) -> tuple[np.ndarray, np.ndarray]:
        """The deviances and the ranks of these models."""
        keys = [*map(frozenset, models)]
        kept = self._form.base_rank - 1
        size = by_device(64, 256)
        if len(self._known) > _MOST_KNOWN:
            self._known.clear()
        by_slots = dict[int, dict[frozenset[int], np.ndarray]]()
        for key in (key for key in keys if key not in self._known):
            rows = np.concatenate([np.arange(kept), kept + self._places(key), [-1]])
            slots = slots_for(len(rows))
            by_slots.setdefault(slots, {})[key] = pad_rows(rows, slots, -1).astype(np.int32)
        fit_batch = partial(fit_subsets, self._model, self._form.problem.response, self._columns)
        floor = self._form.problem.precision.cutoff(rank_tolerance(np.float64))
        for subsets in by_slots.values():
            names = [*subsets]
            rows = np.array([*subsets.values()])
            for first in range(0, len(rows), size):
                report(f"{len(self._known):,} models fitted")
                batch = rows[first : first + size]
                found = fit_batch(pad_rows(batch.T, size).T, len(batch), floor)
                self._known |= zip(names[first : first + size], np.asarray(found), strict=False)
        deviances, ranks, failed = np.reshape([self._known[key] for key in keys], (-1, 3)).T
        if failed.any() and _FAILED not in self.doubts:
            self.doubts += (_FAILED,)
        return deviances, ranks.astype(int) - self._form.base_rank

    def score(self, misfit: ArrayLike, rank: ArrayLike) -> ArrayLike:
        model = self._model
        misfit = np.maximum(misfit, 1e-13 * self._setting.total) if model.free_scale else misfit
        parameters = model.n_parameters(rank + self._form.base_rank)
        return score(np, self.criterion, model.free_scale, self._setting, misfit, parameters)

    def scores(self, models: np.ndarray) -> np.ndarray:
        deviances, ranks = self.fits([np.flatnonzero(model).tolist() for model in models])
        return self.score(deviances, ranks)

    def moves(
        self, start: np.ndarray, adds: bool, thresholds: Thresholds | None = None
    ) -> Iterator[tuple[list[int], float]]:
        members = self._adding(np.flatnonzero(start).tolist())
        seen = set()
        while (now := frozenset(members)) not in seen:
            seen.add(now)
            terms = np.arange(len(self.codes)) if adds else np.array(sorted(now), int)
            deviances, ranks = self.fits([now, *(now ^ {term} for term in terms.tolist())])
            scores = self.score(deviances, ranks)
            leaves = np.isin(terms, members)
            yield members, scores[0]
            gains = scores[0] - scores[1:]
            tie = TIED_MOVE * abs(scores[0])
            if thresholds:
                gains = self._f_gains(deviances, ranks, leaves, thresholds)
                tie = TIED_MOVE
            gains[~leaves & ((ranks[1:] > self.most_rank) | (ranks[1:] == ranks[0]))] = -1
            if gains.max(initial=0) > tie:
                term = int(terms[np.argmax(gains >= gains.max() - tie)])
                members = [t for t in members if t != term] if term in now else [*members, term]
        self.audit(members)

    def _adding(self, members: list[int]) -> list[int]:
        """Less those that add nothing to the ones before."""
        places = self._places(members)
        adding = places[
            independent(self.held.X[self.positions[places]], self.held.cutoff, self.most_rank)[0]
        ]
        return [term for term in members if np.isin(self._rows[term], adding).any()]

    def _f_gains(
        self, deviances: np.ndarray, ranks: np.ndarray, leaves: np.ndarray, thresholds: Thresholds
    ) -> np.ndarray:
        """How far each move is past its threshold. Any deletion comes before any addition."""
        others = np.arange(1, len(ranks))
        zeros = np.zeros(len(leaves), int)
        pairs = np.where(leaves, [others, zeros], [zeros, others]).T
        whole = ranks[pairs] + self._form.base_rank
        statistics = entry_tests(self._model, deviances[pairs], whole, self._form.n)[0][:, 0]
        deletions = np.where(leaves, thresholds.delete - statistics, -1)
        if (deletions > 0).any():
            return deletions
        return np.where(leaves, -1, statistics - thresholds.enter)

    def best_subsets(self, most: int, most_rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes are those of `QRSearch.best_subsets`."""
        least = np.full((most + 2, most_rank + 2), np.inf)  # Up to each size and rank.
        best: dict[tuple[int, int], tuple[float, list[int]]] = {}
        tie = 1e-10 * abs(self._setting.total)

        def record(models: list[list[int]]) -> None:
            for members, deviance, rank in zip(models, *self.fits(models), strict=True):
                size = len(members)
                if rank <= most_rank and deviance < least[size, rank] - tie:
                    best[size, rank] = deviance, members
                    least[size:, rank:] = np.minimum(least[size:, rank:], deviance)

        record([[]])
        stack = [(0, list(range(len(self.codes))), -np.inf)]
        while stack:
            fixed, members, bound = stack.pop()
            if fixed >= min(most, most_rank) or bound >= least[fixed + 1, fixed + 1] - tie:
                continue
            held = members[:fixed]
            free = members[fixed:]
            if fixed + 1 == most:
                record([[*held, term] for term in free])
                continue
            without = np.full(len(free), bound)
            # Large fits are wasted on a search for small models.
            if self.sizes[members].sum() <= self.most_rank and len(free) ** (most - fixed) > 4000:
                without = self.fits([{*members} - {term} for term in free])[0]
            order = np.argsort(-without, stable=True)
            members = held + [free[i] for i in order]
            sizes = range(fixed + 1, min(len(members), most) + 1)
            record([members[:k] for k in sizes if bound < least[k, min(k, most_rank)] - tie])
            for i in range(fixed, len(members) - 1):
                stack.append((i, members[:i] + members[i + 1 :], without[order[i - fixed]]))
        deviances, models = zip(*best.values(), strict=True)
        ranks = np.array([rank for _, rank in best])
        return np.array(deviances), ranks, np.array([*map(self.mask, models)])

    def quadratic(self, members: np.ndarray) -> tuple[Objective, jax.Array]:
        form = self._form
        model = self._model
        kept = self._form.base_rank - 1
        active = form.fitted(self.positions[self._places(np.flatnonzero(members))])
        working, root = jax.device_get(working_model(model, form.problem.response, active))
        fit = working.fit
        root = np.maximum(root, 1e-3 * root.max())  # Or separated rows would hide their columns.
        fitted = fit.coef @ np.asarray(active.qr.basis) * root
        basis = np.linalg.qr(np.vstack([root, self._plain[:kept] * root]).T)[0].T
        vectors = adjusted(np.vstack([self._plain[kept:] * root, fitted + fit.residual]), basis)
        lengths = np.sqrt(np.maximum(squares(vectors), 1e-300))
        vectors /= lengths[:, None]
        deviance = float(active.fit.deviance)
        ranks = np.arange(self.most_rank + 1)
        penalties = np.fmin(self.score(deviance, ranks) - self.score(deviance, 0), 1e30)
        addend = penalties * (deviance / form.n if model.free_scale else 1) / lengths[-1] ** 2
        parts = *np.ones((2, len(ranks))), addend, np.array(False), self.overlapping
        return jax.device_put((Objective._make(parts), vectors @ vectors.T))

    def judge(self, found: np.ndarray, rss: float) -> tuple[np.ndarray, np.ndarray, float]:
        found = found[np.argsort(self.scores(found[:_JUDGED]), stable=True)]
        best, score = self.polish(found)
        return found, best, score

    def audit(self, members: Members) -> None:
        places = self._places(np.arange(len(self.codes))[members].tolist())
        adding, basis = independent(
            self.held.X[self.positions[places]], self.held.cutoff, self._form.n // 2
        )
        model = self.positions[places[adding]]
        spanned = np.flatnonzero(squares(adjusted(self.held.X, basis)) <= self.held.cutoff**2)
        suspects = np.setdiff1d(spanned, model)
        if len(suspects):
            found = self.held.audit(model, self.held.free[suspects])
            self.doubts += found.notes
            self.finer = self.finer or found.finer
