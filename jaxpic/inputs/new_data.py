"""New rows for `predict`, read as the fitted data was."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import as_numbers, count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, encode, is_missing
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.tables import Table, as_table


def read_new_data(schema: Schema, X: Any, columns: Sequence[int], missing: str) -> np.ndarray:
    """`columns` of X as float64 rows, with factors as codes. The others are not looked at.

    A missing value is NaN, unless `missing` is "raise".
    """
    table, wanted = as_table(X), list(dict.fromkeys(columns))
    given = [table.read(position) for position in _positions(schema, table, wanted)]
    dropped = np.zeros(table.shape[0], bool)
    for column in given if missing == "drop" else ():
        dropped |= is_missing(column.values)
    read = {}
    for j, column in zip(wanted, given, strict=True):
        name = schema.name(j)
        if j in schema.levels:
            complete = np.where(dropped, np.array(None), column.values)
            read[j] = _codes(name, column._replace(values=complete), schema.levels[j])
        else:
            remedy = "It held numbers when the model was fitted."
            read[j] = as_numbers(f"Column {name!r}", column.values, remedy).astype(float)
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


def _positions(schema: Schema, table: Table, columns: list[int]) -> list[int]:
    """By name if both have names, else by position."""
    if schema.names is None or table.names is None:
        if table.shape[1] != schema.n_columns:
            raise ValueError(
                f"X has {table.shape[1]} columns, but the model was fitted on {schema.n_columns}. "
                "Pass all of them, in the same order."
            )
        return columns
    by_name = {name: j for j, name in enumerate(table.names)}
    for name in map(schema.name, columns):
        if name not in by_name:
            hint = suggestion(name, by_name) or " Add it."
            raise ValueError(f"X has no column {name!r}, which the model uses.{hint}")
    return [by_name[schema.name(j)] for j in columns]


def _codes(name: str, column: Column, levels: tuple[str, ...]) -> np.ndarray:
    codes, found = encode(column)
    known = {level: code for code, level in enumerate(levels)}
    for code, level in enumerate(found):
        if level not in known:
            raise ValueError(
                f"Column {name!r} has the level {level!r} in row {np.argmax(codes == code)}, "
                f"which the fit did not see.{suggestion(level, levels) or ' Recode or drop it.'}"
            )
    recoded = np.array([*(known[level] for level in found), np.nan])
    return recoded[np.nan_to_num(codes, nan=-1).astype(int)]
