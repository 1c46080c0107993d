"""`check_inputs`, which every method calls to validate X, y and the options about the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.core.options import check_choice
from jaxpic.inputs import tables
from jaxpic.inputs.alignment import align_rows
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.design import Design
from jaxpic.inputs.disguises import is_row_counter, warn_if_date_numbers
from jaxpic.inputs.missing_codes import CodeWatch
from jaxpic.inputs.outcomes import split_survival
from jaxpic.inputs.pairing import Identifiers
from jaxpic.inputs.response import Observed, observe, read_vectors
from jaxpic.inputs.rows import choose_rows, require_enough_rows
from jaxpic.inputs.schema import Factor, Schema
from jaxpic.inputs.terms import Terms, read_terms
from jaxpic.inputs.types import ColumnChoice, Label, ResponseLike, TableLike, Vector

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
    treatments: tuple[int, ...] = ()  # those of `keep` that were not given as covariates
    # For each design column, a factor on the scores of its term and of that term's fakes.
    discounts: np.ndarray | None = None
    samples: Identifiers | None = None  # of all the rows of X, if its file names them
    labels: Any = None  # or else their pandas index, if any argument has one

    @cached_property
    def kept_columns(self) -> np.ndarray:
        """The positions in the design matrix of the columns that are always in the model."""
        return np.array(self.design.schema.design_columns(self.keep), int)

    @property
    def has_single_columns(self) -> bool:
        """Whether every term that can be selected is one column of the design."""
        codes = self.terms.design_codes
        return codes is None or np.bincount(np.delete(codes, self.kept_columns)).max(initial=0) < 2

    def with_note(self, note: str) -> "Inputs":
        """The same, with a sentence more for the summary."""
        return replace(self, design=replace(self.design, remarks=(*self.design.remarks, note)))


def check_inputs(
    model: Model | None,
    X: TableLike,
    y: ResponseLike,
    *,
    keep: ColumnChoice = None,
    covariates: TableLike = None,
    groups: Vector = None,
    event: Label | None = None,
    missing: str = "raise",
    **vectors: Vector,
) -> Inputs:
    """Validate the data, choose the rows to use, and return them with factors and y encoded.

    `vectors` may hold weights, offset, blocks and clusters, or the names of their columns. If
    `model` is None, y holds the classes of a classification tree. Covariates are added to `keep`,
    and unless they are names of columns of X, are placed after those.
    """
    check_choice("missing", missing, ["raise", "drop", "mean"])
    table, per_row = align_rows(X, {"y": y, "covariates": covariates, **vectors}, missing)
    samples = table.samples
    labels = table.labels
    covariates = per_row.pop("covariates")
    if model and model.takes == "survival":
        table, parts = split_survival(table, per_row["y"])
        per_row |= parts
    else:
        table, per_row["y"] = tables.split_response(table, per_row["y"])
    table, named_vectors = tables.split_named(table, {k: per_row[k] for k in vectors}, keep)
    per_row |= named_vectors

    n, p = table.shape
    if p == 0:
        raise ValueError("X has no columns. Pass at least one predictor.")
    without_covariates = Schema(p, table.names)
    adjusting = tables.covariate_names(covariates, n)
    if covariates is not None and not adjusting:
        table = tables.join(table, tables.as_covariates(covariates, n))
    design = _as_design(table)
    columns = read_vectors(model, n, **per_row)
    named = without_covariates.positions("keep", _current_names(table, keep))
    adjusted = without_covariates.positions("covariates", list(adjusting))
    kept = tuple(dict.fromkeys([*named, *adjusted, *range(p, design.schema.n_columns)]))
    design, excluded = _without_identifiers(design, kept)

    choice = choose_rows(design, columns, missing)
    remarks = (*design.remarks, *choice.notes)
    design = replace(design, rows=choice.rows, impute=choice.impute, remarks=remarks)
    design = _with_present_levels(design)
    require_enough_rows(choice, n, len(design.schema.design_columns(kept)))

    return Inputs(
        design=design,
        observed=observe(model, design.rows, columns, event),
        terms=read_terms(design.schema, groups, without_covariates),
        keep=kept,
        treatment=Treatment(
            missing="mean" if choice.impute else missing,
            dropped=choice.n_incomplete,
            imputed=0,
            weightless=choice.n_weightless,
        ),
        excluded=excluded,
        treatments=tuple(j for j in named if design.schema.name(j) not in table.covariates),
        samples=samples,
        labels=labels,
    )


def _as_design(table: tables.Table) -> Design:
    """Return the design of the table's matched rows, watched for codes of missing genotypes."""
    matrix, schema = tables.to_matrix(table)
    watch = CodeWatch(schema.name)
    watch.look(matrix, first=schema.n_columns - matrix.shape[1])
    is_matched = np.ones(table.shape[0], bool) if table.matched is None else table.matched
    return Design(
        schema=schema,
        matrix=matrix,
        source=watch.over(table.source) if table.source else None,
        rows=np.flatnonzero(is_matched),
        remarks=table.notes,
        cautions=watch.notes,
    )


def _current_names(table: tables.Table, keep: ColumnChoice) -> ColumnChoice:
    """Return `keep` with any variant that is named as in older results under today's name."""
    if not (table.source and table.source.ids and isinstance(keep, str | list | tuple)):
        return keep
    names = [keep] if isinstance(keep, str) else keep
    return [table.source.current_name(name) for name in names]


def _without_identifiers(design: Design, kept: tuple[int, ...]) -> tuple[Design, dict[int, str]]:
    """Set the columns that only identify rows to a constant.

    A factor with about as many levels as rows would fit anything, and a row number would fit
    whatever the rows were sorted by. Returns the design, and the reason for each excluded column.
    """
    schema = design.schema
    excluded = dict(design.source.excluded) if design.source else {}
    if counters := _find_row_counters(design, kept):
        design = replace(design, matrix=design.matrix.copy(order="K"))
        design.matrix[:, np.subtract(counters, design.source_width)] = 0
        excluded |= dict.fromkeys(counters, "a counter of the rows")

    reason = "different in nearly every row"
    factors = []
    for factor in schema.factors:
        codes = design.codes(factor)
        n_known = np.count_nonzero(~np.isnan(codes[design.rows]))
        if len(factor.levels) > max(0.8 * n_known, 4):
            warn(
                f"Column {schema.name(factor.column)!r} is {reason}, like an identifier, and is "
                "excluded. Leave it out to silence this warning."
            )
            codes[:] = 0
            excluded[factor.column] = reason
            factor = Factor(factor.column, ("",))
        factors.append(factor)
    return replace(design, schema=replace(schema, factors=tuple(factors))), excluded


def _find_row_counters(design: Design, kept: tuple[int, ...]) -> list[int]:
    """Return the columns that number the rows. Warn of them, and of numbers that spell dates."""
    schema = design.schema
    if schema.names is None or schema.n_columns <= len(kept) + 1:
        return []
    first = design.source_width
    names = schema.names[first:]
    counters = []
    for j, name in enumerate(names, first):
        if j in kept or j in schema.levels:
            continue
        values = design.matrix[:, j - first]
        if len(names) <= _MOST_EXAMINED:
            warn_if_date_numbers(name, values)
        if is_row_counter(name, values):
            warn(
                f"Column {name!r} numbers the rows, and is excluded. Leave it out to silence this "
                "warning, or rename it if it is a predictor."
            )
            counters.append(j)
    return counters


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
