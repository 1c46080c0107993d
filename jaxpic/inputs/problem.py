"""The one door through which every method's data comes in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpic.inputs.arrays import Named, as_matrix, as_numbers, as_vector, count
from jaxpic.inputs.design import Design
from jaxpic.inputs.schema import Schema


@dataclass(frozen=True)
class Inputs:
    """Checked data. The values of X are checked as they are read, to spare a pass over it."""

    design: Design
    y: np.ndarray
    keep: tuple[int, ...]


def check_inputs(X: Any, y: Any, *, keep: Any = None) -> Inputs:
    names = tuple(X.names) if isinstance(X, Named) else None
    matrix = as_matrix(X.matrix if isinstance(X, Named) else X)
    n, p = matrix.shape
    if p == 0:
        raise ValueError("X has no columns. Pass at least one predictor.")
    design = Design(Schema(p, names), matrix)
    response = as_numbers("y", as_vector("y", y, n))
    kept = design.schema.positions("keep", keep)
    if n < len(kept) + 3:
        with_kept = f" with {count(len(kept), 'kept column')}" if kept else ""
        raise ValueError(
            f"X has {count(n, 'row')}, too few: selection{with_kept} needs at least "
            f"{len(kept) + 3}. Pass more rows."
        )
    for kind, test in (("infinite", np.isinf), ("missing", np.isnan)):
        rows = np.flatnonzero(test(response))
        if len(rows):
            raise ValueError(
                f"y has {count(len(rows), kind + ' value')}, the first in row {rows[0]}. "
                "Remove or replace them."
            )
    return Inputs(
        design, response if response.dtype == np.float32 else response.astype(float), kept
    )
