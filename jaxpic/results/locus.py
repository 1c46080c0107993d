"""The locus plot: every variant around a signal's lead, coloured by its correlation with it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.schema import Schema
from jaxpic.results.canvas import AS_TYPED, GREY, axes, label_columns, shorten
from jaxpic.results.columns import Locus
from jaxpic.results.signals import Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A colour for each fifth of r^2. They also darken in turn, for readers who cannot tell hues apart.
_COLOURS = "#C4C9D1", "#7FBCE0", "#F2B134", "#E0600F", "#9E1020"


def plot_locus(
    ax: "Axes | None",
    schema: Schema,
    signal: Signal,
    number: int,
    locus: Locus,
    width: float | None,
    coverage: str,
) -> "Axes":
    """Draw the columns of the `locus` within `width` of the lead, and return the axes."""
    ax = axes(ax, 8, 4.2)
    columns = locus.columns
    distances, x, label = _place(schema, columns, signal.lead)
    if width is None:
        width = _usual_width(distances, locus.linkage) if label else np.finfo(float).max
    shown = distances <= width
    heights = locus.evidence / 100
    fifths = np.minimum(locus.linkage // 20, 4)
    size = float(np.clip(20_000 / shown.sum(), 10, 28))
    for k, colour in enumerate(_COLOURS):
        own = shown & (fifths == k)
        span = f"{k / 5:.1f} to {(k + 1) / 5:.1f}"
        ax.scatter(x[own], heights[own], size, color=colour, lw=0, label=span)
    likely = signal.members[signal.probabilities >= 0.01 * signal.diffuse]
    ringed = shown & np.isin(columns, likely)
    thickness = 0.7 if ringed.sum() <= 20 else 0.25  # Many thick rings would merge into a blot.
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": thickness}
    ax.scatter(x[ringed], heights[ringed], size + 30, **ring)
    (lead,) = np.flatnonzero(columns == signal.lead)
    ax.scatter(x[lead], heights[lead], size + 45, "#5B2A86", marker="D", edgecolors="black")
    text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 9}
    ax.annotate(shorten(signal.name, 28), (x[lead], heights[lead]), (0, 9), **text, **AS_TYPED)
    ax.set_ylim(0, 1.14 * max(heights[shown].max(), 1))
    ax.set_ylabel("-log10 p, given the other signals\nand ignoring the search")
    if label:
        ax.set_xlabel(label, **AS_TYPED)
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    else:
        label_columns(ax, schema, columns[shown])
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(title="r² with the lead", reverse=True, fontsize=9, title_fontsize=9, **place)
    title = (
        f"The diamond is the lead of signal {number}, and rings mark its {coverage} credible set."
    )
    ax.set_title(title, loc="left", fontsize=9, color=GREY)
    return ax


def _usual_width(distances: np.ndarray, linkage: np.ndarray) -> float:
    """All of a window of a few Mb. Of a longer stretch, a little more than the lead's linkage."""
    is_placed = np.isfinite(distances)
    if (furthest := distances[is_placed].max()) <= 3e6:
        return float(furthest)
    return float(max(1.5 * distances[is_placed & (linkage >= 40)].max(initial=0), 5e5))


def _place(schema: Schema, columns: np.ndarray, lead: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Each column's distance from the `lead` and its place on the axis, and any label for that."""
    variants = schema.variants
    if not variants or lead >= len(variants) or variants.positions[lead] <= 0:
        return np.abs(columns - lead), columns.astype(float), ""
    chromosome = variants.chromosomes[lead]
    positions = np.array(
        [
            variants.positions[j]
            if j < len(variants) and variants.chromosomes[j] == chromosome
            else 0
            for j in columns.tolist()
        ]
    )
    distances = np.where(positions > 0, np.abs(positions - variants.positions[lead]), np.inf)
    label = f"position on chromosome {shorten(chromosome).removeprefix('chr')} (Mb)"
    return distances, positions / 1e6, label
