"""Drawing a tree as boxes and lines, with its leaves evenly spaced."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpic.results.canvas import AS_TYPED, BLUE, GREEN, GREY, axes, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT = 9  # Points.
_LETTER = 0.66 * _FONT / 72  # A generous width, in inches.
_MOST_LEAVES = 200


class Box(NamedTuple):
    lines: list[str]
    depth: int
    right: int | None  # The left child is the next box.


def draw_tree(ax: "Axes | None", boxes: list[Box], counted: bool) -> "Axes":
    """Draw a box for each node. `counted` says whether the boxes show permutation counts."""
    leaves = np.array([box.right is None for box in boxes])
    if leaves.sum() > _MOST_LEAVES:
        raise ValueError(
            f"The tree has {leaves.sum():,} leaves, too many to draw. Prune it, or set max_depth."
        )
    texts = [
        [shorten(line, 14 if box.right is None else 24) for line in box.lines] for box in boxes
    ]
    x = np.cumsum(leaves) - 1.0
    for i, box in reversed(list(enumerate(boxes))):
        if box.right is not None:
            x[i] = (x[i + 1] + x[box.right]) / 2
    # The distance between leaves, in inches, at which no neighbours at one depth touch.
    depths = np.array([box.depth for box in boxes])
    widths = np.array([_LETTER * (max(map(len, text)) + 1.5) for text in texts])
    order = np.lexsort((x, depths))
    needs = (widths[order][1:] + widths[order][:-1]) / 2 / np.maximum(np.diff(x[order]), 0.5)
    unit = needs[np.diff(depths[order]) == 0].max(initial=0.7)
    low = (x - widths / unit / 2).min() - 0.1
    high = (x + widths / unit / 2).max() + 0.1
    width, height = unit * (high - low), 0.85 * (depths.max() + 1)

    ax = axes(ax, max(width + 0.2, 5.5), height + 0.5)
    room = np.array([ax.bbox.width / width, ax.bbox.height / height]) / ax.figure.dpi
    size = (
        _FONT if ax.figure.get_layout_engine() and room.min() > 0.7 else _FONT * min(room.min(), 1)
    )
    for i, (box, text) in enumerate(zip(boxes, texts, strict=True)):
        for child in [] if box.right is None else [i + 1, box.right]:
            line = [x[i], x[child], x[child]], [box.depth, box.depth + 0.4, box.depth + 1]
            ax.plot(*line, color=GREY, linewidth=0.8, zorder=1)
        colour, face = (GREEN, "#E9F6F2") if box.right is None else (BLUE, "white")
        frame = {"boxstyle": "round,pad=0.25", "edgecolor": colour, "facecolor": face}
        label = ax.text(x[i], box.depth, "\n".join(text), fontsize=size, bbox=frame, **AS_TYPED)
        label.set(horizontalalignment="center", verticalalignment="center", color="black")
    ax.set(xlim=(low, high), ylim=(depths.max() + 0.5, -0.5))
    ax.set_axis_off()
    key = "Rows that meet a rule go left."
    key += "\n990/1000: the split beat shuffled columns in 990 of 1,000 permutations." * counted
    ax.set_title(key, loc="left", fontsize=_FONT, color=GREY)
    return ax
