"""Intervals after selection, by splitting the rows (Cox 1975)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpic.core.families.loss import NOT_A_SUM, Loss, loss_model
from jaxpic.core.families.model import FitStatus
from jaxpic.core.options import as_key, check_count, check_level
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.tables import split_response
from jaxpic.inputs.types import Key, KinshipLike, ResponseLike, TableLike
from jaxpic.methods.discover.function import discover
from jaxpic.methods.infer.aggregate import aggregate, majority
from jaxpic.methods.infer.choice import Choice
from jaxpic.methods.infer.confounders import find_confounders
from jaxpic.methods.infer.hazards import note_changing_hazards
from jaxpic.methods.infer.selector import Selector
from jaxpic.methods.infer.split import (
    choose_units,
    draw_held_out,
    require_enough,
)
from jaxpic.methods.infer.study import Study
from jaxpic.problem.call import one_call
from jaxpic.problem.mixed.model import require_mixable, with_kinship
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running.progress import track
from jaxpic.problem.variances import is_estimated
from jaxpic.results.infer import InferSelection


@one_call
def infer(
    X: TableLike,
    y: ResponseLike,
    *,
    method: Callable[..., Any] = discover,
    holdout: float = 0.5,
    level: float = 0.95,
    n_splits: int = 1,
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
        n_splits: With several, the model is what most of the splits choose, and their p-values and
            intervals are aggregated (Meinshausen, Meier and Bühlmann 2009). Those then hold jointly
            for the selected columns, and depend little on the key. 25 to 50 are enough.
        key: It decides the split, and is the method's key. Choose it before you see a result.
        kinship: As for `jaxpic.discover`, with any method. The held-out rows are then fitted given
            their relatives among the others, so that the selection cannot reach them through those.
        options: The method's options. Those that describe the data apply to the fit too. The split
            keeps each of the `clusters` whole, and is even within `blocks`, within classes, and
            among events. `blocks`, `clusters`, `keep` and `covariates` go with any method. The fit
            also adjusts for the columns that predict one in `keep`, since they could confound it.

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
    holdout = check_level("holdout", holdout)
    level = check_level("level", level)
    n_splits = check_count("n_splits", n_splits, 1)
    first_key = as_key(key)
    keys = [key, *(jax.random.fold_in(first_key, b) for b in range(1, n_splits))]
    selector = Selector(method, options)
    whole, family, notes = _prepare(X, y, selector)
    observed = whole.inputs.observed
    spectrum = None
    if kinship is not None:
        data = selector.data
        vectors = {"weights": data.weights, "blocks": data.blocks, "clusters": data.clusters}
        require_mixable(whole.model, has_offset=data.offset is not None, **vectors)
        related, spectrum = with_kinship(whole.inputs, kinship)
        whole = replace(whole, inputs=related)
    units, remarks = choose_units(observed)
    helds = [draw_held_out(each, observed, units, holdout) for each in keys]
    require_enough(whole.model, observed, units, helds[0], len(whole.inputs.kept_columns))
    shapes = {name: selector.options.get(name, False) for name in ("curves", "interactions")}
    most = max(helds[0].sum() // 10, 1)
    confounders = find_confounders(whole.inputs, spectrum, key, most, shapes)
    notes += [*remarks, *confounders.notes]
    study = Study(whole, spectrum, units, confounders, selector.name, level, tuple(notes))

    choices = []
    splits = []
    for number in track(range(n_splits), "splits", n_splits) if n_splits > 1 else [0]:
        used = ~helds[number]
        found, remarks = selector.select(
            whole.model, family, whole.inputs, used, keys[number], spectrum, number
        )
        choices.append(Choice.of(found))
        splits.append(study.fit(choices[-1], helds[number], found, remarks))
    result = splits[0]
    if n_splits > 1:
        common = Choice.common(choices, majority(n_splits))
        result = aggregate(study.fit(common, np.ones(whole.n, bool), found, remarks), splits)
        doubts = [doubt for split in splits for doubt in split._doubts]
        result = _with_doubts_of_splits(result, doubts, splits[0]._split.n_selecting)
    for doubt in result._doubts:
        warn(doubt)
    return _with_hazards_checked(result, whole.inputs)


def _with_doubts_of_splits(
    result: InferSelection, doubts: list[str], n_selecting: int
) -> InferSelection:
    """Several splits would repeat themselves, so the commonest of their `doubts` speaks for all."""
    commonest = Counter(doubts).most_common(1)
    added = tuple(f"In {times} of the splits: {doubt}" for doubt, times in commonest)
    return replace(
        result,
        _context=replace(result._context, notes=(*result._context.notes, *added)),
        _doubts=(*result._doubts, *added),
        _split=replace(result._split, n_selecting=n_selecting),
    )


def _with_hazards_checked(result: InferSelection, inputs: Inputs) -> InferSelection:
    """For a Cox model, add a note on any hazard ratio that changes with time in all the rows."""
    context = result._context
    columns = result._fit.columns
    if not (context.outcome.times and columns and result._fit.status == FitStatus.CONVERGED):
        return result
    parents = inputs.design.read(context.parents(columns)).astype(float)
    values = context.design_values(columns, parents)
    terms = [" x ".join(map(context.schema.name, context.sources(j))) for j in columns]
    n_reported = len(columns) - result._n_confounding
    notes = note_changing_hazards(inputs.observed, values, result._slope_array, terms[:n_reported])
    return replace(result, _notes=(*result._notes, *notes))


def _prepare(X: Any, y: Any, selector: Selector) -> tuple[Problem, Any, list[str]]:
    """Check all the rows at once, so that both parts agree on levels and errors name true rows."""
    data = selector.data
    notes = []
    if isinstance(data.family, str) and data.family == "auto":
        family, note = choose_family(split_response(X, y)[1])
        data = replace(data, family=family)
        notes.append(note)
    if is_estimated(data.weights) and selector.method is discover:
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
