"""What every result records of its inputs."""

from dataclasses import replace

import numpy as np

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs
from jaxpic.results.records import Context


def find_excluded(inputs: Inputs, reasons: dict[str, np.ndarray]) -> dict[int, str]:
    """The columns of X whose design columns all have one of the `reasons`. A later reason wins."""
    excluded: dict[int, str] = {}
    for reason, applies in reasons.items():
        escapes = np.bincount(inputs.design.schema.owners, ~applies)
        excluded |= dict.fromkeys(np.flatnonzero(escapes == 0).tolist(), reason)
    return excluded | inputs.excluded


def make_context(
    inputs: Inputs,
    excluded: dict[int, str],
    used: np.ndarray,
    gaps: np.ndarray,
    doubts: tuple[str, ...] = (),
) -> Context:
    """`used` are the design columns that the result's models may need, and `gaps` the design's.

    `doubts` say why the answer may be wrong. Each becomes a note and a warning.
    """
    for doubt in (doubts := tuple(dict.fromkeys(doubts))):
        warn(doubt)
    design, means = inputs.design, {}
    if design.impute and len(used):
        means = dict(zip(used.tolist(), design.means(used).tolist(), strict=True))
    empty = np.flatnonzero(gaps == len(design.rows)).tolist()
    excluded = excluded | dict.fromkeys(empty, "missing in every row")
    return Context(
        design.schema,
        inputs.observed.outcome,
        replace(inputs.treatment, imputed=int(gaps.sum())),
        len(design.rows),
        inputs.terms.count,
        inputs.keep,
        {design.schema.name(j): excluded[j] for j in sorted(excluded)},
        means,
        inputs.notes + doubts,
    )
