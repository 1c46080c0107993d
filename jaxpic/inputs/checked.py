"""The one door through which every method's data comes in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpic.core.models.model import Model
from jaxpic.core.options import check_choice
from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import is_missing
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import Observed, observe, read_vectors
from jaxpic.inputs.schema import Factor
from jaxpic.inputs.tables import as_table, require_aligned, to_matrix
from jaxpic.inputs.terms import Terms, read_terms


@dataclass(frozen=True)
class Treatment:
    """What was done about missing values."""

    missing: str
    dropped: int  # rows with a missing value
    imputed: int  # values; known once X has been read
    weightless: int  # rows left out for a weight of zero


@dataclass(frozen=True)
class Inputs:
    """Checked data. The values of X are checked as they are read, to spare a pass over it."""

    design: Design
    observed: Observed
    terms: Terms
    keep: tuple[int, ...]  # columns of X
    treatment: Treatment
    excluded: dict[int, str]  # columns of X that are known to be of no use, and why
    notes: tuple[str, ...] = ()  # doubts about the data, for the summary

    @cached_property
    def kept_columns(self) -> np.ndarray:
        """The design columns of `keep`."""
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
    groups: Any = None,
    missing: str = "raise",
    **vectors: Any,
) -> Inputs:
    """`vectors` are weights, offset and blocks. Without a `model`, y holds classes."""
    check_choice("missing", missing, ["raise", "drop", "mean"])
    require_aligned(X=X, y=y, **vectors)
    table = as_table(X)
    n, p = table.shape
    if p == 0:
        raise ValueError("X has no columns. Pass at least one predictor.")
    matrix, schema = to_matrix(table)
    vectors = read_vectors(model, n, y=y, **vectors)
    design, excluded = _without_identifiers(Design(schema, matrix, table.source, np.arange(n)))
    design, treatment = _choose_rows(design, vectors, missing)
    design = _with_present_levels(design)
    kept = schema.positions("keep", keep)
    n = len(design.rows)
    needed = len(design.schema.design_columns(kept)) + 3
    if n < needed:
        with_kept = f" with {count(needed - 3, 'kept column')}" if kept else ""
        left = f" left of {len(matrix):,}" if n < len(matrix) else ""
        remedy = 'Leave out the columns with the most missing values, or pass missing="mean".'
        raise ValueError(
            f"X has {count(n, 'row')}{left}, too few: selection{with_kept} needs at least "
            f"{needed}. {remedy if treatment.dropped else 'Pass more rows.'}"
        )
    observed = observe(model, design.rows, vectors)
    return Inputs(design, observed, read_terms(design.schema, groups), kept, treatment, excluded)


def _choose_rows(
    design: Design, vectors: dict[str, np.ndarray], missing: str
) -> tuple[Design, Treatment]:
    """Genotypes are always imputed, and a response never is."""
    n = len(design.rows)
    impute = missing == "mean" or (design.source is not None and design.source.kind == "genotypes")
    weightless = vectors["weights"] == 0 if "weights" in vectors else np.zeros(n, bool)
    dropped = np.zeros(n, bool)
    if missing == "drop" and not impute and n:
        by_row, by_column = design.count_missing()
        for empty in np.flatnonzero(by_column == n)[:1]:
            raise ValueError(
                f"Column {design.schema.name(empty)!r} is missing in every row, so "
                'missing="drop" leaves no rows. Leave it out, or pass missing="mean".'
            )
        dropped = by_row > 0
    for vector in vectors.values() if missing != "raise" else ():
        dropped[np.nonzero(is_missing(vector))[0]] = True
    counts = int(dropped.sum()), 0, int((weightless & ~dropped).sum())
    design = replace(design, rows=np.flatnonzero(~dropped & ~weightless), impute=impute)
    return design, Treatment("mean" if impute else missing, *counts)


def _without_identifiers(design: Design) -> tuple[Design, dict[int, str]]:
    """A factor with about as many levels as rows would fit anything, so it is made constant."""
    schema, reason = design.schema, "different in nearly every row"
    factors, excluded = [], {}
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
    """Forget the levels that went with the dropped rows."""
    factors = []
    for factor in design.schema.factors:
        codes = design.codes(factor)[design.rows]
        known = ~np.isnan(codes)
        present, recoded = np.unique(codes[known].astype(int), return_inverse=True)
        design.codes(factor)[design.rows[known]] = recoded
        factors.append(Factor(factor.column, tuple(factor.levels[code] for code in present)))
    return replace(design, schema=replace(design.schema, factors=tuple(factors)))
