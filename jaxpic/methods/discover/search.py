"""From the terms that PIC selected to a set of signals that no single move improves.

    swap    put in a signal's place the best term given the others
    prune   drop the weakest signal if, given the others, it does not beat the fakes at alpha
    grow    add a term, or put two in one signal's place, if the gain beats the fakes at alpha

The moves of two columns at once escape the trap in which the best single column is false and stands
between two true ones. Swaps and growth never return to a model, so the search ends.

A subclass supplies the fits and the passes over X. Whatever needs a pass is a coroutine, so that
the searches of many responses can wait for the same one.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from jaxpic.core.references.reference import Reference
from jaxpic.methods.discover.evidence import Evidence, WorkingFit, restated
from jaxpic.methods.discover.pvalues import SMALLEST, NullDistribution, PValue
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import squares
from jaxpic.results.records import Equation

T = TypeVar("T")
Terms = frozenset[int]  # Each term goes by its first design column.

_SHORTLIST = 120  # Columns, by each of two measures, among which the best pair is sought.


class Significance(NamedTuple):
    pvalue: PValue
    share: float  # of what the other signals leave
    inflation: float  # how many times the term's variance exceeds that under equal variances


class Pair(NamedTuple):
    terms: Terms  # the model with it
    share: float  # of the present model's residual that it would explain


def complete(work: Coroutine[Any, Any, T]) -> T:
    """The value of a coroutine that makes its own passes, and so never waits."""
    try:
        work.send(None)
    except StopIteration as end:
        return end.value
    raise RuntimeError("The search waits for a pass over X that nothing will make.")


class SignalSearch(ABC):
    """After `find`, `evidence` and `significance` belong to the terms that it returned."""

    references: Sequence[Reference]
    # Whether a model's own fakes are drawn in case they are needed, which can save a pass.
    draws_ahead: ClassVar[bool]
    # The numbers of draws after which a scan looks whether the response is clearly null.
    first_counts: ClassVar[tuple[int, ...]] = (160,)

    def __init__(self, problem: Problem, alpha: float, limit: float, n_draws: int) -> None:
        self.problem, self.alpha, self.limit, self.n_draws = problem, alpha, limit, n_draws
        self.most_stopped = int(alpha * n_draws * (1 + 2e-7))  # As in `steps_kept`.
        self.n_columns = problem.p  # that are searched
        self.wide = dict[int, np.ndarray]()  # The design columns of the terms that have several.
        self.significance = dict[int, Significance]()
        self._fits = dict[Terms, WorkingFit]()
        self._nulls = dict[Terms, list[NullDistribution]]()
        self._seen = set[Terms]()

    @abstractmethod
    def new_fit(self, columns: list[int]) -> WorkingFit:
        """The fit of the kept and these design columns."""

    @abstractmethod
    def equation(self, terms: Terms) -> Equation:
        """The model in the user's units."""

    @abstractmethod
    def name_term(self, columns: np.ndarray) -> tuple[str, tuple[int, ...]]:
        """The name of the term with these design columns, and its columns of X."""

    @abstractmethod
    async def select(self) -> Terms:
        """The terms that calibrated PIC selects."""

    @abstractmethod
    async def survey(self, terms: Terms) -> Evidence:
        """The evidence in the model of these terms."""

    @abstractmethod
    async def fakes(self, models: list[Terms], count: int) -> list[np.ndarray]:
        """For each model, the best fake's share (references, draws) in `count` draws or more.

        The models are that of the last survey, or lack one of its terms.
        """

    def columns(self, *terms: int) -> np.ndarray:
        return np.array([j for term in terms for j in self.wide.get(term, [term])], int)

    def name_terms(self, terms: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """The name of each of these terms, and its first column of X."""
        named = (self.name_term(self.columns(term)) for term in terms.tolist())
        names, columns = zip(*named, strict=True)
        return names, np.array([own[0] for own in columns])

    def fit(self, terms: Terms) -> WorkingFit:
        if terms not in self._fits:
            self._fits[terms] = self.new_fit(self.columns(*sorted(terms)).tolist())
        return self._fits[terms]

    async def pvalue(self, terms: Terms, share: float) -> PValue:
        """For a term that would explain this `share` of what the model of `terms` leaves."""
        await self._draw([terms])
        return max(null.pvalue(share) for null in self._nulls[terms])

    async def beats_fakes(self, terms: Terms, share: float) -> bool:
        return (await self.pvalue(terms, share)).value <= self.alpha

    def is_beyond_doubt(self, fit: WorkingFit, direction: np.ndarray, width: int) -> bool:
        """By Hoeffding's bound, for a term of `width` columns that would add this `direction`."""
        clear = 2 * (math.log(2 * self.n_columns) + 12 + 2 * width * len(direction))
        products = direction * fit.residual
        return bool(np.sum(products) ** 2 > clear * self._variance(products))

    async def find(self) -> Terms:
        terms = await self.select()
        while (moved := await self.move(terms)) != terms:
            terms = moved
        return terms

    async def move(self, terms: Terms) -> Terms:
        """The model after one swap, pruning or growth, or the same if there is none to make."""
        self._seen.add(terms)
        self._fits = {terms: self.fit(terms)}  # Each holds a basis, so only a few are kept.
        self.evidence, self.significance = await self.survey(terms), {}
        if not terms:
            return terms
        pairs = self._best_pairs(terms)
        if (moved := self._swapped(terms, pairs)) != terms:
            return moved
        self.significance = await self._test(terms)
        if (moved := self._pruned(terms)) != terms:
            return moved
        return await self._grown(terms, pairs)

    def _swapped(self, terms: Terms, pairs: list[Pair]) -> Terms:
        """The evidence only proposes, since one swap changes the next. The exact fit decides."""
        now = terms
        for term in sorted(terms):
            shares = self.evidence.without(self.columns(term)).shares
            best = self.evidence.best(shares)
            rival, own = int(self.evidence.terms[best]), shares[self.evidence.terms == term][0]
            if shares[best] > own * (1 + self.evidence.rounding) and rival not in now:
                now = self._better(now, now - {term} | {rival})
        for pair in pairs:
            if now == terms and len(pair.terms) == len(terms):
                now = self._better(now, pair.terms)
        return now

    def _better(self, now: Terms, other: Terms) -> Terms:
        """Models of different rank have been compared by the evidence already."""
        if other in self._seen:
            return now
        ours, theirs = self.fit(now), self.fit(other)
        tie = 4 * ours.precision + 1e-10 * abs(ours.deviance)
        return other if theirs.rank != ours.rank or theirs.deviance < ours.deviance - tie else now

    def _pruned(self, terms: Terms) -> Terms:
        found = self.significance
        weakest = max(
            sorted(terms), key=lambda term: (found[term].pvalue.value, -found[term].share)
        )
        return terms - {weakest} if found[weakest].pvalue.value > self.alpha else terms

    async def _grown(self, terms: Terms, pairs: list[Pair]) -> Terms:
        fit = self.fit(terms)
        if len(terms) >= self.limit or fit.df < 4 or fit.exact:
            return terms
        for grown, share in sorted(
            [self._best_single(terms), *pairs], key=lambda pair: -pair.share
        ):
            is_new = len(grown) > len(terms) and grown not in self._seen and share > 0
            if is_new and await self.beats_fakes(terms, share):
                return grown
        return terms

    def _best_single(self, terms: Terms) -> Pair:
        shares = self.evidence.beside.shares
        return Pair(terms | {int(self.evidence.terms[np.argmax(shares)])}, shares.max())

    def _best_pairs(self, terms: Terms) -> list[Pair]:
        """For each signal, and each two alike, the best two columns in their place, if better."""
        evidence, fit, pairs = self.evidence, self.fit(terms), []
        if fit.df < 4 or fit.exact:
            return []
        is_single = ~np.isin(
            evidence.terms, [-1, *(t for t, own in self.wide.items() if len(own) > 1)]
        )
        beside, removals, near = evidence.beside.shares, [], {}
        least = np.clip(15 / fit.df, 0.02, 0.1)  # Chance alone seldom gives this much likeness.
        for term in sorted(terms):
            removals.append([term])
            near[term] = is_single & (evidence.without(self.columns(term)).likeness > least)
        removals += [
            [a, b] for a, b in itertools.combinations(near, 2) if (near[a] & near[b]).any()
        ]
        for removed in removals:
            alike = np.flatnonzero(np.any([near[term] for term in removed], axis=0))
            if len(alike) < len(removed) + 2:
                continue
            instead = evidence.without(self.columns(*removed)).shares
            best = (alike[np.argsort(-by[alike])[:_SHORTLIST]] for by in (instead, beside))
            shortlist = evidence.terms[np.union1d(*best)]
            values, residual = evidence.reduced(self.columns(*removed), shortlist)
            chosen, rss = _best_pair(values, residual)
            if (gain := np.sum(fit.residual**2) - rss) > fit.rss * evidence.rounding:
                model = terms.difference(removed).union(shortlist[chosen].tolist())
                share = restated(self.problem.model, gain, 1, fit.rss, fit.df)
                pairs.append(Pair(model, float(share)))
        return sorted(pairs, key=lambda pair: -pair.share)

    async def _test(self, terms: Terms) -> dict[int, Significance]:
        """Each signal against the fakes of the model without it.

        Those fakes cost a product with X. Unless they are at hand, a signal that is beyond doubt is
        compared with the fakes of the whole model instead, allowing for its own variance.
        """
        whole, tested, doubtful = self.fit(terms), {}, []
        for term in sorted(terms):
            rest = self.fit(terms - {term})
            share, direction = rest.test(columns := self.columns(term))
            dispersion = whole.rss / whole.degrees * whole.df / self.problem.n
            inflation = self._variance(direction * whole.residual) / dispersion
            tested[term] = share, 1.0 if whole.exact else max(inflation, 1.0)
            at_hand = len(terms) == 1 and frozenset() in self._nulls
            if at_hand or not self.is_beyond_doubt(rest, direction, len(columns)):
                doubtful.append(term)
        needs_whole = self.draws_ahead or len(doubtful) < len(terms)
        await self._draw([terms] * needs_whole + [terms - {term} for term in doubtful])

        async def pvalue(term: int) -> PValue:
            share, inflation = tested[term]
            if term not in doubtful:
                # In the units of a t statistic, which is what the variance divides.
                shrunk = share / (share + inflation * (1 - share))
                pairs = zip(self._nulls[terms], self.references, strict=True)
                found = max(null.pvalue(shrunk if own.keeps_rows else share) for null, own in pairs)
                if found.fitted:
                    return found
            return await self.pvalue(terms - {term}, share)

        return {term: Significance(await pvalue(term), *tested[term]) for term in terms}

    def _variance(self, products: np.ndarray) -> float:
        """That of the sum of `products` (classes, n), if the rows or clusters get random signs."""
        products, clusters = products.sum(axis=0), self.problem.inputs.observed.clusters
        sums = products if clusters is None else np.bincount(clusters, products)
        return float(sums @ sums)

    async def _draw(self, models: list[Terms]) -> None:
        """Every reference's null distribution for each of the `models`, in one pass over X."""
        if not (models := [terms for terms in models if terms not in self._nulls]):
            return
        clusters = self.problem.inputs.observed.outcome.n_clusters or self.problem.n
        for terms, each in zip(models, await self.fakes(models, self.n_draws), strict=True):
            self._nulls[terms] = [
                NullDistribution(
                    shares,
                    self.fit(terms).degrees - 1,
                    max(0.5 ** (clusters - 1) * reference.keeps_rows, SMALLEST),
                )
                for shares, reference in zip(each, self.references, strict=True)
            ]


def _best_pair(values: np.ndarray, residual: np.ndarray) -> tuple[list[int], float]:
    """The two rows of `values` that leave the least of `residual`, and that sum of squares."""
    values = values / np.sqrt(np.maximum(squares(values), 1e-12))[:, None]
    along, correlation = values @ residual.T, values @ values.T
    apart = 1 - correlation**2
    gains = squares(along) + squares(along)[:, None] - 2 * correlation * (along @ along.T)
    gains = np.where(np.triu(apart > 1e-4, 1), gains / np.maximum(apart, 1e-4), 0)
    return [*map(int, divmod(gains.argmax(), len(gains)))], np.sum(residual**2) - gains.max()
