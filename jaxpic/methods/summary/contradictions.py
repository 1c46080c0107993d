"""How well the z-scores follow the correlations, and which contradict their neighbours'.

A variant with its alleles mixed up would pass, with a neighbour, for two strong signals. So each
z-score is predicted from those of its most correlated variants, as by Chen et al. (2021). If they
leave the share v of its variance, the miss has the variance

    v (1 + t^2 / B) + v^2 t^2,

where t is the greatest z-score among them all. The first part is noise, with the error of a panel
of B people. The second allows the variant an effect of its own, so that no source of a signal is
taken for a mistake.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_NEIGHBOURS = 10
_FAR = 4.5  # standard deviations
# A contradiction is also gross: the miss is at least this, and this share of the greater of the
# z-score and its prediction. A panel has smaller ones wherever it lacks a rare haplotype.
_LEAST_MISS = 4.0
_LEAST_SHARE = 0.75
# The share of far misses that a study's own correlations may leave. On real genotypes they leave up
# to 1%, and those of a panel of 500 over 6%.
_MOST_MISFITS = 0.03
# The share of misses beyond three standard deviations that a panel seldom exceeds once its error is
# allowed for, and the share that it usually leaves.
_MOST_BEYOND_THREE = 0.025
_USUAL_BEYOND_THREE = 0.012
_LARGEST_PANEL = 8000  # Larger ones leave too little error to be measured.
_SMALLEST_PANEL = 30
_PANEL_FOR_FLAGS = 500  # A flag needs a greater miss than so small a panel would explain.
_STRONGEST = 1000  # So many variants are regressed on at once.
_MOST_EXPLAINED = 1.05  # It allows for the rounding of the z-scores.


def explain_too_much(z: np.ndarray, correlations: np.ndarray, n: int, rounding: float) -> bool:
    """Whether the strongest variants would together explain more than all of y's variance.

    No study's own correlations allow that. It happens if the z-scores are adjusted for covariates
    and the correlations are not, which in a small study the neighbourhoods do not show.
    """
    strongest = np.argsort(-np.abs(z))[:_STRONGEST]
    with_y = z[strongest] / np.sqrt(z[strongest] ** 2 + n - 2)
    values, vectors = linalg.eigh(correlations[np.ix_(strongest, strongest)].astype(float))
    ridge = rounding * np.sqrt(len(strongest))  # It exceeds what rounding does to an eigenvalue.
    return bool(np.sum((with_y @ vectors) ** 2 / (np.abs(values) + ridge)) > _MOST_EXPLAINED)


class _Misses(NamedTuple):
    deviations: np.ndarray  # in standard deviations
    is_gross: np.ndarray


class Neighbourhoods:
    """Each variant's `z` beside those of the variants that it is most correlated with."""

    def __init__(self, z: np.ndarray, correlations: np.ndarray) -> None:
        self._z = z
        self._correlations = correlations
        self._is_open = np.ones(len(z), bool)
        self._neighbours = self._nearest(np.arange(len(z)))

    def contradictions(self, ridge: float, panel_size: float) -> list[int]:
        """Find them, the worst first. Each is set aside at once, since it misleads others."""
        panel_size = min(panel_size, _PANEL_FOR_FLAGS)
        ridge = max(ridge, 2 / panel_size)
        misses = self._misses(np.arange(len(self._z)), ridge, panel_size)
        badness = misses.deviations * misses.is_gross
        found = []
        while badness.max() > _FAR and self._is_open.sum() > _NEIGHBOURS + 1:
            found.append(worst := self._culprit(int(badness.argmax()), badness))
            self._is_open[worst] = False
            badness[worst] = 0
            misled = np.flatnonzero((self._neighbours == worst).any(axis=1) & self._is_open)
            self._neighbours[misled] = self._nearest(misled)
            misses = self._misses(misled, ridge, panel_size)
            badness[misled] = misses.deviations * misses.is_gross
        return found

    def fit_as_own(self, ridge: float) -> bool:
        """Whether the z-scores follow the correlations as closely as a study's own would."""
        deviations = self._misses(np.flatnonzero(self._is_open), ridge, np.inf).deviations
        return bool(np.sum(deviations > _FAR) <= _MOST_MISFITS * len(deviations) + 1)

    def fitting_size(self, ridge: float, panel_size: float) -> float:
        """The `panel_size` if its error explains the misses, and otherwise a smaller one that does.

        A panel of another ancestry errs like a smaller one, as do the z-scores of another model.
        """
        variants = np.flatnonzero(self._is_open)

        def exceeds(size: float, share: float) -> bool:
            deviations = self._misses(variants, max(ridge, 2 / size), size).deviations
            return bool(np.sum(deviations > 3) > share * len(variants) + 1)

        if np.isfinite(panel_size) and not exceeds(panel_size, _MOST_BEYOND_THREE):
            return panel_size
        size = min(panel_size // 2, _LARGEST_PANEL) if np.isfinite(panel_size) else _LARGEST_PANEL
        while size >= 2 * _SMALLEST_PANEL and exceeds(size, _USUAL_BEYOND_THREE):
            size //= 2
        return size

    def _culprit(self, worst: int, badness: np.ndarray) -> int:
        """Of the `worst` and those of its neighbours that are nearly as bad, the least borne out.

        Two near-copies miss each other by as much. The one to go agrees less with the region.
        """
        rivals = np.append(worst, self._neighbours[worst])
        rivals = rivals[badness[rivals] > max(0.5 * badness[worst], _FAR)]
        rows = self._correlations[rivals] * self._is_open
        rows[:, rivals] = 0
        weights = rows**3
        expected = weights @ self._z / np.maximum(np.sum(weights * rows, axis=1), 1e-9)
        return int(rivals[np.argmax(np.abs(self._z[rivals] - expected))])

    def _nearest(self, variants: np.ndarray) -> np.ndarray:
        size = min(_NEIGHBOURS, len(self._z) - 1)
        nearest = np.zeros((len(variants), size), int)
        for first in range(0, len(variants) if size else 0, 256):
            own = variants[first : first + 256]
            distances = np.where(self._is_open, -np.abs(self._correlations[own]), 1)
            distances[np.arange(len(own)), own] = 1
            nearest[first : first + 256] = np.argpartition(distances, size - 1)[:, :size]
        return nearest

    def _misses(self, variants: np.ndarray, ridge: float, panel_size: float) -> _Misses:
        near = self._neighbours[variants]
        among = self._correlations[near[:, :, None], near[:, None]].astype(float)
        with_own = self._correlations[variants[:, None], near].astype(float)
        # Rounding can make a block of the matrix indefinite.
        values, vectors = np.linalg.eigh(among)
        along = np.einsum("vij,vi->vj", vectors, with_own) / (np.abs(values) + ridge)
        slopes = np.einsum("vij,vj->vi", vectors, along)
        left = np.maximum(1 - np.sum(slopes * with_own, axis=1), 0) + ridge
        z = self._z[variants]
        predicted = np.sum(slopes * self._z[near], axis=1)
        top = np.maximum(np.abs(self._z[near]).max(axis=1, initial=0), np.abs(z))
        miss = np.abs(z - predicted)
        gross = np.maximum(_LEAST_SHARE * np.maximum(np.abs(z), np.abs(predicted)), _LEAST_MISS)
        variances = left * (1 + top**2 / panel_size) + (left * top) ** 2
        return _Misses(miss / np.sqrt(variances), miss > gross)
