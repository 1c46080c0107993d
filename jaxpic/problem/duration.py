"""Says at the start of a run of PIC if it will take hours."""

import math
from dataclasses import replace

from jaxpic.core.device import by_device
from jaxpic.core.paths.forward import Forward
from jaxpic.inputs.cautions import warn
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.placement import count_workers

_RATE = 5e10  # Of a statistic's `cost`, per second and core. An accelerator is taken for 100 cores.
_STEPS = 3  # With all draws alive. Each signal may add one.
_STRUCTURED_GAIN = 8


def warn_if_slow(
    problem: Problem, path: Forward, count: int, draws: str, limit: float = math.inf
) -> None:
    rate = _RATE * by_device(count_workers(), 100 * problem.placement.size)

    def hours(path: Forward) -> float:
        plans = problem.blocks.plans
        work = sum(path.statistic.cost(problem.n, plan.shape[1]) * plan.size for plan in plans)
        if draws == "structured" and path.statistic.takes_cosets:
            work /= _STRUCTURED_GAIN
        return work * count * min(limit, _STEPS) / rate / 3600

    if (needed := hours(path)) < 1:
        return
    remedy = "Fewer permutations, fewer columns or more devices would shorten it."
    if (ratio := needed / hours(replace(path, by_score=True))) > 2:
        remedy = f'statistic="score" needs no fit for each, and about 1/{ratio:,.0f} of the work.'
    warn(
        f"This run scores {problem.p * count:,} pairs of a column and a permutation at each step, "
        f"and may take {needed:,.0f} hour{'s' * (needed >= 1.5)} or more. {remedy}"
    )
