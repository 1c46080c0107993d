"""The estimated false selection rate at each entry level, and the level that is chosen."""

import math

import numpy as np

from jaxpic.methods.fsr_replicates import Followed, Replicator
from jaxpic.methods.paths.forward_walk import ForwardWalk
from jaxpic.methods.running import memory
from jaxpic.results.fsr import Curve


def estimate_curve(
    walk: ForwardWalk, gamma: float, count: int, estimator: str, pseudo: str
) -> Curve:
    """Replicates are followed a few steps at first, and further only where that could matter."""
    n, p = walk.inputs.design.shape
    if pseudo == "auto":
        pseudo = "permutation_residuals" if n > 2 * p + 1 else "permutation"
    if pseudo.endswith("residuals") and n < p + 3:
        raise ValueError(
            f'With {n:,} rows, {p:,} columns leave no residuals to use. Pass pseudo="permutation".'
        )
    memory.require(40 * n * p + 2000 * count, "FSR", "Screen the columns, or use jaxpic.pic.")
    real = np.maximum.accumulate(walk.tests(walk.reach(math.inf))[1])
    horizon = walk.reach_horizon()
    replicator = Replicator(walk, pseudo)
    steps = 1 << (int(np.sum(real < 0.1 / p)) + 7).bit_length()
    steps = replicator.most_steps if replicator.is_cheap else steps
    paths: dict[int, Followed] = {}
    wanted = list(range(count)) if len(real) else []
    levels, rates, level = np.zeros(0), np.zeros(0), 1.0
    while wanted:
        paths |= zip(wanted, replicator.follow(wanted, steps), strict=True)
        levels, rates, sizes = _estimate(real, [*paths.values()], walk.n_candidates, estimator)
        searched = sizes <= horizon
        level = _entry_level(levels[searched], rates[searched], gamma)
        # Unfinished replicates understate the rate. That matters wherever it looks low enough and
        # the true peak could still lie ahead.
        ahead = (walk.n_candidates - sizes) / (1 + sizes) > rates[searched].max(initial=0)
        doubt = levels[searched & ahead & (rates <= gamma)].max(initial=level)
        wanted = [b for b, path in paths.items() if not path.complete and path.levels[-1] <= doubt]
        steps *= 2
    failures = sum(path.failed for path in paths.values())
    shown = np.unique(np.linspace(0, len(levels) - 1, min(len(levels), 1000)).astype(int))
    shown = np.union1d(shown, np.flatnonzero(levels == level))
    return Curve(gamma, count, estimator, pseudo, level, levels[shown], rates[shown], failures)


def _estimate(
    real: np.ndarray, paths: list[Followed], p: int, estimator: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every level at which the rate changes, the rate, and the real model's size."""
    entries = np.concatenate([path.levels for path in paths])
    is_pseudo = np.concatenate([path.is_pseudo for path in paths])
    levels = np.unique(np.concatenate([entries, real]))
    size = np.searchsorted(real, levels, side="right")
    false, true = (
        np.searchsorted(np.sort(entries[kind]), levels, side="right") / len(paths)
        for kind in (is_pseudo, ~is_pseudo)
    )
    return levels, (p - size) * false / p / (1 + (size if estimator == "er" else true)), size


def _entry_level(levels: np.ndarray, rates: np.ndarray, gamma: float) -> float:
    """Past its peak the estimate falls back to zero, so the search ends there."""
    if rates.max(initial=0) <= gamma:
        return float(levels.max(initial=0))
    peak = np.argmax(rates)
    return float(levels[:peak][rates[:peak] <= gamma].max(initial=0))
