"""Rules that test each entering term (see Lysen 2009, chapter 2).

A term that adds d coefficients to give a model of rank r has

    F = (drop in deviance / d) / (deviance / (n - r)),

or a likelihood-ratio statistic if the family's scale is fixed. Each rule below gives its threshold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxpic.core.criteria import LABELS
from jaxpic.core.options import check_choice, check_level, check_positive
from jaxpic.methods.rules.rule import Rule
from jaxpic.problem.paths.record import PathRecord
from jaxpic.results.rules import Decision

# The penalty at step k, with n rows and p candidates (Lysen 2009, section 2.1).
_PENALTIES: dict[str, Callable[[int, int, int], float]] = {
    "aic": lambda n, p, k: 2.0,
    "cp": lambda n, p, k: 2.0,
    "bic": lambda n, p, k: math.log(n),
    "ric": lambda n, p, k: 2 * math.log(p),
    "modified_ric": lambda n, p, k: 2 * math.log(max(p / k, 1)),
}


def _until_failure(record: PathRecord, passes: Callable[[int, float, float], bool]) -> int:
    """How many steps pass in a row. `passes` gets the step, its statistic and its p-value."""
    k = 0
    while record.reach(k + 1) > k:
        statistics, pvalues = record.tests(k + 1)
        if not passes(k + 1, statistics[-1], pvalues[-1]):
            break
        k += 1
    return k


@dataclass(frozen=True)
class FToEnter(Rule):
    """Stop at the first term whose F is below `threshold`, as Lysen (2009) does.

    The threshold is a number, or the penalty of "aic" or "cp" (2), "bic" (log n), "ric" (2 log p)
    or "modified_ric" (2 log(p / k) at step k). For a family of fixed scale, the drop in deviance
    per degree of freedom stands for F.
    """

    threshold: float | str = 4.0

    def __post_init__(self) -> None:
        if isinstance(self.threshold, str):
            check_choice("threshold", self.threshold, _PENALTIES)
        else:
            check_positive("threshold", self.threshold)

    def _decide(self, record: PathRecord) -> Decision:
        given = self.threshold
        setting = record.setting()

        def penalty(k: int) -> float:
            return _PENALTIES[given](setting.n, setting.p, k) if isinstance(given, str) else given

        size = _until_failure(record, lambda k, statistic, _: statistic >= penalty(k))
        steps = record.reach(size + 1)
        notes: tuple[str, ...] = ()
        if given == "ric" and setting.p < 3 and size:
            notes = ('With so few candidates RIC\'s penalty, 2 log p, lets noise in. Use "bic".',)
        name = f"the {LABELS[given]} penalty" if isinstance(given, str) else f"{given:g}"
        label = "F" if record.model.free_scale else "drop per df"
        rule = f"the first {label} below {name}"
        statistics = record.tests(steps)[0]
        thresholds = np.array([*map(penalty, range(1, steps + 1))])
        return Decision(size, rule, label, statistics, thresholds, notes)


@dataclass(frozen=True)
class _AtLevel(Rule):
    alpha: float = 0.05

    def __post_init__(self) -> None:
        check_level("alpha", self.alpha)

    def _first_above(
        self, record: PathRecord, name: str, level: Callable[[int], float]
    ) -> Decision:
        size = _until_failure(record, lambda k, _, pvalue: pvalue <= level(k))
        steps = record.reach(size + 1)
        thresholds = np.array([*map(level, range(1, steps + 1))])
        return Decision(size, name, "p-value", record.tests(steps)[1], thresholds)

    def _last_below(self, name: str, values: np.ndarray, thresholds: np.ndarray) -> Decision:
        size = int(np.flatnonzero(values <= thresholds).max(initial=-1)) + 1
        return Decision(size, f"{name} at {self.alpha:g}", name, values, thresholds)


def _log_complements(record: PathRecord) -> np.ndarray:
    """log(1 - q) for p-values q that allow for the search: Sidak's, over the candidates left."""
    pvalues = record.tests(record.reach_search_limit())[1]
    left = np.maximum(record.n_candidates - np.arange(len(pvalues)), 1)
    return special.xlog1py(left, -np.minimum(pvalues, 1 - 1e-16))


class PToEnter(_AtLevel):
    """Stop at the first term whose ordinary p-value is above `alpha`. It ignores the search."""

    def _decide(self, record: PathRecord) -> Decision:
        name = f"the first p-value above {self.alpha:g}"
        return self._first_above(record, name, lambda _: self.alpha)


class BenjaminiHochberg(_AtLevel):
    """Stop at the first step k whose ordinary p-value is above alpha k / p."""

    def _decide(self, record: PathRecord) -> Decision:
        name = f"Benjamini-Hochberg at {self.alpha:g}"
        return self._first_above(record, name, lambda k: self.alpha * k / record.n_candidates)


class ForwardStop(_AtLevel):
    """The last k with -mean(log(1 - q_1), ..., log(1 - q_k)) <= alpha (G'Sell et al. 2016).

    q_k = 1 - (1 - p_k)^m allows for the choice among the m candidates that were left (Sidak).
    """

    def _decide(self, record: PathRecord) -> Decision:
        logs = _log_complements(record)
        means = 0.0 - logs.cumsum() / np.arange(1, len(logs) + 1)
        return self._last_below("ForwardStop", means, np.full(len(logs), self.alpha))


class StrongStop(_AtLevel):
    """The last k with exp(sum over j >= k of log(q_j) / j) <= alpha k / m (G'Sell et al. 2016).

    The q are those of `ForwardStop`, and m is the number of steps.
    """

    def _decide(self, record: PathRecord) -> Decision:
        q = np.maximum(-np.expm1(_log_complements(record)), 1e-300)
        k = np.arange(1, len(q) + 1)
        tails = np.exp((np.log(q) / k)[::-1].cumsum()[::-1])
        return self._last_below("StrongStop", tails, self.alpha * k / max(len(q), 1))
