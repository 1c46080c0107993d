"""Putting the rows of a phenotype or covariate file in the order of the samples of DATA."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, label
from jaxpic.inputs.genotypes import Genotypes
from jaxpic.inputs.pairing import Identifiers, pair, position_note, require_unique
from jaxpic.inputs.sources import Source
from jaxpic.readers.identifiers import Key, Link, describe
from jaxpic.readers.samples import SampleSheet


@dataclass
class Data:
    """The content of the main file, which the command line calls DATA."""

    path: Path  # of the file that lists the samples
    n: int
    keys: Sequence[Key] = ()  # what may identify the samples
    table: SampleSheet | None = None  # its columns; of genotypes, those that describe the samples
    genotypes: Genotypes | None = None
    matrix: Source | None = None
    candidates: Sequence[str] = ()  # among the columns of `table`
    id_columns: set[str] = field(default_factory=set)  # those by which files have been matched
    notes: list[str] = field(default_factory=list)  # for the summary, on how they were matched


def find_rows(table: SampleSheet, data: Data) -> np.ndarray:
    """Return the row of `table` for each sample of `data`, or -1 if it has none.

    `data` keeps a note of how the rows were paired.
    """
    _refuse_transposed(table, data)
    if table.link is None:
        if data.genotypes and table.has_header:
            raise ValueError(
                f"{table.path} has no IID column, so its rows cannot be matched. Add one."
            )
        lacking = data.path if table.key else "it"
        rows = by_position(table, data)
        warn(f"The rows of {table.path} are matched by position, because {lacking} has no IDs.")
        return rows
    ours = table.link.ours.ids
    theirs = _as_exported(ours, table.link.theirs.ids) if data.genotypes else table.link.theirs.ids
    pairing = pair(ours, theirs)
    samples = ours.comparable_with(theirs)
    if len(set(samples)) < len(samples) and samples == theirs.comparable_with(ours):
        _require_same_parts(table.link)
        warn(
            f"The rows of {table.path} are matched by position. Its IDs repeat, in the same order "
            f"as those of {data.path}."
        )
        return by_position(table, data)
    if not table.link.theirs.is_named:
        warn(f"{describe(table.link.theirs)} is read as the samples' IDs.")
    data.id_columns.update(table.link.ours.columns)
    data.notes.append(pairing.note)
    if not pairing.is_complete:
        warn(pairing.note)
    return pairing.rows


def by_position(table: SampleSheet, data: Data) -> np.ndarray:
    """Return the rows of `table` in their own order, which must be as many as those of `data`."""
    if len(table) != data.n:
        raise ValueError(
            f"{data.path} has {data.n:,} rows but {table.path} has {len(table):,}. They are "
            "matched by position, so give one row for each, or give both a column of IDs."
        )
    _require_same_order(table, data)
    data.notes.append(position_note(data.path.name, table.path.name, data.n))
    return np.arange(data.n)


def in_order(table: SampleSheet, data: Data) -> SampleSheet:
    """Return `table` with a row for each sample of `data`. Absent ones get missing values."""
    rows = find_rows(table, data)
    return replace(table, columns={name: take(each, rows) for name, each in table.columns.items()})


def take(column: Column, rows: np.ndarray) -> Column:
    """Return the `rows` of a column, with a missing value for the row -1."""
    values = column.values[rows]
    if (rows < 0).any():
        gap = np.array(None) if values.dtype == object else np.nan
        values = np.where(rows < 0, gap, values)
    return Column(values, column.declared)


def _as_exported(ours: Identifiers, theirs: Identifiers) -> Identifiers:
    """Join their FIDs and IIDs if ours are so joined, as in a VCF file that PLINK wrote."""
    if ours.fids is not None or theirs.fids is None or not set(ours.iids).isdisjoint(theirs.iids):
        return theirs
    joined = [f"{fid}_{iid}" for fid, iid in zip(theirs.fids, theirs.iids, strict=True)]
    if set(ours.iids).isdisjoint(joined):
        return theirs
    warn(f"The samples of {ours.where} are matched to those of {theirs.where} as FID_IID.")
    return Identifiers(theirs.where, joined)


def _require_same_parts(link: Link) -> None:
    """Refuse repeated IDs that one table tells apart by FID or SID, and the other does not."""
    for full, other in (link.ours.ids, link.theirs.ids), (link.theirs.ids, link.ours.ids):
        shared = full.comparable_with(other)
        if len(set(full.comparable_with())) > len(set(shared)):
            part = "SID" if full.sids is not None and other.sids is None else "FID"
            try:
                require_unique(shared, other.where)
            except ValueError as error:
                raise ValueError(
                    f"{error} {full.where} tells them apart by {part}, so add that column."
                ) from None


def _require_same_order(table: SampleSheet, data: Data) -> None:
    """Refuse to pair by position if a column of both tables shows that their orders differ."""
    if data.table is None or not table.has_header:
        return
    for name in [name for name in table.columns if name in data.table.columns]:
        ours = [label(value) for value in data.table.columns[name].values]
        theirs = [label(value) for value in table.columns[name].values]
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise ValueError(
                f"{data.table.path} and {table.path} have their column {name!r} in different "
                "orders, so their rows cannot be paired by position. Give both a column IID that "
                "is different in every row."
            )


def _refuse_transposed(table: SampleSheet, data: Data) -> None:
    """Refuse a DATA whose columns, and not its rows, are the samples of `table`."""
    if data.genotypes or table.key is None or (table.link and table.link.n_shared):
        return
    found = table.key.values.intersection(data.candidates)
    if len(found) > 1 and 2 * len(found) > min(len(table), len(data.candidates)):
        raise ValueError(
            f"{data.path} has a column per sample, such as {min(found)!r} of {table.path}. "
            "Transpose it, so that it has a row per sample and a column per variable."
        )
