"""Responses that are not one number for each row: survival times, classes and grades."""

from collections.abc import Mapping

import numpy as np

from jaxpic.core.families.classes import MOST_CLASSES
from jaxpic.inputs import tables
from jaxpic.inputs.alignment import require_aligned
from jaxpic.inputs.arrays import as_array, count, is_numeric, listing
from jaxpic.inputs.columns import Column, Ranked, encode, label
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.types import Label, ResponseLike, TableLike, Vector

_SAME_TRUTH = {"True": "1", "False": "0", "1": "True", "0": "False"}


def split_survival(X: TableLike, y: ResponseLike) -> tuple[TableLike, Vector, Vector]:
    """Return X, the times, and the status of each row, which says if its time is an event's."""
    if isinstance(y, tuple | list) and len(y) == 2 and not isinstance(y, Column):
        if X is None:  # Otherwise both have been aligned with X.
            require_aligned(time=y[0], status=y[1])
        X, time = tables.split_response(X, y[0])
        X, status = tables.split_response(X, y[1])
        return X, time, status
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        if len(fields) == 2:  # scikit-survival puts the status first, as a boolean.
            time, status = sorted(fields, key=lambda name: y.dtype[name] == np.bool_)
            return X, y[time], y[status]
    elif isinstance(y, Mapping) or hasattr(y, "columns"):
        if (table := tables.as_table(y)).shape[1] == 2:
            return X, table.column(0), table.column(1)
    elif y is not None and not isinstance(y, str) and as_array("y", y).shape[1:] == (2,):
        return X, as_array("y", y)[:, 0], as_array("y", y)[:, 1]
    raise ValueError(
        "The cox family takes y as (time, event): two arrays, the names of two columns of X, an "
        "array or a frame of two columns, or scikit-survival's structured array."
    )


def encode_survival(
    time: np.ndarray, status: np.ndarray, rows: np.ndarray, event: Label | None
) -> np.ndarray:
    """Return the columns time and event. `event` names the status that counts, if it is not 1."""
    if (time < 0).any():
        i = np.argmax(time < 0)
        raise ValueError(
            f"Survival times cannot be negative, but row {rows[i]} has {time[i]:g}. Count each "
            "from the start of its follow-up, and mark censoring in the event column."
        )
    codes, labels = encode(Column(status))
    if event is not None:
        name = label(event)
        if name not in labels:
            name = _SAME_TRUTH.get(name, name)
        if name not in labels:
            raise ValueError(
                f"event is {event!r}, and the status holds {listing(labels)}. Pass one."
            )
        happened = codes == labels.index(name)
    elif set(labels) <= {"0", "1", "False", "True"}:
        happened = np.isin(labels, ["1", "True"])[codes.astype(int)]
    else:
        remedy = "Name the status that is an event with event=."
        if np.isin(time, (0, 1)).all():
            remedy = "Pass the time first, and then the event."
        raise ValueError(
            f"y's second column holds {listing(labels)}, and must hold 1 for an event and 0 for a "
            f"censored time. {remedy}"
        )
    if not happened.any():
        raise ValueError(
            "y has no events: every time is censored, so there is nothing to explain. Check that "
            "1 marks an event and 0 a censored time."
        )
    return np.column_stack([time, happened]).astype(float)


def event_times(y: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """The distinct times of events in each stratum of y, whose columns are as `Cox` takes them."""
    strata = y[:, 2] if y.shape[1] > 2 else np.zeros(len(y))
    order = np.argsort(strata, stable=True)
    parts = np.split(y[order], np.flatnonzero(np.diff(strata[order])) + 1)
    if not any(np.sum(own[:, 0] >= own[own[:, 1] > 0, 0].min(initial=np.inf)) > 1 for own in parts):
        raise ValueError(
            "No event happens while another row of its block is at risk, so there is nothing to "
            "compare. Check the times, and any blocks."
        )
    return tuple(tuple(np.unique(own[own[:, 1] > 0, 0]).tolist()) for own in parts)


def check_classes(codes: np.ndarray, classes: tuple[Label, ...], rows: np.ndarray) -> None:
    counts = np.bincount(codes)
    if len(classes) > MOST_CLASSES or len(classes) > max(len(codes) / 2, 2):
        raise ValueError(
            f"y has {count(len(classes), 'distinct value')} in {len(codes):,} rows, too many for "
            'classes. Merge some, or if they are measurements, pass them with family="gaussian".'
        )
    if counts.min() == 1:
        i = np.argmax(counts[codes] == 1)
        raise ValueError(
            f"The class {classes[codes[i]]!r} has only one row, row {rows[i]}, so its coefficients "
            "have no estimate. Merge it with another class, or leave the row out."
        )


def grade_order(
    y: np.ndarray, declared: list[Label] | None, classes: tuple[Label, ...]
) -> list[int]:
    """The positions of the sorted `classes` of y, from the lowest grade to the highest."""
    if len(classes) > MOST_CLASSES:
        raise ValueError(
            f"y has {len(classes):,} distinct values, and the ordinal family takes {MOST_CLASSES}. "
            'Round them, or pass family="gaussian".'
        )
    if isinstance(declared, Ranked):
        places = {label(level): place for place, level in enumerate(declared)}
        return sorted(range(len(classes)), key=lambda k: places[label(classes[k])])
    if is_numeric(y.dtype):
        return list(range(len(classes)))
    if declared is None:
        refuse_disguised("y", *encode(Column(y)), "Convert it to numbers.")
    raise ValueError(
        f"y's grades ({listing(map(label, classes))}) have no order. Pass them as numbers or as an "
        'ordered categorical, or if there is none, use family="multinomial".'
    )
