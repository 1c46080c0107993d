"""Validation of the response, the weights, the offset and the blocks."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.inputs.arrays import as_numbers, as_vector, count, is_numeric
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, encode, is_missing, label, read_column
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.labelled import beside_identifiers
from jaxpic.inputs.outcomes import (
    check_classes,
    encode_survival,
    event_times,
    grade_order,
    with_starts,
)
from jaxpic.inputs.tables import as_table
from jaxpic.inputs.types import Label, Vector

_FOR_CLASSES = 'For classes, pass family="binomial" or family="multinomial".'
_LABELS = ("blocks", "clusters")
_LABELLED = ("two labels", "classes", "grades")
_RANGES = {"poisson": "0 or more", "negative": "0 or more", "gamma": "above 0"}


@dataclass(frozen=True)
class Outcome:
    """The description of the response that a result stores."""

    family: str  # "gaussian", "loss", "classes", or a Family's name
    link: str
    classes: tuple[Label, ...] | None  # the labels; for a binomial y the second is the event
    has_offset: bool
    has_weights: bool
    n_blocks: int
    n_clusters: int = 0
    # For survival: the labels of any blocks, and the times of the events in each.
    strata: tuple[str, ...] = ()
    times: tuple[tuple[float, ...], ...] = ()
    # With a kinship: the share of the variance that it explains beside the kept columns.
    heritability: float | None = None
    heritability_error: float = 0.0

    @property
    def counts(self) -> bool:
        return self.family.startswith(("poisson", "negative binomial"))


@dataclass(frozen=True)
class Observed:
    """The response and the other values per row, for the rows that are analysed."""

    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None
    strata: np.ndarray | None  # the blocks as codes
    clusters: np.ndarray | None  # as codes
    outcome: Outcome


def read_vectors(model: Model | None, n: int, **given: Vector) -> dict[str, Column]:
    """Return those of y, weights, offset, blocks and clusters that are given, each with n rows.

    Missing values stay in, since the rows to drop are chosen afterwards.
    """
    vectors = {}
    for name, value in given.items():
        if isinstance(value, str) or (name == "y" and value is None):
            raise TypeError(
                f"{name} must hold a value per row of X, not {value!r}. Pass the column."
            )
        if value is not None:
            vectors[name] = _read_vector(model, n, name, value, is_survival="status" in given)
    return vectors


def _read_vector(
    model: Model | None, n: int, name: str, value: Vector, is_survival: bool
) -> Column:
    values, declared = read_column(name, _only_column(value), dates=name in _LABELS)
    may_be_matrix = name == "y" and model is not None and model.takes == "columns"
    if not (may_be_matrix and values.shape[:-1] == (n,)):
        values = as_vector(name, values, n)
    if name == "y":
        may_be_labels = model is None or model.takes in _LABELLED
    else:
        may_be_labels = name in (*_LABELS, "status")
    if values.dtype == object and not may_be_labels:
        if declared is None:
            refuse_disguised(name, *encode(Column(values.ravel())), "Convert it to numbers.")
        kind = "holds text" if declared is None else "is categorical"
        remedy = _FOR_CLASSES if name == "y" and not is_survival else "Pass numbers."
        raise TypeError(f"{name} {kind}. {remedy}")
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if name in ("weights", "offset"):
        values = as_numbers(name, values).astype(float)
    return Column(values, declared)


def observe(
    model: Model | None, rows: np.ndarray, columns: dict[str, Column], event: Label | None
) -> Observed:
    """Return the `rows` of the `columns`, with their values checked and y encoded for `model`."""
    vectors = {name: column.values[rows] for name, column in columns.items()}
    for name, vector in vectors.items():
        require_finite(name, vector, rows, 'Pass missing="drop".')
    weights = vectors.get("weights")
    offset = vectors.get("offset")
    if weights is not None and (weights < 0).any():
        i = np.argmax(weights < 0)
        raise ValueError(f"weights cannot be negative, but row {rows[i]} has {weights[i]:g}.")

    classes: tuple[Label, ...] | None
    if model is None:
        y, classes = encode_classes(vectors["y"])
    else:
        y, classes = _encode(model, vectors, columns["y"].declared, rows, event)
    strata, block_labels = _encode_sets(vectors.get("blocks"))
    if strata is not None and len(block_labels) == len(rows):
        raise ValueError(
            "blocks has a different label in every row, so no rows can be permuted. "
            "Give the rows of one site, batch or family one label."
        )
    clusters, cluster_labels = _encode_sets(vectors.get("clusters"))

    outcome = Outcome(
        family=model.name if model else "classes",
        link=model.link if model else "identity",
        classes=classes,
        has_offset=offset is not None,
        has_weights=weights is not None,
        n_blocks=len(block_labels),
        n_clusters=len(cluster_labels),
    )
    if "status" in vectors:
        y = y if strata is None else np.column_stack([y, strata])
        if "start" in vectors:
            y = with_starts(y, as_numbers("start", vectors["start"]), rows)
        outcome = replace(outcome, strata=block_labels, times=event_times(y))
    return Observed(
        y=y if y.dtype == np.float32 else y.astype(float),
        weights=weights,
        offset=offset,
        strata=strata,
        clusters=clusters,
        outcome=outcome,
    )


def _encode_sets(labels: np.ndarray | None) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Return the number of each row's block or cluster, and their labels, if there are any."""
    if labels is None:
        return None, ()
    codes, levels = encode(Column(labels))
    return codes.astype(np.int32), levels


def _encode(
    model: Model,
    vectors: dict[str, np.ndarray],
    declared: list[Label] | None,
    rows: np.ndarray,
    event: Label | None,
) -> tuple[np.ndarray, tuple[Label, ...] | None]:
    """Return y as the family takes it, and any labels in the order of their numbers."""
    y = vectors["y"]
    if model.takes == "survival":
        return encode_survival(as_numbers("y", y), vectors["status"], rows, event), None
    if model.takes == "two labels":
        y, pair = _events(y, rows, "weights" in vectors)
        ordered = _with_event(pair, event, declared)
        return y if ordered == pair else 1 - y, ordered
    _with_event(None, event, None)
    if model.takes not in _LABELLED:
        return as_numbers("y", y), None
    codes, classes = encode_classes(y)
    if len(classes) == 1:
        raise constant_error(classes[0], "Check that every class is among the rows in use.")
    if model.takes == "classes":
        check_classes(codes, classes, rows)
        return codes, classes
    order = grade_order(y, declared, classes)
    return np.argsort(order)[codes], tuple(classes[k] for k in order)


def require_finite(name: str, values: np.ndarray, rows: np.ndarray, remedy: str) -> None:
    infinite = np.isinf(values) if is_numeric(values.dtype) else np.zeros(0, bool)
    for kind, bad in ("infinite", infinite), ("missing", is_missing(values)):
        if bad.any():
            raise ValueError(
                f"{name} has {count(int(bad.sum()), kind + ' value')}, the first in row "
                f"{rows[np.nonzero(bad)[0][0]]}. "
                + (remedy if kind == "missing" else "Remove or replace them.")
            )


def out_of_range_error(observed: Observed, rows: np.ndarray, in_range: np.ndarray) -> ValueError:
    """The error for the first row whose y the family cannot take."""
    family = observed.outcome.family
    i = int(np.argmin(in_range))
    if family == "loss":
        return ValueError(
            "The loss or its gradient is not finite where the fit starts, at a linear predictor "
            "of zero plus any offset. Check the function and y."
        )
    if family == "gaussian":
        return ValueError("y holds values so large that their differences overflow. Rescale it.")
    allowed = _RANGES.get(family.split(" ")[0], "values at which its deviance is finite")
    large = " Or the offset, which is on the link's scale, is too large."
    return ValueError(
        f"y is {observed.y[i]:g} in row {rows[i]}, and the {family} family takes {allowed}. "
        f"Correct it, or choose another family.{large * observed.outcome.has_offset}"
    )


def require_squarable(spread: float) -> None:
    """Refuse a y whose sum of squares cannot be held in a float, in its own units."""
    if not 1e-140 < spread < 1e140:
        raise ValueError("y is so large or so small that its squares overflow. Rescale it.")


def constant_error(value: object, remedy: str = "Check that it is the right column.") -> ValueError:
    return ValueError(
        f"y is constant ({value!r} in every row), so there is nothing to explain. {remedy}"
    )


def encode_classes(y: np.ndarray) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Return each row's class number, and the sorted labels of the classes."""
    if y.dtype == object:
        numbers = all(isinstance(value, Real | np.bool_) for value in y)
        y = np.array(y.tolist() if numbers else [label(value) for value in y])
    classes, codes = np.unique(y, return_inverse=True)
    return codes, tuple(classes.tolist())


def _events(
    y: np.ndarray, rows: np.ndarray, weighted: bool
) -> tuple[np.ndarray, tuple[Label, ...] | None]:
    """Return a binomial response as 0 and 1 with its two labels, or as proportions with None."""
    numeric = is_numeric(y.dtype)
    if numeric and y.min() >= 0 and y.max() <= 1 and not np.isin(y, (0, 1)).all():
        if weighted:
            return y, None
        if len(np.unique(y)) != 2:  # Any two values are two labels.
            i = np.argmin(np.isin(y, (0, 1)))
            raise ValueError(
                f"y is {y[i]:g} in row {rows[i]}, a proportion. Pass the numbers of trials as "
                "weights."
            )
    codes, classes = encode_classes(y)
    if len(classes) == 1:
        raise constant_error(classes[0], "Check that both classes are among the rows in use.")
    if len(classes) > 2:
        outside = (y < 0) | (y > 1) if numeric else np.zeros(0, bool)
        i = np.argmax(outside if outside.any() else codes == np.argmin(np.bincount(codes)))
        raise ValueError(
            f"y has {count(len(classes), 'distinct value')}, such as {classes[codes[i]]!r} in row "
            f"{rows[i]}. The binomial family takes two labels, or proportions with weights. "
            'For more classes, pass family="multinomial" or family="ordinal".'
        )
    return codes, classes


def _with_event(
    classes: tuple[Label, ...] | None, event: Label | None, declared: list[Label] | None
) -> tuple[Label, ...] | None:
    """Order the two sorted `classes` so that the event, whose chance is modelled, is second."""
    if classes is None:
        if event is not None:
            raise ValueError(
                'event names one of two labels of y, for family="binomial", "probit" or "cloglog". '
                "Choose such a family and pass labels, or leave event out."
            )
        return None
    names = [label(name) for name in classes]
    if event is None:
        if [name for name in map(label, declared or ()) if name in names] == names[::-1]:
            warn(
                f"y declares {classes[1]!r} before {classes[0]!r}, but the model is for the chance "
                f'of {classes[1]!r}, the later label in sorted order. Pass event="{names[0]}" or '
                f'event="{names[1]}" to say which one you mean.'
            )
        return classes
    for order in classes, classes[::-1]:
        if label(event) == label(order[1]) or (np.isscalar(event) and event == order[1]):
            return order
    raise ValueError(
        f"event is {event!r}, and y has the labels {classes[0]!r} and {classes[1]!r}. Pass one."
    )


def read_response(y: Vector) -> Column:
    """Return y as one flat column, with any missing values still in it."""
    column = read_column("y", _only_column(beside_identifiers(y)))
    return column._replace(values=column.values.ravel())


def read_present(y: Vector) -> np.ndarray:
    """Return the values of y that are not missing."""
    values = read_response(y).values
    return values[~is_missing(values)]


def _only_column(value: Vector) -> Vector:
    """Return the column of a frame that has just one, and anything else as it is."""
    if hasattr(value, "columns") and (table := as_table(value)).shape[1] == 1:
        return table.column(0)
    return value
