"""The result of `importance`: each input's rise in loss, and which inputs the model needs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.results.canvas import AS_TYPED, BLUE, GREY, axes, shorten
from jaxpic.results.report import Report
from jaxpic.results.result import Result, make_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FURTHER = 5  # Inputs that are shown beyond the selected ones.
_MOST_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class Importance(Result):
    """What `jaxpic.importance` returns. Each column of a group has the group's values."""

    # These have an entry for each input, which is a column or a group.
    _names: tuple[str, ...]
    _columns: tuple[tuple[int, ...], ...]
    _means: np.ndarray
    _errors: np.ndarray
    _pvalues: np.ndarray

    _loss: str
    _baseline: float  # the mean loss on X as it is
    _alpha: float
    _n_permutations: int

    _kind = "importance"

    @property
    def selected(self) -> np.ndarray:
        """The positions in X of the columns that the model needs, the most important first."""
        return np.array([j for i in self._order[: self._size] for j in self._columns[i]], int)

    @property
    def names(self) -> list[str]:
        """The names of the `selected` columns."""
        return [*map(self._context.schema.name, self.selected.tolist())]

    @property
    def importances(self) -> np.ndarray:
        """Per column of X, the rise in the mean loss when it is redrawn, given the others."""
        return self._by_column(self._means)

    @property
    def standard_errors(self) -> np.ndarray:
        """Those of the `importances`. They are for this one trained model."""
        return self._by_column(self._errors)

    @property
    def pvalues(self) -> np.ndarray:
        """Per column of X, the p-value of no rise. It allows for all the inputs tested."""
        return self._by_column(self._pvalues)

    def to_frame(self, backend: str = "auto") -> Any:
        """A frame with a row per column or group, in the order of the summary.

        `backend` is "pandas", "polars" or "auto".
        """
        order = self._order
        frame = {
            "variable": [self._names[i] for i in order],
            "importance": self._means[order],
            "standard_error": self._errors[order],
            "pvalue": self._pvalues[order],
            "selected": self._pvalues[order] <= self._alpha,
        }
        return make_frame(frame, backend)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the greatest importances with two standard errors, on `ax` or on new axes."""
        shown = self._order[: min(self._size + 2 * _FURTHER, _MOST_SHOWN)]
        ax = axes(ax, 7, 1.4 + 0.26 * max(len(shown), 3))
        colours = np.where(self._pvalues[shown] <= self._alpha, BLUE, "#B0B0B0")
        places = np.arange(len(shown))
        ax.barh(places, self._means[shown], 0.7, xerr=2 * self._errors[shown], color=colours)
        for place, i in enumerate(shown):  # A short bar is hard to read beside a long one.
            text = f"{_digits(self._means[i], 2)} (p = {self._pvalues[i]:.2g})"
            style: dict[str, Any] = {"color": BLUE if place < self._size else GREY, "va": "center"}
            ax.text(1.02, place, text, transform=ax.get_yaxis_transform(), fontsize=9, **style)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set_yticks(places, [shorten(self._names[i]) for i in shown], **AS_TYPED)
        ax.set_ylim(len(shown) - 0.4, -0.6)
        ax.set_xlabel(f"rise in {self._loss} when redrawn, with two standard errors")
        title = f"The model needs the blue inputs, at alpha = {self._alpha:g}."
        if len(shown) < len(self._names):
            title += f" The first {len(shown)} of {len(self._names):,} are shown."
        ax.set_title(title, loc="left", fontsize=9, color=GREY)
        return ax

    @property
    def _size(self) -> int:
        return int(np.sum(self._pvalues <= self._alpha))

    @property
    def _order(self) -> np.ndarray:
        """The selected inputs and then the others, each by their importance."""
        return np.lexsort([-self._means, self._pvalues > self._alpha])

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        spread = np.empty(self._context.schema.n_columns)
        spread[np.concatenate(self._columns)] = values.repeat([*map(len, self._columns)])
        return spread

    def _report(self) -> Report:
        needed = listing(self._names[i] for i in self._order[: self._size])
        among = count(len(self._names), "input")
        flips = count(self._n_permutations, "sign flip")
        heading = [
            f"The model needs {self._size} of {among}: {needed}"
            if needed
            else f"None of {among} is shown to be needed.",
            f"{self._data_line()}, {flips}, alpha = {self._alpha:g}",
        ]
        shown = self._order[: min(self._size + _FURTHER, _MOST_SHOWN)]
        rows: list[list[str] | str] = [
            [
                self._names[i],
                _digits(self._means[i], 3),
                _digits(self._errors[i], 2),
                f"{self._pvalues[i]:.2g}",
            ]
            for i in shown
        ]
        if 0 < self._size < len(rows):
            rows.insert(self._size, "not shown to be needed")
        if more := len(self._names) - len(shown):
            rows.append(f"and {more:,} more in to_frame()")
        notes = [
            f"An importance is the rise in the mean {self._loss}, from {self._baseline:.4g}, when "
            "the input is redrawn given the others. P-values allow for all the inputs tested.",
            "The rows must be new to the model: on rows that it was trained or tuned on, it seems "
            "to need whatever it has overfitted.",
            "Inputs that can replace each other may each seem needless. Test them as a group.",
            *self._data_notes(),
        ]
        return Report(heading, ["input", "importance", "std. error", "p-value"], rows, notes, (0,))


def _digits(value: float, digits: int) -> str:
    """Rounded to so many digits, and written as 190 rather than 1.9e+02."""
    return f"{float(f'{value:.{digits}g}'):g}"
