"""P-values beyond the draws, and how many terms a search is worth.

The draws cannot count a p-value below 1 / (N + 1). Beyond them it is the term's own p-value
(`problem/backends/own_test.py`) times the effective number of terms. The own p-value needs no
draws, so the key hardly moves it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.problem.backends.own_test import SMALLEST, ordinary_pvalue

LEAST_FITTED = 19  # With fewer draws, every p-value is counted.


class PValue(NamedTuple):
    value: float
    fitted: bool  # whether it is below what the draws can count


@dataclass(frozen=True)
class Noise:
    """How many terms would reach a score by chance alone, as the best fakes of a model show it.

    Correlated terms count as fewer. If the fakes are greater than those of independent terms with
    normal errors, the scores are taken to be inflated.
    """

    n_terms: float  # the effective number
    inflation: float  # of a chi-square statistic

    @classmethod
    def of(cls, best_fakes: np.ndarray, n_terms: int, level: float) -> "Noise":
        """Match the upper `level` quantile of the `best_fakes` (references, draws).

        Those are chi-square statistics, each the greatest of `n_terms`.
        """
        reached = float(np.quantile(best_fakes, 1 - level, axis=1).max())
        expected = -np.log1p(-level)
        effective = expected / max(ordinary_pvalue(reached), SMALLEST)
        if effective <= n_terms:
            return cls(max(effective, 1.0), 1.0)
        return cls(n_terms, reached / special.chdtri(1, expected / n_terms))

    def expected(self, chi_square: float) -> float:
        """The mean number of terms that reach this statistic."""
        return float(self.n_terms * ordinary_pvalue(chi_square / self.inflation))

    def threshold(self, expected: float) -> float:
        """The statistic that so many terms reach on average."""
        return float(self.inflation * special.chdtri(1, min(expected / self.n_terms, 1)))
