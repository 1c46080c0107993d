"""The tests of a term against the best fake of each draw.

Each reference (permutations, sign flips) gives a p-value, and the greatest counts. Fakes cost a
product with X, so those of a model are drawn once, and only as far as a test needs them.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpic.core.references.reference import sure_ratio
from jaxpic.methods.discover.pvalues import SMALLEST, NullDistribution, PValue
from jaxpic.problem.backends.base import BackEnd, Candidates
from jaxpic.problem.backends.fit import Fit, Gain

FIRST_DRAWS = 160  # So many draws are enough to reject most terms that are noise.


class Significance(NamedTuple):
    """Of one term, given the others."""

    pvalue: PValue
    share: float  # of what the others leave
    inflation: float  # how many times its variance exceeds that under equal variances

    @property
    def weakness(self) -> tuple[float, float]:
        """What terms are sorted by, the most significant first."""
        return self.pvalue.value, -self.share


def is_beyond_doubt(fit: Fit, gain: Gain, candidates: Candidates, term: int) -> bool:
    """Whether by Hoeffding's bound no column's sign flips would come near this term's `gain`."""
    degrees = len(candidates.columns([term])) * len(fit.residual)
    risk = math.exp(-12)
    # A term of several degrees of freedom has chosen its direction, which is worth 4 for each.
    bound = sure_ratio(candidates.n_columns, risk) + 4 * degrees
    product = np.sum(gain.direction * fit.residual)
    return bool(product**2 > bound * fit.flip_variance(gain.direction))


class Fakes:
    """The fakes that the `back_end` has drawn so far, by model."""

    def __init__(self, back_end: BackEnd) -> None:
        self._back_end = back_end
        self.count = back_end.draws.count
        self._references = back_end.draws.references
        self._drawn: dict[frozenset[int], np.ndarray] = {}
        self._nulls: dict[frozenset[int], list[NullDistribution]] = {}

    def shares(self, fits: Sequence[Fit], count: int) -> list[np.ndarray]:
        """For each model, the best fake's share (references, draws) in the first `count` draws."""
        count = min(count, self.count)
        lacking = defaultdict[int, list[Fit]](list)  # by how many draws they have
        for fit in fits:
            drawn = self._drawn.setdefault(_model(fit), np.zeros((len(self._references), 0)))
            if drawn.shape[1] < count:
                lacking[drawn.shape[1]].append(fit)
        for first, own in lacking.items():
            own = list({_model(fit): fit for fit in own}.values())
            for fit, more in zip(own, self._back_end.fakes(own, range(first, count)), strict=True):
                self._drawn[_model(fit)] = np.hstack([self._drawn[_model(fit)], more])
        return [self._drawn[_model(fit)][:, :count] for fit in fits]

    def pvalue(self, fit: Fit, share: float, flipped_share: float | None = None) -> PValue:
        """For a term that would explain this `share` of what the model leaves.

        The sign flips are compared with `flipped_share`, if that is given.
        """
        if share <= 0:
            return PValue(1.0, False)
        pvalues = []
        for reference, null in zip(self._references, self._null_distributions(fit), strict=True):
            is_flipped = reference.keeps_rows and flipped_share is not None
            pvalues.append(null.pvalue(flipped_share or 0.0 if is_flipped else share))
        return max(pvalues)

    def are_beaten(self, fit: Fit, share: float, level: float) -> bool:
        """Whether that p-value is at most `level`. The first draws often show that it is not."""
        if self.count > 2 * FIRST_DRAWS:
            (first,) = self.shares([fit], FIRST_DRAWS)
            reached = np.count_nonzero(first >= share, axis=1).max()
            if reached and (reached + 1) / (self.count + 1) > level:
                return False
        return self.pvalue(fit, share).value <= level

    def threshold(self, fit: Fit, level: float) -> float:
        """The share that the best fake of every reference exceeds with a chance of `level`."""
        (shares,) = self.shares([fit], self.count)
        return float(np.quantile(shares, 1 - level, axis=1, method="higher").max())

    def test_terms(self, whole: Fit, without: Mapping[int, Fit]) -> dict[int, Significance]:
        """Test each term of the `whole` model against the fakes of the model `without` it.

        Of several terms, those that are beyond doubt share the fakes of the whole model instead,
        which saves a product with X for each. Their own variance is then allowed for.
        """
        candidates = self._back_end.candidates
        gains = {term: rest.gain(candidates.columns([term])) for term, rest in without.items()}
        clear = [
            term
            for term, rest in without.items()
            if len(without) > 1 and is_beyond_doubt(rest, gains[term], candidates, term)
        ]
        doubtful = [rest for term, rest in without.items() if term not in clear]
        self.shares([whole, *doubtful] if clear else doubtful, self.count)  # They share one pass.
        tests = {}
        for term, gain in gains.items():
            share = gain.share
            inflation = _inflation(whole, gain)
            # The variance divides a t statistic, and this is the share that goes with the result.
            deflated = share / (share + inflation * (1 - share))
            pvalue = self.pvalue(whole, share, deflated) if term in clear else None
            if pvalue is None or pvalue.value >= 1 / (self.count + 1):
                pvalue = self.pvalue(without[term], share)
            tests[term] = Significance(pvalue, share, inflation)
        return tests

    def _null_distributions(self, fit: Fit) -> list[NullDistribution]:
        if _model(fit) not in self._nulls:
            (shares,) = self.shares([fit], self.count)
            n_signs = fit.n if fit.clusters is None else len(np.unique(fit.clusters))
            least_flipped = max(0.5 ** (n_signs - 1), SMALLEST)
            self._nulls[_model(fit)] = [
                NullDistribution(
                    own, fit.degrees - 1, least_flipped if kind.keeps_rows else SMALLEST
                )
                for own, kind in zip(shares, self._references, strict=True)
            ]
        return self._nulls[_model(fit)]


def _model(fit: Fit) -> frozenset[int]:
    return frozenset(fit.columns.tolist())


def _inflation(whole: Fit, gain: Gain) -> float:
    """A term's sandwich variance in the `whole` model over its usual one, and at least one."""
    if whole.is_exact:
        return 1.0
    dispersion = whole.rss / whole.degrees * whole.df / whole.n
    return max(whole.flip_variance(gain.direction) / dispersion, 1.0)
