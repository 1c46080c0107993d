"""Responses that are not one number for each row: survival times, classes and grades."""

from collections.abc import Mapping

import numpy as np

from jaxpic.core.families.classes import MOST_CLASSES
from jaxpic.inputs import tables
from jaxpic.inputs.alignment import SURVIVAL_PARTS, require_aligned
from jaxpic.inputs.arrays import as_array, count, is_numeric, listing
from jaxpic.inputs.columns import Column, Ranked, encode, label
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.types import Label, ResponseLike, TableLike, Vector

_SAME_TRUTH = {"True": "1", "False": "0", "1": "True", "0": "False"}


def split_survival(X: TableLike, y: ResponseLike) -> tuple[TableLike, dict[str, Vector]]:
    """Return X and the parts of y: the times as "y", the "status" of each, and any "start"."""
    parts = _survival_parts(y)
    if len(parts) not in (2, 3):
        raise ValueError(
            "The cox family takes y as (time, event) or (start, stop, event): arrays, the names of "
            "columns of X, an array or a frame of such columns, or scikit-survival's structured "
            "array."
        )
    if X is None:  # Otherwise they have been aligned with X.
        require_aligned(**dict(zip(SURVIVAL_PARTS[-len(parts) :], parts, strict=True)))
    found = {}
    for name, part in zip(("start", "y", "status")[-len(parts) :], parts, strict=True):
        X, found[name] = tables.split_response(X, part)
    return X, found


def _survival_parts(y: ResponseLike) -> list[Vector]:
    if y is None or isinstance(y, str | Column):
        return []
    if isinstance(y, tuple | list) and len(y) in (2, 3):
        return list(y)
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        # scikit-survival puts the status first, as a boolean.
        return [y[name] for name in sorted(fields, key=lambda name: y.dtype[name] == np.bool_)]
    if isinstance(y, Mapping) or hasattr(y, "columns"):
        table = tables.as_table(y)
        return [table.column(j) for j in range(min(table.shape[1], 4))]
    array = as_array("y", y)
    return list(array.T[:4]) if array.ndim == 2 else []


def with_starts(y: np.ndarray, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Add the times from which the rows are at risk to y, as the fourth column that `Cox` takes."""
    if (is_empty := start >= y[:, 0]).any():
        i = np.argmax(is_empty)
        raise ValueError(
            f"A row is at risk from its start to its stop, but row {rows[i]} starts at "
            f"{start[i]:g} and stops at {y[i, 0]:g}. Pass y as (start, stop, event), and leave out "
            "the rows without any time at risk."
        )
    return np.column_stack([y[:, :2], strata_of(y), start])


def strata_of(y: np.ndarray) -> np.ndarray:
    """Each row's stratum, from a y whose columns are as `Cox` takes them."""
    return y[:, 2] if y.shape[1] > 2 else np.zeros(len(y))


def starts_of(y: np.ndarray) -> np.ndarray:
    """Likewise the time after which each row is at risk."""
    return y[:, 3] if y.shape[1] > 3 else np.full(len(y), -np.inf)


def as_given(y: np.ndarray) -> np.ndarray:
    """Likewise the columns that a user passes: any start, the time and the event."""
    return y[:, [3, 0, 1]] if y.shape[1] > 3 else y[:, :2]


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
            f"y's last column holds {listing(labels)}, and must hold 1 for an event and 0 for a "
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
    strata = strata_of(y)
    order = np.argsort(strata, stable=True)
    parts = np.split(y[order], np.flatnonzero(np.diff(strata[order])) + 1)
    if not any(np.any(_count_at_risk(own) > 1) for own in parts):
        raise ValueError(
            "No event happens while another row of its block is at risk, so there is nothing to "
            "compare. Check the times, and any blocks."
        )
    return tuple(tuple(np.unique(own[own[:, 1] > 0, 0]).tolist()) for own in parts)


def _count_at_risk(y: np.ndarray) -> np.ndarray:
    """How many rows of one stratum are at risk at each of its events."""
    times = y[y[:, 1] > 0, 0]
    return np.searchsorted(np.sort(starts_of(y)), times) - np.searchsorted(np.sort(y[:, 0]), times)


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
