"""What a Cox model needs outside compiled code: centred strata, a baseline, and a score."""

from dataclasses import dataclass, field, fields

import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.families.cox import Cox, with_entries
from jaxpic.inputs.design import Design
from jaxpic.inputs.outcomes import split_survival, starts_of, strata_of
from jaxpic.inputs.response import observe, read_vectors
from jaxpic.inputs.types import Label, ResponseLike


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
