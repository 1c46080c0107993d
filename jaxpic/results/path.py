"""A selection that is the first steps of a path."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from jaxpic.results.records import Equation, Step
from jaxpic.results.selection import Selection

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
        """Each step's F-to-enter."""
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
        coef, cut = self.coef, self._cut
        rows: list[list[str] | str] = [
            [
                str(k + 1),
                step.name,
                f"{step.statistic:.2f}" if step.statistic < 1e7 else f"{step.statistic:.3g}",
                f"{step.equation.explained:.4f}",
                *(column[k] for column in extras.values()),
                f"{coef[step.columns[0]]:.5g}" if k < cut else "",
            ]
            for k, step in enumerate(self._steps)
        ]
        if rows:
            rows.insert(cut, "the model stops here")
        return ["step", "variable", "F", "R^2", *extras, "coefficient"], rows

    def _path_notes(self) -> list[str]:
        if self.stop_reason == "max_steps":
            return [f"{_ENDINGS['max_steps']} Raise it to see whether the model would grow."]
        return [_ENDINGS[self._ending]] if self._ending in _ENDINGS else []
