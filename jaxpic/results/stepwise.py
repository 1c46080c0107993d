"""The result of backward elimination or stepwise selection by PIC, with the test of each move."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.results.canvas import BLUE, GREEN, GREY, ORANGE, RED, legend, step_axes
from jaxpic.results.pic import close_call_note, is_close_call
from jaxpic.results.report import Report
from jaxpic.results.subsets import SubsetSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MOVES = 40  # That are shown. The last are the closest.
_STYLES = {  # The sign in a label, the colour and the marker.
    "enters": ("+ ", BLUE, "^"),
    "leaves": ("- ", ORANGE, "v"),
    "gives way": ("- ", ORANGE, "D"),
    "stays out": ("", GREY, "X"),
    "stays": ("", GREEN, "o"),
}


@dataclass(frozen=True)
class Trial:
    """One term against its permuted rivals, given the other terms of the model."""

    move: int
    """The move's number, from 1. The terms of an exchange share one. It is 0 for no move."""
    action: str
    """The term "enters", "leaves", "gives way" to a better one, "stays" or "stays out"."""
    name: str
    """The term's name."""
    statistic: float
    """Its score, as the chi-square on one degree of freedom with the same ordinary p-value."""
    threshold: float
    """The score that it must exceed to beat the rivals at alpha."""
    pvalue: float
    """(1 + permutations whose rival scores as much) / (1 + permutations)."""

    @property
    def label(self) -> str:
        """The name, after a plus or a minus if the term moves."""
        return _STYLES[self.action][0] + self.name


@dataclass(frozen=True, eq=False, repr=False)
class StepwiseSelection(SubsetSelection):
    """What `jaxpic.backward` and `jaxpic.stepwise` return for `criterion="pic"`.

    Its `history` has the deviance after each move.
    """

    _trials: tuple[Trial, ...] = ()  # the moves, the best term outside, and the selected terms
    _alpha: float = 0.2
    _n_permutations: int = 1000

    _kind = "stepwise"

    @property
    def alpha(self) -> float:
        """The level at which each selected term beats its rivals."""
        return self._alpha

    @property
    def moves(self) -> list[Trial]:
        """Each term that entered or left, in order.

        One has `move`, `action`, `name`, `label`, `statistic`, `threshold` and `pvalue`.
        """
        return [trial for trial in self._trials if trial.move]

    @property
    def pvalues(self) -> np.ndarray:
        """For each selected term, its permutation p-value given the others."""
        return np.array([trial.pvalue for trial in self._stayers], float)

    @property
    def _stayers(self) -> list[Trial]:
        return [trial for trial in self._trials if trial.action == "stays"]

    @property
    def _shown(self) -> tuple[int, list[Trial]]:
        """How many early moves are left out, and the trials after them."""
        skipped = max(len(self.moves) - _MOST_MOVES, 0)
        return skipped, list(self._trials[skipped:])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each move's score, and each selected term's, against the rivals' threshold.

        It draws on `ax`, or on new axes, and returns them. Of many moves, the last 40 are shown.
        """
        skipped, trials = self._shown
        ax, x = step_axes(ax, [t.label for t in trials], 0), np.arange(1, len(trials) + 1)
        scores = np.array([trial.statistic for trial in trials], float)
        thresholds = np.array([trial.threshold for trial in trials], float)
        label = f"threshold at alpha = {self._alpha:g}"
        ax.hlines(thresholds, x - 0.5, x + 0.5, color=RED, linewidth=1.2, label=label)
        ax.vlines(x, thresholds, scores, color=GREY, linewidth=0.6)
        for action, (_, colour, marker) in _STYLES.items():
            if (own := np.array([trial.action == action for trial in trials], bool)).any():
                style: dict[str, Any] = {"marker": marker, "zorder": 3, "clip_on": False}
                ax.scatter(x[own], scores[own], color=colour, label=action, **style)
        if stayers := len(self._stayers):
            ax.axvspan(x[-stayers] - 0.5, x[-1] + 0.6, color=GREEN, alpha=0.09, linewidth=0)
        for place, trial in zip(x, trials, strict=True) if len(trials) <= 20 else ():
            top, text = max(trial.statistic, trial.threshold), _pvalue(trial)
            note: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 7}
            ax.annotate(text, (place, top), (0, 6), color=GREY, **note)
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(0, 2 * max([*scores, *thresholds, 1]))
        across = f"moves{f' after the first {skipped:,}' * bool(skipped)}, then the selected terms"
        ax.set_xlabel(across + ", with p-values" * (len(trials) <= 20))
        ax.set_ylabel("chi-square, given the other terms")
        legend(ax)
        return ax

    def _frame(self) -> dict[str, Any]:
        return super()._frame() | {
            name: np.array([getattr(trial, name) for trial in self._stayers], float)
            for name in ("statistic", "threshold", "pvalue")
        }

    def _report(self) -> Report:
        draws = f", {count(self._n_permutations, 'permutation')}, alpha = {self._alpha:g}"
        plain = self._set_report(draws, (*self._notes, *self._cautions()))
        if not self._members:
            last = [f"{t.name} {t.action} (p = {_pvalue(t)})" for t in self._trials[-5:]]
            notes = [f"The last tests: {listing(last)}."] * bool(last)
            return Report(plain.heading, [], [], [*notes, *plain.notes])
        (skipped, trials), slopes = self._shown, [self._slopes(m.columns) for m in self._members]
        rows: list[list[str] | str] = [f"{count(skipped, 'earlier row')}"] * bool(skipped)
        rows += [[*_cells(trial), ""] for trial in trials[: -len(slopes)]]
        rows.append("selected")
        for trial, own in zip(self._stayers, slopes, strict=True):
            slope = f"{next(iter(own.values())):.5g}" if len(own) == 1 else ""
            rows.append([*_cells(trial), slope])
        notes = [
            "Each term is tested given the others. Its p-value is the share of permutations in "
            "which shuffled columns score as much, and the threshold is the score at which that "
            "share is alpha."
        ]
        if any(trial.action == "gives way" for trial in trials):
            notes.append(
                "A term gives way, whatever its p-value, if others fit better in its place."
            )
        if wide := [f"{k} ({v:.4g})" for own in slopes if len(own) > 1 for k, v in own.items()]:
            notes.append(f"Terms with several coefficients: {listing(wide, 20)}.")
        header = ["move", "variable", "", "chi-square", "threshold", "p-value", "coefficient"]
        return Report(plain.heading, header, rows, [*notes, *plain.notes], (1, 2))

    def _cautions(self) -> list[str]:
        settings = self._alpha, self._n_permutations
        decided = (trial for trial in self._trials if trial.action != "gives way")
        close = [trial.name for trial in decided if is_close_call(1 - trial.pvalue, *settings)]
        return [close_call_note(listing(dict.fromkeys(close)))] if close else []


def _cells(trial: Trial) -> list[str]:
    figures = f"{trial.statistic:.2f}", f"{trial.threshold:.2f}", _pvalue(trial)
    return [str(trial.move or ""), trial.name, trial.action, *figures]


def _pvalue(trial: Trial) -> str:
    return f"{trial.pvalue:.3f}" if trial.pvalue > 9e-4 else f"{trial.pvalue:.1g}"
