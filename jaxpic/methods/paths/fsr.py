"""Forward selection tuned to a false selection rate (Wu, Boos and Stefanski 2007).

Each replicate adds p pseudo-variables to X and follows the forward path. If S(a) terms of X enter
at the level a, and on average U(a) pseudo-variables do, the rate is estimated as

    (p - S) U / p / (1 + S),

and the largest level that keeps it at gamma or below is used. `core/fsr.py` follows the replicates.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.device import by_device
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.fsr import SHIFT, replicate_grams, replicate_paths
from jaxpic.core.numerics import resolves_level
from jaxpic.core.options import check_choice, check_count, check_level
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.core.references.permutation import grid
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, Label, ResponseLike, TableLike, Vector
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.driver import Driver, follow
from jaxpic.problem.paths.record import entry_tests
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import track
from jaxpic.results.fsr import Curve, FSRSelection

_PSEUDO = ("permutation_residuals", "normal_residuals", "permutation", "normal")
_SHOWN = 10  # Steps past the model that are reported, of a path that runs on to an exact fit.
_GRAM_COLUMNS = 64  # Up to here every replicate's whole path is cheap.


class Replicate(NamedTuple):
    """One replicate's path."""

    levels: np.ndarray  # the least entry level at which each step is taken
    is_pseudo: np.ndarray
    complete: bool  # whether it was followed to its end
    failed: bool  # whether a fit did not converge


@one_call
def fsr(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    gamma: float = 0.05,
    n_replicates: int = 500,
    estimator: str = "er",
    pseudo: str = "auto",
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    blocks: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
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
        blocks: A label per row. Rows are permuted within a label only, and `pseudo` is
            "permutation".

    The other options are those of `jaxpic.pic`.

    Returns:
        The model at the chosen `entry_level`, with `selected`, `coef` and `predict`. `rates` has
        the estimated false selection rate at each of the `entry_levels`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> result = jaxpic.fsr(X, y)
    >>> result.size, round(result.entry_level, 1)
    (6, 0.1)
    """
    gamma = check_level("gamma", gamma)
    count = check_count("n_replicates", n_replicates, 1)
    check_choice("estimator", estimator, ["er", "re"])
    check_choice("pseudo", pseudo, ["auto", *_PSEUDO])
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        blocks=blocks,
        missing=missing,
    )

    def attempt(problem: Problem) -> FSRSelection | Precision:
        record = follow(problem, Forward, key, None)
        return _selection(record, estimate_curve(record, gamma, count, estimator, pseudo))

    return with_enough_precision(prepare(X, y, data), attempt)


def _selection(record: Driver, curve: Curve) -> FSRSelection | Precision:
    audit = record.audit()
    if audit.finer:
        return audit.finer
    base, steps = record.models()
    _, pvalues = record.tests(len(steps))
    context = record.context(audit.notes)
    notes = doubts(curve, pvalues)
    record.problem.pending_warnings.extend(notes)
    context = replace(context, notes=context.notes + notes)
    shown = curve.size(pvalues) + _SHOWN
    ending = record.ending or "rule"
    if not record.problem.has_full_model and shown < len(steps):
        steps = steps[:shown]
        pvalues = pvalues[:shown]
        ending = "rule"
    return FSRSelection(
        _context=context, _base=base, _steps=steps, _ending=ending, _pvalues=pvalues, _curve=curve
    )


def doubts(curve: Curve, pvalues: np.ndarray) -> tuple[str, ...]:
    """A note if gamma is too small for the replicates to resolve, or too large to be reached."""
    weakest = pvalues[: curve.size(pvalues)].max(initial=0)
    peak = curve.rates.max(initial=0)
    if not resolves_level(curve.gamma, curve.n_replicates):
        note = (
            f"{curve.n_replicates:,} replicates cannot show a rate as small as gamma = "
            f"{curve.gamma:g}. Use n_replicates={math.ceil(10 / curve.gamma)} or more."
        )
    elif peak <= curve.gamma and weakest > min(curve.gamma, 0.05):
        note = (
            f"The estimated false selection rate peaks at {peak:.3g} and never reaches gamma = "
            f"{curve.gamma:g}, so nothing held the path back, not even at a p-value of "
            f"{weakest:.2g}. Lower gamma to below that peak, or use jaxpic.pic."
        )
    else:
        return ()
    return (note,)


def estimate_curve(
    record: Driver,
    gamma: float = 0.05,
    count: int = 500,
    estimator: str = "er",
    pseudo: str = "auto",
) -> Curve:
    """The estimated false selection rate at each entry level, and the level that is chosen.

    Replicates are followed a few steps at first, and further only where that could change the
    level.
    """
    n = record.problem.n
    p = record.problem.p
    if record.problem.inputs.observed.strata is not None:
        if pseudo not in ("auto", "permutation"):
            raise ValueError(
                f'pseudo="{pseudo}" would lose what the columns share within blocks. Leave it out.'
            )
        pseudo = "permutation"
    if pseudo == "auto":
        pseudo = "permutation_residuals" if n > 2 * p + 1 else "permutation"
    if pseudo.endswith("residuals") and n < p + 3:
        raise ValueError(
            f'With {n:,} rows, {p:,} columns leave no residuals to use. Pass pseudo="permutation".'
        )
    memory.require(40 * n * p + 2000 * count, "FSR", "Screen the columns, or use jaxpic.pic.")
    real = np.maximum.accumulate(record.tests(record.reach(math.inf))[1])
    limit = record.reach_search_limit()
    replicates = Replicates(record, pseudo)
    steps = 1 << (int(np.sum(real < 0.1 / p)) + 7).bit_length()
    steps = replicates.most_steps if replicates.uses_gram else steps
    paths: dict[int, Replicate] = {}
    wanted = list(range(count)) if len(real) else []
    levels = np.zeros(0)
    rates = np.zeros(0)
    level = 1.0
    while wanted:
        paths |= zip(wanted, replicates.follow(wanted, steps), strict=True)
        levels, rates, sizes = _estimate(real, [*paths.values()], record.n_candidates, estimator)
        searched = sizes <= limit
        level = _entry_level(levels[searched], rates[searched], gamma)
        # Unfinished replicates understate the rate. That matters wherever it looks low enough and
        # the true peak could still lie ahead.
        ahead = (record.n_candidates - sizes) / (1 + sizes) > rates[searched].max(initial=0)
        unsure = levels[searched & ahead & (rates <= gamma)].max(initial=level)
        wanted = [b for b, path in paths.items() if not path.complete and path.levels[-1] <= unsure]
        steps *= 2
    failures = sum(path.failed for path in paths.values())
    shown = np.unique(np.linspace(0, len(levels) - 1, min(len(levels), 1000)).astype(int))
    shown = np.union1d(shown, np.flatnonzero(levels == level))
    return Curve(
        gamma=gamma,
        n_replicates=count,
        estimator=estimator,
        pseudo=pseudo,
        entry_level=level,
        levels=levels[shown],
        rates=rates[shown],
        failures=failures,
    )


def _estimate(
    real: np.ndarray, paths: list[Replicate], p: int, estimator: str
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
    """The largest level with a rate of at most `gamma`, before the rate's peak.

    Past its peak the estimate falls back to zero, because few real terms are left out.
    """
    if rates.max(initial=0) <= gamma:
        return float(levels.max(initial=0))
    peak = np.argmax(rates)
    return float(levels[:peak][rates[:peak] <= gamma].max(initial=0))


class Replicates:
    """Follows forward selection on X beside pseudo-variables, in batches of replicates."""

    def __init__(self, record: Driver, pseudo: str) -> None:
        self._record = record
        self._normal = pseudo.startswith("normal")
        self._blocks = list(record.problem.blocks)
        self._against = (
            jax.device_put(record.problem.full_basis) if pseudo.endswith("residuals") else None
        )
        terms, m = self._blocks[0].columns.shape
        few = len(self._blocks) == m == 1 and terms <= _GRAM_COLUMNS
        self.uses_gram = (
            few and record.model.least_squares and not record.problem.precision.is_careful
        )
        self.most_steps = min(2 * record.n_candidates, record.problem.n - 1 - record.ranks[0])

    def follow(self, numbers: list[int], steps: int) -> list[Replicate]:
        """The replicates with these `numbers`, for up to `steps` steps."""
        steps = min(steps, self.most_steps)
        chunk = by_device(4, 64)
        chunk = min(len(numbers), 512) if self.uses_gram else chunk
        chunks = np.resize(np.array(numbers, np.int32), (-(-len(numbers) // chunk), chunk))
        # Fetching each chunk keeps Python from queueing them all, out of the reach of Ctrl-C.
        counted = track(np.arange(len(numbers)), "replicates", len(numbers))
        parts = [
            jax.device_get(self._run(chunks[i // chunk], steps)) for i in counted if not i % chunk
        ]
        found = jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(numbers)], *parts)
        record = self._record
        _, pvalues = entry_tests(record.model, found.deviance, found.rank, record.problem.n)
        levels = np.maximum.accumulate(pvalues, axis=1)  # A step counts only if all before it do.
        entered = found.columns[..., 0]
        taken = np.sum(entered >= 0, axis=1)
        failed = found.failed.max(axis=1)
        return [
            Replicate(
                levels=levels[b, :k],
                is_pseudo=entered[b, 1 : k + 1] >= SHIFT,
                complete=k < steps or steps == self.most_steps,
                failed=failed[b],
            )
            for b, k in enumerate(taken)
        ]

    def _run(self, numbers: np.ndarray, steps: int) -> StepRecord:
        record = self._record
        problem = self._record.problem
        strata = problem.inputs.observed.strata
        if self.uses_gram:
            basis = np.asarray(record.kept.qr.basis)[: record.ranks[0]]
            return replicate_grams(
                self._normal,
                steps,
                basis,
                record.kept.fit.residual,
                self._blocks[0],
                grid(problem.n),
                self._against,
                strata,
                record.key,
                numbers,
            )
        return replicate_paths(
            record.stepper.path,
            self._normal,
            steps,
            problem.response,
            self._blocks,
            problem.data.kept,
            self._against,
            strata,
            record.key,
            numbers,
        )
