"""Reading new rows for `predict` in the same way as the data of the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import as_numbers, count, listing
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, encode, is_missing
from jaxpic.inputs.missing_codes import CodeWatch
from jaxpic.inputs.schema import UNSEEN, Factor, Schema
from jaxpic.inputs.tables import Table, as_covariates, as_table, join
from jaxpic.inputs.variants import match_variants


def read_new_data(
    schema: Schema, X: Any, columns: Sequence[int], missing: str, covariates: Any = None
) -> np.ndarray:
    """Read the fit's `columns` from a new X, shaped (len(columns), rows), in float64.

    Factors are given as the fit's level numbers. A missing value is NaN, or an error if `missing`
    is "raise". The other columns of X are not looked at.
    """
    table, wanted = as_table(X), list(dict.fromkeys(columns))
    if covariates is not None:
        table = _with_covariates(schema, table, as_covariates(covariates, table.shape[0]))
    found = _match_genotypes(schema, table, wanted)
    others = [j for j in wanted if j not in found]
    found |= zip(others, map(table.read, _positions(schema, table, others)), strict=True)
    given = [found[j] for j in wanted]
    dropped = np.zeros(table.shape[0], bool)
    for column in given if missing == "drop" else ():
        dropped |= is_missing(column.values)
    read = {}
    watch = CodeWatch(schema.name, are_columns_alone=True)
    for j, column in zip(wanted, given, strict=True):
        name = schema.name(j)
        if j in schema.levels:
            complete = np.where(dropped, np.array(None), column.values)
            read[j] = _codes(name, column._replace(values=complete), schema.factor(j))
        else:
            remedy = "It held numbers when the model was fitted."
            read[j] = as_numbers(f"Column {name!r}", column.values, remedy).astype(float)
            watch.look(read[j][:, None], first=j)
        bad = ~np.isfinite(read[j]) if missing == "raise" else np.isinf(read[j])
        for row in np.flatnonzero(bad)[:1]:
            kind = "an infinite" if np.isinf(read[j][row]) else "a missing"
            raise ValueError(
                f"X has {kind} value in column {name!r}, row {row}. Remove or replace it."
            )
    values = np.array([read[j] for j in columns]).reshape(len(columns), table.shape[0])
    if missing == "drop" and (incomplete := int(np.isnan(values).any(axis=0).sum())):
        warn(
            f'The model was fitted with missing="drop", so it has no prediction for '
            f"{count(incomplete, 'row')} with a missing value."
        )
    return values


def _with_covariates(schema: Schema, table: Table, covariates: Table) -> Table:
    """Join X and the covariates. If either has no names, it takes the fit's by position."""
    p, k = table.shape[1], covariates.shape[1]
    if (table.names is None and p + k != schema.n_columns) or k >= schema.n_columns:
        raise ValueError(
            f"X and covariates have {p} and {k} columns, but the model was fitted on "
            f"{schema.n_columns} in all. Pass all of them, in the same order."
        )
    names = tuple(map(schema.name, range(schema.n_columns)))
    return join(
        table._replace(names=table.names or names[:p]),
        covariates._replace(names=covariates.names or names[len(names) - k :]),
    )


def _match_genotypes(schema: Schema, table: Table, columns: list[int]) -> dict[int, Column]:
    """Read those of the `columns` that are variants, counting the allele that the fit did."""
    fitted, new = schema.variants, table.source and table.source.variants
    if new and not fitted and columns:
        warn(
            "The model does not record which alleles it counts, so it assumes that this file "
            "counts the same ones. To have them matched, fit it again on such a file."
        )
    if not (fitted and new):
        return {}
    wanted = {j: schema.name(j) for j in columns if j < len(fitted)}
    matched = {}
    for j, (k, swapped) in match_variants(fitted, wanted, new, table.names or ()).items():
        counts = table.read(k).values
        matched[j] = Column(2 - counts if swapped else counts)
    return matched


def _positions(schema: Schema, table: Table, columns: list[int]) -> list[int]:
    """Find the fit's `columns` in a new table: by name if both have names, else by position."""
    if schema.names is None or table.names is None:
        if table.shape[1] != schema.n_columns:
            raise ValueError(
                f"X has {table.shape[1]} columns, but the model was fitted on {schema.n_columns}. "
                "Pass all of them in the same order, and any covariates as covariates=."
            )
        return columns
    by_name = {name: j for j, name in enumerate(table.names)}
    names = [*map(schema.name, columns)]
    names = [*map(table.source.current_name, names)] if table.source else names
    for name in names:
        if name not in by_name:
            hint = suggestion(name, by_name) or " Add it, or pass it in covariates=."
            raise ValueError(f"X has no column {name!r}, which the model uses.{hint}")
    return [by_name[name] for name in names]


def _codes(name: str, column: Column, factor: Factor) -> np.ndarray:
    """Encode labels with the fit's level numbers. One that the fit had no row of becomes UNSEEN."""
    codes, found = encode(column)
    known = {level: code for code, level in enumerate(factor.levels)}
    if unseen := [level for level in found if level not in known]:
        listed = listing(map(repr, unseen), 5)
        hint = "" if unseen[0] in factor.declared else suggestion(unseen[0], factor.levels)
        warn(
            f"The fit had no row with {listed} in column {name!r}. Such rows get the average of "
            f"the other levels, or in a tree go with the larger branch.{hint}"
        )
    recoded = np.array([*(known.get(level, UNSEEN) for level in found), np.nan])
    return recoded[np.nan_to_num(codes, nan=-1).astype(int)]
