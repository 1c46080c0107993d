"""One pass over X that gives every term's exact drop in deviance. X may be streamed."""

from typing import NamedTuple

import numpy as np

from jaxpic.core.design.qr import round_capacity
from jaxpic.core.statistics.refit import every_score
from jaxpic.problem.forms.family import slots_for
from jaxpic.problem.forms.held import Unusable
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import track

_FAILED = "Some fits did not converge. Their columns were ranked by the drop that they had reached."


class Screened(NamedTuple):
    terms: list[np.ndarray]  # the design columns of the strongest, in order
    strengths: np.ndarray
    unusable: Unusable
    doubts: tuple[str, ...] = ()


def screen_by_drops(problem: Problem, model: np.ndarray, size: int) -> Screened:
    """The `size` terms that add most to the model of these design columns."""
    rank = len(problem.inputs.kept_columns) + len(model) + 1
    blocks = problem.blocks
    active = problem.fit(model.tolist(), slots_for(rank) if len(model) else round_capacity(rank))
    spanned = np.ones(problem.p + 1, bool)
    found = []
    failed = False
    for block, plan in zip(
        track(blocks, "blocks of X", len(blocks.plans)), blocks.plans, strict=False
    ):
        scores, adds, failures = map(
            np.asarray, every_score(problem.model, problem.response, active, block)
        )
        spanned[plan[adds]] = False
        failed = failed or bool(failures.any())
        # Rounding the last digits away lets the first of equal columns come first.
        best = np.lexsort((plan[:, 0], -scores.round(6), ~adds.any(axis=1)))[:size]
        found += [(float(scores[t]), plan[t][adds[t]]) for t in best if adds[t].any()]
    blocks.check()
    found = sorted(found, key=lambda pair: (-round(pair[0], 6), pair[1][0]))[:size]
    unusable = Unusable(spanned[:-1], blocks.constant[:-1])
    terms = [term for _, term in found]
    scores = np.array([score for score, _ in found])
    return Screened(
        terms=terms, strengths=scores, unusable=unusable, doubts=(_FAILED,) if failed else ()
    )
