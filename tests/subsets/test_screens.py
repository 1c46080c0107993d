"""Pursuits and screens, against scikit-learn and literal twins."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.linear_model import OrthogonalMatchingPursuit

import jaxpic
from jaxpic.core.options import as_generator
from jaxpic.methods.screening import correlations
from tests.support import Watched, genotypes, regression
from tests.twins import subsets as twin

SEEDS = st.integers(0, 10**6)


@given(seed=SEEDS, p=st.sampled_from([12, 90]))
def test_omp_equals_scikit_learns(seed, p):
    X, y = regression(p=p, seed=seed, rho=0.7)
    peer = OrthogonalMatchingPursuit(n_nonzero_coefs=7).fit(stats.zscore(X), y)
    assert_allclose(jaxpic.omp(X, y, stop=7).coef * X.std(axis=0), peer.coef_, atol=1e-10)


@settings(max_examples=15)
@given(seed=SEEDS)
def test_stagewise_pc_simple_isis_and_streamwise_match_their_twins(seed):
    X, y = regression(120, 12, slopes=(1, -0.7, 0.5, 0.4), seed=seed)
    assert_allclose(jaxpic.stagewise(X, y, stop=4).coef, twin.stagewise(X, y, 0.002, 4), atol=1e-10)
    assert jaxpic.pc_simple(X, y, alpha=0.1).selected.tolist() == twin.pc_simple(X, y, 0.1)
    assert set(jaxpic.isis(X, y, size=3).selected) == twin.isis(X, y, 3)
    rows = as_generator(0).permutation(120)[:60]
    assert jaxpic.streamwise(X, y, n_sampled=60).selected.tolist() == twin.streamwise(X, y, rows)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sis_ranks_by_correlation(dtype):
    X, y = regression(p=90)
    X = (X + 1000 * (np.arange(90) % 2)).astype(dtype)
    for keep in [], [0, 5]:
        sizes = [
            0 if j in keep else abs(twin.partial(X.astype(float), y, j, keep)) for j in range(90)
        ]
        result = jaxpic.sis(X, y, keep=keep)
        assert_array_equal(result.selected, np.argsort(sizes)[::-1][:14])
        assert_allclose([size for _, size in result.history], np.sort(sizes)[::-1][:14], rtol=1e-5)


def test_isis_finds_a_variable_with_no_marginal_correlation():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(150, 1))
    X = np.sqrt(0.5) * (rng.normal(size=(150, 1000)) + hidden)
    X[:, 3:4] = hidden
    y = X[:, :4] @ [5, 5, 5, -15 * np.sqrt(0.5)] + rng.normal(size=150)
    assert not jaxpic.sis(X, y).mask[3]
    assert jaxpic.isis(X, y).mask[:4].all()


def test_pc_simple_recovers_the_chapters_model():
    rng, places = np.random.default_rng(0), np.arange(10)
    X = rng.multivariate_normal(np.zeros(10), 0.5 ** np.abs(places[:, None] - places), 1000)
    y = X[:, :4] @ [3, 1.5, 0, 2] + rng.normal(size=1000)
    assert jaxpic.pc_simple(X, y).selected.tolist() == [0, 1, 3]


@pytest.mark.parametrize("method", [jaxpic.sis, jaxpic.isis, jaxpic.streamwise, jaxpic.pc_simple])
def test_screens_stream(method, monkeypatch):
    monkeypatch.setattr(correlations, "_SLAB_ENTRIES", 2**20)
    X, y = genotypes(400, 6000)
    source, expected = Watched(X), method(X.astype(float), y)
    for container in source, sparse.csr_array(X):
        assert_allclose(method(container, y).coef, expected.coef)
    assert max(map(len, source.reads)) < 3000


def test_pc_simple_says_when_max_order_cut_it_off():
    X, y, _ = jaxpic.datasets.diabetes()
    cut = jaxpic.pc_simple(X, y, max_order=0)
    assert (cut.stop_reason, jaxpic.pc_simple(X, y).stop_reason) == ("max_steps", "rule")
    assert "cut off by max_order" in cut.summary()
