"""Gains on several degrees of freedom, restated on one with the same p-value, in SciPy.

This lets terms of different sizes compete. `core/statistics/tails.py` does the same in JAX. Where a
p-value would underflow, the tail is the density over the slope of its logarithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxpic.problem.vectors import DOUBLE

_FAR = 1e-280  # The least p-value that SciPy's functions are asked for.
_LOG_FAR = np.log(_FAR)


@dataclass(frozen=True)
class Residual:
    """What a gain is measured against: a sum of squares with `df` degrees of freedom."""

    total: float
    df: int
    n_classes: int = 1  # Each column of a term has a degree of freedom for each.
    has_known_variance: bool = False

    def shares(self, gains: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """The share that one column must explain to match each gain of a term of that rank."""
        shares = gains / self.total
        is_wide = ranks * self.n_classes > 1
        if is_wide.any():
            shares[is_wide] = self._share_at(self._log_pvalues(gains[is_wide], ranks[is_wide]))
        return shares

    def as_chi_square(self, statistics: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Chi-square `statistics` of terms of these ranks, restated on one degree of freedom."""
        return replace(self, total=1.0, has_known_variance=True).shares(statistics, ranks)

    def best_shares(self, gains: Mapping[int, np.ndarray], n_draws: int) -> np.ndarray:
        """Each draw's greatest restated share, from its greatest gain at each rank."""
        best = np.zeros(n_draws)
        logs = []
        for rank, own in gains.items():
            if rank * self.n_classes == 1:
                best = own / self.total
            else:
                logs.append(self._log_pvalues(own, np.full(n_draws, rank)))
        return np.maximum(best, self._share_at(np.min(logs, axis=0))) if logs else best

    def _log_pvalues(self, gains: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Of the chi-square test if the variance is known, and else of the F test."""
        a = ranks * self.n_classes / 2
        with np.errstate(divide="ignore", invalid="ignore"):  # Each formula has its own range.
            if self.has_known_variance:
                s = gains / 2
                near = special.gammaincc(a, s)
                far = (a - 1) * np.log(s) - s - special.gammaln(a) - np.log1p((1 - a) / s)
            else:
                share = np.clip(gains / self.total, 0, 1 - DOUBLE)
                b = np.maximum(max(self.df, 2) / 2 - a, 0.5)
                near = special.betainc(b, a, 1 - share)
                far = _far_log_beta_tail(a, b, -np.log1p(-share))
            return np.where(near > _FAR, np.log(near), far)

    def _share_at(self, log_pvalues: np.ndarray) -> np.ndarray:
        """The share that has each of these p-values on one degree of freedom."""
        log_pvalues = np.minimum(log_pvalues, -1e-6)
        if self.has_known_variance:
            return special.ndtri_exp(log_pvalues - np.log(2)) ** 2 / self.total
        b = (max(self.df, 2) - 1) / 2
        shares = 1 - special.betaincinv(b, 0.5, np.exp(np.maximum(log_pvalues, _LOG_FAR)))
        if (is_far := log_pvalues < _LOG_FAR).any():
            s = -log_pvalues[is_far] / b
            for _ in range(4):  # The log tail has a slope of nearly -b.
                s += (_far_log_beta_tail(0.5, b, s) - log_pvalues[is_far]) / b
            shares[is_far] = -np.expm1(-s)
        return shares


def _far_log_beta_tail(a: np.ndarray | float, b: np.ndarray | float, s: np.ndarray) -> np.ndarray:
    """log P(-log(1 - B) > s) for B ~ Beta(a, b), far out in the tail."""
    log_density = (a - 1) * np.log(-np.expm1(-s)) - b * s - special.betaln(a, b)
    return log_density - np.log(b - (a - 1) / np.expm1(s))
