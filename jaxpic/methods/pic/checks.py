"""Signs, found along PIC's path at next to no cost, that its default answer may mislead.

Permutations assume that the rows are exchangeable. Then, for the entering unit column z and the
residual r that it leaves,

    n sum_i z_i^2 r_i^2 / sum_i r_i^2

is near one. Far above that, the errors are larger where the column is extreme (Breusch and Pagan
1979), and noise wins more often than alpha says. So it does if the residuals' sizes have a rank
correlation with the rows' spread in X.

Forward selection also takes only the best of several nearly equal columns, which says nothing
against the others.
"""

import numpy as np

from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.statistics.score import working_model
from jaxpic.problem.paths.driver import Driver
from jaxpic.problem.variances import log_row_scales

TWIN_CORRELATION = 0.95


def find_twin(run: Driver, before: tuple[CandidateNorms, ...]) -> int:
    """The design column that, given the model, is nearly equal to the one that has just entered.

    It is -1 if there is none. Their correlation is read off what the step took from its length.
    """
    problem, entered = run.problem, run.records[-1].columns
    twin, least = -1, 1 - TWIN_CORRELATION**2
    if len(entered) > 1 or problem.n - run.ranks[-1] < 20:  # With so few rows, chance has twins.
        return twin
    for plan, old, new in zip(problem.blocks.plans, before, run.state.norms, strict=True):
        if plan.shape[1] == 1:
            rank, whole, left = problem.placement.fetch((old.rank, old.square, new.square))
            is_rival = (rank > 0) & (plan[:, 0] != entered[0])
            shares = np.divide(left, whole, out=np.ones_like(left), where=is_rival)
            if shares.min() < least - 1e-4:
                twin, least = int(plan[np.argmax(shares < shares.min() + 1e-4), 0]), shares.min()
    return twin


def has_unequal_variances(run: Driver, size: int) -> bool:
    """Whether the model of `size` steps shows either of the signs above."""
    problem, active = run.problem, run.state.active
    first, last, n = run.ranks[0], min(run.ranks[size], run.ranks[0] + 30), problem.n
    if last > n // 3 or active.fit.exact or not problem.model.sums_over_rows:
        return False
    if problem.model.least_squares:
        basis = np.asarray(active.qr.basis)[:last, :n]
        y = np.asarray(problem.response.y)[:n]
        residuals = (y - np.cumsum(basis * (basis @ y)[:, None], axis=0))[min(first, last - 1) :]
    elif problem.inputs.observed.outcome.classes:  # The variance of a label follows from its mean.
        return False
    else:
        qr, fit, _ = working_model(problem.model, problem.response, active)[0]
        basis, residuals = np.asarray(qr.basis)[:last, :n], np.asarray(fit.residual)[None, :n]
    if last == run.ranks[size] and not problem.placement.spans_hosts:
        pair = log_row_scales(problem, 256), np.abs(residuals[-1])
        scales, errors = (np.searchsorted(np.sort(v), v) / n for v in pair)  # Ranks.
        spread = scales.std() * errors.std() / n**0.5
        together = np.mean(scales * errors) - scales.mean() * errors.mean()
        if together > spread * max(3.1, 0.1 * n**0.5):
            return True
    if last == first:
        return False
    columns = n * basis[first:] ** 2 - 1
    errors = residuals**2 / np.maximum(np.mean(residuals**2, axis=1, keepdims=True), 1e-300) - 1
    # Square roots tame the tails, which would otherwise raise false alarms.
    a, b = (np.sqrt(v + 1) - np.sqrt(v + 1).mean(axis=1, keepdims=True) for v in (columns, errors))
    a, b = np.vstack([a, a.mean(axis=0)]), np.vstack([np.broadcast_to(b, a.shape), b[-1]])
    deviates = np.sum(a * b, axis=1) / np.sqrt(np.sum(a**2, axis=1) * np.mean(b**2, axis=1) + 1e-30)
    ratios = 1 + np.mean(columns * errors, axis=1)
    return bool(np.any((deviates > 3.7) & (np.append(ratios, ratios.mean()) > 1.25)))
