"""From the terms that PIC selected to a set of signals that no single move improves.

    swap    put in a signal's place the best term given the others
    prune   drop the weakest signal if, given the others, it does not beat the fakes at alpha
    grow    add a term, or put two in one signal's place, if the gain beats the fakes at alpha

The moves of two columns at once escape the trap in which the best single column is false and stands
between two true ones. Swaps and growth never return to a model, so the search ends.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxpic.methods.discover.evidence import Evidence, WorkingFit, restated
from jaxpic.methods.discover.pvalues import SMALLEST, NullDistribution, PValue
from jaxpic.methods.pic.run import PICRun
from jaxpic.methods.vectors import squares

Terms = frozenset[int]  # Each term goes by its first design column.

_SHORTLIST = 120  # Columns, by each of two measures, among which the best pair is sought.


class Significance(NamedTuple):
    pvalue: PValue
    share: float  # of what the other signals leave
    inflation: float  # how many times the term's variance exceeds that under equal variances


class Pair(NamedTuple):
    terms: Terms  # the model with it
    share: float  # of the present model's residual that it would explain


class SignalSearch:
    """After `settle`, `evidence` and `significance` belong to the `terms` that it returned."""

    def __init__(self, run: PICRun, alpha: float, limit: float) -> None:
        self._run, self.problem, self._alpha, self._limit = run, run.problem, alpha, limit
        plans = [plan for plan in self.problem.blocks.plans if plan.shape[1] > 1]
        self._wide = {int(row[0]): row[row >= 0] for plan in plans for row in plan if row[0] >= 0}
        self._fits = dict[Terms, WorkingFit]()
        self._nulls = dict[Terms, list[NullDistribution]]()
        self._seen = set[Terms]()
        self.significance = dict[int, Significance]()

    def columns(self, *terms: int) -> np.ndarray:
        return np.array([j for term in terms for j in self._wide.get(term, [term])], int)

    def fit(self, terms: Terms) -> WorkingFit:
        if terms not in self._fits:
            self._fits[terms] = WorkingFit(self.problem, self.columns(*sorted(terms)).tolist())
        return self._fits[terms]

    def settle(self, terms: Terms) -> Terms:
        for number in itertools.count(1):
            self._run.stage = f"refining the signals, round {number}"
            self._seen.add(terms)
            self._fits = {terms: self.fit(terms)}  # Each holds a basis, so only a few are kept.
            self.evidence, self.significance = Evidence(self.fit(terms), self._run.watch), {}
            if not terms:
                break
            pairs = self._best_pairs(terms)
            moved = self._swapped(terms, pairs)
            if moved == terms:
                self.significance = self._test(terms)
                moved = self._pruned(terms)
            if moved == terms and (moved := self._grown(terms, pairs)) == terms:
                break
            terms = moved
        return terms

    def _swapped(self, terms: Terms, pairs: list[Pair]) -> Terms:
        """The evidence only proposes, since one swap changes the next. The exact fit decides."""
        now = terms
        for term in sorted(terms):
            shares = self.evidence.without(self.columns(term)).shares
            best = int(np.argmax(shares >= shares.max() * (1 - self.evidence.rounding)))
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
        tie = 4 * float(ours.active.fit.precision) + 1e-10 * abs(ours.deviance)
        return other if theirs.rank != ours.rank or theirs.deviance < ours.deviance - tie else now

    def _pruned(self, terms: Terms) -> Terms:
        found = self.significance
        weakest = max(
            sorted(terms), key=lambda term: (found[term].pvalue.value, -found[term].share)
        )
        return terms - {weakest} if found[weakest].pvalue.value > self._alpha else terms

    def _grown(self, terms: Terms, pairs: list[Pair]) -> Terms:
        fit, shares = self.fit(terms), self.evidence.without([]).shares
        if len(terms) >= self._limit or fit.df < 4 or bool(fit.active.fit.exact):
            return terms
        single = Pair(terms | {int(self.evidence.terms[np.argmax(shares)])}, shares.max())
        for grown, share in sorted([single, *pairs], key=lambda pair: -pair.share):
            is_new = len(grown) > len(terms) and grown not in self._seen and share > 0
            if is_new and all(
                null.pvalue(share).value <= self._alpha for null in self._nulls[terms]
            ):
                return grown
        return terms

    def _best_pairs(self, terms: Terms) -> list[Pair]:
        """For each signal, and each two alike, the best two columns in their place, if better."""
        evidence, fit, pairs = self.evidence, self.fit(terms), []
        if fit.df < 4 or bool(fit.active.fit.exact):
            return []
        is_single = ~np.isin(
            evidence.terms, [-1, *(t for t, own in self._wide.items() if len(own) > 1)]
        )
        beside, removals, near = evidence.without([]).shares, [], {}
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

    def _test(self, terms: Terms) -> dict[int, Significance]:
        """Each signal against the fakes of the model without it.

        Those fakes cost a product with X. A signal that is beyond all doubt by Hoeffding's bound is
        compared with the fakes of the whole model instead, allowing for its own variance.
        """
        whole, clusters = self.fit(terms), self.problem.inputs.observed.clusters

        def variance(products: np.ndarray) -> float:
            products = products.sum(axis=0)
            sums = products if clusters is None else np.bincount(clusters, products)
            return float(sums @ sums)

        tested, doubtful = {}, []
        for term in sorted(terms):
            rest = self.fit(terms - {term})
            share, direction = rest.test(columns := self.columns(term))
            dispersion = whole.rss / whole.degrees * whole.df / self.problem.n
            inflation = variance(direction * whole.residual) / dispersion
            tested[term] = share, 1.0 if bool(whole.active.fit.exact) else max(inflation, 1.0)
            clear = 2 * (math.log(2 * self.problem.p) + 12 + 2 * len(columns) * len(direction))
            if np.sum(direction * rest.residual) ** 2 <= clear * variance(
                direction * rest.residual
            ):
                doubtful.append(term)
        self._draw([terms, *(terms - {term} for term in doubtful)])

        def pvalue(term: int) -> PValue:
            (share, inflation), references = tested[term], self._run.rule.draws.references
            if term not in doubtful:
                # In the units of a t statistic, which is what the variance divides.
                shrunk = share / (share + inflation * (1 - share))
                pairs = zip(self._nulls[terms], references, strict=True)
                found = max(null.pvalue(shrunk if own.keeps_rows else share) for null, own in pairs)
                if found.fitted:
                    return found
                self._draw([terms - {term}])
            return max(null.pvalue(share) for null in self._nulls[terms - {term}])

        return {term: Significance(pvalue(term), *tested[term]) for term in terms}

    def _draw(self, models: list[Terms]) -> None:
        """Every reference's null distribution for each of the `models`, in one pass over X."""
        if not (models := [terms for terms in models if terms not in self._nulls]):
            return
        fits, rule = [*map(self.fit, models)], self._run.rule
        clusters = self.problem.inputs.observed.outcome.n_clusters or self.problem.n
        maxima = rule.null_maxima([fit.active for fit in fits], self._run.watch)
        for terms, fit, each in zip(models, fits, maxima, strict=True):
            self._nulls[terms] = [
                NullDistribution(
                    np.asarray(scores) / fit.rss,
                    fit.degrees - 1,
                    max(0.5 ** (clusters - 1) * reference.keeps_rows, SMALLEST),
                )
                for scores, reference in zip(each, rule.draws.references, strict=True)
            ]


def _best_pair(values: np.ndarray, residual: np.ndarray) -> tuple[list[int], float]:
    """The two rows of `values` that leave the least of `residual`, and that sum of squares."""
    values = values / np.sqrt(np.maximum(squares(values), 1e-12))[:, None]
    along, correlation = values @ residual.T, values @ values.T
    apart = 1 - correlation**2
    gains = squares(along) + squares(along)[:, None] - 2 * correlation * (along @ along.T)
    gains = np.where(np.triu(apart > 1e-4, 1), gains / np.maximum(apart, 1e-4), 0)
    return [*map(int, divmod(gains.argmax(), len(gains)))], np.sum(residual**2) - gains.max()
