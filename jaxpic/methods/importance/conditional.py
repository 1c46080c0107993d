"""The prediction of each input from all the others, made without the row that is predicted.

Two models compete by their error in five-fold cross-validation. Ridge regression suits an input
that many others predict a little. Forward selection suits one that a few predict well, and it may
also choose their curves. Both need only the products of the columns with each other.

An input with few values also has a logistic model, on those predictions and the chosen predictors.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxpic.problem.running.progress import track

_FOLDS = 5
_PENALTIES = np.array([1e-6, 1e-3, 1e-2, 0.1, 1.0, 10.0])  # times the rows, for unit variances
_MOST_STEPS = 12
_PRECISION = 0.1


def predict_inputs(
    plain: np.ndarray,
    bends: np.ndarray,
    owners: np.ndarray,
    units: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The predictions (n, k) of the standardised `plain` columns (n, k), each from other inputs'.

    `bends` has further predictors. `owners` gives the input of each column, and then of each bend.
    Rows with one number in `units` are left out together. Also marks, as (predictors, k), those
    that forward selection chose for each column in any fold, and the few most like the column.
    """
    n, k = plain.shape
    values = np.hstack([plain, bends])
    whole = values.T @ values
    folds = (rng.permutation(units.max() + 1) % _FOLDS)[units]
    inputs = [np.flatnonzero(owners[:k] == each) for each in np.unique(owners[:k])]
    predictions = np.zeros((len(_PENALTIES) + 1, n, k), np.float32)
    is_chosen = np.zeros((len(whole), k), bool)
    likeness = np.abs(whole[:k, :k]) * (owners[:k, None] != owners[:k])
    likest = np.argsort(-likeness, axis=0)[: min(n // 30, _MOST_STEPS)]
    is_chosen[likest, np.arange(k)] = likeness[likest, np.arange(k)] > 0
    for fold in track(range(_FOLDS), "folds that predict the inputs", _FOLDS):
        rows = np.flatnonzero(folds == fold)
        held = values[rows]
        n_fitted = n - len(rows)
        centre = -held.sum(axis=0) / n_fitted  # of the other rows, since all have a mean of zero
        gram = whole - held.T @ held - n_fitted * np.outer(centre, centre)
        predictions[:-1, rows] = _ridges(gram[:k, :k] / n_fitted, held[:, :k], inputs)
        slopes = _forward_slopes(gram, n_fitted, owners, k)
        predictions[-1, rows] = held @ slopes
        is_chosen |= slopes != 0
    errors = np.array([np.sum((plain - each) ** 2, axis=0) for each in predictions])
    best = np.zeros(k, int)
    for own in inputs:
        best[own] = np.argmin(errors[:, own].sum(axis=1))
    return predictions[best, :, np.arange(k)].T.astype(float), is_chosen


def chances_of_levels(levels: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """Each row's chance of each of the `levels` (n,), from a multinomial logistic regression.

    The slopes on the standardised `predictors` (n, k) have a weak normal prior, so they are finite.
    """
    from scipy import optimize  # Its import is slow, and little else needs it.

    design = np.column_stack([np.ones(len(levels)), predictors])
    observed = np.eye(levels.max() + 1)[levels]
    precisions = np.append(0, np.full(predictors.shape[1], _PRECISION))[:, None]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coef = flat.reshape(design.shape[1], -1)
        logs = special.log_softmax(design @ coef, axis=1)
        value = np.sum(precisions * coef**2) / 2 - np.sum(observed * logs)
        return value, (design.T @ (np.exp(logs) - observed) + precisions * coef).ravel()

    start = np.zeros((design.shape[1], observed.shape[1]))
    start[0] = np.log(observed.mean(axis=0))
    found = optimize.minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-7)
    return special.softmax(design @ found.x.reshape(start.shape), axis=1)


def _ridges(gram: np.ndarray, held: np.ndarray, inputs: Sequence[np.ndarray]) -> np.ndarray:
    """For each penalty, the predictions of the `held` rows (rows, k).

    With P the inverse of the penalised `gram`, the residuals of the columns G are Z P_G P_GG^-1.
    """
    sizes, axes = np.linalg.eigh(gram)
    predictions = []
    for penalty in _PENALTIES:
        inverse = (axes / (np.maximum(sizes, 0) + penalty)) @ axes.T
        duals = held @ inverse
        residuals = duals / inverse.diagonal()
        for own in (own for own in inputs if len(own) > 1):
            residuals[:, own] = np.linalg.solve(inverse[np.ix_(own, own)], duals[:, own].T).T
        predictions.append(held - residuals)
    return np.array(predictions)


def _forward_slopes(gram: np.ndarray, n: int, owners: np.ndarray, k: int) -> np.ndarray:
    """The slopes (predictors, k) of each of the first k columns on what forward selection chooses.

    A step must gain 2 log(predictors) in chi-square, as under the risk inflation criterion.
    """
    size = len(gram)
    slopes = np.zeros((size, k))
    least_share = -np.expm1(-2 * np.log(max(size, 8)) / n)
    lengths = gram.diagonal()
    for targets in np.array_split(np.arange(k), k * size // 2**18 + 1):
        each = np.arange(len(targets))
        products = gram[targets]  # of each target's residual with every predictor
        left = np.where(owners[targets, None] == owners, 0, lengths)  # what is left of those
        rss = lengths[targets]
        loadings = np.zeros((len(targets), 0, size))  # of the predictors on each step's direction
        chosen = []
        for _ in range(min(_MOST_STEPS, n // 4)):
            gains = products**2 / np.where(left > 1e-6 * lengths + 1e-9, left, np.inf)
            best = gains.argmax(axis=1)
            goes = gains[each, best] > least_share * rss + 1e-9
            if not goes.any():
                break
            scale = goes / np.sqrt(np.where(goes, left[each, best], 1))
            earlier = np.einsum("ts,tsp->tp", loadings[each, :, best], loadings)
            new = (gram[best] - earlier) * scale[:, None]
            along = products[each, best] * scale
            products = products - along[:, None] * new
            left = left - new**2
            rss = rss - along**2
            loadings = np.concatenate([loadings, new[:, None]], axis=1)
            chosen.append(np.where(goes, best, -1))
        for target, own in zip(targets, np.transpose(chosen), strict=False):
            own = own[own >= 0]
            slopes[own, target] = np.linalg.solve(gram[np.ix_(own, own)], gram[own, target])
    return slopes
