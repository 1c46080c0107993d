"""PIC as one pure function: the steps of `rule.PIC` in a `lax` loop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpic.core.design.blocks import has_extremes, working_dtype
from jaxpic.core.design.span import project
from jaxpic.core.fakes.scheme import Scheme, make_scheme
from jaxpic.core.kernels import kernel
from jaxpic.core.models.choose import as_model, check_scheme, on_path
from jaxpic.core.models.families import Family
from jaxpic.core.models.fit import FitStatus
from jaxpic.core.models.iterative import Iterative
from jaxpic.core.models.loss import Loss
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import epsilon, inner, sum_squares, unit
from jaxpic.core.options import check_count, check_level
from jaxpic.core.paths import forward
from jaxpic.core.paths.coefficients import differentiable_coefficients
from jaxpic.core.paths.layout import Layout, capacity_for, lay_out, term_codes
from jaxpic.core.pure.status import Status
from jaxpic.core.rule import PIC, State, model_size, running


class PICOutput(NamedTuple):
    """What `pic` returns. The members mean what they do on `jaxpic.pic`'s result."""

    order: Array  # (max_steps,) padded with -1
    survival: Array  # (max_steps + 1,)
    stops: Array  # (n_permutations,)
    size: Array
    mask: Array  # (p,)
    coef: Array  # (p,)
    intercept: Array
    status: Array  # a Status


class _Shape(NamedTuple):
    """The options that fix the compiled program."""

    model: Model
    max_steps: int
    n_permutations: int
    layout: Layout


class _History(NamedTuple):
    """Row k describes the model after k steps."""

    columns: Array  # (max_steps + 1, m) of the term that entered
    coef: Array  # (max_steps + 1, capacity)
    rank: Array
    status: Array  # of its fit
    failures: Array  # among the fits of the step's rivals, real and fake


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
    path: str = "forward",
    keep: Sequence[int] | None = None,
    groups: Sequence[Any] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    blocks: ArrayLike | None = None,
    exhaustive: bool = False,
) -> PICOutput:
    """The Permuted Inclusion Criterion on X (n, p) and y (n,), for use inside JAX code.

    It works under `jit`, `vmap`, `scan` and `grad`. The selection is a constant, and `coef` and
    `intercept` are differentiable in the data. The options are those of `jaxpic.pic`, and one key
    draws the same permutations in both. `keep` holds positions, and a binomial y holds 0 and 1 or
    proportions. It raises only for shapes and options; bad values set `status`. Precision follows
    JAX's x64 flag.

    >>> import jax, jaxpic
    >>> X = jax.random.normal(jax.random.key(1), (100, 8))
    >>> y = 3 * X[:, 5] + jax.random.normal(jax.random.key(2), (100,))
    >>> out = jaxpic.core.pic(jax.random.key(0), X, y, max_steps=4, alpha=0.01)
    >>> int(out.size), int(out.order[0])
    (1, 5)
    """
    X, y = jnp.asarray(X), jnp.asarray(y)
    model = as_model(family, weights is not None)
    scheme = make_scheme(key, adjust, reference, exhaustive)
    check_scheme(model, adjust, reference, blocks is not None)
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if X.ndim != 2 or (y.shape[:1] if isinstance(family, Loss) else y.shape) != X.shape[:1]:
        raise ValueError(
            f"X must have shape (n, p) and y shape (n,), not {X.shape} and {y.shape}. "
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
        on_path(model, path, adjust, reference, groups is None),
        check_count("max_steps", max_steps, 0),
        check_count("n_permutations", n_permutations, 1),
        Layout(kept, None if groups is None else term_codes(groups, p)),
    )
    if blocks is not None:
        labels = _vector("blocks", blocks, n, None)
        assert labels is not None
        scheme = replace(scheme, strata=jnp.searchsorted(jnp.sort(labels), labels))
    vectors = _vector("weights", weights, n), _vector("offset", offset, n)
    return _pic(shape, scheme, X, y, *vectors, alpha)


def _vector(name: str, value: ArrayLike | None, n: int, dtype: Any = float) -> Array | None:
    if value is not None and jnp.shape(value) not in [(n,), (n, 1)]:
        raise ValueError(f"{name} must have shape ({n},), not {jnp.shape(value)}.")
    return None if value is None else jnp.asarray(value, dtype).reshape(n)


def _positions(keep: Any, p: int) -> tuple[int, ...]:
    listed = [] if keep is None else np.atleast_1d(keep).tolist()
    if any(type(j) is not int or not -p <= j < p for j in listed):
        raise ValueError(f"keep must hold positions of the {p} columns of X, not {keep!r}.")
    return tuple(dict.fromkeys(j % p for j in listed))


@kernel(0)
def _pic(
    shape: _Shape,
    scheme: Scheme,
    X: Array,
    y: Array,
    weights: Array | None,
    offset: Array | None,
    alpha: Any,
) -> PICOutput:
    p, count = X.shape[1], shape.n_permutations
    y = y if jnp.issubdtype(y.dtype, jnp.floating) and y.dtype.itemsize > 2 else y.astype(float)
    data = X, y, weights, offset
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(data)]))
    response = shape.model.response(*lax.stop_gradient((y, weights, offset)))
    in_range = jnp.all(response.in_range) & (weights is None or jnp.all(weights > 0))
    # Harmless values stand in for bad ones, so that no NaN reaches a gradient.
    sound = finite & in_range
    X, y, weights, offset = jax.tree.map(lambda a: jnp.where(sound, a, jnp.ones_like(a)), data)
    response = shape.model.response(*lax.stop_gradient((y, weights, offset)))
    problem, centre, scale = lay_out(shape.model, shape.layout, lax.stop_gradient(X).T, response)
    status = jnp.select(
        [~finite, ~(in_range & (alpha > 0) & (alpha < 1)), response.noise >= 1],
        [Status.NOT_FINITE, Status.OUT_OF_RANGE, Status.CONSTANT_RESPONSE],
        Status.OK,
    ).astype(jnp.int32)
    valid = status == Status.OK
    rule = PIC(shape.model, problem, scheme.tabulated(len(y), count), count)
    state, history = _follow(rule, shape, valid)

    stops, steps = state.tally.stops, jnp.arange(shape.max_steps + 1)
    stopped = jnp.sum(stops < steps[:, None], axis=1)
    size = jnp.where(valid, model_size(stopped[1:], count, alpha), 0).astype(jnp.int32)
    cut_short = (size == shape.max_steps) & forward.can_advance(state.path.fit, state.path.best)
    failed = jnp.any((steps <= size + 1) & (history.failures > 0))
    failed |= history.status[size] == FitStatus.NOT_CONVERGED
    separated = jnp.any((steps <= size) & (history.status == FitStatus.SEPARATED))
    status = jnp.select(
        [~valid, failed, _may_have_lost(rule, state.path, X), separated, cut_short],
        [status, Status.NOT_CONVERGED, Status.IMPRECISE, Status.SEPARATED, Status.MAX_STEPS],
        Status.OK,
    ).astype(jnp.int32)

    chosen = jnp.where((steps <= size)[:, None] & (history.columns >= 0), history.columns, p)
    mask = jnp.zeros(p, bool).at[chosen].set(True, mode="drop")
    mask = mask.at[np.array(shape.layout.keep, int)].set(True)
    span = state.path.span._replace(rank=history.rank[size])
    intercept, coef = differentiable_coefficients(
        shape.model, (X, y, weights, offset), response, span, history.coef[size], centre, scale
    )
    dtype = jnp.result_type(working_dtype(X.dtype), y.dtype)
    intercept, coef = (jnp.where(valid, a, 0).astype(dtype) for a in (intercept, coef))
    survival = ((count - stopped) / count).astype(dtype)
    return PICOutput(history.columns[1:, 0], survival, stops, size, mask, coef, intercept, status)


def _may_have_lost(rule: PIC, path: forward.Path, X: Array) -> Array:
    """Whether rounding may have cost the path a term. Compiled code cannot try again in float64."""
    (span, fit, _, _), (n, p) = path, X.shape
    lost = jnp.asarray(False)
    for block in (*rule.problem.blocks, *filter(None, [rule.problem.kept])):
        eps = epsilon(block.values.dtype)
        rest = project(span, block.values)[0]
        square = sum_squares(rest)
        entered = jnp.any(block.columns[..., None] == span.columns, axis=-1)
        cut = (square <= block.floor**2) & (block.noise < 1) & ~entered
        # What is left of such a column is more than rounding, and explains y beyond chance.
        telling = (square > (32 * block.noise) ** 2) & (
            n * inner(rest, unit(fit.residual).astype(rest.dtype)) ** 2
            > (12 + 2 * np.log(p)) * square
        )
        crowded = jnp.max(jnp.abs(span.recipe)) * eps > 4e-5
        lost |= jnp.any(cut & (telling | crowded))
    lost &= ~fit.exact & (2 * span.rank < n)
    if isinstance(rule.model, Iterative):  # A few huge values stall the fit of the rest.
        columns = lax.stop_gradient(X).T.astype(working_dtype(X.dtype))
        lost |= jnp.any(has_extremes(jnp, columns, epsilon(columns.dtype) ** -0.5))
    return lost


def _follow(rule: PIC, shape: _Shape, valid: Array) -> tuple[State, _History]:
    m = max(plan.shape[1] for plan in rule.problem.plans)
    path, _ = forward.start(shape.model, rule.problem, capacity_for(rule.problem, shape.max_steps))
    first = _History(
        jnp.full(m, -1, jnp.int32), path.fit.coef, path.span.rank, path.fit.status, jnp.int32(0)
    )
    history = jax.tree.map(lambda row: jnp.repeat(row[None], shape.max_steps + 1, 0), first)

    def goes_on(carry: tuple[State, _History]) -> Array:
        return valid & running(carry[0]) & (carry[0].tally.steps < shape.max_steps)

    def step(carry: tuple[State, _History]) -> tuple[State, _History]:
        state, info = rule.step(carry[0])
        fit = state.path.fit
        failures = info.real_failures + jnp.sum(info.score.failures, dtype=jnp.int32)
        row = _History(info.columns, fit.coef, state.path.span.rank, fit.status, failures)
        return state, jax.tree.map(lambda a, b: a.at[state.tally.steps].set(b), carry[1], row)

    return lax.while_loop(goes_on, step, (rule.init(path), history))
