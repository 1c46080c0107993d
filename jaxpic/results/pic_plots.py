"""The plots of a PIC result, on axes that already show the steps."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpic.results.canvas import BLUE, GREEN, GREY, ORANGE, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_survival(ax: "Axes", survival: np.ndarray, errors: np.ndarray, alpha: float) -> None:
    """`survival` and `errors` start at step 0."""
    steps = np.arange(1, len(survival))
    share = survival[1:]
    margin = 1.96 * errors[1:]
    ax.plot(steps, share, "o-", color=BLUE, markersize=4, label="survival")
    band = np.clip([share - margin, share + margin], 0, 1)
    ax.fill_between(steps, *band, color=BLUE, alpha=0.25, linewidth=0, label="95% Monte Carlo band")
    ax.axhline(
        1 - alpha, color=RED, linestyle="--", linewidth=1, label=f"1 - alpha = {1 - alpha:g}"
    )
    if len(steps):
        ax.bar(steps, -np.diff(survival), 0.6, color=GREY, alpha=0.5, label="stopped at this step")
    ax.set_ylim(0, 1.04)
    ax.set_ylabel("share of permutations")


def draw_penalty(ax: "Axes", real: np.ndarray, fakes: np.ndarray, alpha: float, p: int) -> None:
    """Each step's statistic against the penalty that the fakes (steps, N) impose."""
    steps = np.arange(1, len(real) + 1)
    low, cut, high = np.quantile(fakes, [0.05, 1 - alpha, 0.95], axis=1)
    ax.plot(steps, real, "o-", color=BLUE, markersize=4, label="entering variable", zorder=3)
    ax.plot(steps, cut, color=RED, label=f"best fake: {1 - alpha:g} quantile")
    ax.fill_between(steps, low, high, color=RED, alpha=0.15, linewidth=0, label="best fake: 5-95%")
    ax.axhline(2 * np.log(p), color=ORANGE, linestyle="--", label="RIC")
    ax.plot(steps, 2 * np.log(p / steps), color=GREEN, linestyle=":", label="modified RIC")
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(bottom=0)
