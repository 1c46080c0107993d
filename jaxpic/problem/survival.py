"""What a Cox model needs outside compiled code: centred strata, risk sets, a baseline, a score."""

from dataclasses import dataclass, field, fields

import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.families.cox import Cox, with_entries
from jaxpic.inputs.design import Design
from jaxpic.inputs.outcomes import split_survival, starts_of, strata_of
from jaxpic.inputs.response import observe, read_vectors
from jaxpic.inputs.types import Label, ResponseLike

_MOST_KNOTS = 16
_HARDLY_SEEN = 0.25  # The share of a trend's variance that lies within the risk sets.


@dataclass(frozen=True)
class Stratified(Design):
    """The `inner` design, centred within strata. A Cox model cannot see what that removes."""

    inner: Design = field(kw_only=True)
    strata: np.ndarray = field(kw_only=True)

    is_as_stored = False

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.inner.dtype)

    @property
    def gaps(self) -> np.ndarray:
        return self.inner.gaps

    @property
    def notes(self) -> tuple[str, ...]:
        return self.inner.notes

    def read(self, columns: np.ndarray) -> np.ndarray:
        order = np.argsort(self.strata, stable=True)
        sizes = np.bincount(self.strata)
        starts = sizes.cumsum() - sizes
        values = self.inner.read(columns).astype(float)
        with np.errstate(invalid="ignore", over="ignore"):  # Values not finite are reported later.
            values -= values[:, order[starts][self.strata]]  # So a constant leaves exactly zero.
            means = np.add.reduceat(values[:, order], starts, axis=1) / sizes
            return values - means[:, self.strata]


def stratified(design: Design, strata: np.ndarray) -> Design:
    shared = {f.name: getattr(design, f.name) for f in fields(Design)}
    return Stratified(**shared, inner=design, strata=strata)


class AtRisk:
    """Sums over the rows that are at risk at each event, by their `risks`. Ties share one set."""

    def __init__(self, y: np.ndarray, risks: np.ndarray) -> None:
        # Each stratum gets a stretch of one axis of time, so that one running sum serves them all.
        ranks = np.unique([starts_of(y), y[:, 0]], return_inverse=True)[1].reshape(2, -1)
        starts, stops = ranks + strata_of(y).astype(int) * (ranks.max() + 1)
        events = np.flatnonzero(y[:, 1] > 0)
        self.events = events[np.argsort(stops[events], stable=True)]
        # Each row is at risk at the events first:last.
        self._first, self._last = np.searchsorted(stops[self.events], [starts, stops], side="right")
        self._risks = risks
        self._totals = np.maximum(self._sums(np.ones((len(y), 1)))[:, 0], risks[self.events])

    def means(self, z: np.ndarray) -> np.ndarray:
        """Of the columns z (n, k), at each event."""
        return self._sums(z) / self._totals[:, None]

    def expected(self, factors: np.ndarray) -> np.ndarray:
        """For each row, the sum over the events of its share of the risk times their `factors`."""
        hazards = np.append(0, np.cumsum(factors / self._totals))
        return self._risks * (hazards[self._last] - hazards[self._first])

    def covariance(self, z: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The sum over the events of the covariance of z times their `factors`."""
        means = self.means(z)
        return (z.T * self.expected(factors)) @ z - (means.T * factors) @ means

    def _sums(self, z: np.ndarray) -> np.ndarray:
        changes = np.zeros((len(self.events) + 1, z.shape[1]))
        np.add.at(changes, self._first, self._risks[:, None] * z)
        np.subtract.at(changes, self._last, self._risks[:, None] * z)
        return changes.cumsum(axis=0)[:-1]


def unseen_trends(y: np.ndarray) -> np.ndarray:
    """Functions (k, n) of the rows' starts that vary far less within the risk sets than between.

    A Cox model can hardly see them, but its working model would count them in the variance of a
    column that drifts with time. That would hide such a column's effect.
    """
    if y.shape[1] < 4:
        return np.zeros((0, len(y)))
    starts = starts_of(y)
    at_risk = AtRisk(y, np.ones(len(y)))
    ones = np.ones(len(at_risk.events))
    size = int(np.clip(len(ones) // 10, 2, _MOST_KNOTS))
    knots = np.unique(starts)
    if len(knots) > size:
        knots = np.quantile(knots, np.linspace(0, 1, size))
    hats = np.array([np.interp(starts, knots, row) for row in np.eye(len(knots))])
    sizes, axes = np.linalg.eigh((hats * at_risk.expected(ones)) @ hats.T)
    live = sizes > 1e-9 * sizes[-1]
    hats = (axes[:, live] / np.sqrt(sizes[live])).T @ hats
    shares, axes = np.linalg.eigh(at_risk.covariance(hats.T, ones))
    return axes[:, shares < _HARDLY_SEEN].T @ hats


def log_baseline(y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The log cumulative hazard of a row with eta = 0, at each stratum's times of events in turn.

    Each event adds the inverse of its term in Efron's partial likelihood.
    """
    y, weights = with_entries(np, y, weights)
    eta = np.resize(eta, len(y))
    strata = strata_of(y)
    logs = []
    order = np.argsort(strata, stable=True)
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        at = np.unique(y[rows, 0], return_inverse=True)[1]
        events = y[rows, 1]
        top = eta[rows].max()
        risks = weights[rows] * np.exp(np.maximum(eta[rows] - top, -600))
        at_risk = np.bincount(at, risks)[::-1].cumsum()[::-1]
        d, tied, total = (np.bincount(at, events * a) for a in (1, risks, weights[rows]))
        time = np.repeat(np.arange(len(d)), d.astype(int))
        k = np.arange(len(time)) - (d.cumsum() - d)[time]
        steps = total[time] / (d[time] * at_risk[time] - k * tied[time])
        logs.append(np.log(np.bincount(time, steps, len(d)).cumsum()[d > 0]) - top)
    return np.concatenate(logs)


def concordance(risk: np.ndarray, y: ResponseLike, event: Label | None) -> float:
    """Harrell's C: of the pairs in which one row's event comes first, the share in which that row
    has the higher `risk`. Equal risks count half. The other row must be at risk at that event.
    """
    columns = read_vectors(Cox(), len(risk), **split_survival(None, y)[1])
    encoded = observe(Cox(), np.arange(len(risk)), columns, event).y
    time, happened = encoded.T[:2]
    agree = pairs = 0.0
    for rows in np.array_split(np.flatnonzero(happened), len(risk) ** 2 // 2**22 + 1):
        own = time[rows, None]
        outlives = (time > own) | ((time == own) & (happened == 0))
        outlives &= starts_of(encoded) < own
        agree += np.sum(outlives * np.sign(risk[rows, None] - risk))
        pairs += outlives.sum()
    return float(1 + agree / max(pairs, 1)) / 2
