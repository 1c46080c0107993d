"""The plot of each effect's shape: a line, a curve, the levels of a factor, or a product."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.columns import label
from jaxpic.results.canvas import AS_TYPED, BLUE, GREEN, GREY, ORANGE, RED, shorten
from jaxpic.results.records import Context, Equation
from jaxpic.results.subsets import Member

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (BLUE, ORANGE, RED, GREEN, "#CC79A7", "#56B4E9")
_MOST_PANELS = 20
_MOST_NAMED = 12  # levels on an axis
_SCALES = {
    "identity": "y",
    "linear": "probability",
    "logit": "log odds",
    "softmax": "log odds",
    "cumulative logit": "log odds",
    "log": "log mean",
}


class Bands(NamedTuple):
    """What pointwise intervals need, for the columns of an equation."""

    covariances: np.ndarray  # (classes, columns, columns), with NaN for a column without an error
    multiples: np.ndarray  # (columns,) of a standard error
    level: float


class _Axis(NamedTuple):
    """The values of one column of X at which an effect is drawn."""

    column: int
    values: np.ndarray
    labels: list[str] | None  # None for a continuous one
    usual: float  # its median or its commonest level, at which the effect is zero


def plot_effects(
    context: Context, equation: Equation, members: Sequence[Member], bands: Bands | None = None
) -> "Figure":
    """A panel for each of the `members`. A multinomial model has them for each later class."""
    if context.quantiles is None:
        raise ValueError(
            "Only a call with curves=True or interactions=True keeps what plot_effects needs. "
            "Every effect here is a straight line, whose slope is in coef."
        )
    products = {shape.name(context.schema) for shape in context.shapes if shape.is_product}
    fitted = {context.sources(j) for j in equation.columns}
    effects = [
        own
        for member in members
        for own in ([member.columns] if member.name in products else zip(member.columns))
        if own in fitted
    ]
    slopes = np.array(equation.slopes, float)
    slopes = slopes[:, 1:].T if slopes.ndim > 1 else slopes[None]
    panels = [(own, k) for own in dict.fromkeys(effects) for k in range(len(slopes))]
    figure, axes = _grid(min(len(panels), _MOST_PANELS))
    for ax, (columns, k) in zip(axes, panels, strict=False):
        own = bands and bands._replace(covariances=bands.covariances[k])
        _draw(ax, context, equation.columns, columns, slopes[k], own)
        if context.outcome.link == "softmax":
            name = shorten(label((context.outcome.classes or ())[k + 1]), 24)
            ax.set_xlabel(f"{ax.get_xlabel()}\nfor the class {name}", **AS_TYPED)
    outcome = context.outcome
    scale = "log hazard" if outcome.times else _SCALES.get(outcome.link, "the linear predictor")
    figure.supylabel(f"change in {scale}", fontsize=10)
    title = "Each effect is zero at the median or the commonest level."
    title += "\nA line leaves out the outer 2% of its column at each end."
    title += f"\nBands are pointwise {100 * bands.level:g}% intervals." if bands else ""
    title += f" The first {len(axes)} of {len(panels)}." * (len(panels) > len(axes))
    figure.suptitle(title if panels else "No signal.", fontsize=9, color=GREY)
    return figure


def _grid(size: int) -> tuple["Figure", list["Axes"]]:
    """A figure with so many panels, which share the scale of their effects."""
    pyplot = import_extra("matplotlib.pyplot", "matplotlib", "Plotting")
    across = max(min(size, 3 if size in (5, 6, 9) else 4), 1)
    down = max(-(-size // across), 1)
    inches = max(2.7 * across + 0.6, 4.5), 2.4 * down + 0.6
    figure, grid = pyplot.subplots(
        down, across, figsize=inches, layout="constrained", sharey=True, squeeze=False
    )
    for ax in grid.flat[size:]:
        ax.remove()
    for ax in grid.flat[:size]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.axhline(0, color=GREY, linewidth=0.5)
    return figure, list(grid.flat[:size])


def _draw(
    ax: "Axes",
    context: Context,
    fitted: Sequence[int],
    columns: tuple[int, ...],
    slopes: np.ndarray,
    bands: Bands | None,
) -> None:
    """The effect of one of X's `columns`, or of two, with a line for some values of the coarser."""
    along, *others = sorted((_axis(context, j) for j in columns), key=lambda own: -len(own.values))
    places = [i for i, j in enumerate(fitted) if set(context.sources(j)) <= set(columns)]
    own = [fitted[i] for i in places]
    usual = _design(
        context, own, {each.column: np.array([each.usual]) for each in (along, *others)}
    )
    lines = _lines(others[0]) if others else [("", 0.0)]
    for k, (name, value) in enumerate(lines):
        at = {each.column: np.full(len(along.values), value) for each in others}
        contrasts = _design(context, own, at | {along.column: along.values}) - usual
        effect = slopes[places] @ contrasts
        margins = None
        if bands:
            spread = bands.covariances[np.ix_(places, places)] @ contrasts
            variances = np.maximum(np.sum(contrasts * spread, axis=0), 0)
            margins = np.sqrt(variances) * bands.multiples[places].max()
        colour = _COLOURS[k]
        if along.labels is None:
            ax.plot(along.values, effect, color=colour, label=name)
            if margins is not None:
                limits = effect - margins, effect + margins
                ax.fill_between(along.values, *limits, color=colour, alpha=0.15, linewidth=0)
        else:
            x = np.arange(len(effect)) + 0.1 * (k - (len(lines) - 1) / 2)
            ax.errorbar(x, effect, margins, fmt="o", markersize=4, color=colour, label=name)
    _label(ax, context, along)
    if others:
        handles = ax.lines[-len(lines) :] if along.labels is None else ax.containers
        across = 3 if max(len(name) for name, _ in lines) <= 10 else 2
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": across}
        close: dict[str, Any] = {"columnspacing": 0.8, "handlelength": 1, "handletextpad": 0.3}
        names = [name for name, _ in lines]
        key = ax.legend(
            handles, names, fontsize=8, title_fontsize=8, frameon=False, **above, **close
        )
        key.set_title(shorten(context.schema.name(others[0].column), 20))
        for text in (*key.get_texts(), key.get_title()):
            text.update(AS_TYPED)


def _axis(context: Context, column: int) -> _Axis:
    if column in context.schema.levels:
        factor = context.schema.factor(column)
        codes = np.arange(len(factor.levels), dtype=float)
        return _Axis(column, codes, list(factor.levels), float(np.argmax(factor.counts)))
    quantiles = (context.quantiles or {})[column]
    median = float(np.median(quantiles))
    distinct = np.unique(quantiles)
    if len(distinct) == 1:  # It is nearly constant, so a step of one unit is drawn.
        distinct = np.array([median, median + 1])
    if len(distinct) <= 3:
        return _Axis(column, distinct, [f"{value:.3g}" for value in distinct], median)
    return _Axis(column, np.linspace(distinct[0], distinct[-1], 101), None, median)


def _lines(axis: _Axis) -> list[tuple[str, float]]:
    """The name and the value of each line: a few levels, or a low, a middle and a high value."""
    if axis.labels is None:
        return [(f"{value:.3g}", value) for value in axis.values[[10, 50, 90]]]
    names = [shorten(name, 18) for name in axis.labels]
    return list(zip(names, axis.values.tolist(), strict=True))[: len(_COLOURS)]


def _design(context: Context, columns: list[int], at: dict[int, np.ndarray]) -> np.ndarray:
    """These design `columns`, `at` some values of the columns of X that they come from."""
    parents = context.parents(columns)
    raw = np.array([at[j] for j in context.schema.owners[parents].tolist()])
    return context.design_values(columns, context.schema.expand(raw, parents))


def _label(ax: "Axes", context: Context, axis: _Axis) -> None:
    ax.set_xlabel(shorten(context.schema.name(axis.column)), **AS_TYPED)
    if axis.labels is None:
        rug = (context.quantiles or {})[axis.column]
        ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.5)
        ax.locator_params("x", nbins=4)
        return
    names = [shorten(name, 18) for name in axis.labels]
    turned: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    style = turned if len(names) * max(map(len, names)) > 28 else {}
    every = -(-len(names) // _MOST_NAMED)
    ax.set_xticks(range(0, len(names), every), names[::every], fontsize=8, **style, **AS_TYPED)
    ax.set_xlim(-0.6, len(names) - 0.4)
