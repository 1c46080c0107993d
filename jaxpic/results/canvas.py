"""The axes, colours and labels that all the plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.schema import Schema
from jaxpic.results.report import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which people with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # A name is never read as TeX.
MOST_NAMED = 100  # Up to so many columns all have their names on an axis.


def axes(ax: "Axes | None", width: float = 7, height: float = 4.5) -> "Axes":
    """Return `ax`, or new axes of this size in inches if it is None."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "matplotlib", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def step_axes(ax: "Axes | None", names: Sequence[str], cut: int) -> "Axes":
    """Axes with the named steps 1, 2, ... along the bottom, and the first `cut` steps shaded."""
    shown = [shorten(name) for name in names]
    longest = max(map(len, shown), default=0)
    ax = axes(ax, min(max(7, 2 + 0.19 * len(names)), 16), 4.2 + 0.06 * longest)
    room = 72 * ax.bbox.width / ax.figure.dpi / max(len(names), 1)  # Points per step.
    every = max(1, round(7 / room + 0.49))
    size = min(10, max(6, 0.8 * room))
    level = 0.62 * size * longest < room
    turned = {"rotation": 60 if room > 18 else 90, "rotation_mode": "anchor", "ha": "right"}
    style: dict[str, Any] = {} if level else turned | {"va": "center"}
    ticks = range(1, len(names) + 1, every)
    ax.set_xticks(ticks, shown[::every], fontsize=size, **style, **AS_TYPED)
    ax.set_xlim(0.4, max(len(names), 1) + 0.6)
    ax.set_xlabel("variable, in order of entry")
    if cut:
        ax.axvspan(0.4, cut + 0.5, color=GREEN, alpha=0.09, linewidth=0, label="selected")
    return ax


def label_columns(ax: "Axes", schema: Schema, columns: np.ndarray) -> None:
    """For these `columns` along the x axis: name all if they fit, or else some at even steps."""
    size = len(columns)
    if schema.names is None:
        ax.set_xlabel("column of X")
        if size > 40:
            return
    room = 72 * ax.bbox.width / ax.figure.dpi  # in points
    shown = columns if size <= MOST_NAMED and room > 6 * size else columns[:: -(-size // 25)]
    if len(shown) < size:
        ax.set_xlabel(f"{size:,} variables, of which {len(shown)} are named")
    slanted: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    style = slanted if room > 16 * len(shown) else {"rotation": 90}
    names = [shorten(schema.name(j), 20) for j in shown.tolist()]
    ax.set_xticks(shown, names, fontsize=min(room / len(shown), 9), **style, **AS_TYPED)
    ax.set_xlim(columns[0] - 0.5 - 0.01 * size, columns[-1] + 0.5 + 0.01 * size)


def legend(ax: "Axes") -> None:
    """Put the legend above the axes, where it covers no data."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)


def shorten(name: str, most: int = 32) -> str:
    """Cut out the middle of a long name, since either end may be what sets it apart."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def draw_profiles(ax: "Axes", x: np.ndarray, coefs: np.ndarray, names: Sequence[str]) -> None:
    """Draw each column of `coefs` against `x`. The first ten lines are coloured and named."""
    if coefs.shape[1] > 10:
        ax.plot(x, coefs[:, 10:], color=GREY, linewidth=0.5, alpha=0.4)
    lines = ax.plot(x, coefs[:, :10]) if len(names) else []
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set_ylabel("coefficient per standard deviation")
    low, high = ax.get_ylim()
    order = np.argsort(coefs[-1, :10])
    gap = 0.045 * np.arange(len(lines))
    # Each name is placed at the end of its line, and moved up if it would overlap the one below.
    heights = np.maximum.accumulate((coefs[-1, order] - low) / (high - low) - gap) + gap
    heights = np.minimum(heights, 1 - gap[::-1])
    for j, height in zip(order, heights, strict=True):
        style: dict[str, Any] = {"color": lines[j].get_color(), "fontsize": 9, "va": "center"}
        ax.text(1.01, height, shorten(names[j], 20), transform=ax.transAxes, **style, **AS_TYPED)
