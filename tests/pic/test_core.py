"""`jaxpic.core.pic` under JAX's transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.core.status import Status
from tests.support import keys, regression

X, y = (a.astype(np.float32) for a in regression())
KEY = jax.random.key(3)
pic = partial(jaxpic.core.pic, max_steps=12, n_permutations=50)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"adjust": "calibrated", "keep": [4]}, {"reference": "rotation"}]
)
def test_it_agrees_with_the_one_call_function(options):
    out, result = pic(KEY, X, y, **options), jaxpic.pic(X, y, key=3, n_permutations=50, **options)
    steps = len(result.order)
    assert out.order.tolist() == [*result.order, *[-1] * (12 - steps)]
    assert_array_equal(out.stops, result.stops)
    assert_array_equal(out.mask, result.mask)
    assert_allclose(out.survival[: steps + 1], result.survival, rtol=1e-6)
    assert_allclose([out.intercept, *out.coef], [result.intercept, *result.coef], atol=1e-5)
    assert (out.size, out.status) == (result.size, Status.OK)


@pytest.mark.slow
def test_jit_vmap_and_scan_give_what_a_loop_gives():
    data = [regression(seed=seed) for seed in range(3)]
    batch = keys(3), *(jnp.array(arrays) for arrays in zip(*data, strict=True))
    looped = [pic(*(a[i] for a in batch)) for i in range(3)]
    mapped = jax.jit(jax.vmap(pic))(*batch)
    scanned = jax.lax.scan(lambda _, one: (None, pic(*one)), None, batch)[1]
    for out in mapped, scanned:
        assert_array_equal(out.stops, [one.stops for one in looped])
        assert_allclose(out.coef, [one.coef for one in looped], atol=1e-5)


def test_gradients_are_those_of_least_squares_on_the_selection():
    chosen = np.flatnonzero(pic(KEY, X, y).mask)

    def ours(X, y):
        out = pic(KEY, X, y)
        return jnp.sum(out.coef**2) + out.intercept

    def plain(X, y):
        coef = jnp.linalg.lstsq(jnp.column_stack([jnp.ones(60), X[:, chosen]]), y)[0]
        return jnp.sum(coef[1:] ** 2) + coef[0]

    for a, b in zip(*(jax.jit(jax.grad(f, (0, 1)))(X, y) for f in (ours, plain)), strict=True):
        assert_allclose(a, b, atol=1e-5)


def test_bad_values_set_the_status_and_leave_no_nan():
    spoiled = X.copy()
    spoiled[3, 2] = np.nan
    for out, status in [
        (pic(KEY, spoiled, y), Status.NOT_FINITE),
        (pic(KEY, X, np.full_like(y, np.inf)), Status.NOT_FINITE),
        (pic(KEY, X, np.full_like(y, 0.1)), Status.CONSTANT_RESPONSE),
        (jax.jit(lambda alpha: pic(KEY, X, y, alpha=alpha))(1.5), Status.OUT_OF_RANGE),
    ]:
        assert (out.status, out.size) == (status, 0)
        assert all(np.isfinite(member).all() for member in out)


def test_a_model_that_fills_its_steps_says_so():
    out = pic(KEY, X, y, max_steps=1)
    assert (out.status, out.size) == (Status.MAX_STEPS, 1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, y[1:]), {}, "shape"),
        ((X[:2], y[:2]), {}, "3 rows"),
        ((X, y), {"keep": [12]}, "keep must hold positions"),
        ((X, y), {"max_steps": None}, "max_steps must be a whole number"),
        ((X, y), {"alpha": 2}, "alpha must be"),
    ],
)
def test_shapes_and_options_raise(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        pic(KEY, *arguments, **options)


def test_a_new_key_alpha_or_response_compiles_nothing(compilations):
    other = jax.random.key(8)
    jaxpic.pic(X, y, n_permutations=77), pic(KEY, X, y)
    assert compilations
    compilations.clear()
    for response in (y[::-1], 100 * X[:, 0] + y, X.sum(axis=1)):
        jaxpic.pic(X, response, key=8, alpha=0.1, n_permutations=77)
        pic(other, X, response, alpha=0.1)
    assert not compilations


@pytest.mark.slow
def test_data_that_is_closed_over_gives_what_an_argument_does():
    X, y = regression()

    def run(X):
        return jaxpic.core.pic(0, X, y, max_steps=3, n_permutations=20)

    closed, passed = jax.jit(lambda: run(X))(), run(X)
    assert closed.stops.tolist() == passed.stops.tolist()
    np.testing.assert_allclose(closed.coef, passed.coef, rtol=1e-4)
