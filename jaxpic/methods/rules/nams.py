"""Noise addition model selection, NAMS (after Luo, Stefanski and Boos 2006).

Let MSE(a, v) be the mean of RSS / (n - rank) for the model that is selected at the entry level a
from y + sqrt(v) s z, where z is standard normal and s^2 estimates the error variance. For a fixed
model it grows as v s^2. It grows faster if the noise drives true terms out, and more slowly if the
selection fits the noise. So the rule takes the largest level at which

    slope(a) = the least-squares slope of MSE(a, v) / s^2 on v

is at least 1. Two devices lower the Monte Carlo error and leave the mean as it is. Each z is used
with both signs. And the slope that the same draws give to the fixed model that y itself selects at
a, whose mean is 1, is a control variate. `core/nams.py` follows the replicates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device
from jaxpic.core.nams import noisy_grams, noisy_paths
from jaxpic.core.options import as_generator, check_count, check_positive
from jaxpic.core.paths.forward import Forward
from jaxpic.methods.rules.rule import Rule, require_linear
from jaxpic.methods.rules.testing import FToEnter
from jaxpic.problem.paths.driver import Driver
from jaxpic.problem.paths.record import PathRecord, entry_tests
from jaxpic.problem.prepared import Unsuitable
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import track
from jaxpic.problem.vectors import squares
from jaxpic.results.nams import NoiseCurve, NoiseDecision

HIGHEST_LEVEL = 0.3  # About there F is 1. A weaker term raises the MSE, so overfit no longer shows.
_TOLERANCE = 1e-3  # For rounding, in units of 1 / n. A false term costs the slope several of those.
_RESOLVED = 1e-6  # Noise with a smaller share of an RSS is lost in the rounding of that RSS.
_WHOLE_PATH = 32  # A path of up to so many steps is followed to its end at once.
_GRAM_COLUMNS = 2048
_SHOWN = 1000  # About so many levels are kept in the result.


@dataclass(frozen=True)
class NoiseAddition(Rule):
    """Tune the p-to-enter by adding noise to y (NAMS, after Luo, Stefanski and Boos 2006).

    With s^2 an estimate of the error variance, the selection is repeated on y + sqrt(v) s z for
    standard normal z. The entry level is the largest, up to 0.3, at which

        the slope of (the selected model's mean squared error) / s^2 on v

    is at least 1. A lower slope shows that the selection fits the noise. The idea is the paper's.
    These details are jaxpic's own, so a selection may differ from that of the authors' program:

    - s^2 is the full model's if n > 2 p + 1, and otherwise that of the model that "ric" selects.
    - y itself is no point of the regression. That point raised the false selection rate above what
      Wu, Boos and Stefanski (2007) report, so agreement with their rate is no independent check.
    - Every level at which a path changes is tried. Near 0.3, F is 1, and a weaker term no longer
      lowers the mean squared error.
    - Of several crossings the last counts. Paths of more than 32 steps are followed only until the
      slope has stayed below 1 over a tenfold range of levels.

    `max_steps` limits the noisy paths too. After an exact fit, every step is kept.

    Args:
        variances: The values of v. There must be two or more.
        n_replicates: The draws of z. Each is used at every variance, and with both signs.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.forward(X, y, stop=jaxpic.rules.NoiseAddition(n_replicates=200)).size
    6
    """

    variances: Sequence[float] = (0.5, 1.0, 1.5, 2.0)
    n_replicates: int = 100

    def __post_init__(self) -> None:
        given = self.variances
        listed = given.tolist() if isinstance(given, np.ndarray) else given
        listed = listed if isinstance(listed, list | tuple | range) else ()
        variances = tuple(check_positive("Each of the variances", v) for v in listed)
        if len(set(variances)) < 2:
            raise ValueError(
                f"variances must list two or more different numbers, such as (1, 2), not {given!r}."
            )
        object.__setattr__(self, "variances", variances)
        object.__setattr__(self, "n_replicates", check_count("n_replicates", self.n_replicates, 1))

    def _decide(self, record: PathRecord) -> NoiseDecision:
        require_linear(record, "NAMS")
        if record.is_shrunken:
            raise Unsuitable(
                "NAMS reads the mean squared errors of least-squares fits, and this path's are "
                'shrunken. Use "cv", or jaxpic.forward.'
            )
        limit = record.reach_search_limit()
        pvalues = record.tests(limit)[1]
        real = np.maximum.accumulate(pvalues)  # A step counts only if all those before it do.
        variance, source = _error_variance(record, limit)
        notes: tuple[str, ...] = ()
        if not limit:
            levels = np.zeros(0)
            slopes = np.zeros(0)
            level = 0.0
        elif record.ending == "exact_fit" and limit == len(record.ranks) - 1:
            levels = np.zeros(0)
            slopes = np.zeros(0)
            level = float(real[-1])
            notes = ("An exact fit has no error to scale the noise by, so every step was kept.",)
        else:
            replicates = _Replicates(cast(Driver, record), self, variance, limit)
            levels, slopes, level = _search(replicates, real)
        curve = NoiseCurve(
            variances=tuple(self.variances),
            n_replicates=self.n_replicates,
            error_variance=float(variance),
            source=source,
            entry_level=level,
            levels=levels,
            slopes=slopes,
        )
        return NoiseDecision(
            size=int(np.sum(real <= level)),
            rule=f"the entry level {level:.3g} that NAMS chose",
            label="p-value",
            values=pvalues,
            bars=np.full(limit, level),
            notes=notes,
            curve=curve,
        )


def _error_variance(record: PathRecord, limit: int) -> tuple[float, str]:
    """s^2, and the model that gave it.

    It only sets the scale of the noise, but too little noise changes no selection and so shows no
    overfit. A full model with few degrees of freedom often gives too little.
    """
    problem = record.problem
    if problem.n > 2 * problem.p + 1:
        # A path that is cut short can leave an RSS whose rounding would hide so little noise.
        least = _RESOLVED * record.deviances[limit] / problem.n
        return max(problem.full_residual("NAMS")[1], least), "the full model"
    size = min(FToEnter("ric")._decide(record).size, limit)
    return record.deviances[size] / (problem.n - record.ranks[size]), "the model that RIC selects"


class _Paths(NamedTuple):
    """The noisy paths, each (draws, scales, ...)."""

    levels: np.ndarray  # (steps,) the least entry level at which a step is taken; inf if none is
    errors: np.ndarray  # (steps + 1,) each model's mean squared error, over s^2


def _search(replicates: "_Replicates", real: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Some entry levels, the slope from each to the next, and the level that is chosen.

    Long paths are followed a few steps past the likely model. The slope is then known up to the
    least level at which one of them could go on. They are followed further until the slope has
    stayed below 1 over a tenfold range of levels.
    """
    limit = len(real)
    record = replicates.record
    likely = int(np.sum(real < 1 / record.n_candidates))
    steps = limit if limit <= _WHOLE_PATH else min(1 << (likely + 15).bit_length(), limit)
    control = replicates.fixed_slopes()
    while True:
        paths = replicates.follow(steps)
        top = min(HIGHEST_LEVEL, 1 if steps == limit else float(paths.levels[..., -1].min()))
        levels = np.unique(np.concatenate([[0], real, paths.levels.ravel()]))
        levels = levels[(levels < top) | (levels == 0)]
        slopes = _slopes(paths, replicates.scales**2, levels)
        slopes += 1 - control[np.searchsorted(real, levels, side="right")]
        last = np.flatnonzero(slopes >= 1 - _TOLERANCE / record.problem.n).max(initial=0)
        level = top if last == len(levels) - 1 else float(np.nextafter(levels[last + 1], 0))
        if top == HIGHEST_LEVEL or top > 10 * level:
            break
        steps = min(2 * steps, limit)
    # The levels crowd together near the top, so some are also taken evenly by their logarithms.
    by_rank = np.linspace(0, len(levels) - 1, _SHOWN // 2).astype(int)
    by_size = np.searchsorted(levels, top * np.geomspace(1e-12, 1, _SHOWN // 2), side="right") - 1
    shown = np.unique([*by_rank, *by_size, last, min(last + 1, len(levels) - 1)])
    return levels[shown], slopes[shown], level


def _slopes(paths: _Paths, variances: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The slope of the mean error on the `variances` (scales,), at each of the `levels`.

    It starts from the paths' last models and undoes the steps above each level. The first steps,
    which may dwarf the rest, then leave no rounding at the levels that matter.
    """
    centred = variances - variances.mean()
    parts = paths.errors * (centred / (centred @ centred) / len(paths.errors))[:, None]
    order = np.argsort(paths.levels, axis=None)
    changes = np.diff(parts).ravel()[order]
    above = np.append(changes[::-1].cumsum()[::-1], 0)
    taken = np.searchsorted(paths.levels.ravel()[order], levels, side="right")
    return parts[..., -1].sum() - above[taken]


class _Replicates:
    """Follows the path of a `Driver` for noisy copies of y, a batch of draws at a time."""

    def __init__(self, record: Driver, rule: NoiseAddition, variance: float, limit: int) -> None:
        problem = record.problem
        roots = np.sqrt(rule.variances)
        self.record = record
        self.scales = np.concatenate([roots, -roots])
        self._count = rule.n_replicates
        self._limit = limit
        self._spread = variance**0.5 / record.scale  # s, in the units of the `Response`
        copies = self._count * len(self.scales)
        remedy = "Screen the columns, lower n_replicates, or use jaxpic.pic."
        memory.require(40 * problem.n * problem.p + 100 * copies * limit, "NAMS", remedy)
        self._blocks = list(problem.blocks)
        terms, m = self._blocks[0].columns.shape
        is_narrow = len(self._blocks) == m == 1 and terms <= _GRAM_COLUMNS
        is_forward = record.stepper.path == Forward(record.model)
        is_resolved = bool(variance * problem.n > _RESOLVED * record.deviances[0])
        is_quick = not problem.precision.is_careful
        self._uses_gram = is_narrow and is_forward and is_resolved and is_quick
        most = max(2**23 // problem.length, 1) if self._uses_gram else by_device(1, 8)
        self._batch = -(-self._count // -(-self._count // min(most, 100)))

    def fixed_slopes(self) -> np.ndarray:
        """The slope that these draws give to each model on y's own path: z's mean squared error."""
        record = self.record
        n = self.record.problem.n
        ranks = np.array(record.ranks[: self._limit + 1])
        basis = np.asarray(record.state.active.qr.basis)[: ranks[-1], :n]
        total = np.zeros(len(ranks))
        for noise in self._draws():
            explained = ((noise @ basis.T) ** 2).sum(axis=0).cumsum()
            total += squares(noise).sum() - explained[ranks - 1]
        return total / self._count / (n - ranks)

    def follow(self, steps: int) -> _Paths:
        record = self.record
        n = self.record.problem.n
        batches = self._draws()
        # Fetching each batch keeps Python from queueing them all, out of the reach of Ctrl-C.
        counted = track(range(self._count), "replicates", self._count)
        found = [self._run(next(batches), steps) for b in counted if not b % self._batch]
        rss, ranks = (np.concatenate(parts)[: self._count] for parts in zip(*found, strict=True))
        pvalues = np.where(np.diff(ranks) > 0, entry_tests(record.model, rss, ranks, n)[1], np.inf)
        errors = rss / np.maximum(n - ranks, 1) / self._spread**2
        return _Paths(np.maximum.accumulate(pvalues, axis=-1), errors)

    def _draws(self) -> Iterator[np.ndarray]:
        """The same z each time, however they are batched. Rows are already weighted."""
        rng = as_generator(self.record.key)
        n = self.record.problem.n
        for first in range(0, self._count, self._batch):
            yield rng.standard_normal((min(self._batch, self._count - first), n))

    def _run(self, noise: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        record = self.record
        problem = self.record.problem
        noise = pad_rows(pad_rows(noise.T, self._batch).T, problem.length, 0)
        scales = self.scales * self._spread
        if self._uses_gram:
            basis = np.asarray(record.kept.qr.basis)[: record.ranks[0]]
            residual = record.kept.fit.residual
            return jax.device_get(
                noisy_grams(steps, basis, residual, self._blocks[0], noise, scales)
            )
        path = record.stepper.path
        kept = problem.data.kept
        return jax.device_get(
            noisy_paths(path, steps, problem.response, self._blocks, kept, noise, scales)
        )
