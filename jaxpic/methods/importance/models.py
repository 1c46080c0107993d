"""The calls of the user's model, on X as it is and with one input redrawn."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, cycle, islice
from typing import Any

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jax import Array

from jaxpic.core.device import scratch
from jaxpic.inputs.arrays import is_numeric
from jaxpic.inputs.labelled import is_pandas
from jaxpic.inputs.types import TableLike
from jaxpic.methods.importance.redraws import Redraw
from jaxpic.results.result import Result

_IN_BATCH = 2**21  # Entries of the largest array of a batch, on a CPU.

_Copy = tuple[np.ndarray, np.ndarray]  # The k columns in which it differs from X, and their values.


class PythonModel:
    """Any function of X, which it gets in the form that the user passed, with the same rows.

    If it `is_by_row`, as an estimator is, one call takes several copies of the rows.
    """

    def __init__(self, function: Callable[[Any], Any], X: TableLike, is_by_row: bool) -> None:
        self._function = function
        self._X = X
        self._copies = max(_IN_BATCH // math.prod(X.shape), 1) if is_by_row else 1

    def as_given(self) -> np.ndarray:
        return np.asarray(self._function(self._X))

    def predict(self, redraws: Iterable[Redraw]) -> Iterator[np.ndarray]:
        """For each input, the predictions (redraws, n, ...)."""
        return map(self._predict, redraws)

    def _predict(self, redraw: Redraw) -> np.ndarray:
        count, n = redraw.donors.shape
        found = []
        for first in range(0, count, self._copies):
            part = slice(first, first + self._copies)
            some = redraw._replace(donors=redraw.donors[part], values=redraw.values[:, part])
            predictions = np.asarray(self._function(_with_redraw(self._X, some)))
            require_rows(predictions, some.donors.size)
            found.append(predictions.reshape(-1, n, *predictions.shape[1:]))
        return np.concatenate(found)


class JaxModel:
    """A function that `vmap` can trace. It is not compiled here, so it never sees stale weights.

    It will be asked for `n_copies` of X in all. They come in batches that fit memory.
    """

    def __init__(self, function: Callable[[Any], Any], X: Array, n_copies: int) -> None:
        self._batched = jax.vmap(function)
        self._X = X
        one = jax.ShapeDtypeStruct((1, *X.shape), X.dtype)
        largest = max([X.size, *_sizes(jax.make_jaxpr(self._batched)(one))])
        n_batches = -(-n_copies // max(scratch(_IN_BATCH) // largest, 1))
        self._size = -(-n_copies // n_batches)

    def as_given(self) -> np.ndarray:
        """From a batch like the others, so that it is rounded as they are."""
        return np.asarray(self._start([(np.zeros(1, int), np.asarray(self._X).T[:1])]))[0]

    def predict(self, redraws: Iterable[Redraw]) -> Iterator[np.ndarray]:
        """For each input, the predictions (redraws, n, ...)."""
        first = next(redraws := iter(redraws))
        count = len(first.donors)
        copies = (
            (own.columns, own.values[:, k]) for own in chain([first], redraws) for k in range(count)
        )
        found = self._run(copies)
        while own := list(islice(found, count)):
            yield np.array(own)

    def _run(self, copies: Iterator[_Copy]) -> Iterator[np.ndarray]:
        """Each copy's predictions. The next batch is made while the device works on the last."""
        running, size = None, 0
        while (batch := list(islice(copies, self._size))) or size:
            started = self._start(batch) if batch else None
            if size:
                yield from np.asarray(running)[:size]
            running, size = started, len(batch)

    def _start(self, batch: list[_Copy]) -> Array:
        """Repeats fill up the batch, and each copy's columns to a power of two."""
        width = 1 << (max(len(columns) for columns, _ in batch) - 1).bit_length()
        columns = np.empty((self._size, width), np.int32)
        values = np.empty((self._size, width, len(self._X)), self._X.dtype)
        for i, (own, new) in zip(range(self._size), cycle(batch)):
            places = np.arange(width) % len(own)
            columns[i] = own[places]
            values[i] = new[places]
        return self._batched(_copies_with(self._X, columns, values))


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def _copies_with(X: Array, columns: Array, values: Array) -> Array:
    """A copy of X for each of a batch, with these `values` (k, n) in the k `columns`."""
    if len(columns) == 1:  # This makes one pass, where a scatter would make two.
        return jnp.where(jnp.arange(X.shape[1]) == columns[0], values.T, X)
    return X.at[:, columns].set(values.T)


def _sizes(jaxpr: Any) -> Iterator[int]:
    """The size of each array that a traced function makes, also in those that it calls."""
    for equation in getattr(jaxpr, "eqns", ()):
        yield from (math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                yield from _sizes(inner)


def open_model(
    predict: Any, X: TableLike, is_numbers: bool, n_copies: int
) -> PythonModel | JaxModel:
    """A `JaxModel` if `predict` returns a JAX array and can be traced."""
    for name in "predict_proba", "decision_function", "predict":
        is_regression_tree = isinstance(predict, Result) and not predict.classes
        if hasattr(predict, name) and (name == "predict" or not is_regression_tree):
            return PythonModel(getattr(predict, name), X, is_by_row=True)
    if not callable(predict):
        raise TypeError(
            f"predict must be a function of X or a fitted estimator, not {type(predict).__name__}. "
            "Pass the model first, then X and y."
        )
    try:
        is_jax = isinstance(predict(X), Array)
    except (TypeError, AttributeError) as error:  # It may need an array of JAX's own.
        if not is_numbers or isinstance(X, Array):
            raise
        try:
            X = jnp.asarray(np.asarray(X, float))
            is_jax = isinstance(predict(X), Array)
        except (TypeError, AttributeError):
            raise error from None
    if is_jax and is_numbers:
        array = np.asarray(X)
        array = array if is_numeric(array.dtype) else array.astype(float)
        try:
            return JaxModel(predict, jnp.asarray(array), n_copies)
        except (TypeError, AttributeError, IndexError, NotImplementedError):
            pass  # It leaves JAX on the way, or wants a frame. JAX's own errors are of these kinds.
    return PythonModel(predict, X, is_by_row=False)


def require_rows(predictions: np.ndarray, n: int) -> None:
    if predictions.shape[:1] != (n,) or predictions.ndim > 2:
        raise ValueError(
            f"predict returned shape {predictions.shape} for {n:,} rows. It must return one value "
            f"for each row, as ({n},), or for classes a row of chances, as ({n}, classes)."
        )


def _with_redraw(X: TableLike, redraw: Redraw) -> TableLike:
    """X once for each of the redraws, one below the other, in its own kind of container."""
    count, n = redraw.donors.shape
    rows = np.tile(np.arange(n), count)
    donors = redraw.donors.ravel()
    changes = zip(
        redraw.columns.tolist(), redraw.values.reshape(-1, count * n), redraw.is_copied, strict=True
    )
    if is_pandas(X):
        copy = X.copy() if count == 1 else X.take(rows).reset_index(drop=True)
        for j, values, is_copied in changes:
            own = X.iloc[:, j]
            new = own.array.take(donors) if is_copied else type(own)(values).astype(own.dtype).array
            copy.isetitem(j, new)
        return copy
    if isinstance(X, np.ndarray | Array):
        array = np.tile(np.asarray(X), (count, 1))
        for j, values, is_copied in changes:
            array[:, j] = array[donors, j] if is_copied else values
        return jnp.asarray(array) if isinstance(X, Array) else array
    frame = nw.from_native(X, eager_only=True)
    new_columns = []
    for j, values, is_copied in changes:
        own = frame[frame.columns[j]]
        new = own[donors]
        if not is_copied:  # A missing value stays the donor's, which may be a null or a NaN.
            series = partial(nw.new_series, own.name, backend=frame.implementation)
            made = series(np.nan_to_num(values)).cast(own.dtype)
            new = made.zip_with(series(~np.isnan(values)), new)
        new_columns.append(new)
    return frame[rows].with_columns(*new_columns).to_native()
