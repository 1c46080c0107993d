"""The result of a path that was stopped by a classical rule, such as BIC or F-to-enter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.options import check_choice
from jaxpic.results.canvas import BLUE, GREY, RED, draw_profiles, legend
from jaxpic.results.path import PathSelection
from jaxpic.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Decision:
    """The number of steps that a rule keeps, and the values on which it based that."""

    size: int
    rule: str  # in words
    label: str  # the name of the values
    values: np.ndarray | None  # a score per model from the empty one, or a statistic per step
    bars: np.ndarray | None  # the threshold for each step's statistic
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class RuleSelection(PathSelection):
    """The result of `jaxpic.forward`, `lars` or another path with a stopping rule."""

    _method: str
    _decision: Decision
    _spreads: dict[int, float]  # the standard deviations of the design columns on the path

    _kind = "rule"

    @property
    def scores(self) -> np.ndarray | None:
        """The criterion along the path: `scores[k]` is that of the model after k steps.

        It is None unless the rule minimises a criterion, as BIC and cross-validation do.
        """
        values = self._decision.values
        return None if values is None or self._decision.bars is not None else values.copy()

    def plot(self, ax: "Axes | None" = None, *, kind: str = "rule") -> "Axes":
        """Draw the result on `ax`, or on new axes, and return them.

        The `kind` "rule" shows the rule's criterion or statistic at each step, and "profile" shows
        the coefficients along the path.
        """
        check_choice("kind", kind, ["rule", "profile"])
        ax, decision = self._step_axes(ax), self._decision
        if kind == "profile":
            return self._draw_profiles(ax)
        label, values = decision.label or "statistic", self._per_step()
        steps = np.arange(1, len(values) + 1)
        ax.plot(steps, values, "o-", color=BLUE, markersize=4, label=label)
        if decision.bars is not None:
            ax.plot(steps[: len(decision.bars)], decision.bars, "_--", color=RED, label="threshold")
        if self.scores is not None:
            ax.axhline(self.scores[0], color=GREY, linestyle=":", label="before the first step")
        elif (values > 0).any():
            ax.set_yscale("log", nonpositive="clip")
        ax.set_ylabel(label)
        legend(ax)
        return ax

    @property
    def _cut(self) -> int:
        return self._decision.size

    def _draw_profiles(self, ax: "Axes") -> "Axes":
        fits = [self._named_slopes(step.equation) for step in self._steps]
        if keys := list(dict.fromkeys(key for fit in fits for key in fit)):
            coefs = [[fit.get(key, 0) * self._spreads[key[0]] for key in keys] for fit in fits]
            names = [name for _, name in keys]
            draw_profiles(ax, np.arange(1, len(fits) + 1), np.array(coefs), names)
        return ax

    def _per_step(self) -> np.ndarray:
        """The rule's value for each step; NaN where it did not look."""
        values = self._decision.values if self.scores is None else self.scores[1:]
        return self.statistics if values is None else _padded(values, len(self._steps))

    def _frame(self) -> dict[str, Any]:
        decision, columns = self._decision, super()._frame()
        if decision.values is not None:
            columns["score"] = self._per_step()
        if decision.bars is not None:
            columns["threshold"] = _padded(decision.bars, len(self._steps))
        return columns

    def _report(self) -> Report:
        decision, frame = self._decision, self._frame()
        titles = {"score": decision.label, "threshold": "threshold"}
        digits = 3 if decision.bars is not None else 6
        extras = {
            title: ["" if np.isnan(value) else f"{value:.{digits}g}" for value in frame[name]]
            for name, title in titles.items()
            if name in frame and title != "F"
        }
        heading = [self._headline(self._method), f"{self._data_line()}, stopped at {decision.rule}"]
        notes = [*self._model_notes(), *self._path_notes(), *decision.notes]
        return Report(heading, *self._table(extras), notes)


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return np.append(values, np.full(length - len(values), np.nan))
