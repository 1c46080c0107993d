"""New rows for `predict`, read as the fitted data was."""

from typing import Any

import numpy as np

from jaxpic.inputs.arrays import as_matrix
from jaxpic.inputs.schema import Schema


def read_new_data(schema: Schema, X: Any, columns: tuple[int, ...]) -> np.ndarray:
    """The design `columns` of X as float64, (n, len(columns)). The others are not looked at."""
    matrix = as_matrix(X)
    if matrix.shape[1] != schema.n_columns:
        raise ValueError(
            f"X has {matrix.shape[1]} columns, but the model was fitted on {schema.n_columns}. "
            "Pass all of them, in the same order."
        )
    values = matrix[:, list(columns)].astype(float)
    for row, i in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(
            f"X has {values[row, i]} in column {schema.name(columns[i])!r}, row {row}. "
            "Remove or replace it."
        )
    return values
