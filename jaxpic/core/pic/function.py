"""`jaxpic.core.pic`: the steps of `rule.PIC` in a `lax` loop, as one pure function."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpic.core.design.blocks import has_extremes, working_dtype
from jaxpic.core.design.qr import project
from jaxpic.core.families import as_model
from jaxpic.core.families.classes import MOST_CLASSES
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.families.model import ActiveSet, FitStatus, Model
from jaxpic.core.kernels import kernel, pure_call
from jaxpic.core.numerics import draws_at_level, epsilon, inner, sum_squares, unfolded, unit
from jaxpic.core.options import as_key, check_count, check_level
from jaxpic.core.paths.coefficients import differentiable_coefficients
from jaxpic.core.paths.data import Layout, lay_out, term_codes
from jaxpic.core.paths.forward import Forward
from jaxpic.core.pic.options import Scheme, check_scheme, check_terms
from jaxpic.core.pic.rule import PIC, Draws, lowest_stops
from jaxpic.core.status import Status


class PICOutput(NamedTuple):
    """What `pic` returns. The members mean what they do on `jaxpic.pic`'s result."""

    order: Array
    """The columns in order of entry, shaped (max_steps,) and padded with -1."""
    survival: Array
    """The share of permutations with `stops >= k`, for k from 0 to max_steps."""
    stops: Array
    """For each permutation, the number of steps that it survived."""
    size: Array
    """The number of selected terms."""
    mask: Array
    """A boolean for each column, which is true if it was selected or kept."""
    coef: Array
    """The slopes, shaped (p,), or (p, classes) for a multinomial model."""
    intercept: Array
    """The intercept; or one for each class, or for each grade but the last."""
    status: Array
    """How the call ended, as a `jaxpic.core.Status`."""


class _Shape(NamedTuple):
    """The options that fix the compiled program."""

    path: Forward
    max_steps: int
    n_permutations: int
    exhaustive: bool
    layout: Layout


@pure_call
def pic(
    key: Any,
    X: ArrayLike,
    y: ArrayLike,
    *,
    max_steps: int = 20,
    n_permutations: int = 1000,
    alpha: ArrayLike = 0.2,
    family: str | Family | Loss = "gaussian",
    adjust: str = "paired",
    reference: str = "permutation",
    statistic: str = "deviance",
    path: str = "forward",
    keep: Sequence[int] | None = None,
    groups: Sequence[Any] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    blocks: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    exhaustive: bool = False,
    n_classes: int | None = None,
    draws: str = "independent",
) -> PICOutput:
    """The Permuted Inclusion Criterion on X (n, p) and y (n,), for use inside JAX code.

    It works under `jit`, `vmap`, `scan` and `grad`. The selection is a constant, and `coef` and
    `intercept` are differentiable in the data. The options are those of `jaxpic.pic`, and one key
    draws the same permutations in both. `keep` holds positions, and a binomial y holds 0 and 1 or
    proportions. Classes and grades are numbered from 0, and a traced y needs `n_classes`. For
    "cox", y has the columns time and event, after any start. It raises only for shapes and
    options; bad values set `status`. Precision follows JAX's x64 flag.

    Returns:
        A `jaxpic.core.PICOutput`, whose arrays have shapes that do not depend on the data.

    >>> import jax, jaxpic
    >>> X = jax.random.normal(jax.random.key(1), (100, 8))
    >>> y = 3 * X[:, 5] + jax.random.normal(jax.random.key(2), (100,))
    >>> out = jaxpic.core.pic(jax.random.key(0), X, y, max_steps=4, alpha=0.01)
    >>> int(out.size), int(out.order[0])
    (1, 5)
    """
    model = _with_classes(as_model(family, weights is not None, offset is not None), y, n_classes)
    X, y = jnp.asarray(X), jnp.asarray(y)
    scheme = Scheme(
        adjust=adjust,
        reference=reference,
        draws=draws,
        statistic=statistic,
        path=path,
        exhaustive=exhaustive,
        has_blocks=blocks is not None,
        has_clusters=clusters is not None,
    )
    order, drawing = check_scheme(model, scheme, as_key(key))
    check_terms(order, groups is None)
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    parts = (3,) if y.shape[1:] == (3,) else (2,)  # of a survival time, with or without its start
    more = {"columns": y.shape[1:], "survival": parts}.get(model.takes, ())
    if X.ndim != 2 or y.shape != (len(X), *more):
        raise ValueError(
            f"X must have shape (n, p) and y shape (n,{' 2' * (model.takes == 'survival')}), "
            f"not {X.shape} and {y.shape}. "
            "Use jax.vmap for several responses."
        )
    if jnp.iscomplexobj(X) or jnp.iscomplexobj(y):
        raise ValueError("X and y must be real. Pass real and imaginary parts as separate columns.")
    n, p = X.shape
    kept = _positions(keep, p)
    if n < len(kept) + 3 or p == len(kept):
        raise ValueError(
            f"X has shape {X.shape}, and selection needs {len(kept) + 3} rows "
            "and a column that is not kept."
        )
    if not isinstance(alpha, jax.core.Tracer):
        alpha = check_level("alpha", alpha)
    shape = _Shape(
        order,
        check_count("max_steps", max_steps, 0),
        check_count("n_permutations", n_permutations, 1),
        bool(exhaustive),
        Layout(kept, None if groups is None else term_codes(groups, p)),
    )
    vectors = _vector("weights", weights, n), _vector("offset", offset, n)
    labels = _vector("blocks", blocks, n, None), _vector("clusters", clusters, n, None)
    if draws == "structured":
        known = _known_codes("blocks", blocks), _known_codes("clusters", clusters)
        drawing = drawing.on_rows(*known, n, shape.n_permutations)
    return _pic(shape, drawing, X, y, *vectors, labels, alpha)


def _with_classes(model: Model, y: ArrayLike, count: int | None) -> Model:
    if model.takes not in ("classes", "grades"):
        if count is not None:
            raise ValueError('n_classes goes with family="multinomial" or "ordinal". Leave it out.')
        return model
    if count is None and isinstance(y, jax.core.Tracer):
        raise ValueError("y is traced, so its classes cannot be counted. Pass n_classes.")
    if count is None:
        count = max(len(np.unique(np.asarray(y))), 2)
    if check_count("n_classes", count, 2) > MOST_CLASSES:
        raise ValueError(f"y has {count} classes, and at most {MOST_CLASSES} can be fitted.")
    return model.for_classes(count)


def _centred_within(X: Array, strata: Array) -> Array:
    """A column that is constant within strata becomes exactly zero."""
    n = len(X)
    X = X.astype(working_dtype(X.dtype))
    X -= X[jax.ops.segment_min(jnp.arange(n), strata, n)[strata]]
    sums, sizes = (jax.ops.segment_sum(a, strata, n)[strata] for a in (X, jnp.ones_like(X[:, :1])))
    return X - sums / sizes


def _vector(name: str, value: ArrayLike | None, n: int, dtype: Any = float) -> Array | None:
    if value is not None and jnp.shape(value) not in [(n,), (n, 1)]:
        raise ValueError(f"{name} must have shape ({n},), not {jnp.shape(value)}.")
    return None if value is None else jnp.asarray(value, dtype).reshape(n)


def _codes(labels: Array) -> Array:
    """0, 1, 2 and so on, in the order of the labels."""
    return jnp.unique(labels, return_inverse=True, size=len(labels))[1]


def _known_codes(name: str, labels: ArrayLike | None) -> np.ndarray | None:
    """The same before compiling, since the shapes of structured draws depend on the labels."""
    if isinstance(labels, jax.core.Tracer):
        raise ValueError(
            f'draws="structured" cuts the rows by their {name}, so those cannot be traced. '
            "Close over them, or leave draws out."
        )
    return (
        None if labels is None else np.unique(np.ravel(np.asarray(labels)), return_inverse=True)[1]
    )


def _positions(keep: Any, p: int) -> tuple[int, ...]:
    listed = [] if keep is None else np.atleast_1d(keep).tolist()
    if any(type(j) is not int or not -p <= j < p for j in listed):
        raise ValueError(f"keep must hold positions of the {p} columns of X, not {keep!r}.")
    return tuple(dict.fromkeys(j % p for j in listed))


@kernel(0, plain=True)
def _pic(
    shape: _Shape,
    draws: Draws,
    X: Array,
    y: Array,
    weights: Array | None,
    offset: Array | None,
    labels: tuple[Array | None, Array | None],
    alpha: Any,
) -> PICOutput:
    model, p, count = shape.path.model, X.shape[1], shape.n_permutations
    y = y if jnp.issubdtype(y.dtype, jnp.floating) and y.dtype.itemsize > 2 else y.astype(float)
    if model.takes == "survival" and y.shape[1] == 3:  # The family has the start after a stratum.
        y = jnp.column_stack([y[:, 1:], jnp.zeros_like(y[:, 0]), y[:, 0]])
    given = X, y, weights, offset = unfolded((X, y, weights, offset))
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(given)]))
    response = model.response(*lax.stop_gradient((y, weights, offset)))
    in_range = jnp.all(response.in_range) & (weights is None or jnp.all(weights > 0))
    # Harmless values stand in for bad ones, so that no NaN reaches a gradient.
    sound = finite & in_range
    X, y, weights, offset = jax.tree.map(lambda a: jnp.where(sound, a, jnp.ones_like(a)), given)
    strata, clusters = jax.tree.map(_codes, labels)
    if model.takes == "survival" and strata is not None:
        X = _centred_within(X, strata)
        y = jnp.column_stack([y[:, :2].astype(float), strata, y[:, 3:]])
    response = model.response(*lax.stop_gradient((y, weights, offset)))
    data, centre, scale = lay_out(model, shape.layout, lax.stop_gradient(X).T, response)
    if clusters is not None:
        in_range &= 0.5 ** jnp.max(clusters) <= alpha
    status = jnp.select(
        [~finite, ~(in_range & (alpha > 0) & (alpha < 1)), response.noise >= 1],
        [Status.NOT_FINITE, Status.OUT_OF_RANGE, Status.CONSTANT_RESPONSE],
        Status.OK,
    ).astype(jnp.int32)
    valid = status == Status.OK
    rule = PIC(
        shape.path, data, draws.on_rows(strata, clusters, len(y), count), count, shape.exhaustive
    )
    history, state = rule.follow(shape.max_steps, valid)

    stops, steps = lowest_stops(jnp, state.rule.stops), jnp.arange(shape.max_steps + 1)
    stopped = jnp.sum(stops < steps[:, None], axis=1)
    size = jnp.sum(valid & (stopped[1:] <= draws_at_level(alpha, count)), dtype=jnp.int32)
    cut_short = (size == shape.max_steps) & state.can_advance
    failed = jnp.any((steps <= size + 1) & (history.failures > 0))
    failed |= history.status[size] == FitStatus.NOT_CONVERGED
    separated = jnp.any((steps <= size) & (history.status == FitStatus.SEPARATED))
    status = jnp.select(
        [~valid, failed, _may_have_lost(rule, state.active, X), separated, cut_short],
        [status, Status.NOT_CONVERGED, Status.IMPRECISE, Status.SEPARATED, Status.MAX_STEPS],
        Status.OK,
    ).astype(jnp.int32)

    chosen = jnp.where((steps <= size)[:, None] & (history.columns >= 0), history.columns, p)
    mask = jnp.zeros(p, bool).at[chosen].set(True, mode="drop")
    mask = mask.at[np.array(shape.layout.keep, int)].set(True)
    qr = state.active.qr._replace(rank=history.rank[size])
    fitted = jax.tree.map(lambda a: a[size], (history.coef, history.nuisance))
    intercept, coef = differentiable_coefficients(
        model, (X, y, weights, offset), response, qr, fitted, centre, scale
    )
    dtype = jnp.result_type(working_dtype(X.dtype), given[1].dtype)
    intercept, coef = (jnp.where(valid, a, 0).astype(dtype) for a in (intercept, coef))
    survival = ((count - stopped) / count).astype(dtype)
    return PICOutput(history.columns[1:, 0], survival, stops, size, mask, coef, intercept, status)


def _may_have_lost(rule: PIC, active: ActiveSet, X: Array) -> Array:
    """Whether rounding may have cost the path a term. Compiled code cannot try again in float64."""
    (qr, fit, _), (n, p) = active, X.shape
    lost = jnp.asarray(False)
    for block in (*rule.data.blocks, *filter(None, [rule.data.kept])):
        eps = epsilon(block.values.dtype)
        rest = project(qr, block.values)[0]
        square = sum_squares(rest)
        entered = jnp.any(block.columns[..., None] == qr.columns, axis=-1)
        cut = (square <= block.floor**2) & (block.noise < 1) & ~entered
        # What is left of such a column is more than rounding, and explains y beyond chance.
        telling = (square > (32 * block.noise) ** 2) & (
            n * inner(rest, unit(fit.residual.reshape(-1, n)[0]).astype(rest.dtype)) ** 2
            > (12 + 2 * np.log(p)) * square
        )
        crowded = jnp.max(jnp.abs(qr.inverse_r)) * eps > 4e-5
        lost |= jnp.any(cut & (telling | crowded))
    lost &= ~fit.exact & (2 * qr.rank < n)
    if not rule.path.model.least_squares:  # A few huge values stall the fit of the rest.
        columns = lax.stop_gradient(X).T.astype(working_dtype(X.dtype))
        lost |= jnp.any(has_extremes(jnp, columns, epsilon(columns.dtype) ** -0.5))
    return lost
