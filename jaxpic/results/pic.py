"""The result of PIC: a path, and how many permutations survive each of its steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.numerics import draws_at_level, resolves_level
from jaxpic.core.options import check_choice, check_level
from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import warn
from jaxpic.results.canvas import BLUE, GREEN, GREY, ORANGE, RED, legend
from jaxpic.results.path import PathSelection
from jaxpic.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARES = {"flip": "share of sign flips", "robust": "lower share, of permutations or sign flips,"}


@dataclass(frozen=True)
class Permutations:
    """The options of a PIC run, and the step at which each permutation stopped."""

    adjust: str
    reference: str
    path: str
    stops: np.ndarray  # (N,)
    fake_statistics: np.ndarray | None  # (steps, N)
    statistic: str = "deviance"
    twins: tuple[int, ...] = ()  # for each step, a nearly equal design column, or -1
    unequal_variances: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class PICSelection(PathSelection):
    """The result of `jaxpic.pic`.

    At each step, the entering term competes with permuted (fake) copies of the candidates. A
    permutation stops when a fake wins. The model keeps the steps that a share of at least 1 - alpha
    of the permutations survive.
    """

    _run: Permutations
    _alpha: float

    _kind = "pic"

    @property
    def alpha(self) -> float:
        """The level at which the path was cut. `at` gives the result at another level."""
        return self._alpha

    @property
    def stops(self) -> np.ndarray:
        """For each permutation, the number of real terms that entered before a fake one won."""
        return self._run.stops.copy()

    @property
    def survival(self) -> np.ndarray:
        """`survival[k]` is the share of permutations with `stops >= k`."""
        total = len(self._run.stops)
        return np.concatenate([[total], total - self._stopped]) / total

    @property
    def pvalues(self) -> np.ndarray:
        """The permutation p-value of each step.

        With N permutations, that of `order[k]` is (count(stops <= k) + 1) / (N + 1).
        """
        return (self._stopped + 1) / (len(self._run.stops) + 1)

    @property
    def fake_statistics(self) -> np.ndarray | None:
        """The best fake term's statistic at each step in each permutation, shaped (steps, N).

        It is None unless the run had `exhaustive=True`. The statistic of a term with several
        columns is converted to the one with the same p-value on one degree of freedom.
        """
        fakes = self._run.fake_statistics
        return None if fakes is None else fakes.copy()

    def at(self, alpha: float) -> "PICSelection":
        """The result at another `alpha`, from the same permutations."""
        alpha = check_level("alpha", alpha)
        require_clusters(self._context.outcome.n_clusters, alpha)
        warn_if_coarse(alpha, len(self._run.stops))
        return replace(self, _alpha=alpha)

    def plot(self, ax: "Axes | None" = None, *, kind: str = "auto") -> "Axes":
        """Draw the result on `ax`, or on new axes, and return them.

        The `kind` "survival" shows each step's survival and where the permutations stopped.
        "penalty" shows each step's statistic against those of the fakes, RIC and the modified RIC.
        It needs `exhaustive=True`, and is then the default.
        """
        check_choice("kind", kind, ["auto", "survival", "penalty"])
        fakes = self._run.fake_statistics
        if kind == "penalty" and fakes is None:
            raise ValueError(
                "This plot needs every permutation's score. Run pic with exhaustive=True."
            )
        ax = self._step_axes(ax)
        if kind == "survival" or fakes is None:
            draw_survival(ax, self.survival, self._errors, self._alpha)
        else:
            real = np.array([step.equivalent for step in self._steps])
            draw_penalty(ax, real, fakes, self._alpha, self._context.n_terms)
            is_linear = self._context.outcome.family == "gaussian"
            name = "F to enter" if is_linear else "drop in deviance"
            name = "squared correlation at joining, as F" if self._run.path == "lars" else name
            ax.set_ylabel(name + ", restated on 1 df" * any(step.df > 1 for step in self._steps))
        legend(ax)
        return ax

    def _frame(self) -> dict[str, Any]:
        shares = {"survival": self.survival[1:], "survival_error": self._errors[1:]}
        return super()._frame() | shares | {"pvalue": self.pvalues}

    @cached_property
    def _stopped(self) -> np.ndarray:
        return count_stopped(self._run.stops, len(self._steps))

    @cached_property
    def _cut(self) -> int:
        return steps_kept(self._stopped, len(self._run.stops), self._alpha)

    @property
    def _errors(self) -> np.ndarray:
        """The Monte Carlo standard error of `survival`."""
        return np.sqrt(self.survival * (1 - self.survival) / len(self._run.stops))

    def _report(self) -> Report:
        run = self._run
        scheme = f'adjust="{run.adjust}"' + ", score statistic" * (run.statistic == "score")
        share = _SHARES.get(run.reference, f"share of {run.reference}s")
        heading = [
            self._headline("PIC on LARS" if run.path == "lars" else "PIC"),
            f"{self._data_line()}, {count_draws(len(run.stops), run.reference)} ({scheme}), "
            f"alpha = {self._alpha:g}",
        ]
        pairs = zip(self.survival[1:], self._errors[1:], strict=True)
        header, rows = self._table({"survival": [f"{s:.3f} +/- {e:.3f}" for s, e in pairs]})
        meaning = (
            f"Survival is the {share} in which every step so far has beaten the best column of "
            "pure noise, +/- its Monte Carlo error. The model keeps steps with at least "
            f"{1 - self._alpha:.10g}."
        )
        notes = [*self._model_notes(), *([meaning] if rows else []), *self._path_notes()]
        return Report(heading, header, rows, notes + self._cautions())

    def _cautions(self) -> list[str]:
        context, run, alpha, cut = self._context, self._run, self._alpha, self._cut
        cautions = []
        if len(close := np.flatnonzero(is_close_call(self.survival[1:], alpha, len(run.stops)))):
            cautions.append(close_call_note(listing([self._steps[k].name for k in close])))
        crowded = 2 * cut * math.log(context.n_terms) > context.n_rows
        is_linear = context.outcome.family == "gaussian"
        if crowded and is_linear and (run.adjust, run.path) == ("paired", "forward"):
            cautions.append(
                "The model is large for the number of rows, so the default lets in "
                'more noise than alpha says. adjust="calibrated" is the safer choice.'
            )
        if run.unequal_variances:
            cautions.append(
                "The residuals show unequal variances, so noise may enter far more often than "
                'alpha says. Use jaxpic.discover, or reference="robust".'
            )
        name = context.schema.design_name
        twins = zip(self._steps[:cut], run.twins, strict=False)
        if pairs := [f"{name(twin)} for {step.name}" for step, twin in twins if twin >= 0]:
            cautions.append(
                f"A correlated column would do almost as well: {listing(pairs, 6)}. Use "
                "jaxpic.discover, which lists the columns that could stand for each signal."
            )
        return cautions


def count_draws(number: int, reference: str) -> str:
    if reference == "robust":
        return f"{count(number, 'permutation')} and as many sign flips"
    return count(number, "sign flip" if reference == "flip" else reference)


def require_clusters(n_clusters: int, alpha: float) -> None:
    """Of the 2^G ways to flip G clusters, two give the real data back, and tie with it."""
    if n_clusters and 0.5 ** (n_clusters - 1) > alpha:
        raise ValueError(
            f"With {count(n_clusters, 'cluster')} no p-value can be below "
            f"{0.5 ** (n_clusters - 1):.3g}, so alpha = {alpha:g} needs at least "
            f"{math.ceil(1 - math.log2(alpha))} clusters. Raise alpha, or use smaller clusters."
        )


def count_stopped(stops: np.ndarray, steps: int) -> np.ndarray:
    """How many permutations have stopped by the end of each step."""
    return np.bincount(stops, minlength=steps)[:steps].cumsum()


def steps_kept(stopped: np.ndarray, n_permutations: int, alpha: float) -> int:
    """How many steps at least 1 - alpha of the permutations survive (Lysen 2009, section 3.7)."""
    return int(np.sum(stopped <= most_stopped(n_permutations, alpha)))


def size_at(stops: np.ndarray, n_steps: int, alpha: float) -> int:
    """The same for a path of `n_steps`, from the step at which each permutation stopped."""
    return steps_kept(count_stopped(stops, n_steps), len(stops), alpha)


def most_stopped(n_permutations: int, alpha: float) -> int:
    """How many permutations may have stopped by a step that is kept."""
    return math.floor(draws_at_level(alpha, n_permutations))


def is_close_call(share: Any, alpha: float, n_permutations: int) -> Any:
    """Whether a share of permutations lies within two standard errors of 1 - alpha."""
    return abs(share - (1 - alpha)) <= 2 * math.sqrt(alpha * (1 - alpha) / n_permutations)


def close_call_note(subject: str) -> str:
    """The note for a decision on `subject` that Monte Carlo error could have reversed."""
    return (
        "The cut is within Monte Carlo error of alpha: another key could decide otherwise on "
        f"{subject}. Raise n_permutations to settle it."
    )


def warn_if_coarse(alpha: float, n_permutations: int) -> None:
    """Warn if even a step that every permutation survives has p > alpha."""
    if not resolves_level(alpha, n_permutations):
        warn(
            f"With {count(n_permutations, 'permutation')} the smallest p-value is "
            f"{1 / (n_permutations + 1):.3g}, so alpha = {alpha:g} cannot be held. "
            f"Use n_permutations={math.ceil(10 / alpha)} or more."
        )


def draw_survival(ax: "Axes", survival: np.ndarray, errors: np.ndarray, alpha: float) -> None:
    """Draw the survival curve with its Monte Carlo band. The arrays start at step 0."""
    steps = np.arange(1, len(survival))
    share = survival[1:]
    margin = 1.96 * errors[1:]
    ax.plot(steps, share, "o-", color=BLUE, markersize=4, label="no noise has won yet")
    band = np.clip([share - margin, share + margin], 0, 1)
    ax.fill_between(steps, *band, color=BLUE, alpha=0.25, linewidth=0, label="95% Monte Carlo band")
    ax.axhline(
        1 - alpha, color=RED, linestyle="--", linewidth=1, label=f"1 - alpha = {1 - alpha:g}"
    )
    if len(steps):
        ax.bar(steps, -np.diff(survival), 0.6, color=GREY, alpha=0.5, label="noise wins here")
    ax.set_ylim(0, 1.04)
    ax.set_ylabel("share of permutations")


def draw_penalty(ax: "Axes", real: np.ndarray, fakes: np.ndarray, alpha: float, p: int) -> None:
    """Draw each step's statistic against quantiles of the best `fakes`, shaped (steps, N)."""
    steps = np.arange(1, len(real) + 1)
    low, cut, high = np.quantile(fakes, [0.05, 1 - alpha, 0.95], axis=1)
    ax.plot(steps, real, "o-", color=BLUE, markersize=4, label="entering variable", zorder=3)
    ax.plot(steps, cut, color=RED, label=f"best noise column: {1 - alpha:g} quantile")
    ax.fill_between(steps, low, high, color=RED, alpha=0.15, linewidth=0, label="its 5% to 95%")
    ax.axhline(2 * np.log(p), color=ORANGE, linestyle="--", label="RIC")
    ax.plot(steps, 2 * np.log(p / steps), color=GREEN, linestyle=":", label="modified RIC")
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(bottom=0)
