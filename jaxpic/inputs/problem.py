"""The one door through which every method's data comes in."""

from dataclasses import dataclass
from typing import Any

from jaxpic.core.model import Model
from jaxpic.inputs.arrays import Named, as_matrix, count
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import Observed, read_response
from jaxpic.inputs.schema import Schema


@dataclass(frozen=True)
class Inputs:
    """Checked data. The values of X are checked as they are read, to spare a pass over it."""

    design: Design
    observed: Observed
    keep: tuple[int, ...]


def check_inputs(
    model: Model, X: Any, y: Any, *, keep: Any = None, weights: Any = None, offset: Any = None
) -> Inputs:
    names = tuple(X.names) if isinstance(X, Named) else None
    matrix = as_matrix(X.matrix if isinstance(X, Named) else X)
    n, p = matrix.shape
    if p == 0:
        raise ValueError("X has no columns. Pass at least one predictor.")
    design = Design(Schema(p, names), matrix)
    kept = design.schema.positions("keep", keep)
    if n < len(kept) + 3:
        with_kept = f" with {count(len(kept), 'kept column')}" if kept else ""
        raise ValueError(
            f"X has {count(n, 'row')}, too few: selection{with_kept} needs at least "
            f"{len(kept) + 3}. Pass more rows."
        )
    observed = read_response(model, n, y, weights, offset)
    return Inputs(design, observed, kept)
