"""Rules that select afresh on resampled data, and so allow for the selection itself."""

from dataclasses import dataclass

import numpy as np

from jaxpic.core.kernels import kernel
from jaxpic.core.models.likelihood import Likelihood
from jaxpic.core.options import as_generator, check_choice, check_count, check_positive
from jaxpic.methods.paths.walk import Walk
from jaxpic.methods.resampling import draw_folds
from jaxpic.methods.stopping.rule import Rule, lowest, require_linear
from jaxpic.methods.unsuitable import Unsuitable
from jaxpic.methods.vectors import adjusted
from jaxpic.results.ruled import Decision

_unit_deviances = kernel(0)(lambda family, eta, y: family.deviance(eta, y))


def _losses(walk: Walk, eta: np.ndarray) -> np.ndarray:
    """Each row's weighted deviance."""
    y = walk.inputs.observed.y.astype(float)
    if isinstance(walk.model, Likelihood):
        return walk.dense.weights * np.asarray(_unit_deviances(walk.model.family, eta, y))
    return walk.dense.weights * (y - eta) ** 2


def _reweighted(walk: Walk, label: str, counts: np.ndarray, judges: np.ndarray) -> np.ndarray:
    """Fit with the rows taken `counts` (B, n) times, and sum their losses with weights `judges`."""
    if not (walk.is_linear or isinstance(walk.model, Likelihood)):
        raise Unsuitable(f'{label} needs a loss per row. Pass a Family, or use "bic".')
    steps, y = walk.reach_horizon(), walk.inputs.observed.y
    if not steps:
        return np.zeros(1)
    etas = walk.refit(np.broadcast_to(y, counts.shape), counts * walk.dense.weights, steps)
    used = judges != 0
    with np.errstate(over="ignore", invalid="ignore"):  # A wild prediction gets an infinite score.
        return np.sum(
            [_losses(walk, eta)[:, u] @ j[u] for eta, j, u in zip(etas, judges, used, strict=True)],
            axis=0,
        )


def _covariances(walk: Walk, centre: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The mean of e'(fit - centre) along the paths for y = centre + e, in the weighted space."""
    steps, dense = walk.reach_horizon(), walk.dense
    if not steps:
        return np.zeros(1)
    etas = walk.refit(
        centre + errors / dense.root, np.broadcast_to(dense.weights, errors.shape), steps
    )
    return np.mean(
        [(eta - centre) @ (e * dense.root) for eta, e in zip(etas, errors, strict=True)], 0
    )


def _apparent(walk: Walk, like: np.ndarray) -> np.ndarray:
    return np.array(walk.deviances[: len(like)])


@dataclass(frozen=True)
class CrossValidation(Rule):
    """The number of steps with the least held-out deviance. Each fold selects for itself."""

    n_folds: int = 5

    def __post_init__(self) -> None:
        check_count("n_folds", self.n_folds, 2)

    def _decide(self, walk: Walk) -> Decision:
        n, label = walk.dense.n, f"{self.n_folds}-fold CV error"
        if self.n_folds > n:
            raise Unsuitable(f"{n} rows cannot make {self.n_folds} folds. Ask for fewer.")
        held_out = draw_folds(walk.key, n, self.n_folds) == np.arange(self.n_folds)[:, None]
        return lowest(walk, label, _reweighted(walk, label, 1.0 - held_out, held_out / n))


@dataclass(frozen=True)
class Bootstrap(Rule):
    """The least training error plus its bootstrapped optimism (Efron 1983).

    The `kind` "residuals" resamples the full linear model's studentised residuals, and "pairs"
    resamples rows.
    """

    kind: str = "residuals"
    n_replicates: int = 100

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ["residuals", "pairs"])
        check_count("n_replicates", self.n_replicates, 1)

    def _decide(self, walk: Walk) -> Decision:
        dense, label, count = walk.dense, "bootstrap error", self.n_replicates
        rows = as_generator(walk.key).integers(dense.n, size=(count, dense.n))
        if self.kind == "pairs":
            counts = np.array([np.bincount(drawn, minlength=dense.n) for drawn in rows], float)
            optimism = _reweighted(walk, label, counts, (1 - counts) / count)
        else:
            require_linear(walk, "The bootstrap of residuals")
            residual, _ = dense.full_residual("The bootstrap of residuals")
            pool = residual / np.sqrt(np.maximum(1 - (dense.basis**2).sum(axis=0), 1e-10))
            fitted = walk.inputs.observed.y - residual / dense.root
            optimism = 2 * _covariances(walk, fitted, (pool - pool.mean())[rows])
        return lowest(walk, label, (_apparent(walk, optimism) + optimism) / dense.n)


@dataclass(frozen=True)
class LittleBootstrap(Rule):
    """The least model error as Breiman (1992) estimates it, by adding noise of `t` sigma to y."""

    t: float = 0.6
    n_replicates: int = 40

    def __post_init__(self) -> None:
        check_positive("t", self.t)
        check_count("n_replicates", self.n_replicates, 1)

    def _decide(self, walk: Walk) -> Decision:
        require_linear(walk, "The little bootstrap")
        dense = walk.dense
        residual, variance = walk.dense.full_residual("The little bootstrap")
        noise = as_generator(walk.key).normal(
            0, self.t * variance**0.5, (self.n_replicates, dense.n)
        )
        full = np.mean(((noise @ dense.basis.T) ** 2).sum(axis=1) - noise @ residual)
        gap = (full - _covariances(walk, walk.inputs.observed.y, noise)) / self.t**2
        error = _apparent(walk, gap) - residual @ residual + len(dense.basis) * variance - 2 * gap
        return lowest(walk, "little bootstrap error", error / dense.n)


@dataclass(frozen=True)
class CovarianceInflation(Rule):
    """Tibshirani and Knight's (1999) criterion: the penalty is the overfit on a permuted y."""

    n_replicates: int = 100

    def __post_init__(self) -> None:
        check_count("n_replicates", self.n_replicates, 1)

    def _decide(self, walk: Walk) -> Decision:
        require_linear(walk, "CIC")
        dense, variance = walk.dense, walk.dense.full_residual("CIC")[1]
        residual = adjusted(dense.response, dense.nested_basis(walk.describe()[1].columns))
        errors = as_generator(walk.key).permuted(np.tile(residual, (self.n_replicates, 1)), axis=1)
        overfit = _covariances(walk, walk.inputs.observed.y - residual / dense.root, errors)
        base_variance = walk.deviances[0] / (dense.n - walk.ranks[0])
        df = (overfit - overfit[0]) / base_variance + walk.ranks[0]
        return lowest(walk, "CIC", (_apparent(walk, df) + 2 * variance * df) / dense.n)
