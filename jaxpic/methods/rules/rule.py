"""The base class of the stopping rules, and what several of them share."""

from abc import ABC, abstractmethod

import numpy as np

from jaxpic.problem.paths.record import PathRecord
from jaxpic.problem.prepared import Unsuitable
from jaxpic.results.rules import Decision

LEAST_ROOM = 1e-10  # A row whose leverage is within this of one fixes a coefficient by itself.


class Rule(ABC):
    """Says where a path stops. Write your own as a function, not as a subclass."""

    _trusts_likelihood = True  # Whether overdispersion misleads it.

    @abstractmethod
    def _decide(self, record: PathRecord) -> Decision: ...


def lowest(record: PathRecord, label: str, scores: np.ndarray) -> Decision:
    """The decision for the first step with the least score. A score of NaN never wins."""
    scores = np.nan_to_num(scores, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    size = int(np.argmin(scores))
    last = len(scores) - 1
    notes: tuple[str, ...] = ()
    if size == last < len(record.ranks) - 1 and not record.problem.has_full_model:
        notes = (
            f"{label} still falls where the search ends, at half as many coefficients as rows. "
            'With this many columns it does not hold back noise: use stop="ric", or jaxpic.pic.',
        )
    return Decision(size, f"the least {label}", label, scores, None, notes)


def require_linear(record: PathRecord, label: str) -> None:
    if not record.model.least_squares:
        raise Unsuitable(f'{label} exists for family="gaussian" only. Use "aic", "bic" or "cv".')
