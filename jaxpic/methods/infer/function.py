"""Intervals after selection, by splitting the rows (Cox 1975)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.families.loss import NOT_A_SUM, Loss, loss_model
from jaxpic.core.options import as_key, check_level
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.tables import split_response
from jaxpic.inputs.types import Key, KinshipLike, ResponseLike, TableLike
from jaxpic.methods.discover.function import discover
from jaxpic.methods.infer.fit import fit_held_out, observed_rows
from jaxpic.methods.infer.selector import Selector
from jaxpic.methods.infer.split import (
    doubt_events,
    draw_held_out,
    has_small_blocks,
    require_enough,
)
from jaxpic.problem.call import one_call
from jaxpic.problem.mixed.model import held_out_rows, require_mixable, with_kinship
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running.progress import track
from jaxpic.results.infer import InferSelection, Split
from jaxpic.results.records import Context
from jaxpic.results.selection import Selection
from jaxpic.results.subsets import Member


@one_call
def infer(
    X: TableLike,
    y: ResponseLike,
    *,
    method: Callable[..., Any] = discover,
    holdout: float = 0.5,
    level: float = 0.95,
    key: Key = 0,
    kinship: KinshipLike | None = None,
    **options: Any,
) -> InferSelection:
    """Select on some rows, and give the selected model's coefficients with intervals from the rest.

        interval = estimate +- t(df) * standard error,    covariance = H^-1 (sum_g s_g s_g') H^-1

    H is the information of the fit to the held-out rows, and s_g the score of a row or a cluster,
    corrected for its leverage. The degrees of freedom are those of Bell and McCaffrey (2002).

    The intervals are for the coefficients that the selected model has in the population, each
    adjusted for that model's other columns and for no others. They hold whether or not it is the
    true model, and with unequal variances. Each holds by itself, and not all of them jointly.

    Args:
        method: The function that selects, such as `jaxpic.pic`, `jaxpic.lasso`, `jaxpic.bayes` or
            `jaxpic.pic_forest`. The fit is the family's, without a penalty, whichever it is.
        holdout: The share of the rows, or of the clusters, that the selection does not see.
        level: The confidence level of each interval.
        key: It decides the split, and is the method's key. Choose it before you see a result.
        kinship: As for `jaxpic.discover`, with any method. The held-out rows are then fitted given
            their relatives among the others, so that the selection cannot reach them through those.
        options: The method's options. Those that describe the data apply to the fit too. The split
            keeps each of the `clusters` whole, and is even within `blocks`, within classes, and
            among events. `blocks`, `clusters`, `keep` and `covariates` go with any method.

    Returns:
        The selected columns, with `coef`, `standard_errors`, `intervals` and `pvalues` from their
        fit to the rows that were `held_out`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> result = jaxpic.infer(X, y)
    >>> low, high = result.intervals[names.index("bmi")]
    >>> bool(0 < low < result.coef[names.index("bmi")] < high)
    True
    """
    holdout, level = check_level("holdout", holdout), check_level("level", level)
    as_key(key)
    selector = Selector(method, options)
    whole, family, notes = _prepare(X, y, selector)
    model = whole.model
    observed = whole.inputs.observed
    spectrum = None
    if kinship is not None:
        data = selector.data
        vectors = {"weights": data.weights, "blocks": data.blocks, "clusters": data.clusters}
        require_mixable(model, has_offset=data.offset is not None, **vectors)
        related, spectrum = with_kinship(whole.inputs, kinship)
        whole = replace(whole, inputs=related)
    inputs = whole.inputs
    units = np.arange(whole.n) if observed.clusters is None else observed.clusters
    if by_block := has_small_blocks(observed):
        units = np.asarray(observed.strata)
        notes.append("The blocks are small, so each was kept whole and counts as a cluster.")
    elif observed.strata is not None and not observed.outcome.strata:
        notes.append(
            "Each block was split evenly. The fit adjusts for the blocks only if their label is "
            "in keep or covariates."
        )
    held = draw_held_out(
        key, replace(observed, strata=None) if by_block else observed, units, holdout
    )
    require_enough(model, observed, units, held, len(inputs.kept_columns))

    found, remarks = selector.select(model, family, inputs, ~held, key, spectrum)
    members = _members(inputs, found.selected)
    chosen = [j for member in members for j in member.columns]
    columns = np.array(inputs.design.schema.design_columns([*chosen, *inputs.keep]), int)
    require_enough(model, observed, units, held, len(columns))

    design = replace(inputs.design, rows=inputs.design.rows[held])
    fitted_by = model
    rest = replace(inputs, design=design, observed=observed_rows(observed, held))
    if spectrum:
        fitted_by, rest = held_out_rows(whole, spectrum, columns.tolist(), held)
    clusters = np.unique(units[held], return_inverse=True)[1]
    fit = fit_held_out(fitted_by, rest, columns, clusters)
    doubts = [*fit.doubts, *doubt_events(model, observed, held, len(columns))]
    for doubt in doubts:
        warn(doubt)
    context = _context(rest, found._context, columns, doubts)
    n_clusters = 0 if observed.clusters is None and not by_block else int(clusters.max()) + 1
    split = Split(len(design.matrix), design.rows, int(np.sum(~held)), n_clusters)
    reason = "exact_fit" if fit.exact else "rule"
    reason = found.stop_reason if isinstance(found, Selection) else reason
    selection = members, fit.equation, reason, selector.name
    return InferSelection(context, *selection, fit.errors, fit.df, level, split, (*notes, *remarks))


def _prepare(X: Any, y: Any, selector: Selector) -> tuple[Problem, Any, list[str]]:
    """Check all the rows at once, so that both parts agree on levels and errors name true rows."""
    data = selector.data
    notes = []
    if isinstance(data.family, str) and data.family == "auto":
        family, note = choose_family(split_response(X, y)[1])
        data = replace(data, family=family)
        notes.append(note)
    if isinstance(data.weights, str) and selector.method is discover:
        data = replace(data, weights=None)
        notes.append("The estimated weights served the selection only. The fit is unweighted.")
    whole = prepare(X, y, data)
    selector.require_family(whole.model)
    if isinstance(data.family, Loss):
        try:
            loss_model(data.family, whole.y, whole.weights, whole.inputs.observed.offset)
        except ValueError as error:
            if str(error) != NOT_A_SUM:
                raise
            raise ValueError(
                "Sandwich errors need a Loss that is the sum of what it gives for each row alone, "
                "and this one is not. Return the sum and not the mean, or use a built-in family."
            ) from None
    _require_finite(whole.inputs.design)
    _ = whole.response  # It refuses a y that is constant, or out of the family's range.
    return whole, data.family, notes


def _require_finite(design: Design) -> None:
    """Look for bad values in X, except in a source whose type rules them out."""
    source = design.source
    is_safe = source and (source.kind == "genotypes" or source.dtype.kind in "biu")
    slabs = design.slabs(source.shape[1] if source and is_safe else 0)
    for columns, values in track(slabs, "blocks of X checked") if source else slabs:
        if np.any(np.isinf(values) if design.impute else ~np.isfinite(values)):
            raise design.not_finite_error(design.schema.design_columns(columns[:1])[0])


def _members(inputs: Inputs, selected: np.ndarray) -> tuple[Member, ...]:
    """The terms that the `selected` columns of X make, in their order, without the kept ones."""
    terms, by_term = inputs.terms, dict[int, tuple[int, ...]]()
    for j in selected.tolist():
        if j not in inputs.keep:
            term = j if terms.codes is None else terms.codes[j]
            by_term[term] = (*by_term.get(term, ()), j)
    return tuple(
        Member(terms.name(own), own, len(terms.schema.design_columns(own)))
        for own in by_term.values()
    )


def _context(rest: Inputs, selection: Context, columns: np.ndarray, doubts: list[str]) -> Context:
    """A description of the held-out rows, with what the `selection` excluded or doubted."""
    design, means = rest.design, {}
    if design.impute and len(columns):
        means = dict(zip(columns.tolist(), design.means(columns).tolist(), strict=True))
    return Context(
        design.schema,
        rest.observed.outcome,
        replace(rest.treatment, imputed=selection.treatment.imputed + int(design.gaps.sum())),
        len(design.rows),
        rest.terms.count,
        rest.keep,
        selection.excluded | {design.schema.name(j): why for j, why in rest.excluded.items()},
        means,
        tuple(dict.fromkeys([*design.remarks, *selection.notes, *doubts])),
    )
