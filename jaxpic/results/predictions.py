"""From a linear predictor to what each family predicts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import as_array, as_numbers
from jaxpic.inputs.columns import Column, encode
from jaxpic.inputs.response import Outcome, read_vectors, require_finite


def _grade_shares(above: np.ndarray) -> np.ndarray:
    """From the log odds (n, K - 1) of lying above each grade."""
    return np.abs(np.diff(special.expit(above), axis=1, prepend=1, append=0))


LINEAR_NOTE = (
    "With kinship, two labels are fitted as 0 and 1 in a linear mixed model. So a coefficient is a "
    "change in the event's probability, and the heritability is on that scale."
)

# Each link's inverse.
LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda eta: eta,
    "linear": lambda eta: np.clip(eta, 0, 1),  # a probability, under a mixed model
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 40))),
    "softmax": lambda eta: special.softmax(eta, axis=1),
    "cumulative logit": _grade_shares,
}


def survival_curves(
    outcome: Outcome, baseline: tuple[float, ...], eta: np.ndarray, times: Any, blocks: Any
) -> np.ndarray:
    """exp(-H(t) exp(eta)) as (rows, times), from log H at the outcome's times."""
    times = np.atleast_1d(as_numbers("times", as_array("times", times)))
    if times.ndim > 1 or not (times >= 0).all():
        raise ValueError("times must be one time or a list of times, none negative or missing.")
    ends = np.cumsum([*map(len, outcome.times)])
    logs = [
        np.append(-np.inf, own)[np.searchsorted(known, times, side="right")]
        for known, own in zip(outcome.times, np.split(np.array(baseline), ends), strict=False)
    ]
    hazards = np.array(logs)[_strata(outcome, len(eta), blocks)] + eta[:, None]
    return np.exp(-np.exp(np.minimum(hazards, 40)))


def _strata(outcome: Outcome, n: int, blocks: Any) -> np.ndarray:
    if (blocks is None) == bool(outcome.strata):
        raise ValueError(
            "The model has a baseline for each block. Pass these rows' blocks."
            if outcome.strata
            else "The model was fitted without blocks. Leave them out."
        )
    if blocks is None:
        return np.zeros(n, int)
    values = read_vectors(None, n, blocks=[blocks] * n if np.isscalar(blocks) else blocks)["blocks"]
    require_finite("blocks", values.values, np.arange(n), "Remove or replace them.")
    codes, labels = encode(Column(values.values))
    known = {name: k for k, name in enumerate(outcome.strata)}
    for name in (name for name in labels if name not in known):
        raise ValueError(
            f"The block {name!r} was not in the fit, so it has no baseline."
            + (suggestion(name, known) or " Leave its rows out.")
        )
    return np.array([known[name] for name in labels], int)[codes.astype(int)]
