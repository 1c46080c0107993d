"""Ridge regression, tuned in closed form. `core/ridge.py` has the formula of the fit.

With residuals e and leverages h, the leave-one-out error is the mean of (e_i / (1 - h_i))^2. GCV
(Golub, Heath and Wahba 1979) puts the mean leverage in place of each h_i.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.kernels import kernel
from jaxpic.core.options import check_choice
from jaxpic.core.ridge import family_ridge, ridge_fits
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.penalised.tuning import (
    Errors,
    PenaltyOptions,
    penalised_selection,
    prepare_for_penalty,
)
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.family import FamilyForm, hold
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import track
from jaxpic.results.penalised import PenalisedSelection

_fits = kernel()(ridge_fits)


@one_call
def ridge(
    X: TableLike,
    y: ResponseLike,
    *,
    penalty: float | ArrayLike | None = None,
    criterion: str = "loo",
    one_se: bool = False,
    refit: bool = False,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty |b|^2 / 2 over the slopes b of standardised columns.

    It shrinks, and leaves nothing out. One decomposition serves all penalties, which by default are
    100 from 1e4 to 1e-6. They are compared by the `criterion` "loo", leave-one-out
    cross-validation, or "gcv". The result's `df` is the effective degrees of freedom. With a
    `family`, its deviance stands for the RSS, and one Newton step for each fit without a row. The
    other options are those of `jaxpic.lasso`.

    Returns:
        The fit at the chosen `penalty`, with `coef`, `predict` and `df`. If the penalty was tuned,
        `errors` has the criterion at each of the `penalties`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> round(jaxpic.ridge(X, y, penalty=1).df, 1)
    3.9
    """
    check_choice("criterion", criterion, ["loo", "gcv"])
    options = PenaltyOptions(penalty=penalty, one_se=one_se, refit=refit)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        weights=weights,
        offset=offset,
        missing=missing,
    )
    problem = prepare_for_penalty(X, y, data)
    if problem.model.takes == "survival":
        raise ValueError("A Cox model's rows cannot be left out singly. Use jaxpic.elastic_net.")
    return with_enough_precision(problem, partial(_fit, options, criterion))


def _fit(
    options: PenaltyOptions, criterion: str, problem: Problem
) -> PenalisedSelection | Precision:
    held = hold(problem)
    penalties = options.grid(1e4, 1e-10, 100)
    if isinstance(held, FamilyForm):
        if options.penalty is None:  # The grid suits an information of one for each row.
            penalties *= np.mean(held.residual**2)
        fits = _family_fits(held, penalties, criterion)
    else:
        fits = _linear_fits(held, penalties, criterion)
    name = "leave-one-out CV" if criterion == "loo" else "GCV"
    with np.errstate(invalid="ignore"):  # A wild prediction scores infinity.
        unit = held.spread**2  # In y's own units, the squares of the fits.losses could overflow.
        spreads = (fits.losses / unit).std(axis=1, ddof=1) * unit
        errors = Errors(name, fits.losses.mean(axis=1), spreads / np.sqrt(held.n))
    tuned = None if options.is_fixed else errors
    return penalised_selection(
        held, "Ridge", options, penalties, fits.coefs, tuned, fits.converged, fits.dfs
    )


class _Fits(NamedTuple):
    """Each field has a row or a value for each penalty."""

    coefs: np.ndarray
    dfs: np.ndarray  # the effective degrees of freedom
    losses: np.ndarray  # of each row of X, when it is held out
    converged: np.ndarray


def _linear_fits(held: HeldColumns, penalties: np.ndarray, criterion: str) -> _Fits:
    fits = _fits(*jax.device_put((held.X, held.residual, penalties)))
    coefs, shares, directions = map(np.asarray, fits)
    unpenalised = held.weights / held.weights.sum() + np.sum(held.basis**2, axis=0)
    leverages = unpenalised + shares @ directions**2
    if criterion == "gcv":
        leverages = leverages.mean(axis=1, keepdims=True)
    left = held.residual - (shares * (directions @ held.residual)) @ directions
    # A row that a kept column alone fits tells nothing about the penalty.
    left = np.where(leverages < 1 - 1e-13, left / np.maximum(1 - leverages, 1e-13), 0)
    return _Fits(
        coefs=coefs,
        dfs=shares.sum(axis=1),
        losses=held.n * (held.spread * left) ** 2,
        converged=np.ones(len(penalties), bool),
    )


def _family_fits(form: FamilyForm, penalties: np.ndarray, criterion: str) -> _Fits:
    """The penalty lets X give way to its principal components."""
    turn, sizes, directions = np.linalg.svd(form.X, full_matrices=False)
    k = len(form.unpenalised)
    response = form.response()
    design = np.vstack([form.unpenalised, sizes[:, None] * directions * form.unweighted])
    placed = jax.device_put(design)
    coef = np.zeros(len(design))
    found = []
    for penalty in track(penalties, "penalties", len(penalties)):
        each = penalty * (np.arange(len(design)) >= k)
        fit = family_ridge(form.model, criterion == "gcv", response, placed, each, coef)
        found.append(jax.device_get(fit))
        coef = found[-1][0]
    coefs, traces, losses, converged = map(np.array, zip(*found, strict=True))
    return _Fits(coefs=coefs[:, k:] @ turn.T, dfs=traces - k, losses=losses, converged=converged)
