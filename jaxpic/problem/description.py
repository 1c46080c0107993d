"""What a result records of the data: the rows, the columns left out, and the gaps filled in."""

from dataclasses import replace

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.problem.expansion import Expansion
from jaxpic.results.records import Context, Equation

_SHARES = np.linspace(0.02, 0.98, 49)  # The quantiles that are stored, with the median.


def excluded_columns(inputs: Inputs, reasons: dict[str, np.ndarray]) -> dict[int, str]:
    """The columns of X whose design columns all have one of the `reasons`. The later reason wins.

    Each reason has a boolean for each design column.
    """
    excluded: dict[int, str] = {}
    for reason, applies in reasons.items():
        n_spared = np.bincount(inputs.design.schema.owners, ~applies)
        excluded |= dict.fromkeys(np.flatnonzero(n_spared == 0).tolist(), reason)
    return excluded | inputs.excluded


def describe(
    inputs: Inputs,
    *,
    excluded: dict[int, str],
    used: np.ndarray,
    gaps: np.ndarray,
    notes: tuple[str, ...],
) -> Context:
    """The context of a result.

    Args:
        excluded: The columns of X that could not enter, each with the reason.
        used: The design columns that the result's models may need.
        gaps: How many values were filled in, in each column of X.
        notes: The sentences that end the summary.
    """
    design = inputs.design
    n_rows = design.shape[0]
    means = {}
    if design.impute and len(used):
        means = dict(zip(used.tolist(), design.means(used).tolist(), strict=True))
    if inputs.observed.outcome.strata:
        renamed = {"constant": "constant within each block"}
        excluded = {j: renamed.get(reason, reason) for j, reason in excluded.items()}
    empty = np.flatnonzero(gaps == n_rows).tolist()
    excluded = excluded | dict.fromkeys(empty, "missing in every row")
    return Context(
        schema=design.schema,
        outcome=inputs.observed.outcome,
        treatment=replace(inputs.treatment, imputed=int(gaps.sum())),
        n_rows=n_rows,
        n_terms=inputs.terms.count,
        keep=inputs.keep,
        excluded={design.schema.name(j): excluded[j] for j in sorted(excluded)},
        means=means,
        notes=notes,
    )


def with_shapes(
    context: Context, equation: Equation, expansion: Expansion
) -> tuple[Context, Equation]:
    """For a model of the wider X: the `context` of the given X with that model's shapes.

    The `equation` is returned with its columns numbered as that context numbers them.
    """
    design = expansion.given.design
    schema = design.schema
    shapes = []
    places = {j: j for j in equation.columns if j < expansion.n_plain}
    size = expansion.n_plain
    for j in equation.columns:
        if j not in places:
            shape, own = expansion.shape_at(j)
            places |= zip(own, range(size, size + shape.width), strict=True)
            size += shape.width
            shapes.append(shape)
    used = np.setdiff1d(expansion.sources[list(equation.columns)], -1).tolist()
    numeric = [j for j in used if j not in schema.levels]
    values = design.read(np.array(schema.design_columns(numeric), int))
    quantiles = np.quantile(values.astype(float), _SHARES, axis=1).T
    parents = schema.design_columns(used)
    means = design.means(np.array(parents)).tolist() if design.impute and parents else []
    context = replace(
        context,
        means=dict(zip(parents, means, strict=False)),
        shapes=tuple(shapes),
        quantiles=dict(zip(numeric, quantiles, strict=True)),
    )
    return context, replace(equation, columns=tuple(places[j] for j in equation.columns))
