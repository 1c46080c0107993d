"""The permutations are uniform, and the bound behind sure steps holds."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxpic.core.references.permutation import subgaussian_variance
from tests.support import orders

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("n", [3, 5, 6])
def test_every_order_of_a_few_rows_is_equally_likely(n):
    found, counts = np.unique(orders(n, 100_000), axis=0, return_counts=True)
    assert found.tolist() == [list(order) for order in itertools.permutations(range(n))]
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize("n", [17, 150, 1009])
def test_places_distances_and_parity_are_uniform(n):
    drawn = orders(n, 20_000)
    assert (np.sort(drawn) == np.arange(n)).all()
    for row in (0, n - 1):
        assert stats.chisquare(np.bincount(drawn[:, row], minlength=n)).pvalue > 0.001
    for other in (1, math.isqrt(n)):
        distances = np.bincount((drawn[:, other] - drawn[:, 0]) % n, minlength=n)
        assert stats.chisquare(distances[1:]).pvalue > 0.001
    odd = sum(np.triu(order[:, None] > order).sum() % 2 for order in drawn[:200])
    assert stats.binomtest(int(odd), 200).pvalue > 0.001


def test_a_trend_meets_its_permutations_with_the_right_tails():
    n = 2000
    trend = stats.zscore(np.arange(n))
    z = trend[orders(n, 10_000)] @ trend * np.sqrt(n - 1) / n
    assert stats.kstest(z, "norm").pvalue > 0.001
    assert np.abs(z).max() < 5


def test_strata_are_permuted_uniformly_within():
    strata = np.array([1, 0, 1, 0, 1, 2, 0], np.int32)
    drawn = orders(7, 20_000, strata=jnp.asarray(strata))
    assert (strata[drawn] == strata).all()
    counts = np.unique(drawn, axis=0, return_counts=True)[1]
    assert len(counts) == 36
    assert stats.chisquare(counts).pvalue > 0.001


def unit(x):
    return (x - x.mean()) / np.linalg.norm(x - x.mean())


@given(seed=st.integers(0, 10**6), power=st.sampled_from([0, 1, 3, 7]))
def test_the_variance_bounds_the_generating_function(seed, power):
    normal = np.random.default_rng(seed).normal(size=200)
    r = unit(np.sign(normal - 1) * np.abs(normal) ** power)
    t = np.geomspace(0.01, 1e4, 500) * np.array([[1], [-1]])
    needed = 2 * (special.logsumexp(t[..., None] * r, axis=-1) - np.log(200)) / t**2
    assert needed.max() <= subgaussian_variance(jnp.asarray(r)) <= 1.2 * needed.max()


@given(seed=st.integers(0, 10**6))
def test_the_tail_bound_holds_over_all_permutations(seed):
    x, r = map(unit, np.random.default_rng(seed).standard_t(2, size=(2, 7)))
    products = np.sort(np.abs(r[[*itertools.permutations(range(7))]] @ x))[::-1]
    bound = 2 * np.exp(-(products**2) / (4 * float(subgaussian_variance(jnp.asarray(r)))))
    assert (np.arange(1, 5041) / 5040 <= bound).all()
