"""Rules that select afresh on resampled data, and so allow for the selection itself.

Each takes the number of steps k with the least estimate of the prediction error:

    cross-validation   the mean held-out deviance after k steps (Stone 1974)
    bootstrap          (deviance_k + optimism_k) / n (Efron 1983)
    little bootstrap   (RSS_k - RSS_full + rank_full variance - 2 bias_k) / n (Breiman 1992)
    CIC                (RSS_k + 2 variance df_k) / n (Tibshirani and Knight 1999)

For linear models the optimism, the bias and df come from the covariance of simulated errors with
the fitted values that they lead to. The variance is that of the full model.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxpic.core.families.model import Model
from jaxpic.core.kernels import kernel
from jaxpic.core.options import as_generator, check_choice, check_count, check_positive
from jaxpic.inputs.types import ArrayLike
from jaxpic.methods.rules.rule import LEAST_ROOM, Rule, lowest, require_linear
from jaxpic.problem.paths.record import PathRecord, Refitted
from jaxpic.problem.prepared import Unsuitable
from jaxpic.problem.resampling import cross_validate, held_out_deviances
from jaxpic.problem.running.progress import track
from jaxpic.problem.vectors import adjusted
from jaxpic.results.rules import Decision


@kernel(0)
def _unit_deviances(model: Model, fits: Refitted, y: ArrayLike) -> Array:
    return jax.vmap(lambda eta, own: model.row_deviances(eta, model.bind(y, own)))(*fits)


def _losses(
    record: PathRecord, label: str, counts: np.ndarray, scoring_weights: np.ndarray
) -> Iterator[np.ndarray]:
    """For each resample, the loss of every model on its path.

    A resample fits each row as many times as `counts` (B, n) says. Its loss is the sum of the rows'
    deviances times its `scoring_weights`.
    """
    if not record.model.sums_over_rows:
        raise Unsuitable(f'{label} needs a loss per row. Pass a Family, or use "bic".')
    steps = record.reach_search_limit()
    y = record.problem.y
    weights = record.problem.weights
    if not steps:
        yield np.zeros(1)
        return
    paths = record.refit(np.broadcast_to(y, counts.shape), counts * weights, steps)
    for fits, scoring in zip(paths, scoring_weights, strict=True):
        rows = np.asarray(_unit_deviances(record.model, fits, y.astype(float)))
        used = scoring != 0
        with np.errstate(over="ignore", invalid="ignore"):  # A wild prediction scores infinity.
            losses = (weights * rows)[:, used] @ scoring[used]
        yield losses


def _partial_likelihoods(record: PathRecord, held_out: np.ndarray) -> Iterator[np.ndarray]:
    problem = record.problem
    steps = max(record.reach_search_limit(), 1)
    ys = np.broadcast_to(problem.y, (len(held_out), *problem.y.shape))
    paths = record.refit(ys, ~held_out * problem.weights, steps)
    for (etas, _), rows in zip(paths, held_out, strict=True):
        losses = held_out_deviances(record.model, etas, problem.y, problem.weights, rows)
        yield np.asarray(losses)[: len(record.ranks)] / problem.n


def _covariances(record: PathRecord, centre: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The mean of e'(fit - centre) along the paths for y = centre + e, with rows weighted."""
    steps = record.reach_search_limit()
    problem = record.problem
    if not steps:
        return np.zeros(1)
    ys = centre + errors / problem.root
    weights = np.broadcast_to(problem.weights, errors.shape)
    etas = track(record.refit(ys, weights, steps), "resamples", len(errors))
    products = [
        (eta - centre) @ (e * problem.root) for (eta, _), e in zip(etas, errors, strict=True)
    ]
    return np.mean(products, axis=0)


def _deviances(record: PathRecord, like: np.ndarray) -> np.ndarray:
    """The training deviances of the first models, as many as `like` has entries."""
    return np.array(record.deviances[: len(like)])


@dataclass(frozen=True)
class CrossValidation(Rule):
    """The number of steps with the least held-out deviance. Each fold selects for itself."""

    n_folds: int = 5

    _trusts_likelihood = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_folds", check_count("n_folds", self.n_folds, 2))

    def _decide(self, record: PathRecord) -> Decision:
        n = record.problem.n
        label = f"{self.n_folds}-fold CV error"

        def evaluate(held_out: np.ndarray) -> Iterator[np.ndarray]:
            if record.model.takes == "survival":
                return _partial_likelihoods(record, held_out)
            return _losses(record, label, 1.0 - held_out, held_out / n)

        losses = cross_validate(record.key, n, self.n_folds, evaluate)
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
        object.__setattr__(self, "n_replicates", check_count("n_replicates", self.n_replicates, 1))

    def _decide(self, record: PathRecord) -> Decision:
        problem = record.problem
        label = "bootstrap error"
        count = self.n_replicates
        rows = as_generator(record.key).integers(problem.n, size=(count, problem.n))
        if self.kind == "pairs":
            counts = np.array([np.bincount(drawn, minlength=problem.n) for drawn in rows], float)
            losses = _losses(record, label, counts, (1 - counts) / count)
            optimism = np.sum([*track(losses, "resamples", count)], axis=0)
        else:
            require_linear(record, "The bootstrap of residuals")
            residual, _ = problem.full_residual("The bootstrap of residuals")
            leverages = (problem.full_basis**2).sum(axis=0)
            studentised = residual / np.sqrt(np.maximum(1 - leverages, LEAST_ROOM))
            fitted = problem.y - residual / problem.root
            optimism = 2 * _covariances(record, fitted, (studentised - studentised.mean())[rows])
        return lowest(record, label, (_deviances(record, optimism) + optimism) / problem.n)


@dataclass(frozen=True)
class LittleBootstrap(Rule):
    """The least model error as Breiman (1992) estimates it, by adding noise of `t` sigma to y."""

    t: float = 0.6
    n_replicates: int = 40

    def __post_init__(self) -> None:
        check_positive("t", self.t)
        object.__setattr__(self, "n_replicates", check_count("n_replicates", self.n_replicates, 1))

    def _decide(self, record: PathRecord) -> Decision:
        require_linear(record, "The little bootstrap")
        problem = record.problem
        residual, variance = problem.full_residual("The little bootstrap")
        shape = self.n_replicates, problem.n
        noise = as_generator(record.key).normal(0, self.t * variance**0.5, shape)
        full = np.mean(((noise @ problem.full_basis.T) ** 2).sum(axis=1) - noise @ residual)
        bias = (full - _covariances(record, problem.y, noise)) / self.t**2
        excess = _deviances(record, bias) - residual @ residual
        error = excess + len(problem.full_basis) * variance - 2 * bias
        return lowest(record, "little bootstrap error", error / problem.n)


@dataclass(frozen=True)
class CovarianceInflation(Rule):
    """Tibshirani and Knight's (1999) criterion: the penalty is the overfit on a permuted y."""

    n_replicates: int = 100

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_replicates", check_count("n_replicates", self.n_replicates, 1))

    def _decide(self, record: PathRecord) -> Decision:
        require_linear(record, "CIC")
        problem = record.problem
        variance = record.problem.full_residual("CIC")[1]
        residual = adjusted(problem.net_response, problem.nested_basis(record.models()[0].columns))
        copies = np.tile(residual, (self.n_replicates, 1))
        errors = as_generator(record.key).permuted(copies, axis=1)
        overfit = _covariances(record, problem.y - residual / problem.root, errors)
        base_variance = record.deviances[0] / (problem.n - record.ranks[0])
        df = (overfit - overfit[0]) / base_variance + record.ranks[0]
        return lowest(record, "CIC", (_deviances(record, df) + 2 * variance * df) / problem.n)
