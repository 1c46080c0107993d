"""The plot of `discover`: each column's evidence by its position, with the signals marked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.schema import Schema
from jaxpic.results.canvas import (
    AS_TYPED,
    BLUE,
    GREEN,
    GREY,
    MOST_NAMED,
    ORANGE,
    RED,
    axes,
    label_columns,
    shorten,
)
from jaxpic.results.records import Context
from jaxpic.results.signals import Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")
_MOST_LABELS = 20
_LABEL_SIZE = (0.13, 0.07)  # About a level label's width and height, in shares of the axes.
_MOST_DRAWN = 20_000  # Of more points, those that others hide are left out.
_CELLS = 1200, 400


def plot_evidence(
    ax: "Axes | None",
    context: Context,
    evidence: np.ndarray,
    signals: Sequence[Signal],
    coverage: str,
) -> "Axes":
    """Draw on `ax`, or on new axes, and return them. `coverage` is a percentage, as text."""
    p = context.schema.n_columns
    is_named = context.schema.names is not None and not context.schema.variants
    ax = axes(
        ax, max(9, 0.125 * p) if is_named and p <= MOST_NAMED else 9, 4.2 + is_named * (p > 20)
    )
    x, shades = _place_columns(ax, context.schema, evidence)
    shown = ~np.isnan(x) & ((evidence > 0) | (len(x) <= MOST_NAMED))
    shown[list(context.keep)] = False
    size = float(np.clip(6000 / max(shown.sum(), 1), 5, 30))
    top = 1.12 * max(evidence.max(), 1)
    shown[shown] = _is_visible(x[shown], evidence[shown] / top)
    for shade, colour in enumerate([GREY, "#B0B0B0"]):
        own = shown & (shades == shade)
        ax.scatter(x[own], evidence[own], size, color=colour, lw=0, rasterized=own.sum() > 5000)
    points = np.column_stack([x, evidence])
    ticks = (
        ax.get_xticklabels() if len(ax.get_xticks()) == p and not context.schema.variants else []
    )
    labelled: list[tuple[str, str, int]] = []
    for k, signal in enumerate(signals):
        colour = _COLOURS[k % len(_COLOURS)]
        _mark(ax, signal, points, colour, size)
        if ticks and ticks[signal.lead].get_text() == _label(signal):  # The axis has its name.
            ticks[signal.lead].set(color=colour, fontweight="bold")
        elif len(labelled) < _MOST_LABELS:
            labelled.append((_label(signal), colour, signal.lead))
    ax.set_ylim(0, top)
    leads = points[[lead for *_, lead in labelled]]
    if _are_crowded(leads / [np.ptp(ax.get_xlim()), top]):
        _label_in_a_row(ax, [(name, colour) for name, colour, _ in labelled], leads, top)
    else:
        text: dict[str, Any] = {"textcoords": "offset points", "fontsize": 9, **AS_TYPED}
        for name, colour, lead in labelled:
            side = _alignment(x[lead], *ax.get_xlim())
            ax.annotate(name, tuple(points[lead]), (0, 8), color=colour, ha=side, **text)
    ax.set_ylabel("-log10 p, given the other signals\nand ignoring the search")
    ax.set_title(_key(signals, coverage), loc="left", fontsize=9, color=GREY)
    return ax


def _is_visible(x: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Of very many points, mark one in each cell of a grid that is finer than a dot."""
    if len(x) <= _MOST_DRAWN:
        return np.ones(len(x), bool)
    across = np.rint((x - x.min()) / max(np.ptp(x), 1e-9) * _CELLS[0])
    cells = across * (_CELLS[1] + 1) + np.rint(heights * _CELLS[1])
    is_first = np.zeros(len(x), bool)
    is_first[np.unique(cells, return_index=True)[1]] = True
    return is_first


def _label(signal: Signal) -> str:
    return shorten(signal.name, 20) + "?" * (not signal.sure)


def _alignment(x: float, left: float, right: float) -> str:
    """A label is centred on its lead, unless it would then cross an edge of the axes."""
    margin = _LABEL_SIZE[0] / 2 * (right - left)
    if x - left < margin:
        return "left"
    return "right" if right - x < margin else "center"


def _label_in_a_row(
    ax: "Axes", labels: list[tuple[str, str]], leads: np.ndarray, top: float
) -> None:
    """Stand the coloured `labels` in a row above the `top`, each with a line to its lead."""
    left, right = ax.get_xlim()
    order = np.argsort(leads[:, 0], stable=True)
    steps = 0.022 * (right - left) * np.arange(1, len(order) + 1)
    places = np.maximum.accumulate(leads[order, 0] - steps) + steps
    places = np.minimum(places, right - steps[::-1])
    text: dict[str, Any] = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": 8}
    for k, place in zip(order.tolist(), places, strict=True):
        name, colour = labels[k]
        line = {"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (0.5, 0), "shrinkB": 4}
        own: dict[str, Any] = {"color": colour, "arrowprops": line, **text, **AS_TYPED}
        ax.annotate(name, tuple(leads[k]), (place, top), **own)
    longest = max(len(name) for name, _ in labels)
    ax.set_ylim(0, top / (1 - 0.021 * (longest + 1)))


def _are_crowded(places: np.ndarray) -> bool:
    """Whether two level labels would meet. `places` (labels, 2) are in shares of the axes."""
    gaps = np.abs(places[:, None] - places[None])
    return bool(np.all(gaps < _LABEL_SIZE, axis=2).sum() > len(places))


def _mark(ax: "Axes", signal: Signal, points: np.ndarray, colour: str, size: float) -> None:
    """Colour a signal's set and its lead among the `points` (columns, 2)."""
    marked = signal.members[signal.probabilities >= 0.01 * signal.diffuse]
    if signal._partners is not None:
        partners = signal._partners[signal.probabilities >= 0.01 * signal.diffuse]
        marked = np.append(marked, partners[partners >= 0])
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
    lines = [
        f"A diamond is a signal's likeliest source. Any dots of its colour are its {coverage} "
        "credible set."
    ]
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
        label_columns(ax, schema, np.arange(p))
        return x, shades
    x = np.full(p, np.nan)
    positions = np.maximum(variants.positions, 0) / 1e6
    code_of = {name: k for k, name in enumerate(dict.fromkeys(variants.chromosomes))}
    codes = np.fromiter(map(code_of.__getitem__, variants.chromosomes), int, len(variants))
    codes[positions == 0] = -1  # A variant without a position has no place on the axis.
    # A response of a scan has evidence only on the chromosome of its window.
    placed = set(np.unique(codes).tolist()) - {-1}
    searched = placed.intersection(np.unique(codes[evidence[: len(codes)] > 0]).tolist())
    names = [name for name, code in code_of.items() if code in (searched or placed)]
    start = 0.0
    middles = []
    for k, name in enumerate(names):
        own = np.flatnonzero(codes == code_of[name])
        x[own] = positions[own]
        shades[own] = k % 2
        if len(names) > 1:  # End to end, each from its first variant.
            x[own] += start - positions[own].min()
            middles.append((start + x[own].max()) / 2)
            start = x[own].max() + 0.02 * np.ptp(positions)
    if len(names) > 1:
        _label_chromosomes(ax, names, np.array(middles), start)
    label = f"position on chromosome {shorten(names[0]).removeprefix('chr')} (Mb)"
    ax.set_xlabel("chromosome" if len(names) > 1 else label, **AS_TYPED)
    return x, shades


def _label_chromosomes(ax: "Axes", names: list[str], middles: np.ndarray, length: float) -> None:
    """Name each chromosome at its middle, unless that would run into the name before it."""
    labels = [shorten(name.removeprefix("chr") or name, 8) for name in names]
    halves = [(0.005 * len(label) + 0.001) * length for label in labels]
    taken = -np.inf
    for k, middle in enumerate(middles):
        if middle - halves[k] < taken:
            labels[k] = ""
        else:
            taken = middle + halves[k]
    ax.set_xticks(middles, labels, fontsize=8, **AS_TYPED)
    ax.set_xlim(-0.012 * length, 1.012 * length)
