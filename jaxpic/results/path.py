"""The base class of the results whose model is the first steps of a path."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.inputs.arrays import count, listing
from jaxpic.results.canvas import step_axes
from jaxpic.results.records import Equation, Step
from jaxpic.results.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STOP = "the model stops here"
_MOST_REJECTED = 20  # The summary shows this many steps past the model.
_MOST_PARTS = 8  # It shows this many coefficients of one term.
_TITLES = {"gaussian": ("F", "R^2"), "loss": ("2 x drop", "loss")}
_ENDINGS = {
    "rank": "The path ended at the rank of X: every column has entered, or is collinear.",
    "exact_fit": "The path ended at an exact fit: nothing is left to explain.",
    "max_steps": "The path was cut off by max_steps.",
    "step_size": "The path ended where no step improves the fit. A smaller step_size would go on.",
}


@dataclass(frozen=True, eq=False, repr=False)
class PathSelection(Selection):
    """A selection made by adding one term at a time. The path may run on past the model."""

    _base: Equation  # before the first step
    _steps: tuple[Step, ...]
    _ending: str  # why the path, which may run past the model, ended

    @property
    @abstractmethod
    def _cut(self) -> int:
        """How many steps the rule keeps."""

    @property
    def order(self) -> np.ndarray:
        """The position in X of the column that entered at each step of the whole path.

        For a group, it is the position of its first column.
        """
        return np.array([step.columns[0] for step in self._steps], int)

    @property
    def statistics(self) -> np.ndarray:
        """The drop in deviance at each step, or for a linear model the F-to-enter.

        On a path with shrinkage, such as LARS, the drop is measured from this term's entry to the
        next term's.
        """
        return np.array([step.statistic for step in self._steps], float)

    @property
    def deviances(self) -> np.ndarray:
        """The deviance along the path: `deviances[k]` is that of the model after k steps."""
        return np.array([self._base.deviance, *(step.equation.deviance for step in self._steps)])

    @property
    def stop_reason(self) -> str:
        """Why the model has no more terms: "rule", "rank", "exact_fit" or "max_steps"."""
        return "rule" if self._cut < len(self._steps) else self._ending.replace("step_size", "rule")

    @property
    def _chosen(self) -> list[Step]:
        """The steps whose terms are in the model. On the lasso's path, a term can leave again."""
        present = set(self._context.schema.owners[list(self._equation.columns)].tolist())
        steps = {step.columns: step for step in self._steps[: self._cut]}
        return [step for step in steps.values() if present.intersection(step.columns)]

    @property
    def _equation(self) -> Equation:
        return self._steps[self._cut - 1].equation if self._cut else self._base

    def _gains(self) -> np.ndarray:
        """How far each column of X lowered the deviance, as a share of the null deviance."""
        steps, gains = self._steps[: self._cut], np.zeros(self._context.schema.n_columns)
        explained = [0, self._base.explained, *(step.equation.explained for step in steps)]
        terms = [self._context.keep, *(step.columns for step in steps)]
        for columns, gain in zip(terms, np.abs(np.diff(explained)), strict=True):
            gains[list(columns)] += gain / max(len(columns), 1)
        return gains

    def _table(self, extras: dict[str, list[str]]) -> tuple[list[str], list[list[str] | str]]:
        """The summary's header and rows. `extras` are further columns that the rule adds."""
        family, steps = self._context.outcome.family, self._steps
        statistic, quality = _TITLES.get(family, ("drop", "explained"))
        fits = [step.equation for step in steps]
        columns = {
            "step": [str(k + 1) for k in range(len(steps))],
            "variable": [step.name for step in steps],
            **({"df": [str(s.df) for s in steps]} if any(s.df > 1 for s in steps) else {}),
            statistic: [f"{s:.2f}" if s < 1e7 else f"{s:.3g}" for s in self.statistics],
            quality: [
                f"{fit.deviance / 2:.6g}" if family == "loss" else f"{fit.explained:.4f}"
                for fit in fits
            ],
            **extras,
        }
        rows: list[list[str] | str] = []
        shown = self._cut + _MOST_REJECTED
        for k, (step, *cells) in enumerate(zip(steps[:shown], *columns.values(), strict=False)):
            slopes = self._slopes(step.columns) if k < self._cut else {}
            rows.append(
                [*cells, f"{slopes.pop(step.name):.5g}" if [*slopes] == [step.name] else ""]
            )
            parts = [(name, f"{slope:.5g}") for name, slope in slopes.items()]
            if len(parts) > _MOST_PARTS:
                parts[_MOST_PARTS - 1 :] = [(f"and {len(parts) - _MOST_PARTS + 1} more", "")]
            rows += [["", f"  {name}", *[""] * (len(cells) - 2), slope] for name, slope in parts]
            if k + 1 == self._cut:
                rows.append(_STOP)
        if len(steps) > shown:
            rows.append(f"and {count(len(steps) - shown, 'more step')}")
        return [*columns, "coefficient"], [_STOP, *rows] if steps and not self._cut else rows

    def _frame(self) -> dict[str, Any]:
        steps, marked = self._steps, set(map(id, self._chosen))
        chosen = np.array([id(step) in marked for step in steps], bool)
        slopes = [[*self._slopes(step.columns).values()] for step in steps]
        return {
            "step": np.arange(1, len(steps) + 1),
            "variable": np.array([step.name for step in steps], str),
            "selected": chosen,
            "df": np.array([step.df for step in steps], int),
            "statistic": self.statistics,
            "deviance": np.array([step.equation.deviance for step in steps], float),
            "explained": np.array([step.equation.explained for step in steps], float),
            "coefficient": np.array([s[0] if len(s) == 1 else np.nan for s in slopes], float),
        }

    def _step_axes(self, ax: "Axes | None") -> "Axes":
        return step_axes(ax, [step.name for step in self._steps], self._cut)

    def _path_notes(self) -> list[str]:
        notes = [_ENDINGS[self._ending]] if self._ending in _ENDINGS else []
        if self.stop_reason == "max_steps":
            notes[0] += " Raise it to see whether the model would grow."
        return notes + self._fit_notes()

    def _fit_notes(self) -> list[str]:
        """Notes on separation and on fits that did not converge, up to the first rejected step."""
        fits = [("the base model", self._base)]
        fits += [(step.name, step.equation) for step in self._steps[: self._cut]]
        notes = []
        if names := [name for name, fit in fits if fit.status == FitStatus.SEPARATED]:
            notes.append(
                f"Separation at {listing(names)}: some rows are predicted perfectly. The deviance "
                "is valid, but some coefficients have no finite estimate; read only their signs."
            )
        if names := [name for name, fit in fits if fit.status == FitStatus.NOT_CONVERGED]:
            notes.append(
                f"The fit did not converge at {listing(names)}, so its statistic and coefficients "
                "are unreliable. Look for extreme values in X, y and the offset."
            )
        if failures := sum(step.failures for step in self._steps[: self._cut + 1]):
            notes.append(
                f"{count(failures, 'fit')} of competing columns did not converge. Those columns "
                "were ranked by the drop in deviance that their fits had reached."
            )
        return notes
