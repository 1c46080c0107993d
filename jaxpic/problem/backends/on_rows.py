"""What the back ends that have the rows of X share: their fits, discounts and tests."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from jaxpic.problem.backends.base import BackEnd, Candidates, Draws, HeldTerms
from jaxpic.problem.backends.discounts import discount_curve, discounts_at
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.own_test import OwnTest, inflation, own_test
from jaxpic.problem.variances import log_mean_squares
from jaxpic.problem.vectors import independent, squares, standardise
from jaxpic.results.records import Equation

_MOST_SAMPLED = 2**19  # Entries of X from which the rows' spread is measured.


class RowBackEnd(BackEnd):
    """A back end on the rows of a `fitter`. A subclass says how the products with X are made."""

    def __init__(self, fitter: Fitter, candidates: Candidates, draws: Draws) -> None:
        super().__init__(candidates, draws)
        self.fitter = fitter
        self.scale = fitter.scale
        self._effective_rows: np.ndarray | None = None
        self._curves = WeakKeyDictionary[Fit, np.ndarray | None]()

    def fit(self, terms: Iterable[int]) -> Fit:
        """Fit the intercept, the kept columns and these terms. Heavy tails are clipped."""
        columns = self.candidates.columns(terms)
        if self.draws.as_in_pic:
            return self.fitter.fit(columns)
        return self.fitter.guarded_fit(columns, lambda: self._row_scales)

    def measure_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays: some terms, and the effective number of rows that each of them rests on.

        The terms are first adjusted for the kept columns. It is asked at most once, and only if
        some residuals have long tails. See `discounts.py`. A term that is not listed counts as
        resting on very many rows.
        """
        return np.zeros(0, int), np.zeros(0)

    def discounts(self, fit: Fit, terms: np.ndarray) -> np.ndarray:
        standing = self.candidates.discounts
        return self._for_few_rows(fit, terms) * (1 if standing is None else standing[terms])

    def _for_few_rows(self, fit: Fit, terms: np.ndarray) -> np.ndarray:
        if fit not in self._curves:
            is_plain = self.draws.as_in_pic or fit.is_exact
            n_columns = self.candidates.n_columns
            curve = None if is_plain else discount_curve(fit.residual, n_columns, fit.root)
            self._curves[fit] = curve
        if (curve := self._curves[fit]) is None:
            return np.ones(len(terms))
        if self._effective_rows is None:
            self._effective_rows = self._rows_by_term()
        places = np.searchsorted(self.candidates.terms, terms)
        return discounts_at(curve, self._effective_rows[places])

    def own_test(self, fit: Fit, term: int) -> OwnTest:
        columns = self.candidates.columns([term])
        return own_test(fit, columns, self.fitter.count_carriers(columns))

    def inflation(self, whole: Fit, term: int) -> float:
        return inflation(whole, self.candidates.columns([term]))

    def purity(self, terms: Sequence[int]) -> float:
        rows = self.fitter.rows
        unweighted = rows.as_given(self.candidates.columns(terms))
        values = standardise(unweighted, np.ones(rows.n)).values
        if len(values) == len(terms):
            return float(min(np.abs(values @ values.T).min(), 1))
        ends = np.cumsum([len(self.candidates.columns([term])) for term in terms])
        bases = [independent(part, rows.cutoff)[1] for part in np.split(values, ends[:-1])]
        return _least_canonical_correlation(bases)

    def hold(self, candidates: Candidates) -> HeldTerms:
        return HeldTerms(self.fitter, candidates)

    def equation(self, fit: Fit) -> Equation:
        return self.fitter.problem.reported(fit.equation())

    @cached_property
    def _row_scales(self) -> np.ndarray:
        """Each row's log mean square in the candidates. Of a large X, in an even sample of them."""
        rows = self.fitter.rows
        terms = self.candidates.terms
        room = max(_MOST_SAMPLED // rows.n, 32)
        sample = terms[:: -(-len(terms) // room) or 1]
        return log_mean_squares(rows.standardised(sample).values / np.sqrt(rows.weights))

    def _rows_by_term(self) -> np.ndarray:
        """The effective rows of each of `candidates.terms`."""
        terms, rows = self.measure_rows()
        effective = np.full(len(self.candidates.terms), np.inf)
        is_term = terms >= 0  # The others are padding.
        effective[np.searchsorted(self.candidates.terms, terms[is_term])] = rows[is_term]
        return effective


def _least_canonical_correlation(bases: list[np.ndarray]) -> float:
    """The least first canonical correlation of two of these orthonormal `bases`.

    The sum of a pair's squared correlations bounds that from both sides, so few pairs need an SVD.
    """
    ranks = np.array([len(basis) for basis in bases])
    if not ranks.all():
        return 0.0
    starts = ranks.cumsum() - ranks
    rows = np.vstack(bases)
    sums = np.array([np.add.reduceat(squares(rows @ basis.T), starts) for basis in bases])
    sums[np.tril_indices(len(sums))] = np.inf
    may_be_least = sums / np.minimum.outer(ranks, ranks) <= sums.min()
    found = (np.linalg.norm(bases[a] @ bases[b].T, 2) for a, b in np.argwhere(may_be_least))
    return min(1.0, *map(float, found))
