"""Which rows are held out, whether they are enough, and the table of the other rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.core.options import as_generator
from jaxpic.inputs.arrays import count
from jaxpic.inputs.columns import Column
from jaxpic.inputs.design import Design
from jaxpic.inputs.outcomes import starts_of
from jaxpic.inputs.response import Observed
from jaxpic.inputs.sources import Source, source_of_rows
from jaxpic.inputs.tables import Table

FEWEST = 10  # Of the held-out clusters, of events, and of rows beyond the model's parameters.
_FEWEST_IN_CLASS = {"classes": 5, "grades": 1}
_EVENTS_PER_SLOPE = 5
_SMALL_BLOCK = 20


def choose_units(observed: Observed) -> tuple[np.ndarray, list[str]]:
    """A number for each row, shared by the rows that must stay together, and notes on that."""
    if observed.strata is not None and has_small_blocks(observed):
        return observed.strata, [
            "The blocks are small, so each was kept whole and counts as a cluster."
        ]
    notes = []
    if observed.strata is not None and not observed.outcome.strata:
        notes.append(
            "Each block was split evenly. The fit adjusts for the blocks only if their label is "
            "in keep or covariates."
        )
    if observed.clusters is not None:
        return observed.clusters, notes
    if observed.outcome.times and np.isin(starts_of(observed.y), observed.y[:, 0]).mean() > 0.2:
        notes.append(
            "Many rows start where another stops. If a person has several rows, pass the persons' "
            "IDs as clusters, so that the split keeps those rows together."
        )
    return np.arange(len(observed.y)), notes


def has_small_blocks(observed: Observed) -> bool:
    """Whether the blocks are matched sets, or the like, which a split would leave useless.

    They can be kept whole only if no cluster reaches into two of them.
    """
    n, blocks = len(observed.y), observed.outcome.n_blocks
    is_small = n < 4 * blocks or (blocks >= 2 * FEWEST and n < _SMALL_BLOCK * blocks)
    if observed.strata is None or not is_small:
        return False
    return observed.clusters is None or is_nested(observed.clusters, observed.strata)


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows with one label in `inner` always share their label in `outer`."""
    return len(np.unique(np.column_stack([inner, outer]), axis=0)) == len(np.unique(inner))


def draw_held_out(key: Any, observed: Observed, units: np.ndarray, share: float) -> np.ndarray:
    """A boolean per row. Rows with one number in `units` stay together.

    The units are sorted by class, by block and then at random, and taken at even steps. So each
    class, and each class in each block, has its `share` held out to within one unit. A unit counts
    under its rarest class and its first block, and for survival the classes are the statuses.
    """
    rng, size = as_generator(key).spawn(1)[0], units.max() + 1
    classes, blocks = np.full(size, len(units)), np.full(size, len(units))
    if (labels := _labels(observed)) is not None:
        rarity = np.argsort(np.argsort(np.bincount(labels), stable=True))
        np.minimum.at(classes, units, rarity[labels])
    if observed.strata is not None and units is not observed.strata:
        np.minimum.at(blocks, units, observed.strata)
    order = np.lexsort([rng.permutation(size), blocks, classes])
    held = np.empty(size, bool)
    held[order] = np.diff(np.floor(share * np.arange(size + 1) + rng.random())) > 0
    return held[units]


def _labels(observed: Observed) -> np.ndarray | None:
    if observed.outcome.times:
        return observed.y[:, 1].astype(int)
    return observed.y.astype(int) if observed.outcome.classes else None


def count_events(model: Model, observed: Observed, held: np.ndarray) -> tuple[int, str] | None:
    """What limits the information in the `held` rows, if it is not their number, and its name."""
    y, classes = observed.y[held], observed.outcome.classes
    if model.takes == "survival":
        events = int(y[:, 1].sum())
        return events, count(events, "event")
    if classes:
        events = len(y) - np.bincount(y.astype(int), minlength=1).max()
        which = "of the rarer class" if len(classes) == 2 else "outside the commonest class"
        return events, f"{count(events, 'row')} {which}"
    if model.takes == "two labels" and observed.weights is not None:
        trials = observed.weights[held]
        events = round(min(trials @ y, trials @ (1 - y)))
        return events, f"{count(events, 'trial')} with the rarer outcome"
    if observed.outcome.counts:
        events = int(np.count_nonzero(y))
        return events, f"{count(events, 'row')} with a count above zero"
    return None


def doubt_events(model: Model, observed: Observed, held: np.ndarray, n_columns: int) -> list[str]:
    """A warning, if there are so few events per coefficient that the estimates are biased."""
    limits = []
    if events := count_events(model, observed, held):
        limits.append((*events, n_columns * model.width))
    if model.takes == "classes":  # Each class has a slope of its own on each column.
        sizes = np.bincount(observed.y[held].astype(int))
        name = (observed.outcome.classes or ())[sizes.argmin()]
        limits.append(
            (sizes.min(), f"{count(sizes.min(), 'row')} of the class {name!r}", n_columns)
        )
    return [
        f"The held-out part has only {found} for {count(slopes, 'coefficient')}, so the intervals "
        "may miss more often than they should. Raise holdout, or use fewer columns."
        for number, found, slopes in limits
        if number < _EVENTS_PER_SLOPE * slopes
    ][:1]


def most_columns(model: Model, observed: Observed, held: np.ndarray) -> int:
    """The most design columns that `require_enough` accepts for the `held` rows."""
    most = (int(held.sum()) - FEWEST - model.n_parameters(1)) // model.width
    events = count_events(model, observed, held)
    return min(most, events[0] // (2 * model.width)) if events else most


def require_enough(
    model: Model, observed: Observed, units: np.ndarray, held: np.ndarray, n_columns: int
) -> None:
    """Refuse held-out rows that are too few for a model with so many design columns."""
    n, slopes = int(held.sum()), n_columns * model.width

    def refuse(found: str, needed: int, depends_on_model: bool = False) -> ValueError:
        purpose = f" for {count(slopes, 'coefficient')}" * depends_on_model
        remedy = "Raise holdout" + ", select or keep fewer columns," * depends_on_model
        return ValueError(
            f"The held-out part has {found}, too few: intervals{purpose} need at least {needed}. "
            f"{remedy} or pass more data."
        )

    if n < (needed := FEWEST + model.n_parameters(n_columns + 1)):
        raise refuse(count(n, "row"), needed, slopes > 0)
    if (clusters := len(np.unique(units[held]))) < FEWEST:
        raise refuse(count(clusters, "block" if units is observed.strata else "cluster"), FEWEST)
    events = count_events(model, observed, held)
    if events and events[0] < max(FEWEST, 2 * slopes):
        raise refuse(events[1], max(FEWEST, 2 * slopes), 2 * slopes > FEWEST)
    for k, name in enumerate(observed.outcome.classes or ()):
        found, needed = int(np.sum(observed.y[held] == k)), _FEWEST_IN_CLASS.get(model.takes, 0)
        if found < needed:
            raise ValueError(
                f"The held-out part has {count(found, 'row')} of the class {name!r}, too few: "
                f"intervals need at least {needed}. Merge it with another class, or raise holdout."
            )
    if np.all(observed.y[held] == observed.y[held][0]):
        raise ValueError(
            f"y has one value in all {count(n, 'held-out row')}, so there is nothing to fit. Too "
            "few rows differ from the rest: raise holdout, or pass more data."
        )


def table_of_rows(design: Design, rows: np.ndarray, blank: int | None = None) -> Table:
    """These rows of a checked X and its covariates. What is on disk stays there.

    The column `blank` is made constant.
    """
    schema, source = design.schema, design.source and source_of_rows(design.source, rows)
    first, matrix = schema.n_columns - design.matrix.shape[1], np.asarray(design.matrix)[rows]
    if blank is not None and blank >= first:
        matrix[:, blank - first] = 0
    elif blank is not None and source:
        source = _with_blank(source, blank)
    numeric = [j for j in range(first, schema.n_columns) if j not in schema.levels]

    def column(j: int) -> Any:
        if source and j < first:
            return source.column(j)
        if (levels := schema.levels.get(j)) is None:
            return matrix[:, j - first]
        codes = np.nan_to_num(matrix[:, j - first], nan=-1).astype(int)
        return Column(np.array([*levels, None], object)[codes], list(levels))

    def bulk() -> list[tuple[list[int], np.ndarray]]:
        return [(numeric, matrix[:, np.subtract(numeric, first)])] if numeric else []

    whole = matrix if len(numeric) == schema.n_columns else None
    return Table((len(rows), schema.n_columns), schema.names, whole, column, bulk, source)


def _with_blank(source: Source, column: int) -> Source:
    def slab(first: int, last: int) -> np.ndarray:
        values = source.read(np.arange(first, last))
        return np.where(np.arange(first, last) == column, values.dtype.type(0), values)

    return replace(source, slab=slab, packed=None)
