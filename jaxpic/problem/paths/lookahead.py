"""Guesses a path's next terms, so that one pass over an X on disk can take many steps.

The path is followed on a shortlist of the terms that look best now, held in memory. The next pass
scores every term at every guessed step, and keeps the steps up to the first that an outsider wins.
So a guess can save passes, but never change the path.
"""

import numpy as np

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.paths.stepper import Candidate, PathState, Stepper
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running import memory

_MOST_STEPS = 32


def steps_per_pass(problem: Problem, state: PathState) -> int:
    """Each step that is under way holds its own basis, and a few numbers for each column."""
    if problem.blocks.holds != "nothing":
        return 1
    placement = problem.placement
    room = int(placement.poll(memory.available_bytes(placement.device)).min()) // 4
    room = min(room, 2**29) if placement.device.platform == "cpu" else room
    qr = state.active.qr
    widest = problem.data.widest
    most = min(_MOST_STEPS, 128 // widest)
    slots = max(len(qr.basis), 2 * (int(qr.rank) + most * widest))
    each = 8 * slots * problem.n + 5 * problem.data.dtype.itemsize * problem.p // placement.size
    return max(min(room // each, most), 1)


def guess(problem: Problem, stepper: Stepper, state: PathState, count: int) -> list[Candidate]:
    """Up to `count` terms that are likely to follow `state.best`."""
    if count < 1:
        return []
    blocks = problem.blocks.part(_shortlist(problem, state))
    short = Stepper(stepper.path, stepper.data._replace(blocks=blocks, plans=blocks.plans))
    state = short.reopen(state.active, None)._replace(best=state.best)
    guesses = []
    for _ in range(count):
        state = short.step(state)[0]
        if bool(state.active.fit.exact) or float(state.best.score) == -np.inf:
            break
        guesses.append(state.best)
    return guesses


def _shortlist(problem: Problem, state: PathState) -> list[np.ndarray]:
    """A plan for each size of term. Its shape is the same in every pass."""
    width = min(max(problem.p // 32, 64), 1024, 2**25 // problem.n)
    promise = problem.placement.fetch([norms.promise for norms in state.norms])
    plans = problem.blocks.plans
    shards = problem.placement.size
    shortlist = []
    for m in sorted({plan.shape[1] for plan in plans}):
        own = [i for i, plan in enumerate(plans) if plan.shape[1] == m]
        terms = np.concatenate([plans[i] for i in own])
        order = np.argsort(-np.concatenate([promise[i] for i in own]), kind="stable")
        best = terms[np.sort(order[: max(width // m, 8)])]
        shortlist.append(pad_rows(best.T, -(-len(best) // shards) * shards, -1).T)
    return shortlist
