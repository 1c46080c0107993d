"""The kernels in the shape that a GPU gets, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_array_equal
from scipy.special import expit

import jaxpic
from jaxpic.core import device
from jaxpic.core.statistics import projection
from tests.support import regression, survey
from tests.waits import count_waits, counting

pytestmark = pytest.mark.usefixtures("own_programs", "compiled")


def as_on_a_gpu(monkeypatch):
    for module in device, projection:
        monkeypatch.setattr(module, "accelerator_memory", lambda: 30 * 2**30)
    jax.clear_caches()


def test_the_count_is_right():
    def halvings(x):
        inner = jax.vmap(lambda x: lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))
        x = lax.fori_loop(0, 3, lambda _, x: inner(x) * 4, x)  # 4 + 2 + 2 turns
        return lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)

    x = jnp.array([2.0, 16.0])
    (found,), count = counting(jax.make_jaxpr(halvings)(x))(x)
    assert_array_equal(found, halvings(x))
    assert count == 9


@pytest.mark.slow
@pytest.mark.optimised
def test_logistic_pic_seldom_waits_for_the_host(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 1000), dtype=np.float32)
    y = rng.random(1000) < expit(0.6 * X[:, ::200].sum(axis=1))
    expected = jaxpic.pic(X, y, family="binomial")
    as_on_a_gpu(monkeypatch)
    result, waits = count_waits(monkeypatch, lambda: jaxpic.pic(X, y, family="binomial"))
    assert_array_equal(result.stops, expected.stops)
    assert 2 * len(result.order) < waits < 500


def test_linear_pic_gives_the_same_stops_with_large_batches(monkeypatch):
    X, y = regression(p=40)
    expected = jaxpic.pic(X, y, keep=range(20, 40)).stops
    as_on_a_gpu(monkeypatch)
    assert_array_equal(jaxpic.pic(X, y, keep=range(20, 40)).stops, expected)
    assert projection._chunk_sizes(512, 500_000, 1000, False)[0] >= 256


@pytest.mark.slow
def test_trees_are_the_same_without_loops_over_their_rows(monkeypatch):
    table, y = survey(150)

    def grow():
        frame, options = pd.DataFrame(table), {"weights": np.linspace(1, 2, 150), "n_trees": 4}
        tree = jaxpic.pic_tree(frame, y, n_permutations=30, alpha=0.9)
        return tree.nodes, jaxpic.pic_forest(frame, y > y.mean(), **options).summary()

    expected = grow()
    as_on_a_gpu(monkeypatch)
    found, waits = count_waits(monkeypatch, grow)
    assert found == expected
    assert waits < 200
