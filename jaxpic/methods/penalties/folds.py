"""Cross-validation of a path of penalties."""

from collections.abc import Callable

import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.options import as_key
from jaxpic.methods.linear import Linear
from jaxpic.methods.penalties.tuning import Choice, Errors
from jaxpic.methods.resampling import draw_folds
from jaxpic.methods.running.cores import across_cores

# (X, y, penalties, the share of the rows' weight) -> coefficients (penalties, p), and convergence
Solver = Callable[[np.ndarray, np.ndarray, np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def compress(rows: np.ndarray) -> np.ndarray:
    """Vectors with the same inner products as `rows`, and fewer entries if that is worth it."""
    return _root(rows @ rows.T) if rows.shape[1] > 2 * len(rows) else rows


def _root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(values, 0))


def cross_validate(
    linear: Linear, X: np.ndarray, solve: Solver, penalties: np.ndarray, choice: Choice
) -> Errors:
    """Each fold fits its own intercept and kept columns. The columns keep their scale."""
    if choice.n_folds > linear.n:
        raise ValueError(f"{linear.n} rows cannot make {choice.n_folds} folds. Lower n_folds.")
    with driving():
        folds = draw_folds(as_key(choice.key), linear.n, choice.n_folds)
    k, total = linear.base_rank, linear.weights.sum()
    rows = np.vstack(
        [np.sqrt(linear.weights / total), linear.basis, X, linear.residual], dtype=X.dtype
    )
    gram = rows @ rows.T if linear.n > 2 * len(rows) else None

    def one(fold: int) -> tuple[np.ndarray, int]:
        held_out = folds == fold
        share = linear.weights[held_out].sum() / total
        test = rows.compress(held_out, axis=1)
        train = rows.compress(~held_out, axis=1) if gram is None else _root(gram - test @ test.T)
        loadings = train[k:] @ np.linalg.pinv(train[:k], rtol=1e-6)
        train, test = (part[k:] - loadings @ part[:k] for part in (train, compress(test)))
        coefs, converged = solve(train[:-1], train[-1], penalties, 1 - share)
        used = coefs.any(axis=0)
        left = test[-1] - coefs[:, used] @ test[:-1][used]
        return np.sum(left**2, axis=1) / share, int(np.sum(~converged))

    numbers = range(choice.n_folds)
    found = across_cores(one, numbers) if X.size > 2**16 else map(one, numbers)
    errors, failures = map(np.array, zip(*found, strict=True))
    standard = errors.std(axis=0, ddof=1) / np.sqrt(choice.n_folds)
    return Errors(f"{choice.n_folds}-fold CV", errors.mean(axis=0), standard, int(failures.sum()))
