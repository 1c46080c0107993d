"""The results of subset searches and of screening methods."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.inputs.arrays import listing
from jaxpic.results.canvas import BLUE, axes, step_axes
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
TROUBLES = {
    FitStatus.SEPARATED: "Some rows are predicted perfectly, so some coefficients have no finite "
    "estimate; read only their signs.",
    FitStatus.NOT_CONVERGED: "The fit did not converge, so its figures are unreliable. Look for "
    "extreme values in X, y and the offset.",
    FitStatus.PENALISED: "The data separate y, so the coefficients are Firth's (1993), which are "
    "finite. The sets and the evidence come from the exact likelihood.",
}


@dataclass(frozen=True)
class Member:
    """One term of a model."""

    name: str
    columns: tuple[int, ...]  # of X
    df: int


@dataclass(frozen=True)
class Course:
    """The history of a search: the value of `measure` at each of the `labels`.

    `across` says what the labels are, such as moves or sizes.
    """

    across: str
    measure: str
    labels: tuple[str, ...]
    values: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class SetSelection(Selection):
    """A selection that is a set of terms, and not the start of a path."""

    _members: tuple[Member, ...]
    _fit: Equation
    _reason: str
    _method: str

    @property
    def stop_reason(self) -> str:
        """Why the model has no more terms: "rule", "rank", "exact_fit" or "max_steps"."""
        return self._reason

    @property
    def _chosen(self) -> tuple[Member, ...]:
        return self._members

    @property
    def _equation(self) -> Equation:
        return self._fit

    def _frame(self) -> dict[str, Any]:
        slopes = [[*self._member_slopes(member).values()] for member in self._members]
        return {
            "variable": np.array([member.name for member in self._members], str),
            "df": np.array([member.df for member in self._members], int),
            "coefficient": np.array([s[0] if len(s) == 1 else np.nan for s in slopes], float),
        }

    def _set_report(self, figures: str, notes: tuple[str, ...]) -> Report:
        is_linear, fit = self._context.outcome.family == "gaussian", self._fit
        quality = f"R^2 = {fit.explained:.4f}" if is_linear else f"deviance = {fit.deviance:.6g}"
        data = f"{self._data_line()}, {quality}{figures}"
        heading = [self._headline(self._method), data]
        slopes = self._slopes(tuple(self.selected))
        rows: list[list[str] | str] = [[name, f"{slope:.5g}"] for name, slope in slopes.items()]
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS:] = [f"and {len(rows) - _MOST_ROWS:,} more"]
        reason = filter(None, [_REASONS.get(self._reason), TROUBLES.get(FitStatus(fit.status))])
        return Report(
            heading,
            ["variable", "coefficient"],
            rows,
            [*self._model_notes(), *reason, *notes],
            (0,),
        )


@dataclass(frozen=True, eq=False, repr=False)
class SubsetSelection(SetSelection):
    """The result of a subset search, such as `jaxpic.stepwise`, or a screen, such as `sis`."""

    _course: Course
    _notes: tuple[str, ...]
    _subsets: dict[int, tuple[int, ...]] = field(default_factory=dict)

    _kind = "subset"

    @property
    def history(self) -> list[tuple[str, float]]:
        """The progress of the search as (label, value) pairs, which `plot` draws.

        Depending on the method, they give the criterion after each move or for each size, or the
        like.
        """
        return list(zip(self._course.labels, self._course.values.tolist(), strict=True))

    @property
    def subsets(self) -> dict[int, np.ndarray]:
        """For `best_subset`, the columns of the best-fitting model with each number of terms.

        A size is left out if a smaller model fits as well. At its own size the chosen model is
        given, although with factors another model of that size, with more coefficients, may fit
        better.
        """
        return {size: np.array(columns, int) for size, columns in self._subsets.items()}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the `history` on `ax`, or on new axes, and return them."""
        course = self._course
        labels, every = list(course.labels), math.ceil(len(course.labels) / 8)
        if course.across == "generation":  # These need only a few labels, and the last.
            ax = axes(ax)
            shown = [*range(0, len(labels) - every, every), len(labels) - 1]
            ax.set_xticks([i + 1 for i in shown], [labels[i] for i in shown])
        else:
            ax = step_axes(ax, labels, 0)
        ax.plot(np.arange(1, len(course.values) + 1), course.values, "o-", color=BLUE, markersize=4)
        ax.set(xlabel=course.across, ylabel=course.measure)
        return ax

    def _report(self) -> Report:
        moves = self._course.labels[1:] if self._course.across == "move" else ()
        notes = [f"Moves: {listing(moves, 20)}."] if moves else []
        return self._set_report("", (*notes, *self._notes))
