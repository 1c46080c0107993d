"""The result of tuning forward selection to a false selection rate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.results.canvas import BLUE, GREEN, RED, axes, legend
from jaxpic.results.path import PathSelection
from jaxpic.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Curve:
    """The estimated false selection rate at each entry level, and the level that was chosen."""

    gamma: float
    n_replicates: int
    estimator: str
    pseudo: str
    entry_level: float
    levels: np.ndarray
    rates: np.ndarray
    failures: int  # replicates in which a fit did not converge

    def size(self, pvalues: np.ndarray) -> int:
        """How many steps with these p-values are taken at the entry level."""
        return int(np.sum(np.maximum.accumulate(pvalues) <= self.entry_level))


@dataclass(frozen=True, eq=False, repr=False)
class FSRSelection(PathSelection):
    """The result of `jaxpic.fsr`: forward selection at the entry level that it estimated."""

    _pvalues: np.ndarray
    _curve: Curve

    _kind = "fsr"

    @property
    def entry_level(self) -> float:
        """The chosen p-to-enter. Terms enter until one has an ordinary p-value above it."""
        return self._curve.entry_level

    @property
    def entry_levels(self) -> np.ndarray:
        """The levels at which `rates` is given: up to about 1,000, in increasing order."""
        return self._curve.levels.copy()

    @property
    def rates(self) -> np.ndarray:
        """The estimated false selection rate at each of the `entry_levels`.

        Above `entry_level` it may be understated, unless the model is linear on at most 64 columns.
        """
        return self._curve.rates.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimated curve on `ax`, or on new axes, and return them."""
        ax, curve = axes(ax), self._curve
        ax.step(curve.levels, curve.rates, where="post", color=BLUE, label="estimate")
        ax.axhline(curve.gamma, color=RED, linestyle="--", label=f"gamma = {curve.gamma:g}")
        ax.axvline(curve.entry_level, color=GREEN, label=f"entry level = {curve.entry_level:.3g}")
        if curve.entry_level > 0:
            ax.set(xscale="log", xlim=(curve.entry_level / 100, min(1000 * curve.entry_level, 1)))
        ax.set(xlabel="entry level", ylabel="false selection rate", ylim=(0, None))
        legend(ax)
        return ax

    @property
    def _cut(self) -> int:
        return self._curve.size(self._pvalues)

    def _frame(self) -> dict[str, Any]:
        return super()._frame() | {
            "score": self._pvalues,
            "threshold": np.full(len(self._pvalues), self.entry_level),
        }

    def _report(self) -> Report:
        curve = self._curve
        heading = [
            self._headline("FSR"),
            f"{self._data_line()}, {count(curve.n_replicates, 'replicate')} "
            f"({curve.pseudo.replace('_', ' ')}, {curve.estimator.upper()}), gamma = "
            f"{curve.gamma:g}",
        ]
        notes = [
            *self._model_notes(),
            f"The entry level, or p-to-enter, is {curve.entry_level:.3g}. The p-values ignore the "
            "search, and serve only to be compared with it.",
            *self._path_notes(),
        ]
        if curve.failures:
            notes.append(f"Some fits did not converge in {count(curve.failures, 'replicate')}.")
        return Report(
            heading, *self._table({"p-value": [f"{p:.3g}" for p in self._pvalues]}), notes
        )
