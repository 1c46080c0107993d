"""The test of proportional hazards (Grambsch and Therneau 1994).

It is the score test of a slope that changes with time as b + c g(t), where g is the rank of t among
the events. At an event, let s be its row less the mean of the rows at risk, and V their covariance.
With sums over the events, and after b has been allowed for,

    score = sum (g - A) s,    variance = sum (g - A) V (g - A)',    A = (sum g V) (sum V)^-1.

Tied events share one set of rows at risk, as in Breslow's method.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from jaxpic.inputs.arrays import listing
from jaxpic.inputs.outcomes import strata_of
from jaxpic.inputs.response import Observed
from jaxpic.problem.survival import AtRisk

_CLEARLY = 0.01  # The chance of a note if all hazards are proportional.


def note_changing_hazards(
    observed: Observed, values: np.ndarray, slopes: np.ndarray, terms: Sequence[str]
) -> list[str]:
    """A note on the terms that clearly fail the test. The first columns have these `terms`."""
    eta = slopes @ values + (0 if observed.offset is None else observed.offset)
    weights = np.ones(len(eta)) if observed.weights is None else observed.weights
    score, variance = trend_scores(observed.y, weights / weights.mean(), eta, values)
    names = list(dict.fromkeys(terms))
    failing = []
    for name in names:
        own = np.flatnonzero(np.equal(terms, name))
        sizes, axes = np.linalg.eigh(variance[np.ix_(own, own)])
        live = sizes > 1e-8 * max(sizes[-1], 1)
        statistic = np.sum((score[own] @ axes[:, live]) ** 2 / sizes[live])
        pvalue = special.chdtrc(max(live.sum(), 1), statistic)
        if pvalue * len(names) <= _CLEARLY:
            trend = "" if len(own) > 1 else "rises, " if score[own[0]] > 0 else "falls, "
            failing.append(f"{name} ({trend}p = {max(pvalue, 1e-300):.1g})")
    if not failing:
        return []
    return [
        f"The hazards are not proportional: the hazard ratio changes with time for "
        f"{listing(failing)}. Such a ratio is an average over the follow-up. Pass the column as "
        "blocks, or split each row's time into periods with start and stop."
    ]


def trend_scores(
    y: np.ndarray, weights: np.ndarray, eta: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The score and the variance of c, for the standardised `values` (columns, n)."""
    strata = np.unique(strata_of(y), return_inverse=True)[1]

    def centred(row: np.ndarray) -> np.ndarray:
        return row - (np.bincount(strata, row) / np.bincount(strata))[strata]

    z = np.array([*map(centred, values)])
    z = z / np.maximum(np.abs(z).max(axis=1, keepdims=True), 1e-300)
    z = (z / np.maximum(z.std(axis=1, keepdims=True), 1e-300)).T
    at_risk = AtRisk(y, weights * np.exp(np.clip(centred(eta), -15, 15)))
    events = at_risk.events
    covariance = partial(at_risk.covariance, z)
    times = y[events, 0]
    g = np.searchsorted(np.sort(times), times) / len(events) - 0.5
    w = weights[events]
    residuals = z[events] - at_risk.means(z)
    a = covariance(w * g) @ np.linalg.pinv(covariance(w), rcond=1e-10, hermitian=True)
    cross = a @ covariance(w**2 * g)
    variance = covariance(w**2 * g**2) - cross - cross.T + a @ covariance(w**2) @ a.T
    return (w * g) @ residuals - a @ (w @ residuals), variance
