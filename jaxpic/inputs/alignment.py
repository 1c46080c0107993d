"""Putting y and the other values per row in the order of X's rows.

If X names its samples, as a file of genotypes does, each argument that names its own is matched to
them. Everything else is paired by position, and then indexes that disagree are refused.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.columns import Column
from jaxpic.inputs.labelled import identify, row_index, take_rows
from jaxpic.inputs.pairing import Identifiers, Pairing, pair, position_note
from jaxpic.inputs.tables import Table, as_table
from jaxpic.inputs.types import TableLike
from jaxpic.inputs.xarrays import dataset_as_frame, is_dataset

SURVIVAL_PARTS = ("start", "time", "status")  # of y, which may lack the first
_RESPONSES = ("y", "Y")


class Aligned(NamedTuple):
    """X and the arguments that go with it, all with the same rows in the same order.

    An argument that lacks one of X's samples has a stand-in there, and `table.matched` leaves that
    row out.
    """

    table: Table
    arguments: dict[str, TableLike]


def align_rows(X: TableLike, arguments: Mapping[str, TableLike], missing: str | None) -> Aligned:
    """Match the rows of each of the `arguments` to those of X, and return them in X's order.

    A sample that the response lacks is left out. One that only another argument lacks counts as a
    missing value: it is an error if `missing` is "raise", and is otherwise left out too. `missing`
    is None where no row can be left out, as in a prediction.

    A `Column` is taken to be in X's order already.
    """
    if isinstance(X, Table) and X.matched is not None:  # The caller has aligned them already.
        return Aligned(X, dict(arguments))
    X = dataset_as_frame("X", X) if is_dataset(X) else X
    table = as_table(X)
    matcher = _Matcher(table.samples)
    ordered = {name: matcher.in_order(name, name, value) for name, value in arguments.items()}
    if table.samples is None:
        require_aligned(X=X, **matcher.unidentified)
        indexes = (row_index(value) for value in (X, *matcher.unidentified.values()))
        index = next((each for each in indexes if each is not None), None)
        return Aligned(table if index is None else table._replace(labels=index), ordered)
    require_aligned(**matcher.unidentified)
    matcher.refuse_doubtful_order()
    table = table._replace(
        matched=matcher.matched_rows(table.shape[0], missing),
        notes=(*table.notes, *matcher.notes(table.samples)),
    )
    return Aligned(table, ordered)


def require_aligned(**arguments: TableLike) -> None:
    """Refuse arguments whose indexes differ, because their rows are paired by position."""
    indexes = {name: row_index(value) for name, value in arguments.items()}
    indexed = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in indexed[1:]:
        first, theirs = indexed[0]
        if len(index) == len(theirs) and not index.equals(theirs):
            raise ValueError(
                f"The pandas indexes of {first} and {name} differ. Align them with "
                f"{name}.loc[{first}.index], or pass {name}.to_numpy() to match rows by position."
            )


class _Match(NamedTuple):
    argument: str  # such as "covariates", where the pairing may be of one of its columns
    pairing: Pairing


@dataclass
class _Matcher:
    """Reorders one argument after another, and remembers how each was paired."""

    samples: Identifiers | None
    matches: list[_Match] = field(default_factory=list)
    unidentified: dict[str, TableLike] = field(default_factory=dict)

    def in_order(self, argument: str, name: str, value: TableLike) -> TableLike:
        """Return `value` in X's order. It is the `argument` or a part of it, known as `name`."""
        if is_dataset(value):
            value = dataset_as_frame(name, value)
        if isinstance(value, str | Column | Table) or not hasattr(value, "__len__"):
            return value
        if getattr(value, "ndim", None) == 0:
            return value
        if self.samples is not None and (found := identify(name, value, self.samples)):
            pairing = _pair(self.samples, found.identifiers)
            self.matches.append(_Match(argument, pairing))
            stand_in = pairing.rows.max()
            return take_rows(found.values, np.where(pairing.rows < 0, stand_in, pairing.rows))
        if isinstance(value, Mapping):
            return {
                key: self.in_order(argument, f"{name}[{key!r}]", column)
                for key, column in value.items()
            }
        if name == "y" and _has_survival_parts(value):
            parts = zip(SURVIVAL_PARTS[-len(value) :], value, strict=True)
            return tuple(self.in_order(argument, title, part) for title, part in parts)
        self.unidentified[name] = value
        return value

    def refuse_doubtful_order(self) -> None:
        """Refuse an argument without IDs that may be in the order of a reordered one."""
        for _, pairing in self.matches:
            ours = pairing.ours
            theirs = pairing.theirs
            if np.array_equal(pairing.rows, np.arange(len(theirs))):
                continue
            for name, value in self.unidentified.items():
                if len(value) == len(theirs):
                    raise ValueError(
                        f"{theirs.where} lists its samples in another order than {ours.where}, "
                        f"and nothing says which order {name} is in. Give {name} a pandas index "
                        f"of the samples' IDs, or put both in the order of {ours.where}."
                    )

    def matched_rows(self, n: int, missing: str | None) -> np.ndarray:
        """Mark the rows of X that every argument has."""
        matched = np.ones(n, bool)
        for argument, pairing in self.matches:
            if argument in _RESPONSES and missing is not None:
                matched &= pairing.rows >= 0
        for _, pairing in self.matches:
            lacking = np.flatnonzero(matched & (pairing.rows < 0))
            if len(lacking) and missing in ("raise", None):
                remedy = 'Add them, or pass missing="drop".' if missing else "Add them."
                raise ValueError(
                    f"{pairing.theirs.where} lacks {count(len(lacking), 'sample')} of "
                    f"{pairing.ours.where}, such as {pairing.ours.iids[lacking[0]]!r}. {remedy}"
                )
            matched[lacking] = False
        return matched

    def notes(self, samples: Identifiers) -> list[str]:
        """The summary's sentences on how the rows were paired. A dict's columns share theirs."""
        notes = []
        for argument, pairing in self.matches:
            theirs = pairing.theirs
            if theirs.where.startswith(f"{argument}["):
                theirs = Identifiers(argument, theirs.iids)
            notes.append(Pairing(pairing.ours, theirs, pairing.rows).note)
        if self.unidentified:
            names = dict.fromkeys(name.partition("[")[0] for name in self.unidentified)
            notes.append(position_note(samples.where, " and ".join(names), len(samples)))
        return list(dict.fromkeys(notes))


def _pair(ours: Identifiers, theirs: Identifiers) -> Pairing:
    try:
        return pair(ours, theirs)
    except ValueError as error:
        raise ValueError(
            f"{error} If the index or ID column of {theirs.where} is not meant to name the "
            "samples, remove it, and rows are paired by position. If it has a column per sample, "
            "transpose it."
        ) from None


def _has_survival_parts(y: TableLike) -> bool:
    if not isinstance(y, tuple | list) or len(y) not in (2, 3):
        return False
    if len(y) == 3 and all(isinstance(part, str) for part in y):  # They may be three labels.
        return False
    return all(hasattr(part, "__len__") for part in y)
