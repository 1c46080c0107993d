"""Forward selection tuned to a false selection rate."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.models import as_model
from jaxpic.core.options import check_choice, check_count, check_level
from jaxpic.core.permutations import grid
from jaxpic.core.pseudo import SHIFT, Replicates, replicate_grams, replicate_paths
from jaxpic.inputs.problem import check_inputs
from jaxpic.methods import memory
from jaxpic.methods.walk import ForwardWalk, entry_tests
from jaxpic.results.fsr import Curve, FSRSelection

_PSEUDO = ("permutation_residuals", "normal_residuals", "permutation", "normal")
_GRAM_COLUMNS = 64  # Up to here every replicate's whole path is cheap.


class _Followed(NamedTuple):
    """One replicate's path."""

    levels: np.ndarray  # the least entry level at which each step is taken
    is_pseudo: np.ndarray
    complete: bool
    failed: bool


def fsr(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    gamma: float = 0.05,
    n_replicates: int = 500,
    estimator: str = "er",
    pseudo: str = "auto",
    family: Any = "gaussian",
    keep: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
) -> FSRSelection:
    """Forward selection at a false selection rate of about `gamma` (Wu, Boos and Stefanski 2007).

    Each replicate adds p pseudo-variables to X. If S terms of X enter at the level a, and on
    average U pseudo-variables do, the rate is estimated as

        (p - S) U / p / (1 + S)

    and the largest a that keeps it at `gamma` or below is used.

    Args:
        estimator: "er" is the formula above. "re" divides by one plus the mean number of real terms
            that enter in the replicates.
        pseudo: "permutation" of X's rows, "normal" draws, or either less its regression on X:
            "permutation_residuals" or "normal_residuals". "auto" takes permutation residuals if
            there are more than twice as many rows as columns, and else permutations.

    The other options are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> result = jaxpic.fsr(X, y)
    >>> result.size, round(result.entry_level, 1)
    (6, 0.1)
    """
    gamma, count = check_level("gamma", gamma), check_count("n_replicates", n_replicates, 1)
    check_choice("estimator", estimator, ["er", "re"])
    check_choice("pseudo", pseudo, ["auto", *_PSEUDO])
    model, vectors = as_model(family, weights is not None), {"weights": weights, "offset": offset}
    inputs = check_inputs(model, X, y, keep=keep, groups=groups, missing=missing, **vectors)
    with driving():
        walk = ForwardWalk(model, inputs, key, None)
        curve, size = tune(walk, gamma, count, estimator, pseudo)
        context, base, steps = walk.describe()
    shown = len(steps) if walk.dense.has_full_model else min(size + 10, len(steps))
    ending = walk.ending if walk.ending and shown == len(steps) else "rule"
    return FSRSelection(context, base, steps[:shown], ending, walk.tests(shown)[1], curve)


def tune(
    walk: ForwardWalk, gamma: float, count: int, estimator: str, pseudo: str
) -> tuple[Curve, int]:
    """The estimated curve with its entry level, and the size of the model at that level.

    Replicates are followed a few steps at first, and further only where that could matter.
    """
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
    most = min(2 * walk.n_candidates, n - 1 - walk.ranks[0])
    follow, is_cheap = _follower(walk, pseudo)
    steps = most if is_cheap else 1 << (int(np.sum(real < 0.1 / p)) + 7).bit_length()
    paths: dict[int, _Followed] = {}
    wanted = list(range(count)) if len(real) else []
    levels, rates, level = np.zeros(0), np.zeros(0), 1.0
    while wanted:
        steps = min(steps, most)
        paths |= zip(wanted, _summarise(walk, follow(steps, wanted), steps == most), strict=True)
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
    curve = Curve(gamma, count, estimator, pseudo, level, levels[shown], rates[shown], failures)
    return curve, int(np.sum(real <= level))


def _follower(
    walk: ForwardWalk, pseudo: str
) -> tuple[Callable[[int, list[int]], Replicates], bool]:
    """What follows the replicates with some numbers for some steps, and whether that is cheap."""
    problem, normal = walk.trail.staged.problem, pseudo.startswith("normal")
    blocks, first = list(problem.blocks), walk.first
    against = jax.device_put(walk.dense.basis) if pseudo.endswith("residuals") else None
    terms, m = blocks[0].columns.shape
    cheap = walk.is_linear and len(blocks) == m == 1 and terms <= _GRAM_COLUMNS

    def follow(steps: int, numbers: list[int]) -> Replicates:
        run: Callable[..., Replicates]
        if cheap:
            span = first.span._replace(basis=np.asarray(first.span.basis)[: walk.ranks[0]])  # type: ignore[arg-type]
            run = partial(
                replicate_grams,
                normal,
                steps,
                span,
                first.fit.residual,
                blocks[0],
                grid(walk.dense.n),
            )
        else:
            data = problem.response, blocks, problem.kept
            run = partial(replicate_paths, walk.model, normal, steps, *data)
        chunk = min(len(numbers), 512) if cheap else 4 if jax.default_backend() == "cpu" else 64
        chunks = np.resize(np.array(numbers, np.int32), (-(-len(numbers) // chunk), chunk))
        parts = [jax.device_get(run(against, walk.key, some)) for some in chunks]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(numbers)], *parts)

    return follow, cheap


def _summarise(walk: ForwardWalk, followed: Replicates, complete: bool) -> list[_Followed]:
    column, rank, deviance, failed = map(np.asarray, followed)
    pvalues = entry_tests(deviance, rank, walk.dense.n, walk.free_scale)[1]
    # A step counts at a level only if all the steps before it do.
    rows = np.maximum.accumulate(pvalues, axis=1), column[:, 1:] >= SHIFT
    taken, steps = np.sum(column >= 0, axis=1), pvalues.shape[1]
    return [
        _Followed(levels[:k], is_pseudo[:k], complete or k < steps, bad)
        for levels, is_pseudo, k, bad in zip(*rows, taken, np.max(failed, axis=1), strict=True)
    ]


def _estimate(
    real: np.ndarray, paths: list[_Followed], p: int, estimator: str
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
