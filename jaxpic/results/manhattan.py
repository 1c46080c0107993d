"""The plot of `discover`: each column's evidence by its position, with the signals marked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.schema import Schema
from jaxpic.results.canvas import AS_TYPED, BLUE, GREEN, GREY, ORANGE, RED, axes, shorten
from jaxpic.results.records import Context
from jaxpic.results.signals import Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")
_MOST_LABELS = 20
_LABEL_SIZE = (0.13, 0.05)  # About a level label's width and height, in shares of the axes.
_MOST_NAMED = 40  # Up to so many columns have their names on the axis.


def plot_evidence(
    ax: "Axes | None",
    context: Context,
    evidence: np.ndarray,
    signals: Sequence[Signal],
    coverage: str,
) -> "Axes":
    """Draw on `ax`, or on new axes, and return them. `coverage` is a percentage, as text."""
    ax = axes(ax, 9, 4.2)
    x, shades = _place_columns(ax, context.schema, evidence)
    shown = ~np.isnan(x) & ((evidence > 0) | (len(x) <= _MOST_NAMED))
    shown[list(context.keep)] = False
    size = float(np.clip(6000 / max(shown.sum(), 1), 5, 30))
    for shade, colour in enumerate([GREY, "#B0B0B0"]):
        own = shown & (shades == shade)
        ax.scatter(x[own], evidence[own], size, color=colour, lw=0, rasterized=own.sum() > 5000)
    points = np.column_stack([x, evidence])
    top = 1.12 * max(evidence.max(), 1)
    leads = points[[signal.lead for signal in signals[:_MOST_LABELS]]]
    is_crowded = _are_crowded(leads / [max(np.ptp(x[~np.isnan(x)]), 1e-9), top])
    for k, signal in enumerate(signals):
        colour = _COLOURS[k % len(_COLOURS)]
        _mark(ax, signal, points, colour, size)
        if k < _MOST_LABELS:
            label = shorten(signal.name, 20) + "?" * (not signal.sure)
            text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 9}
            if is_crowded:
                text |= {"rotation": 90, "va": "bottom", "fontsize": 8}
            ax.annotate(label, tuple(points[signal.lead]), (0, 8), color=colour, **text, **AS_TYPED)
    ax.set_ylim(0, max(top, 1.4 * leads[:, 1].max()) if is_crowded else top)
    ax.set_ylabel("-log10 ordinary p, given the other signals")
    ax.set_title(_key(signals, coverage), loc="left", fontsize=9, color=GREY)
    return ax


def _are_crowded(places: np.ndarray) -> bool:
    """Whether two level labels would meet. `places` (labels, 2) are in shares of the axes."""
    gaps = np.abs(places[:, None] - places[None])
    return bool(np.all(gaps < _LABEL_SIZE, axis=2).sum() > len(places))


def _mark(ax: "Axes", signal: Signal, points: np.ndarray, colour: str, size: float) -> None:
    """Colour a signal's set and its lead among the `points` (columns, 2)."""
    marked = signal.members[signal.probabilities >= 0.01 * signal.diffuse]
    face = "none" if signal.diffuse else colour
    x, y = points.T
    ax.scatter(x[marked], y[marked], size + 15, facecolors=face, edgecolors=colour, linewidths=0.8)
    ax.scatter(
        x[signal.lead],
        y[signal.lead],
        size + 45,
        marker="D",
        facecolors=colour if signal.sure else "white",
        edgecolors="black" if signal.sure else colour,
        zorder=3,
    )


def _key(signals: Sequence[Signal], coverage: str) -> str:
    if not signals:
        return "No signal."
    lines = [f"Diamonds are leads, and dots of their colour their {coverage} credible sets."]
    if any(signal.diffuse for signal in signals):
        lines.append("Of a diffuse set, rings mark the columns with a chance of 1% or more.")
    if not all(signal.sure for signal in signals):
        lines.append("A hollow diamond is not sure: only the false discovery rate let it in.")
    return "\n".join(lines)


def _place_columns(
    ax: "Axes", schema: Schema, evidence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis. Returns each column's place on it, and which of two greys it gets."""
    variants = schema.variants
    p = schema.n_columns
    shades = np.zeros(p, int)
    if not variants or max(variants.positions) <= 0:
        x = np.arange(p, dtype=float)
        ax.set_xlabel("column of X")
        if p <= _MOST_NAMED:
            names = [shorten(schema.name(j), 20) for j in range(p)]
            turned: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
            ax.set_xticks(x, names, fontsize=9, **turned, **AS_TYPED)
        return x, shades
    x = np.full(p, np.nan)
    positions = np.maximum(variants.positions, 0) / 1e6
    chromosomes = np.array(variants.chromosomes)
    names = [*dict.fromkeys(variants.chromosomes)]
    # A response of a scan has evidence only on the chromosome of its window.
    searched = set(chromosomes[evidence[: len(chromosomes)] > 0].tolist())
    names = [name for name in names if name in searched] or names
    start = 0.0
    middles = []
    for k, name in enumerate(names):
        own = np.flatnonzero(chromosomes == name)
        x[own] = positions[own]
        shades[own] = k % 2
        if len(names) > 1:  # End to end, each from its first variant.
            x[own] += start - positions[own].min()
            middles.append((start + x[own].max()) / 2)
            start = x[own].max() + 0.02 * np.ptp(positions)
    if len(names) > 1:
        ax.set_xticks(middles, [shorten(name, 8) for name in names], fontsize=8, **AS_TYPED)
    label = f"position on chromosome {shorten(names[0]).removeprefix('chr')} (Mb)"
    ax.set_xlabel("chromosome" if len(names) > 1 else label, **AS_TYPED)
    return x, shades
