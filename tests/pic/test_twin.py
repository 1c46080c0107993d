"""For the same permutations, linear PIC stops where the literal algorithm does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.core.kernels import enable_x64
from jaxpic.core.pic import rule
from jaxpic.core.references import permutation
from jaxpic.core.references.rotation import Rotation
from jaxpic.problem.running import stream as streaming
from tests.support import orders, regression, watch_sure_steps
from tests.twins import linear as twin

pytestmark = pytest.mark.optimised

N = 50


@given(
    seed=st.integers(0, 10**6),
    rho=st.sampled_from([0, 0.5, 0.95]),
    adjust=st.sampled_from(["paired", "calibrated"]),
    p=st.sampled_from([12, 90]),
)
@pytest.mark.usefixtures("each_back_end")
def test_stops_equal_the_twins(seed, rho, adjust, p):
    X, y = regression(p=p, seed=seed, rho=rho)
    result = jaxpic.pic(X, y, key=seed, n_permutations=N, adjust=adjust)
    expected = twin.stops(X, y, orders(60, N, seed), calibrated=adjust == "calibrated")
    assert_array_equal(result.stops, expected)
    assert result.order.tolist() == twin.forward(X, y, steps=len(result.order))[0]


@pytest.mark.parametrize("adjust", ["paired", "calibrated"])
@pytest.mark.usefixtures("each_back_end")
def test_kept_columns_are_rescaled_for(adjust):
    X, y = regression()
    result = jaxpic.pic(X, y, n_permutations=N, keep=[7, 1], adjust=adjust)
    expected = twin.stops(X, y, orders(60, N), keep=(7, 1), calibrated=adjust == "calibrated")
    assert_array_equal(result.stops, expected)
    assert result.mask[[7, 1]].all()
    assert not {7, 1} & set(result.order)


@pytest.mark.usefixtures("each_back_end")
def test_fake_statistics_equal_the_twins():
    X, y = regression()
    result = jaxpic.pic(X, y, n_permutations=N, exhaustive=True)
    assert result.fake_statistics.shape == (len(result.order), N)
    for ours, order in zip(result.fake_statistics.T, orders(60, N), strict=True):
        theirs = twin.stop(X, y, twin.permuted(order))[1]
        assert_allclose(ours[: len(theirs)], theirs, rtol=1e-8)


def test_rotations_equal_the_twins_with_the_whole_matrix():
    X, y = regression()
    result = jaxpic.pic(X, y, n_permutations=N, reference="rotation")
    residuals = twin.forward(X, y)[1]
    steps = len(residuals)

    def completed(vectors):
        q, r = np.linalg.qr(np.column_stack([np.ones(60), *vectors]), mode="complete")
        q[:, : steps + 1] *= np.sign(np.diag(r))
        return q

    def images(number):
        def image(coordinates):
            return Rotation(jax.random.key(0)).draw((steps - 1, coordinates), number, None, level)

        level = jnp.full(60, 60**-0.5)
        return jax.vmap(image)(np.eye(steps))

    with enable_x64(True):
        frames = np.asarray(jax.vmap(images)(np.arange(N)))
    for stop, frame in zip(result.stops, frames, strict=True):
        assert_allclose(frame @ frame.T, np.eye(steps), atol=1e-12)
        rotation = completed(frame) @ completed(residuals).T
        assert stop == twin.stop(X, y, rotation.T.__matmul__)[0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("compiled")
def test_shortcuts_change_no_result(dtype, monkeypatch):
    """Sure steps, compaction and products in float32, on a problem large enough for all three."""
    X, y = regression(600, 500, slopes=(3, 2, 1, 0.2, 0.17, 0.15, 0.12), rho=0, seed=1)
    X, contested = X.astype(dtype), watch_sure_steps(monkeypatch)
    quick = jaxpic.pic(X, y, n_permutations=300)
    assert contested[:4] == [False, False, False, True]
    assert_array_equal(quick.stops, jaxpic.pic(X, y, n_permutations=300, exhaustive=True).stops)
    assert_array_equal(quick.stops[:8], twin.stops(X.astype(float), y, orders(600, 8)))
    assert len(set(quick.stops)) > 2


@pytest.mark.usefixtures("compiled")
def test_blocks_batches_and_redrawing_change_no_result(monkeypatch):
    X, y = regression(p=90)
    whole = jaxpic.pic(X, y, n_permutations=N)
    monkeypatch.setattr(streaming, "_MAX_WIDTH", 13)
    monkeypatch.setattr(rule, "_WORK_PER_CALL", 1)
    monkeypatch.setattr(permutation, "_TABLE_BYTES", 0)
    pieces = jaxpic.pic(X, y, n_permutations=2 * N)
    assert_array_equal(pieces.stops[:N], whole.stops)


@pytest.mark.usefixtures("each_back_end")
def test_the_model_has_no_hidden_cap():
    X, y = regression(400, 150, slopes=np.full(150, 3.0) * 0.98 ** np.arange(150), rho=0)
    result = jaxpic.pic(X, y, n_permutations=8, alpha=0.5)
    assert result.size > 140
    assert_array_equal(result.stops[:2], twin.stops(X, y, orders(400, 2)))
    design = np.column_stack([np.ones(400), X[:, result.selected]])
    assert_allclose(result.coef[result.selected], np.linalg.lstsq(design, y)[0][1:], rtol=1e-9)
