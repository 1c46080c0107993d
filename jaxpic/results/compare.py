"""Where several rules stop on one path."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.arrays import listing
from jaxpic.results.canvas import AS_TYPED, BLUE, GREY, shorten, step_axes
from jaxpic.results.records import Step
from jaxpic.results.report import Report
from jaxpic.results.result import Result, make_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The result of `jaxpic.compare`: the model size that each rule chooses on one path."""

    _steps: tuple[Step, ...]
    _sizes: dict[str, int]
    _skipped: dict[str, str]
    _notes: tuple[str, ...]

    _kind = "comparison"

    @property
    def sizes(self) -> dict[str, int]:
        """The number of steps that each rule keeps, by the rule's name."""
        return dict(self._sizes)

    @property
    def skipped(self) -> dict[str, str]:
        """The rules that do not apply to this problem, each with the reason."""
        return dict(self._skipped)

    @property
    def order(self) -> np.ndarray:
        """The position in X of the column that entered at each step, or of a group's first."""
        return np.array([step.columns[0] for step in self._steps], int)

    def to_frame(self, backend: str = "auto") -> Any:
        """A frame with a row per rule. `backend` is "pandas", "polars" or "auto"."""
        return make_frame(self._with_variants(self._frame(), "last_to_enter"), backend)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a bar per rule along the path on `ax`, or on new axes, and return them."""
        own, frame = ax is None, self._frame()
        ax = step_axes(ax, [step.name for step in self._steps], 0)
        rows = range(len(self._sizes))
        if own:
            ax.figure.set_figheight(ax.figure.get_figheight() - 3 + 0.24 * max(len(rows), 4))  # type: ignore[union-attr]
        colours = [BLUE if rule in ("pic", "fsr") else GREY for rule in frame["rule"]]
        ax.bar_label(ax.barh(rows, frame["size"], 0.6, left=0.5, color=colours), padding=3)
        ax.set_yticks(rows, [shorten(rule) for rule in frame["rule"]], **AS_TYPED)
        ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
        return ax

    def _frame(self) -> dict[str, list[Any]]:
        ranked = sorted(self._sizes.items(), key=lambda item: item[1])
        last = [self._steps[size - 1] if size else None for _, size in ranked]
        return {
            "rule": [rule for rule, _ in ranked],
            "size": [size for _, size in ranked],
            "last_to_enter": [step.name if step else "" for step in last],
            "explained": [step.equation.explained if step else None for step in last],
        }

    def _report(self) -> Report:
        frame, sizes = self._frame(), self._sizes.values()
        agreed = listing([step.name for step in self._steps[: min(sizes, default=0)]]) or "nothing"
        rows: list[list[str] | str] = [
            [rule, str(size), name, "" if explained is None else f"{explained:.4f}"]
            for rule, size, name, explained in zip(*frame.values(), strict=True)
        ]
        notes = [f"The path: {listing([step.name for step in self._steps], 30) or 'empty'}."]
        notes += self._variant_notes(self.order)
        notes += [f"Skipped {rule}: {reason}" for rule, reason in self._skipped.items()]
        heading = [f"The rules agree on {agreed}.", self._data_line()]
        header = [name.replace("_", " ") for name in frame]
        return Report(heading, header, rows, [*notes, *self._notes, *self._data_notes()], (0,))
