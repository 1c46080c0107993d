"""Which inputs a trained model needs, given the others."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from jax import Array

from jaxpic.core.families.classes import MOST_CLASSES
from jaxpic.core.options import as_generator, check_count, check_level
from jaxpic.core.settings import with_default_settings
from jaxpic.inputs.arrays import as_matrix, count, is_numeric
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs, check_inputs
from jaxpic.inputs.labelled import is_pandas
from jaxpic.inputs.response import constant_error, read_response, require_finite
from jaxpic.inputs.sources import as_source
from jaxpic.inputs.tables import as_table, named_column
from jaxpic.inputs.types import ArrayLike, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.importance.losses import LossLike, RowLoss, choose_loss
from jaxpic.methods.importance.models import open_model, require_rows
from jaxpic.methods.importance.redraws import Redrawer
from jaxpic.problem.description import describe
from jaxpic.problem.resampling import check_permutations
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.problem.running.progress import showing, track
from jaxpic.results.importance import Importance
from jaxpic.results.pic import require_clusters, warn_if_coarse

_FEWEST_ROWS = 20
_ROUNDING = 1e-6  # Predictions that differ by no more than this share of their size are the same.


def importance(
    predict: Any,
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    alpha: float = 0.05,
    loss: LossLike = "auto",
    groups: ArrayLike | None = None,
    clusters: Vector | None = None,
    n_permutations: int = 1000,
    n_redraws: int = 4,
    progress: bool | str = "auto",
) -> Importance:
    """Test which inputs a trained model needs, given the others. The rows must be new to the model.

    Each input in turn is redrawn from what the other inputs predict of it, and each row's rise in
    loss is recorded. The rises of a needless input have a mean of zero. So their signs are flipped
    at random, alike for all inputs, and each input must beat the best flipped score (Westfall and
    Young 1993).

    Args:
        predict: A function from X to a prediction for each row, or a fitted estimator. For classes
            it gives chances, logits or labels. A JAX function gets its redraws through `vmap`.
        X: An array or a frame, as `predict` takes it. It may hold factors and missing values.
        alpha: The most that the chance of selecting any needless input can be.
        loss: "squared", "absolute", "log", or a function `(y, predictions)` that returns each
            row's loss. That is scikit-learn's order, and the reverse of optax's. "auto" is
            "squared" for numbers, "log" for classes, and for a model that returns labels its error
            rate.
        groups: A label for each column. Columns with one label are redrawn together.
        clusters: A label for each row. The rows of a cluster share their sign. Like y, it may name
            a column of X, which `predict` then does not get.
        n_permutations: The number of sign flips.
        n_redraws: How often each input is redrawn. The model is run so many times for each.
        key: The random seed, as an int or a JAX key.
        progress: True, False, or "auto" for a bar on long runs.

    Returns:
        The inputs that were `selected`, and for every column its `importances`, which are the mean
        rises in loss, with their `standard_errors` and `pvalues`.

    >>> import jaxpic, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 3))
    >>> X[:, 1] = X[:, 0] + 0.3 * X[:, 1]  # The model uses it, and has no need of it.
    >>> y = 2 * X[:, 0] + X[:, 2] + rng.normal(size=300)
    >>> jaxpic.importance(lambda X: X @ [1.7, 0.3, 1.0], X, y).names
    ['x2', 'x0']
    """
    alpha = check_level("alpha", alpha)
    n_permutations = check_permutations(n_permutations)
    n_redraws = check_count("n_redraws", n_redraws, 1)
    rng = with_default_settings(as_generator)(key)
    X, y, inputs = _check_data(X, y, groups, clusters)
    n = len(y)
    if n < _FEWEST_ROWS:
        raise ValueError(f"X has {count(n, 'row')}, and the test needs {_FEWEST_ROWS}. Pass more.")
    warn_if_coarse(alpha, n_permutations)
    require_clusters(inputs.observed.outcome.n_clusters, alpha)
    units = np.arange(n) if inputs.observed.clusters is None else inputs.observed.clusters
    codes = np.arange(X.shape[1]) if inputs.terms.codes is None else inputs.terms.codes
    terms = sorted(tuple(np.flatnonzero(codes == code).tolist()) for code in np.unique(codes))
    names = tuple(map(inputs.terms.name, terms))

    is_numbers = not inputs.design.schema.factors
    model = open_model(predict, X, is_numbers, n_copies=len(terms) * n_redraws)
    require_rows(first := model.as_given(), n)
    gaps = ", which has missing values" * bool(inputs.design.count_missing()[0].any())
    first = _checked(first[None], f"X as it is{gaps}")[0]
    row_loss = choose_loss(loss, predict, y, inputs.observed.outcome.classes, first)
    baseline = row_loss.of(first[None])[0]
    doubts = _doubt_model(row_loss, float(baseline.mean()))
    rises = np.zeros((len(terms), n))
    with showing(progress):
        with one_blas_thread():
            redrawer = Redrawer.of(inputs, units, rng)
        redraws = (redrawer.redraw(np.array(columns), n_redraws, rng) for columns in terms)
        for i, found in enumerate(track(model.predict(redraws), "inputs", len(terms))):
            found = _checked(found, f"X with {names[i]!r} redrawn")
            if not (_are_alike(found, first) or inputs.excluded.keys() & set(terms[i])):
                rises[i] = row_loss.of(found).mean(axis=0) - baseline

    sums = np.array([np.bincount(units, own) for own in rises])
    means = rises.mean(axis=1)
    misses = sums - means[:, None] * np.bincount(units)
    with one_blas_thread():
        pvalues = step_down(sums, n_permutations, rng)
    return Importance(
        _context=describe(
            inputs, excluded=inputs.excluded, used=np.zeros(0), gaps=np.zeros(0), notes=doubts
        ),
        _names=names,
        _columns=tuple(terms),
        _means=means,
        _errors=np.linalg.norm(misses, axis=1) / n / np.sqrt(1 - 1 / sums.shape[1]),
        _pvalues=pvalues,
        _loss=row_loss.name,
        _baseline=float(baseline.mean()),
        _alpha=alpha,
        _n_permutations=n_permutations,
    )


def step_down(sums: np.ndarray, n_flips: int, rng: np.random.Generator) -> np.ndarray:
    """The p-values of the inputs, from the `sums` (inputs, clusters) of their rises.

    An input's score is its total over its root sum of squares. It meets the best fake among itself
    and the weaker inputs, and its p-value is never below that of a stronger one.
    """
    unit = sums / np.maximum(np.abs(sums).max(axis=1, keepdims=True), 1e-300)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-300)
    scores = unit.sum(axis=1)
    order = np.argsort(scores)  # the weakest first
    unit = unit[order].astype(np.float32)
    reached = np.zeros(len(scores))
    for flips in np.array_split(np.arange(n_flips), n_flips * sums.shape[1] // 2**22 + 1):
        bits = rng.integers(256, size=(len(flips), -(-sums.shape[1] // 8)), dtype=np.uint8)
        signs = np.unpackbits(bits, axis=1, count=sums.shape[1]) * np.float32(2) - 1
        best = np.maximum.accumulate(unit @ signs.T, axis=0)
        reached += np.sum(best >= scores[order, None] - 1e-4, axis=1)  # Ties go to the fake.
    pvalues = np.empty(len(scores))
    pvalues[order[::-1]] = np.maximum.accumulate((reached[::-1] + 1) / (n_flips + 1))
    return pvalues


@with_default_settings
def _check_data(
    X: TableLike, y: ResponseLike, groups: ArrayLike | None, clusters: Vector | None
) -> tuple[TableLike, np.ndarray, Inputs]:
    """X as the model gets it, y as one array, and the two as they were checked."""
    if as_source(X) is not None:
        raise TypeError("importance redraws X in memory. Pass it as a dense array or a frame.")
    frame = nw.from_native(X, eager_only=True, pass_through=True) if not is_pandas(X) else None
    if not (is_pandas(X) or isinstance(frame, nw.DataFrame) or isinstance(X, Array)):
        X = as_matrix(X)
    table = as_table(X)
    leaving = {name for name in (y, clusters) if isinstance(name, str)}
    y = named_column("y", table, y)
    clusters = named_column("clusters", table, clusters)
    if leaving and is_pandas(X):
        X = X.loc[:, [name not in leaving for name in table.names or ()]]
    elif leaving:
        X = nw.from_native(X, eager_only=True).drop(*leaving).to_native()
    if isinstance(y, tuple) and len(y) in (2, 3):
        raise ValueError("importance takes numbers or classes as y, and no survival times.")
    values = read_response(y).values
    require_finite("y", values, np.arange(len(values)), "Leave those rows out.")
    inputs = check_inputs(None, X, y, groups=groups, clusters=clusters)
    classes = inputs.observed.outcome.classes or ()
    if len(classes) == 1:
        raise constant_error(classes[0])
    if is_numeric(values.dtype) and len(classes) > MOST_CLASSES:
        outcome = replace(inputs.observed.outcome, classes=None)
        inputs = replace(inputs, observed=replace(inputs.observed, outcome=outcome))
    return X, values, inputs


def _checked(predictions: np.ndarray, rows: str) -> np.ndarray:
    """The `predictions` (redraws, n, ...) as floats or labels, without an axis of length one."""
    if predictions.shape[2:] == (1,):
        predictions = predictions[..., 0]
    if predictions.dtype.kind in "OUS" and any(isinstance(v, str) for v in predictions.flat):
        return predictions.astype(str)
    predictions = predictions.astype(float)
    if not (is_finite := np.isfinite(predictions)).all():
        kind = "NaN" if np.isnan(predictions).any() else "an infinite value"
        raise ValueError(
            f"predict returned {kind} in row {np.nonzero(~is_finite)[1][0]} of {rows}. Make it "
            "return a finite prediction for any mix of the values that X holds."
        )
    return predictions


def _doubt_model(row_loss: RowLoss, baseline: float) -> tuple[str, ...]:
    """Warn of a model that is far worse than a constant, and return that note."""
    if baseline <= 1.5 * row_loss.of_constant:
        return ()
    doubt = (
        f"The model's mean {row_loss.name} is {baseline:.3g}, and a constant's would be "
        f"{row_loss.of_constant:.3g}, so the importances mean little. Check that the predictions "
        "are on y's scale, and that its classes are in the same order."
    )
    warn(doubt)
    return (doubt,)


def _are_alike(predictions: np.ndarray, first: np.ndarray) -> bool:
    """Whether the model ignores the redraw. Rounding alone could otherwise pass for a rise."""
    if first.dtype.kind != "f":
        return bool(np.all(predictions == first))
    return bool(np.abs(predictions - first).max() <= _ROUNDING * np.abs(first - first.mean()).max())
