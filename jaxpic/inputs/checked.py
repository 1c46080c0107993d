"""`check_inputs`, which every method calls to validate X, y and the options about the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.core.options import check_choice
from jaxpic.inputs import tables
from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.inputs.design import MISSING_REMEDY, Design
from jaxpic.inputs.disguises import is_row_counter, warn_if_date_numbers
from jaxpic.inputs.outcomes import split_survival
from jaxpic.inputs.response import Observed, observe, read_vectors
from jaxpic.inputs.schema import Factor, Schema
from jaxpic.inputs.terms import Terms, read_terms

_MOST_EXAMINED = 2000  # Tables with more columns are not searched for dates.


@dataclass(frozen=True)
class Treatment:
    """How missing values and rows of weight zero were handled."""

    missing: str
    dropped: int  # rows with a missing value
    imputed: int  # values; known once X has been read
    weightless: int  # rows left out for a weight of zero


@dataclass(frozen=True)
class Inputs:
    """The validated data of one call.

    The values of X are checked later, as they are read, which saves a pass over X.
    """

    design: Design
    observed: Observed
    terms: Terms
    keep: tuple[int, ...]  # columns of X
    treatment: Treatment
    excluded: dict[int, str]  # columns of X that are known to be of no use, and why

    @cached_property
    def kept_columns(self) -> np.ndarray:
        """The positions in the design matrix of the columns that are always in the model."""
        return np.array(self.design.schema.design_columns(self.keep), int)

    @property
    def has_single_columns(self) -> bool:
        """Whether every term that can be selected is one column of the design."""
        codes = self.terms.design_codes
        return codes is None or np.bincount(np.delete(codes, self.kept_columns)).max(initial=0) < 2


def check_inputs(
    model: Model | None,
    X: Any,
    y: Any,
    *,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    event: Any = None,
    missing: str = "raise",
    **vectors: Any,
) -> Inputs:
    """Validate the data, choose the rows to use, and encode the factors and the response.

    `vectors` may hold weights, offset and blocks. If `model` is None, y holds the classes of a
    classification tree. Covariates are placed after the columns of X and added to `keep`.
    """
    check_choice("missing", missing, ["raise", "drop", "mean"])
    given = {"covariates": covariates}
    if isinstance(covariates, Mapping):
        given = {f"covariates[{name!r}]": column for name, column in covariates.items()}
    if model and model.takes == "survival":
        tables.require_aligned(X=X, **given, **vectors)
        X, y, vectors["status"] = split_survival(X, y)
    else:
        tables.require_aligned(X=X, y=y, **given, **vectors)
        X, y = tables.split_response(X, y)
    table = tables.as_table(X)
    n, p = table.shape
    if p == 0:
        raise ValueError("X has no columns. Pass at least one predictor.")
    own = Schema(p, table.names)
    table = table if covariates is None else tables.join(table, tables.as_covariates(covariates, n))
    matrix, schema = tables.to_matrix(table)
    vectors = read_vectors(model, n, y=y, **vectors)
    if table.source and table.source.ids and isinstance(keep, str | list | tuple):
        keep = [*map(table.source.current_name, [keep] if isinstance(keep, str) else keep)]
    kept = (*own.positions("keep", keep), *range(p, schema.n_columns))
    design, excluded = _without_identifiers(
        Design(schema, matrix, table.source, np.arange(n), remarks=table.notes), kept
    )
    design, treatment = _choose_rows(design, vectors, missing)
    design = _with_present_levels(design)
    n = len(design.rows)
    needed = len(design.schema.design_columns(kept)) + 3
    if n < needed:
        with_kept = f" with {count(needed - 3, 'kept column')}" if kept else ""
        left = f" left of {len(matrix):,}" if n < len(matrix) else ""
        remedy = "Pass more rows."
        if treatment.weightless:
            remedy = "Rows of weight zero are left out. Give more rows a weight."
        if treatment.dropped > treatment.weightless:
            remedy = 'Leave out the columns with the most missing values, or pass missing="mean".'
        raise ValueError(
            f"X has {count(n, 'row')}{left}, too few: selection{with_kept} needs at least "
            f"{needed}. {remedy}"
        )
    observed = observe(model, design.rows, vectors, event)
    return Inputs(
        design, observed, read_terms(design.schema, groups, own), kept, treatment, excluded
    )


def _choose_rows(
    design: Design, vectors: dict[str, Column], missing: str
) -> tuple[Design, Treatment]:
    """Leave out the rows of weight zero, and the incomplete rows if `missing` says so.

    Whatever `missing` is, a missing genotype gets its variant's mean, and a missing response is
    never imputed.
    """
    n = len(design.rows)
    impute = missing == "mean" or (design.source is not None and design.source.kind == "genotypes")
    weightless = vectors["weights"].values == 0 if "weights" in vectors else np.zeros(n, bool)
    dropped = np.zeros(n, bool)
    if impute and missing != "mean":  # The covariates of genotypes still follow `missing`.
        gaps = np.isnan(design.matrix) & ~weightless[:, None]
        dropped = gaps.any(axis=1)
        for row, j in np.argwhere(gaps)[:1] if missing == "raise" else ():
            raise ValueError(
                f"The covariates have {count(int(gaps.sum()), 'missing value')}, the first in "
                f"column {design.schema.name(j - gaps.shape[1])!r}, row {row}. {MISSING_REMEDY}"
            )
    elif missing == "drop" and n:
        by_row, by_column = design.count_missing()
        for empty in np.flatnonzero(by_column == n)[:1]:
            raise ValueError(
                f"Column {design.schema.name(empty)!r} is missing in every row, so "
                'missing="drop" leaves no rows. Leave it out, or pass missing="mean".'
            )
        dropped = by_row > 0
    for vector in vectors.values() if missing != "raise" else ():
        dropped[np.nonzero(is_missing(vector.values))[0]] = True
    counts = int(dropped.sum()), 0, int((weightless & ~dropped).sum())
    design = replace(design, rows=np.flatnonzero(~dropped & ~weightless), impute=impute)
    return design, Treatment("mean" if impute else missing, *counts)


def _without_identifiers(design: Design, kept: tuple[int, ...]) -> tuple[Design, dict[int, str]]:
    """Set the columns that only identify rows to a constant, and return a reason for each.

    A factor with about as many levels as rows would fit anything, and a row number would fit
    whatever the rows were sorted by.
    """
    schema, reason = design.schema, "different in nearly every row"
    factors, excluded = [], dict(design.source.excluded) if design.source else {}
    first = schema.n_columns - design.matrix.shape[1]
    named = (schema.names or ())[first:] if schema.n_columns > len(kept) + 1 else ()
    for j, name in enumerate(named, first):
        if j in kept or j in schema.levels:
            continue
        if len(named) <= _MOST_EXAMINED:
            warn_if_date_numbers(name, design.matrix[:, j - first])
        if is_row_counter(name, design.matrix[:, j - first]):
            warn(
                f"Column {name!r} numbers the rows, and is excluded. Leave it out to silence this "
                "warning, or rename it if it is a predictor."
            )
            design = replace(design, matrix=design.matrix.copy(order="K"))
            design.matrix[:, j - first], excluded[j] = 0, "a counter of the rows"
    for factor in schema.factors:
        codes = design.codes(factor)
        if len(factor.levels) > max(0.8 * np.sum(~np.isnan(codes)), 4):
            warn(
                f"Column {schema.name(factor.column)!r} is {reason}, like an identifier, and is "
                "excluded. Leave it out to silence this warning."
            )
            codes[:], excluded[factor.column] = 0, reason
            factor = Factor(factor.column, ("",))
        factors.append(factor)
    return replace(design, schema=replace(schema, factors=tuple(factors))), excluded


def _with_present_levels(design: Design) -> Design:
    """Count the rows at each level, and remove the levels that only dropped rows had."""
    factors = []
    for factor in design.schema.factors:
        codes = design.codes(factor)[design.rows]
        known = ~np.isnan(codes)
        present, recoded, counts = np.unique(
            codes[known].astype(int), return_inverse=True, return_counts=True
        )
        design.codes(factor)[design.rows[known]] = recoded
        levels = tuple(factor.levels[code] for code in present)
        factors.append(replace(factor, levels=levels, counts=tuple(counts.tolist())))
    return replace(design, schema=replace(design.schema, factors=tuple(factors)))
