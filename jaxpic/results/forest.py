"""The forest plot: a row for each coefficient, with its estimate and its interval."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpic.results.canvas import AS_TYPED, BLUE, GREY, axes, shorten
from jaxpic.results.report import printable, rounded_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 40


def plot_forest(
    ax: "Axes | None",
    frame: Mapping[str, np.ndarray],
    units: np.ndarray,
    ratio: str | None,
    level: float,
    title: str,
    notes: Sequence[str],
) -> "Axes":
    """Draw the first rows of a `frame` of `infer`, each per its entry of `units`.

    `ratio` is what exp(coefficient) is called, if that is to be drawn. The `notes` go below the
    `title`.
    """
    names = frame["variable"][:_MOST_DRAWN]
    units = units[:_MOST_DRAWN]
    shown = units * np.array(
        [frame[own][:_MOST_DRAWN] for own in ("coefficient", "lower", "upper")]
    )
    with np.errstate(over="ignore"):
        shown = np.exp(shown) if ratio else shown
    labels = [
        shorten(name) + f", per {unit:,g}" * (unit != 1)
        for name, unit in zip(names, units.tolist(), strict=True)
    ]
    ax = axes(ax, 7.5, 1.4 + 0.3 * max(len(names), 3))
    ax.axvline(1 if ratio else 0, color="black", linewidth=0.8, linestyle="--")
    drawn = np.clip(shown, 1e-30, 1e30) if ratio else shown
    for i, (middle, low, high) in enumerate(shown.T):
        colour, text = GREY if frame["kept"][i] else BLUE, "no interval"
        if not np.isnan(middle):
            ax.plot(drawn[1:, i], [i, i], color=colour, linewidth=1.8)
            ax.plot(drawn[0, i], i, "s", color=colour, markersize=5.5)
            text = "{} ({} to {})".format(*rounded_interval((middle, low, high), bool(ratio)))
        ax.text(1.02, i, text, transform=ax.get_yaxis_transform(), va="center", fontsize=9)
    if ratio:
        _label_log_axis(ax)
    ax.set_yticks(range(len(names)), labels, **AS_TYPED)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.set_xlabel(
        f"{ratio or 'coefficient'} per unit{' or as stated' * bool(np.any(units != 1))}, "
        f"with its {100 * level:g}% interval"
    )
    title += " Grey variables are always in it." * bool(frame["kept"][:_MOST_DRAWN].any())
    if len(frame["variable"]) > _MOST_DRAWN:
        title += f"\nThe first {_MOST_DRAWN} of {len(frame['variable']):,} coefficients."
    for note in notes:
        title += "\n" + textwrap.fill(printable(note), 70)
    title = title if len(names) else "No column was selected."
    ax.set_title(title, loc="left", fontsize=9, color=GREY, **AS_TYPED)
    return ax


def _label_log_axis(ax: "Axes") -> None:
    """Make the x axis logarithmic, with a few plain numbers on it however narrow its range is."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 10:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
