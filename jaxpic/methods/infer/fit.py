"""The fit of the selected columns to the held-out rows, and its standard errors."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.design.qr import SLAB, round_capacity
from jaxpic.core.families.model import ActiveSet, FitStatus, Model, fit_subset
from jaxpic.core.paths.coefficients import user_units
from jaxpic.core.sandwich import (
    adjust_for_leverage,
    depends_on,
    sandwich_errors,
    scores_and_information,
    share_left_by_baselines,
    working_weights,
)
from jaxpic.inputs.arrays import listing
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.outcomes import event_times
from jaxpic.inputs.response import Observed
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.terms import Terms
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.placement import Placement
from jaxpic.results.records import Equation, as_tuples

# Why a coefficient has no interval, with the remedy. The first that applies is given.
_CAUSES = {
    "nested": "each level of the factor lies in one cluster. The other columns are adjusted for "
    "it all the same",
    "aliased": "in the held-out rows a column is constant or a combination of others, or a level "
    "is absent. Merge rare levels, or leave out near copies of a column",
    "not converged": "the fit to the held-out rows did not converge. Look for extreme values in X, "
    "y and the offset, and for a kink in a Loss",
    "separated": "some held-out rows are predicted perfectly, so the estimate is not finite. Merge "
    "rare levels, or raise holdout",
    "flat": "the loss does not curve upwards at the fit. Use a smooth one, such as Huber's",
    "alone": "the estimate rests on one held-out row or cluster. Merge rare levels, and look for "
    "extreme values",
}


class HeldOutFit(NamedTuple):
    equation: Equation  # on the columns that were asked for, with a slope of zero if aliased
    errors: np.ndarray  # (columns, width), with NaN where there is none
    df: np.ndarray  # (columns,)
    correlations: np.ndarray  # (width, columns, columns) of the estimates
    exact: bool
    doubts: tuple[str, ...]


def observed_rows(observed: Observed, held: np.ndarray) -> Observed:
    """The `held` rows, with their blocks and clusters numbered afresh."""
    y, outcome, clusters, strata = observed.y[held], observed.outcome, None, None
    if observed.clusters is not None:
        present, clusters = np.unique(observed.clusters[held], return_inverse=True)
        outcome = replace(outcome, n_clusters=len(present))
    if observed.strata is not None:
        present, strata = np.unique(observed.strata[held], return_inverse=True)
        outcome = replace(outcome, n_blocks=len(present))
        if outcome.strata:
            y[:, 2] = strata
            outcome = replace(outcome, strata=tuple(outcome.strata[k] for k in present))
    outcome = replace(outcome, times=event_times(y)) if outcome.times else outcome
    weights, offset = (v if v is None else v[held] for v in (observed.weights, observed.offset))
    return Observed(y, weights, offset, strata, clusters, outcome)


def fit_held_out(
    model: Model,
    inputs: Inputs,
    columns: np.ndarray,
    units: np.ndarray,
    given: Schema,
    n_reported: int,
) -> HeldOutFit:
    """Fit these design columns of the held-out `inputs`. No other column is read.

    `given` describes the design without any curves and products. Only the first `n_reported`
    columns get a doubt if they have no interval.
    """
    names = tuple(map(inputs.design.schema.design_name, columns))
    values = inputs.design.read(columns).astype(float)
    values = values if len(values) else np.zeros((1, len(units)))
    schema = Schema(len(values), names or None)
    design = Design(schema, values.T, None, np.arange(len(units)))
    own = replace(inputs, design=design, terms=Terms(schema, None, ()), keep=(), excluded={})
    problem = Problem(model, own, Placement(), takes_padding=True)
    active, fitted = _fit(problem, len(columns))
    reported, used = problem.reported(fitted), list(fitted.columns)
    errors, df = np.full((len(columns), model.width), np.nan), np.full(len(columns), np.nan)
    correlations = np.zeros((model.width, len(columns), len(columns)))
    causes = {"aliased": ~np.isin(np.arange(len(columns)), used)}
    if fitted.status == FitStatus.NOT_CONVERGED:
        causes["not converged"] = np.ones(len(columns), bool)
    elif used:
        errors, df, correlations, causes = _errors(problem, active, fitted, units)
        # A slope that changed when huge values were put back is set by those values alone.
        before, after = (np.reshape(e.slopes, (len(used), -1)) for e in (fitted, reported))
        causes["alone"][used] |= ~np.isclose(before[:, -1], after[:, -1], 1e-6, 0)
    causes["nested"] = _lies_in_clusters(given, columns, values, units)
    doubts, named = [*problem.design.notes, *problem.doubts([fitted])], np.zeros(len(names), bool)
    for cause, explanation in _CAUSES.items():
        applies = causes.get(cause, named) & ~named
        if applies[:n_reported].any():
            lacking = listing(names[j] for j in np.flatnonzero(applies[:n_reported]))
            doubts.append(f"There is no interval for {lacking}: {explanation}.")
        if cause not in ("separated", "flat"):  # These may spare some classes of a column.
            errors[applies] = np.nan
        named |= applies
    errors[causes.get("alone", False) & named] = np.nan
    slopes = np.zeros((len(columns), *(np.shape(reported.intercept) * bool(model.predictor_shape))))
    slopes[used] = np.reshape(reported.slopes, (len(used), *slopes.shape[1:]))
    equation = replace(reported, columns=tuple(columns.tolist()), slopes=as_tuples(slopes))
    return HeldOutFit(equation, errors, df, correlations, bool(active.fit.exact), tuple(doubts))


def _lies_in_clusters(
    schema: Schema, columns: np.ndarray, values: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Which `columns` belong to a factor that is a fixed effect of the clusters."""
    owners = np.append(schema.owners, -1).take(columns, mode="clip")  # A shape has none.
    nested = np.zeros(len(columns), bool)
    for factor in set(owners) & schema.levels.keys():
        dummies = values[owners == factor] == 1
        if dummies.sum(axis=1).max() > 1:
            nested[owners == factor] = all(len(np.unique(units[own])) < 2 for own in dummies)
    return nested


def _fit(problem: Problem, size: int) -> tuple[ActiveSet, Equation]:
    """The fit of the first `size` columns. Models of up to seven share their compiled code."""
    capacity = SLAB // 2 if size < SLAB // 2 else round_capacity(max(size + 1, SLAB))
    term = problem.blocks.term(pad_rows(np.arange(max(size, 1)), capacity, -1), True)
    active, null = fit_subset(problem.model, problem.response, term, capacity)
    (qr, fit, _), response = jax.device_get((active, problem.response))
    used, blocks = qr.columns[: qr.rank], problem.blocks
    slots = fit.coef[: qr.rank].T @ qr.inverse_r[: qr.rank, : qr.rank]
    intercept, slopes = user_units(slots, blocks.centre[used], blocks.scale[used], response)
    return active, Equation(
        tuple(used[1:].tolist()),
        as_tuples(slopes.T[1:]),
        as_tuples(intercept),
        float(fit.deviance) * float(response.scale) * float(response.scale),
        1 - float(fit.deviance) / float(null.deviance) if null.deviance else 0.0,
        int(fit.status),
        () if fit.nuisance is None else as_tuples(fit.nuisance),
    )


def _errors(
    problem: Problem, active: ActiveSet, fitted: Equation, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The columns' errors, degrees of freedom and correlations, and to which each cause applies.

    The work is done on standardised columns and a scaled y, whose squares cannot overflow.
    """
    y_scale = float(problem.response.scale)
    model, n, rank, length = problem.model, problem.n, len(fitted.columns), problem.length
    weights = working = problem.weights / problem.weights.mean()
    if not model.least_squares:
        working = np.maximum(np.asarray(working_weights(model, problem.response, active))[:n], 0)
    columns = problem.standardised(range(problem.p))
    basis, contrasts, aliased = _basis(problem, columns.values, rank, working)
    values = problem.design.read(np.array(fitted.columns))
    eta = (values.T @ np.array(fitted.slopes) + fitted.intercept).T + problem.offset
    padded = pad_rows(basis.T, len(active.qr.basis), 0).T
    scores, information = jax.device_get(
        scores_and_information(
            model,
            pad_rows(problem.y.T.astype(float), length).T / y_scale,
            pad_rows(weights, length, 0),
            pad_rows(padded, length),
            pad_rows(eta, length) / y_scale,
            np.array(fitted.nuisance, float),
        )
    )
    totals = np.zeros((units.max() + 1, len(information)))
    np.add.at(totals, units, scores[:n])
    size, first = (rank + 1) * model.width, 0 if model.has_intercept else model.width
    by_class = totals[:, :size].reshape(len(totals), rank + 1, model.width)
    adjusted = adjust_for_leverage(by_class, (basis * np.sqrt(working)).T, units, contrasts)
    totals[:, :size] = adjusted.scores.reshape(len(totals), size)
    free = np.r_[first:size, len(padded) * model.width : len(information)]
    separated = fitted.status == FitStatus.SEPARATED
    each_class = np.kron(contrasts, np.eye(model.width))[:, first:]
    errors, correlations = sandwich_errors(
        totals[:, free], information[np.ix_(free, free)], each_class, separated
    )
    errors = errors.reshape(-1, model.width) * (y_scale / columns.scale[:, None])
    if len(problem.inputs.observed.outcome.strata or ()) > 1:
        # One baseline is charged for as the intercept is. Each of many rests on fewer rows.
        gram = (basis * working) @ basis.T
        residuals = basis.T @ np.linalg.pinv(gram, hermitian=True) @ contrasts.T
        y = problem.inputs.observed.y
        errors /= np.sqrt(share_left_by_baselines(y, weights, eta, residuals, units))[:, None]
    flat = {"separated" if separated else "flat": np.isnan(errors).any(axis=1)}
    by_class = np.array(
        [correlations[k :: model.width, k :: model.width] for k in range(model.width)]
    )
    return errors, adjusted.df, by_class, {"aliased": aliased, "alone": adjusted.alone} | flat


def _basis(
    problem: Problem, columns: np.ndarray, rank: int, working: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A well-conditioned basis (1 + rank, n) of the intercept and the standardised `columns`.

    Also each column's slope as a contrast of the basis's coefficients, and whether that slope has
    no unique estimate. The basis is centred with the `working` weights, within any Cox strata.
    """
    observed = problem.inputs.observed
    loadings, sizes, rows = np.linalg.svd(columns, full_matrices=False)
    aliased = depends_on(np.eye(problem.p), loadings[:, rank:])
    unit = np.sqrt(problem.weights.mean())  # The kernel's weights have a mean of one.
    contrasts = unit * loadings[:, :rank] / sizes[:rank]
    rows = unit * rows[:rank] / problem.root
    is_stratified = observed.strata is not None and bool(observed.outcome.strata)
    strata = np.asarray(observed.strata) if is_stratified else np.zeros(problem.n, int)
    totals = np.maximum(np.bincount(strata, working), 1e-300)
    centred = [row - (np.bincount(strata, working * row) / totals)[strata] for row in rows]
    basis = np.vstack([np.full(problem.n, problem.n**-0.5), *centred])
    return basis, np.pad(contrasts, ((0, 0), (1, 0))), aliased
