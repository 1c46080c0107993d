"""Rules that select afresh on resampled data, and so allow for the selection itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxpic.core.kernels import kernel
from jaxpic.core.options import as_generator, check_choice, check_count, check_positive
from jaxpic.methods.paths.record import PathRecord
from jaxpic.methods.problem import Unsuitable
from jaxpic.methods.resampling import cross_validate
from jaxpic.methods.rules.rule import Rule, lowest, require_linear
from jaxpic.methods.running.progress import track
from jaxpic.methods.vectors import adjusted
from jaxpic.results.rules import Decision

_unit_deviances = kernel(0)(lambda model, eta, y: model.row_deviances(eta, y))


def _losses(
    record: PathRecord, label: str, counts: np.ndarray, judges: np.ndarray
) -> Iterator[np.ndarray]:
    """Per resample, the losses along its path. It fits the rows `counts` (B, n) times each, and
    sums their deviances with the weights `judges`.
    """
    if not record.model.sums_over_rows:
        raise Unsuitable(f'{label} needs a loss per row. Pass a Family, or use "bic".')
    steps, y, weights = record.reach_search_limit(), record.problem.y, record.problem.weights
    if not steps:
        yield np.zeros(1)
        return
    etas = record.refit(np.broadcast_to(y, counts.shape), counts * weights, steps)
    for eta, judge in zip(etas, judges, strict=True):
        rows, used = np.asarray(_unit_deviances(record.model, eta, y.astype(float))), judge != 0
        with np.errstate(over="ignore", invalid="ignore"):  # A wild prediction scores infinity.
            losses = (weights * rows)[:, used] @ judge[used]
        yield losses


def _covariances(record: PathRecord, centre: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The mean of e'(fit - centre) along the paths for y = centre + e, in the weighted space."""
    steps, problem = record.reach_search_limit(), record.problem
    if not steps:
        return np.zeros(1)
    etas = record.refit(
        centre + errors / problem.root, np.broadcast_to(problem.weights, errors.shape), steps
    )
    etas = track(etas, "resamples", len(errors))
    return np.mean(
        [(eta - centre) @ (e * problem.root) for eta, e in zip(etas, errors, strict=True)], 0
    )


def _apparent(record: PathRecord, like: np.ndarray) -> np.ndarray:
    return np.array(record.deviances[: len(like)])


@dataclass(frozen=True)
class CrossValidation(Rule):
    """The number of steps with the least held-out deviance. Each fold selects for itself."""

    n_folds: int = 5

    _trusts_likelihood = False

    def __post_init__(self) -> None:
        check_count("n_folds", self.n_folds, 2)

    def _decide(self, record: PathRecord) -> Decision:
        n, label = record.problem.n, f"{self.n_folds}-fold CV error"
        losses = cross_validate(
            record.key, n, self.n_folds, lambda out: _losses(record, label, 1.0 - out, out / n)
        )
        return lowest(record, label, np.sum(losses, axis=0))


@dataclass(frozen=True)
class Bootstrap(Rule):
    """The least training error plus its bootstrapped optimism (Efron 1983).

    The `kind` "residuals" resamples the full linear model's studentised residuals, and "pairs"
    resamples rows.
    """

    kind: str = "residuals"
    n_replicates: int = 100

    _trusts_likelihood = False

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ["residuals", "pairs"])
        check_count("n_replicates", self.n_replicates, 1)

    def _decide(self, record: PathRecord) -> Decision:
        problem, label, count = record.problem, "bootstrap error", self.n_replicates
        rows = as_generator(record.key).integers(problem.n, size=(count, problem.n))
        if self.kind == "pairs":
            counts = np.array([np.bincount(drawn, minlength=problem.n) for drawn in rows], float)
            losses = _losses(record, label, counts, (1 - counts) / count)
            optimism = np.sum([*track(losses, "resamples", count)], axis=0)
        else:
            require_linear(record, "The bootstrap of residuals")
            residual, _ = problem.full_residual("The bootstrap of residuals")
            pool = residual / np.sqrt(np.maximum(1 - (problem.full_basis**2).sum(axis=0), 1e-10))
            fitted = record.problem.y - residual / problem.root
            optimism = 2 * _covariances(record, fitted, (pool - pool.mean())[rows])
        return lowest(record, label, (_apparent(record, optimism) + optimism) / problem.n)


@dataclass(frozen=True)
class LittleBootstrap(Rule):
    """The least model error as Breiman (1992) estimates it, by adding noise of `t` sigma to y."""

    t: float = 0.6
    n_replicates: int = 40

    def __post_init__(self) -> None:
        check_positive("t", self.t)
        check_count("n_replicates", self.n_replicates, 1)

    def _decide(self, record: PathRecord) -> Decision:
        require_linear(record, "The little bootstrap")
        problem = record.problem
        residual, variance = record.problem.full_residual("The little bootstrap")
        noise = as_generator(record.key).normal(
            0, self.t * variance**0.5, (self.n_replicates, problem.n)
        )
        full = np.mean(((noise @ problem.full_basis.T) ** 2).sum(axis=1) - noise @ residual)
        gap = (full - _covariances(record, record.problem.y, noise)) / self.t**2
        error = (
            _apparent(record, gap)
            - residual @ residual
            + len(problem.full_basis) * variance
            - 2 * gap
        )
        return lowest(record, "little bootstrap error", error / problem.n)


@dataclass(frozen=True)
class CovarianceInflation(Rule):
    """Tibshirani and Knight's (1999) criterion: the penalty is the overfit on a permuted y."""

    n_replicates: int = 100

    def __post_init__(self) -> None:
        check_count("n_replicates", self.n_replicates, 1)

    def _decide(self, record: PathRecord) -> Decision:
        require_linear(record, "CIC")
        problem, variance = record.problem, record.problem.full_residual("CIC")[1]
        residual = adjusted(problem.net_response, problem.nested_basis(record.models()[0].columns))
        errors = as_generator(record.key).permuted(
            np.tile(residual, (self.n_replicates, 1)), axis=1
        )
        overfit = _covariances(record, record.problem.y - residual / problem.root, errors)
        base_variance = record.deviances[0] / (problem.n - record.ranks[0])
        df = (overfit - overfit[0]) / base_variance + record.ranks[0]
        return lowest(record, "CIC", (_apparent(record, df) + 2 * variance * df) / problem.n)
