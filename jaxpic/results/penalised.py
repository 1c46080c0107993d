"""The result of a penalised regression."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpic.core.options import check_choice
from jaxpic.results.canvas import BLUE, GREEN, axes, draw_profiles, legend
from jaxpic.results.report import Report
from jaxpic.results.subsets import SetSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Profile:
    """The coefficients along the grid of penalties, and the position of the chosen penalty."""

    penalties: np.ndarray
    chosen: int
    dfs: np.ndarray
    names: tuple[str, ...]  # of the columns with the largest coefficients
    coefs: np.ndarray  # (penalties, names) per standard deviation of the column
    converged: bool  # at the chosen penalty


@dataclass(frozen=True)
class Tuning:
    """The estimated prediction error at each penalty, and the name of the estimate."""

    name: str
    one_se: bool
    errors: np.ndarray
    standard_errors: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class PenalisedSelection(SetSelection):
    """The result of `jaxpic.lasso`, `ridge`, `elastic_net`, `group_lasso` or `dantzig`."""

    _profile: Profile
    _tuning: Tuning | None
    _notes: tuple[str, ...]

    _kind = "penalised"

    @property
    def penalty(self) -> float:
        """The penalty of the fitted model, whether it was given or tuned."""
        return float(self._profile.penalties[self._profile.chosen])

    @property
    def penalties(self) -> np.ndarray:
        """The penalties that were tried, largest first."""
        return self._profile.penalties.copy()

    @property
    def errors(self) -> np.ndarray | None:
        """The held-out mean squared error or deviance at each of the `penalties`, if tuned."""
        return None if self._tuning is None else self._tuning.errors.copy()

    @property
    def df(self) -> float:
        """The number of nonzero slopes, or for ridge the effective degrees of freedom.

        The columns in `keep` are not counted.
        """
        return float(self._profile.dfs[self._profile.chosen])

    @property
    def converged(self) -> bool:
        """Whether the solver converged at the chosen penalty."""
        return self._profile.converged

    def plot(self, ax: "Axes | None" = None, *, kind: str = "profile") -> "Axes":
        """Draw the coefficients' "profile" or the "cv" curve on `ax`, or on new axes."""
        check_choice("kind", kind, ["profile", "cv"])
        profile, tuning = self._profile, self._tuning
        if kind == "cv" and tuning is None:
            raise ValueError("A fixed penalty has no cross-validation curve. Pass penalty=None.")
        ax = axes(ax)
        ax.set(
            xscale="log",
            xlabel="penalty",
            xlim=(1.3 * profile.penalties[0], profile.penalties[-1] / 1.3),
        )
        ax.axvline(self.penalty, color=GREEN, linestyle="--", label=f"chosen: {self.penalty:.3g}")
        if kind == "cv" and tuning:
            band = tuning.errors - tuning.standard_errors, tuning.errors + tuning.standard_errors
            ax.plot(profile.penalties, tuning.errors, color=BLUE, label=tuning.name)
            ax.fill_between(
                profile.penalties,
                *band,
                color=BLUE,
                alpha=0.2,
                linewidth=0,
                label="one standard error",
            )
            is_linear = self._context.outcome.family == "gaussian"
            ax.set_ylabel("mean squared error" if is_linear else "deviance per row")
        else:
            draw_profiles(ax, profile.penalties, profile.coefs, profile.names)
        legend(ax)
        return ax

    def _report(self) -> Report:
        tuning = self._tuning
        how = f" by {tuning.name}{' and one standard error' * tuning.one_se}" if tuning else ""
        return self._set_report(
            f", df = {self.df:.4g}, penalty = {self.penalty:.4g}{how}", self._notes
        )
