"""Sandwich standard errors (White 1980), with the corrections of Bell and McCaffrey (2002).

With H the information of a fit and s_g the score of cluster g, which may be a single row,

    covariance = H^-1 [sum_g t_g t_g'] H^-1,        t_g = (I - A_g)^(-1/2) s_g,

in coordinates in which the clusters' informations A_g in the working linear model sum to I. A fit
shrinks each score by about that factor. For least squares this is HC2, or with clusters CR2. Each
coefficient also gets Satterthwaite's degrees of freedom, which are few if few clusters decide it.

JAX gives the scores of any family as derivatives in the rows' weights. For a Cox model those are
the residuals of Lin and Wei (1989). The small matrices that follow are worked on the host.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.families.cox import with_entries
from jaxpic.core.families.model import ActiveSet, Model, Response
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import dot

_LOADING = 1e-3  # A coefficient depends on a direction if its cosine with it is above this.
_FULL_LEVERAGE = 1 - 1e-8
_BATCH = 2**22  # Entries of the largest array that a batch of clusters makes.


@kernel(0, if_small=0)
def working_weights(model: Model, response: Response, active: ActiveSet) -> Array:
    """Each row's weight in the working linear model of a fit by iteration."""
    return model.working(response, active.qr, active.fit)[0]


@kernel(0, if_small=0)
def scores_and_information(
    model: Model, y: Any, weights: Any, basis: Any, eta: Any, nuisance: Any
) -> tuple[Array, Array]:
    """The rows' scores (n, q) and the observed information (q, q) at `eta` and `nuisance`.

    The parameters are the coefficients (k, width) of `basis` (k, n), and then the nuisance ones.
    The first row of `basis` is constant.
    """
    size = len(basis) * model.width

    def half_deviance(change: Array, weights: Array, eta: Array) -> Array:
        coef = change[:size].reshape(-1, *model.predictor_shape)
        bound = model.bind(y, nuisance + change[size:])
        return model.deviance(eta + dot(coef.T, basis), bound, weights) / 2

    zero = jnp.zeros(size + len(nuisance), eta.dtype)
    information, by_row = jax.jacfwd(jax.grad(half_deviance, (0, 1)))(zero, weights, eta)
    scores = -weights[:, None] * by_row
    if model.takes == "survival":  # A constant has no score, but the baseline is fitted to these.
        martingale = -jax.grad(half_deviance, 2)(zero, weights, eta)
        scores = scores.at[:, 0].set(martingale * basis[0])
    return scores, information


def depends_on(contrasts: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Which of the `contrasts` (m, k) have a part along the orthonormal `directions` (k, d)."""
    along = np.linalg.norm(contrasts @ directions, axis=1)
    return along > _LOADING * np.linalg.norm(contrasts, axis=1)


class Adjusted(NamedTuple):
    scores: np.ndarray  # (clusters, k, width) the t_g
    df: np.ndarray  # (m,) for each contrast
    alone: np.ndarray  # (m,) whether it cannot be estimated without some one cluster


def adjust_for_leverage(
    scores: np.ndarray, design: np.ndarray, clusters: np.ndarray, contrasts: np.ndarray
) -> Adjusted:
    """Undo the shrinkage of the clusters' `scores` (clusters, k, width).

    `design` (n, k) is the working model's, with its rows multiplied by the roots of their weights.
    For a contrast c of `contrasts` (m, k), let u_g = (I - A_g)^(-1/2) c. The estimate of its
    variance is the sum of the squares of the u_g's_g, whose covariance in the working model is

        M_gh = [g = h] u_g'A_g u_g - (A_g u_g)'(A_h u_h),    and df = trace(M)^2 / trace(M^2).
    """
    sizes, axes = np.linalg.eigh(design.T @ design)
    live = sizes > max(1e-12 * sizes[-1], 0)
    roots, axes = np.sqrt(sizes[live]), axes[:, live]
    design, whitened = design @ (axes / roots), (axes / roots).T @ scores
    contrasts = (contrasts @ (axes / roots)).T
    contrasts /= np.maximum(np.linalg.norm(contrasts, axis=0), 1e-300)
    r, m = contrasts.shape
    trace, squares, pinned, cross = np.zeros(m), np.zeros(m), np.zeros(m), np.zeros((m, r, r))
    for members, leverage, vectors in _leverages(design, clusters, max(m, scores.shape[2])):
        is_full = leverage > _FULL_LEVERAGE
        factor = ~is_full / np.sqrt(np.where(is_full, 1, 1 - leverage))
        own = whitened[members]
        whitened[members] = own + vectors.mT @ ((factor - 1) * (vectors @ own))
        along = vectors @ contrasts
        pinned += np.sum(is_full * along**2, axis=(0, 1))
        moved = leverage * factor * along
        diagonal, lengths = np.sum(moved * factor * along, axis=1), np.sum(moved**2, axis=1)
        trace += np.sum(diagonal - lengths, axis=0)
        squares += np.sum(diagonal * (diagonal - 2 * lengths), axis=0)
        images = np.ascontiguousarray((vectors.mT @ moved).T)
        cross += images @ images.mT
    df = trace**2 / np.maximum(squares + np.sum(cross**2, axis=(1, 2)), 1e-300)
    return Adjusted((axes * roots) @ whitened, np.maximum(df, 1), pinned > _LOADING**2)


def _leverages(
    design: np.ndarray, clusters: np.ndarray, depth: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of clusters of one size, with A's eigenvalues (b, t, 1) and vectors (b, t, r)."""
    sizes, order = np.bincount(clusters), np.argsort(clusters, stable=True)
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        entries = len(alike) * max(size, depth) * design.shape[1]
        for members in np.array_split(alike, min(entries // _BATCH + 1, len(alike))):
            rows = design[order[starts[members, None] + np.arange(size)]]
            if size == 1:
                lengths = np.linalg.norm(rows, axis=2, keepdims=True)
                yield members, lengths**2, rows / np.maximum(lengths, 1e-300)
            else:
                _, values, vectors = np.linalg.svd(rows, full_matrices=False)
                yield members, values[..., None] ** 2, vectors


def share_left_by_baselines(
    y: np.ndarray, weights: np.ndarray, eta: np.ndarray, columns: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    """The share of a Cox score's variance that the clusters' residuals show, for each column.

    `y` is as `Cox` takes it, and `columns` is (n, m). Each stratum's baseline hazard is
    fitted, and that shrinks the residuals. At an event, let p_i be a row's share of the risk set,
    and d_i its distance from that set's mean. Summed over the events,

        share = 1 - sum_g (sum_{i in g} p_i d_i)^2 / sum_i p_i d_i^2.

    It is about 1 - 1 / k for k rows at risk, and one if each stratum lies within a cluster.
    """
    strata = y[:, 2].astype(int)
    if len(np.unique(strata * len(y) + clusters)) == len(np.unique(strata)):
        return np.ones(columns.shape[1])
    y, weights = with_entries(np, y, weights)
    given = np.arange(len(y)) % len(eta)
    strata, eta, columns, clusters = strata[given], eta[given], columns[given], clusters[given]
    lost, whole = np.zeros((2, columns.shape[1]))
    order = np.lexsort([-y[:, 0], strata])
    for rows in np.split(order, np.bincount(strata).cumsum()[:-1]):
        # Running sums from the last time backwards are sums over the risk sets.
        risk = weights[rows] * np.exp(np.clip(eta[rows] - np.median(eta[rows]), -10, 10))
        r, z = risk[:, None], columns[rows]
        own_r, own_z = (_earlier_in_cluster(v, clusters[rows]) for v in (r, r * z))
        total = np.maximum(r.cumsum(axis=0), 1e-12)  # With starts, at times no row is at risk.
        mean = (r * z).cumsum(axis=0) / total
        squares = (r * z * (2 * own_z + r * z)).cumsum(axis=0)
        products = (r * (own_z + z * own_r + r * z)).cumsum(axis=0)
        masses = (r * (2 * own_r + r)).cumsum(axis=0)
        ends = np.searchsorted(-y[rows, 0], -y[rows, 0], side="right") - 1  # Ties share a set.
        events = weights[rows] * y[rows, 1]
        lost += events @ ((squares - 2 * mean * products + mean**2 * masses) / total**2)[ends]
        whole += events @ ((r * z**2).cumsum(axis=0) / total - mean**2)[ends]
    return np.clip(1 - lost / np.maximum(whole, 1e-300), 1e-3, 1)


def _earlier_in_cluster(values: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """For each row of `values`, the sum of the rows above it that share its cluster."""
    order = np.argsort(clusters, stable=True)
    before = values[order].cumsum(axis=0) - values[order]
    starts = np.searchsorted(clusters[order], clusters[order])
    return (before - before[starts])[np.argsort(order)]


def sandwich_errors(
    scores: np.ndarray, information: np.ndarray, contrasts: np.ndarray, separated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors and the correlations of `contrasts` (m, k) of the first k parameters.

    `scores` is (clusters, q), and the other parameters are nuisance. A contrast along which the
    deviance does not curve upwards gets NaN. So it is where the fit is `separated`, and the
    curvature has all but died away.
    """
    k = contrasts.shape[1]
    profile = np.linalg.pinv(information[k:, k:], hermitian=True) @ information[k:, :k]
    scores = scores[:, :k] - scores[:, k:] @ profile
    sizes, axes = np.linalg.eigh(information[:k, :k] - information[:k, k:] @ profile)
    live = sizes > (1e-6 * max(sizes[-1], 0.01) if separated else max(1e-12 * sizes[-1], 0))
    influence = scores @ ((axes[:, live] / sizes[live]) @ (contrasts @ axes[:, live]).T)
    errors = np.linalg.norm(influence, axis=0)
    unit = influence / np.maximum(errors, 1e-300)
    return np.where(depends_on(contrasts, axes[:, ~live]), np.nan, errors), unit.T @ unit
