"""Rules that take the model on the path with the least score.

`core/criteria.py` has the formulas of the scores, except that of leave-one-out cross-validation.
"""

from dataclasses import dataclass

import numpy as np

from jaxpic.core.criteria import LABELS, LINEAR_ONLY, score
from jaxpic.core.options import check_choice
from jaxpic.methods.rules.rule import LEAST_ROOM, Rule, lowest, require_linear
from jaxpic.problem.paths.record import PathRecord
from jaxpic.problem.prepared import Unsuitable
from jaxpic.results.rules import Decision


@dataclass(frozen=True)
class Minimum(Rule):
    """The model on the path with the least score.

    The criterion is "aic", "aicc", "bic", "ric" or "modified_ric"; and for linear models also "cp",
    "gcv", "adjusted_r2" or "loo", which is leave-one-out cross-validation of each model as it
    stands.
    """

    criterion: str

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, [*LABELS, "loo"])

    def _decide(self, record: PathRecord) -> Decision:
        name = self.criterion
        label = LABELS.get(name, "leave-one-out error")
        if name in (*LINEAR_ONLY, "loo"):
            require_linear(record, label)
        if name == "loo":
            return lowest(record, label, _leave_one_out(record))
        setting = record.setting(record.problem.full_residual(label)[1] if name == "cp" else np.nan)
        points = record.reach_search_limit() + 1
        deviances = np.array(record.deviances[:points])
        ranks = np.array(record.ranks[:points])
        scores = score(
            np, name, record.model.free_scale, setting, deviances, record.model.n_parameters(ranks)
        )
        return lowest(record, label, scores)


def _leave_one_out(record: PathRecord) -> np.ndarray:
    """The mean of (e_i / (1 - h_i))^2, with residuals e and leverages h."""
    if record.is_shrunken:
        raise Unsuitable('The leave-one-out formula holds for least-squares fits only. Use "cv".')
    steps = record.reach_search_limit()
    problem = record.problem
    base, path = record.models()
    basis = problem.nested_basis(path[steps - 1].equation.columns if steps else base.columns)
    y = problem.net_response
    models = np.array(record.ranks[: steps + 1]) - 1
    residuals = y - (basis * (basis @ y)[:, None]).cumsum(axis=0)[models]
    room = 1 - (basis**2).cumsum(axis=0)[models]
    # A row that alone fixes a coefficient cannot be predicted without itself.
    held_out = np.where(room > LEAST_ROOM, residuals / np.maximum(room, LEAST_ROOM), np.inf)
    return np.mean(held_out**2, axis=1)
