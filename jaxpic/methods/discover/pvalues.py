"""P-values beyond the draws, and how many terms a search is worth.

The draws cannot count a p-value below 1 / (N + 1). Beyond them it is the term's own p-value
(`problem/backends/own_test.py`) times the effective number of terms. The own p-value needs no
draws, so the key hardly moves it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.problem.backends.base import Candidates
from jaxpic.problem.backends.own_test import SMALLEST, ordinary_pvalue

LEAST_FITTED = 19  # With fewer draws, every p-value is counted.


class PValue(NamedTuple):
    value: float
    fitted: bool  # whether it is below what the draws can count


@dataclass(frozen=True)
class Handicap:
    """A `share` of the terms has one `discount` in every model, as products of columns do."""

    share: float = 0.0
    discount: float = 1.0

    @classmethod
    def of(cls, candidates: Candidates) -> "Handicap":
        if candidates.discounts is None:
            return cls()
        own = candidates.discounts[candidates.terms]
        return cls(float(np.mean(own < 1)), float(own.min(initial=1)))

    def tail(self, chi_square: float) -> float:
        """The share of the terms whose discounted statistic would exceed this by chance."""
        discounted = ordinary_pvalue(chi_square / self.discount**2)
        return float((1 - self.share) * ordinary_pvalue(chi_square) + self.share * discounted)

    def quantile(self, tail: float) -> float:
        """The inverse of `tail`."""
        plain = float(special.chdtri(1, tail))
        if not self.share or not 0 < plain < np.inf:
            return plain
        grid = plain * np.linspace(1, self.discount**2, 33)
        return float(np.interp(np.log(tail), np.log([*map(self.tail, grid)]), grid))


_NONE = Handicap()


@dataclass(frozen=True)
class Noise:
    """How many terms would reach a score by chance alone, as the best fakes of a model show it.

    Correlated terms count as fewer. If the fakes are greater than those of independent terms with
    normal errors, the scores are taken to be inflated.
    """

    n_terms: float  # the effective number
    inflation: float  # of a chi-square statistic
    handicap: Handicap = _NONE

    @classmethod
    def of(
        cls, best_fakes: np.ndarray, n_terms: int, level: float, handicap: Handicap = _NONE
    ) -> "Noise":
        """Match the upper `level` quantile of the `best_fakes` (references, draws).

        Those are chi-square statistics, each the greatest of `n_terms`.
        """
        reached = float(np.quantile(best_fakes, 1 - level, axis=1).max())
        expected = -np.log1p(-level)
        effective = expected / max(handicap.tail(reached), SMALLEST)
        if effective <= n_terms:
            return cls(max(effective, 1.0), 1.0, handicap)
        return cls(n_terms, reached / handicap.quantile(expected / n_terms), handicap)

    def expected(self, chi_square: float) -> float:
        """The mean number of terms that reach this statistic."""
        return float(self.n_terms * self.handicap.tail(chi_square / self.inflation))

    def threshold(self, expected: float) -> float:
        """The statistic that so many terms reach on average."""
        return float(self.inflation * self.handicap.quantile(min(expected / self.n_terms, 1)))
