"""A selection that is the first steps of a path."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from jaxpic.core.model import FitStatus
from jaxpic.inputs.arrays import count
from jaxpic.results.records import Equation, Step
from jaxpic.results.report import listing
from jaxpic.results.selection import Selection

_TITLES = {"gaussian": ("F", "R^2"), "loss": ("2 x drop", "loss")}
_ENDINGS = {
    "rank": "The path ended at the rank: no column that is left adds anything to the model.",
    "exact_fit": "The path ended at an exact fit: nothing is left to explain.",
    "max_steps": "The path was cut off by max_steps.",
}


@dataclass(frozen=True, eq=False, repr=False)
class PathSelection(Selection):
    _base: Equation  # before the first step
    _steps: tuple[Step, ...]
    _ending: str  # why the path, which may run past the model, ended

    @property
    @abstractmethod
    def _cut(self) -> int:
        """How many steps the rule keeps."""

    @property
    def order(self) -> np.ndarray:
        """The column that entered at each step, as far as the path was followed."""
        return np.array([step.columns[0] for step in self._steps], int)

    @property
    def statistics(self) -> np.ndarray:
        """Each step's F-to-enter, or its drop in deviance."""
        return np.array([step.statistic for step in self._steps], float)

    @property
    def stop_reason(self) -> str:
        return "rule" if self._cut < len(self._steps) else self._ending

    @property
    def _terms(self) -> list[tuple[int, ...]]:
        return [step.columns for step in self._steps[: self._cut]]

    @property
    def _equation(self) -> Equation:
        return self._steps[self._cut - 1].equation if self._cut else self._base

    def _table(self, extras: dict[str, list[str]]) -> tuple[list[str], list[list[str] | str]]:
        """A header and a row per step, with a rule's `extras` before the coefficient."""
        coef, cut, family = self.coef, self._cut, self._context.outcome.family
        titles = _TITLES.get(family, ("drop", "explained"))
        rows: list[list[str] | str] = [
            [
                str(k + 1),
                step.name,
                f"{step.statistic:.2f}" if step.statistic < 1e7 else f"{step.statistic:.3g}",
                f"{step.equation.deviance / 2:.6g}"
                if family == "loss"
                else f"{step.equation.explained:.4f}",
                *(column[k] for column in extras.values()),
                f"{coef[step.columns[0]]:.5g}" if k < cut else "",
            ]
            for k, step in enumerate(self._steps)
        ]
        if rows:
            rows.insert(cut, "the model stops here")
        return ["step", "variable", *titles, *extras, "coefficient"], rows

    def _path_notes(self) -> list[str]:
        notes = [_ENDINGS[self._ending]] if self._ending in _ENDINGS else []
        if self.stop_reason == "max_steps":
            notes[0] += " Raise it to see whether the model would grow."
        return notes + self._fit_notes()

    def _fit_notes(self) -> list[str]:
        """Trouble in the fits that made the model, or in the step that ended it."""
        fits = [("the base model", self._base)]
        fits += [(step.name, step.equation) for step in self._steps[: self._cut]]
        notes = []
        if names := [name for name, fit in fits if fit.status == FitStatus.SEPARATED]:
            notes.append(
                f"Separation at {listing(names)}: some rows are predicted perfectly. The deviance "
                "holds, but some coefficients have no finite estimate; read only their signs."
            )
        if names := [name for name, fit in fits if fit.status == FitStatus.NOT_CONVERGED]:
            notes.append(
                f"The fit did not converge at {listing(names)}, so its statistic and coefficients "
                "are unreliable. Look for extreme values in X, y and the offset."
            )
        if failures := sum(step.failures for step in self._steps[: self._cut + 1]):
            notes.append(
                f"{count(failures, 'fit')} of rival columns did not converge, and competed with "
                "the drop reached by then."
            )
        return notes
