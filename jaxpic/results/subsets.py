"""A selection that a search or a screen found."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.arrays import listing
from jaxpic.results.canvas import BLUE, step_axes
from jaxpic.results.records import Equation
from jaxpic.results.report import Report
from jaxpic.results.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60
_REASONS = {
    "rank": "No column that is left adds anything to the model.",
    "exact_fit": "The fit is exact: nothing is left to explain.",
}


@dataclass(frozen=True)
class Member:
    name: str
    columns: tuple[int, ...]  # of X
    df: int


@dataclass(frozen=True)
class Course:
    """How the method got there: a value at each of some labelled points."""

    across: str
    measure: str
    labels: tuple[str, ...]
    values: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class SetSelection(Selection):
    """A model that is a set of terms, with no path behind it."""

    _members: tuple[Member, ...]
    _fit: Equation
    _reason: str
    _method: str

    @property
    def stop_reason(self) -> str:
        return self._reason

    @property
    def _chosen(self) -> tuple[Member, ...]:
        return self._members

    @property
    def _equation(self) -> Equation:
        return self._fit

    def _frame(self) -> dict[str, Any]:
        slopes = [[*self._slopes(member.columns).values()] for member in self._members]
        return {
            "variable": np.array([member.name for member in self._members], str),
            "df": np.array([member.df for member in self._members], int),
            "coefficient": np.array([s[0] if len(s) == 1 else np.nan for s in slopes], float),
        }

    def _set_report(self, figures: str, notes: tuple[str, ...]) -> Report:
        data = f"{self._data_line()}, R^2 = {self._fit.explained:.4f}{figures}"
        heading = [self._headline(self._method), data]
        slopes = self._slopes(tuple(self.selected))
        rows: list[list[str] | str] = [[name, f"{slope:.5g}"] for name, slope in slopes.items()]
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS:] = [f"and {len(rows) - _MOST_ROWS:,} more"]
        reason = [_REASONS[self._reason]] if self._reason in _REASONS else []
        return Report(
            heading, ["variable", "coefficient"], rows, [*self._model_notes(), *reason, *notes], 0
        )


@dataclass(frozen=True, eq=False, repr=False)
class SubsetSelection(SetSelection):
    """What the subset searches and the screening methods return."""

    _course: Course
    _notes: tuple[str, ...]
    _subsets: dict[int, tuple[int, ...]] = field(default_factory=dict)

    _kind = "subset"

    @property
    def history(self) -> list[tuple[str, float]]:
        """What `plot` shows: the criterion after each move, or for each size, and so on."""
        return list(zip(self._course.labels, self._course.values.tolist(), strict=True))

    @property
    def subsets(self) -> dict[int, np.ndarray]:
        """From `best_subset`: the columns of the closest fit with each number of terms.

        A size is left out if a smaller one fits as closely. The chosen model stands for its own
        size, at which, among factors, one with more coefficients may fit more closely.
        """
        return {size: np.array(columns, int) for size, columns in self._subsets.items()}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the `history` on `ax`, or on new axes, and return them."""
        course = self._course
        ax = step_axes(ax, course.labels, 0)
        ax.plot(np.arange(1, len(course.values) + 1), course.values, "o-", color=BLUE, markersize=4)
        ax.set(xlabel=course.across, ylabel=course.measure)
        return ax

    def _report(self) -> Report:
        moves = self._course.labels[1:] if self._course.across == "move" else ()
        notes = [f"Moves: {listing(moves, 20)}."] if moves else []
        return self._set_report("", (*notes, *self._notes))
