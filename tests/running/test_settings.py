"""A call gives the same answer whatever the caller's settings, and leaves them as they were."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.core.options import as_key
from jaxpic.core.references import permutation
from jaxpic.core.references.flip import Flip
from jaxpic.core.references.permutation import Permutation
from jaxpic.core.references.rotation import Rotation
from jaxpic.problem.call import one_call
from jaxpic.problem.running.placement import across_cores
from jaxpic.sklearn import PICClassifier
from tests.support import regression

X, y = regression(p=5)
STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_transfer_guard": "disallow_explicit",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_check_tracer_leaks": True,
    "jax_enable_checks": True,
    "jax_legacy_prng_key": "error",
    "jax_debug_key_reuse": True,
    "jax_default_matmul_precision": "bfloat16",
    "jax_default_prng_impl": "unsafe_rbg",
    "jax_threefry_partitionable": False,
}
GENERATORS = ["threefry2x32", "rbg", "unsafe_rbg"]


@contextmanager
def strictly(**changes):
    """For the whole process, so that worker threads are held to it too."""
    before = jax.config.values
    settings = STRICT | changes
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        expected = jax.config.values
        with np.errstate(all="raise"):
            yield
            assert set(np.geterr().values()) == {"raise"}
        assert jax.config.values == expected
    finally:
        for name in settings:
            jax.config.update(name, before[name])


CALLS = {
    "logistic": lambda: jaxpic.pic(X, y > 0, family="binomial", n_permutations=19),
    "rotation": lambda: jaxpic.pic(X, y, reference="rotation", n_permutations=19, exhaustive=True),
    "forest": lambda: jaxpic.pic_forest(X, y, n_trees=2),
    "lasso": lambda: jaxpic.lasso(X, y, n_folds=3),
}


@pytest.mark.parametrize("name", CALLS)
def test_strict_settings_change_no_result(name):
    with strictly():
        strict = CALLS[name]()
        summary = strict.summary()
        predictions = strict.predict(X)
    usual = CALLS[name]()
    assert summary == usual.summary()
    assert_array_equal(predictions, usual.predict(X))


def test_a_prediction_may_underflow():
    counts = jaxpic.forward(X, np.round(np.exp(y / 2)), family="poisson", stop=1)
    classifier = PICClassifier(n_permutations=19).fit(X, y > 0)
    far = np.full((1, 5), -1e5)
    with strictly():
        assert counts.predict(far) == 0
        assert classifier.predict_proba(far * [1, 0, 0, 0, 0]).tolist() == [[1, 0]]


def test_worker_threads_have_the_settings_of_their_call():
    @one_call
    def broadcast():
        return list(across_cores(lambda k: jnp.ones((1, 2)) * np.full(2, k), [1, 2]))

    with strictly():
        _, second = broadcast()
    assert (second.tolist(), second.dtype) == ([[2, 2]], np.float64)


def test_a_stop_function_keeps_the_strict_settings():
    def stop(_):
        return int(jax.config.jax_numpy_rank_promotion == "raise" == np.geterr()["under"])

    with strictly():
        assert jaxpic.forward(X, y, stop=stop).size == 1
        assert jaxpic.compare(X, y, rules=[stop]).sizes == {"stop": 1}


CORE = {
    "pic": lambda X, y: jaxpic.core.pic(3, X, y, max_steps=3, n_permutations=19),
    "lars": lambda X, y: jaxpic.core.lars(X, y, max_steps=3),
    "lasso": lambda X, y: jaxpic.core.lasso(X, y, 0.1),
    "ridge": lambda X, y: jaxpic.core.ridge(X, y, 0.1),
}


@pytest.mark.parametrize("name", [pytest.param("pic", marks=pytest.mark.slow), *list(CORE)[1:]])
def test_core_functions_under_strict_settings_and_the_callers_jit(name):
    on_device = jax.device_put((X, y))
    with strictly():
        eager = CORE[name](X, y)
    # With both that check and the one for reused keys, JAX refuses any loop that folds a key.
    with strictly(jax_transfer_guard="disallow", jax_enable_checks=False):
        jitted = jax.jit(CORE[name])(*on_device)
    usual = CORE[name](X, y)
    assert_array_equal(eager.coef, usual.coef)
    assert_allclose(jitted.coef, usual.coef, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_an_ambient_mesh_is_set_aside(kind):
    mesh = jax.make_mesh((1,), ("rows",), (getattr(jax.sharding.AxisType, kind),))
    with jax.set_mesh(mesh):
        summary = CALLS["logistic"]().summary()
        coef = CORE["ridge"](X, y).coef
        assert jax.sharding.get_abstract_mesh().axis_names == ("rows",)
    assert summary == CALLS["logistic"]().summary()
    assert_allclose(coef, CORE["ridge"](X, y).coef, atol=1e-5)


def test_an_int_is_the_key_that_jax_makes_of_it_and_compiles_nothing(compilations):
    jax.clear_caches()
    keys = [as_key(seed) for seed in (7, np.int8(7), np.uint64(7))]
    assert not compilations
    with jax.default_prng_impl("rbg"):
        keys += [as_key(7), as_key(np.array(7))]
    assert all(key == jax.random.key(7) for key in keys)


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_raw_key_is_its_typed_one(generator):
    typed = jax.random.key(7, impl=generator)
    raw = jax.random.PRNGKey(7, impl=generator)
    with jax.default_prng_impl(generator):
        assert as_key(raw) == typed
    other = "rbg" if generator == "threefry2x32" else "threefry2x32"
    with jax.default_prng_impl(other):
        assert_array_equal(jax.random.key_data(as_key(np.asarray(raw))), raw)


@pytest.mark.parametrize("generator", GENERATORS[1:])
@pytest.mark.parametrize("kind", [Flip, Permutation, Rotation])
def test_a_draw_does_not_depend_on_its_batch(generator, kind, monkeypatch):
    monkeypatch.setattr(permutation, "_TABLE_BYTES", 0)
    reference = kind(jax.random.key(7, impl=generator)).prepared(8, 3)
    residual = jnp.arange(8.0) - 3.5
    intercept = jnp.full(8, 8**-0.5)
    draws = jax.jit(jax.vmap(lambda k: reference.draw(reference.init(8), k, residual, intercept)))
    forwards = draws(np.array([0, 1, 2]))
    assert_array_equal(draws(np.array([2, 1, 0]))[::-1], forwards)
    assert not np.array_equal(forwards[0], forwards[1])
