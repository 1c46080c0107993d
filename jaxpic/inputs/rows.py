"""The choice of the rows to analyse, and the account of those that are left out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.inputs.design import MISSING_REMEDY, Design

_MOST_NAMED = 5  # columns that cost rows


@dataclass(frozen=True)
class RowChoice:
    """The rows that are analysed, and why the others are not."""

    rows: np.ndarray  # positions among all the rows of X
    impute: bool  # whether a missing value in these rows takes its column's mean
    n_incomplete: int
    n_weightless: int
    costs: list[tuple[str, int]]  # each column that cost rows and how many, the costliest first

    @property
    def notes(self) -> tuple[str, ...]:
        """The summary's sentence on the columns that cost rows, if any did."""
        if not self.costs:
            return ()
        named = (f"{name} ({count(n_rows, 'row')})" for name, n_rows in self.costs)
        return (f"Rows were dropped for lack of {listing(named, _MOST_NAMED)}.",)


def choose_rows(design: Design, vectors: Mapping[str, Column], missing: str) -> RowChoice:
    """Of the design's rows, leave out those of weight zero, and incomplete ones if so asked.

    Whatever `missing` is, a missing genotype gets its variant's mean, and a missing response is
    never imputed.
    """
    rows = design.rows
    has_genotypes = design.source is not None and design.source.kind == "genotypes"
    is_weightless = np.zeros(len(rows), bool)
    if "weights" in vectors:
        is_weightless = vectors["weights"].values[rows] == 0

    is_incomplete = np.zeros(len(rows), bool)
    by_column = np.zeros(design.schema.n_columns, int)
    if has_genotypes and missing != "mean":
        gaps = np.isnan(design.matrix)[rows] & ~is_weightless[:, None]
        if missing == "raise":
            _refuse_missing_covariates(design, gaps)
        is_incomplete = gaps.any(axis=1)
        by_column[len(by_column) - gaps.shape[1] :] = gaps.sum(axis=0)
    elif missing == "drop" and len(rows):
        by_row, by_column = design.count_missing()
        _refuse_empty_column(design, by_column)
        is_incomplete = by_row > 0
    costs = [(design.schema.name(j), int(by_column[j])) for j in np.flatnonzero(by_column).tolist()]

    if missing != "raise":
        for name, vector in vectors.items():
            absent = is_missing(vector.values[rows])
            if absent.ndim > 1:  # A loss may take several columns as y.
                absent = np.count_nonzero(absent, axis=1) > 0
            is_incomplete |= absent
            if absent.any():
                costs.append((name, int(absent.sum())))

    return RowChoice(
        rows=rows[~is_incomplete & ~is_weightless],
        impute=missing == "mean" or has_genotypes,
        n_incomplete=int(is_incomplete.sum()),
        n_weightless=int((is_weightless & ~is_incomplete).sum()),
        costs=sorted(costs, key=lambda cost: -cost[1]),
    )


def require_enough_rows(choice: RowChoice, n_given: int, n_kept: int) -> None:
    """Refuse a choice that leaves too few rows for a model with `n_kept` design columns."""
    n = len(choice.rows)
    needed = n_kept + 3
    if n >= needed:
        return
    if choice.n_incomplete > choice.n_weightless:
        remedy = 'Leave out the columns with the most missing values, or pass missing="mean".'
        remedy = " ".join([*choice.notes, remedy])
    elif choice.n_weightless:
        remedy = "Rows of weight zero are left out. Give more rows a weight."
    elif n + choice.n_incomplete < n_given:
        remedy = "Only those were matched by identifier. Make the IDs agree."
    else:
        remedy = "Pass more rows."
    left = f" left of {n_given:,}" if n < n_given else ""
    with_kept = f" with {count(n_kept, 'kept column')}" if n_kept else ""
    raise ValueError(
        f"X has {count(n, 'row')}{left}, too few: selection{with_kept} needs at least "
        f"{needed}. {remedy}"
    )


def _refuse_missing_covariates(design: Design, gaps: np.ndarray) -> None:
    if not gaps.any():
        return
    row, column = np.argwhere(gaps)[0]
    name = design.schema.name(design.schema.n_columns - gaps.shape[1] + column)
    raise ValueError(
        f"The covariates have {count(int(gaps.sum()), 'missing value')}, the first in "
        f"column {name!r}, row {design.rows[row]}. {MISSING_REMEDY}"
    )


def _refuse_empty_column(design: Design, n_missing: np.ndarray) -> None:
    empty = np.flatnonzero(n_missing == len(design.rows))
    if len(empty):
        raise ValueError(
            f"Column {design.schema.name(empty[0])!r} is missing in every row, so "
            'missing="drop" leaves no rows. Leave it out, or pass missing="mean".'
        )
