"""Structured draws are the group that the manual describes, and their products are exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from jaxpic.core.references.flip import Flip
from jaxpic.core.references.permutation import Permutation
from jaxpic.core.references.structured import StructuredFlip, StructuredPermutation
from jaxpic.core.statistics.strips import cosets_of

KINDS = [StructuredPermutation, StructuredFlip]
n = 203
rng = np.random.default_rng(0)
STRATA = rng.permutation(np.repeat([0, 1, 2], [70, 100, 33]))
CLUSTERS = np.unique(rng.integers(90, size=n), return_inverse=True)[1]


def prepared(kind, count=127, seed=0, size=n, **rows):
    return kind(jax.random.key(seed), **rows).prepared(size, count)


def all_draws(reference, vector):
    numbers = jnp.arange(len(reference.slots))
    return np.asarray(jax.vmap(lambda b: reference.draw(None, b, vector, vector))(numbers))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [{}, {"strata": STRATA, "clusters": CLUSTERS}])
@pytest.mark.parametrize("count", [19, pytest.param(1100, marks=pytest.mark.slow)])
def test_two_small_products_give_the_product_with_every_draw(kind, rows, count):
    reference = prepared(kind, count, **rows)
    columns, vector = rng.normal(size=(5, 2, n)).astype("f4"), rng.normal(size=n).astype("f4")
    chunks, places = cosets_of(reference, range(count))
    found = [reference.products(columns, reference.move(vector, cosets)) for cosets in chunks]
    expected = np.inner(all_draws(reference, jnp.asarray(vector)), columns)
    assert_allclose(np.concatenate(found)[places], expected, atol=1e-4)


def test_a_coset_of_permutations_is_closed_under_the_first():
    """The proof of exactness needs no more than this, and that the first is a group."""
    reference = prepared(StructuredPermutation, strata=STRATA)
    orders = all_draws(reference, jnp.arange(n))
    assert_array_equal(np.sort(orders), np.tile(np.arange(n), (127, 1)))
    assert np.all(STRATA[orders] == STRATA)
    cosets = np.asarray(reference.slots) // 32
    group = np.vstack([np.arange(n), orders[cosets == 0]])
    for coset in group, orders[cosets == 2]:
        members = {tuple(order) for order in coset}
        assert len(members) == 32
        assert {tuple(order[other]) for order in coset for other in group} == members


def test_a_coset_of_flips_is_one_draw_times_the_rows_of_a_hadamard_matrix():
    reference = prepared(StructuredFlip, clusters=CLUSTERS)
    signs = all_draws(reference, jnp.ones(n))[np.argsort(reference.slots)]
    first_rows = np.unique(CLUSTERS, return_index=True)[1]
    assert_array_equal(signs, signs[:, first_rows][:, CLUSTERS])
    patterns = np.vstack([np.ones(n), signs[:31]])
    assert {*map(tuple, patterns.T)} == {*map(tuple, linalg.hadamard(32))}
    assert_array_equal(signs[63:95], signs[63] * patterns)


@pytest.mark.parametrize("count", [1, 31, 32, 1000])
def test_any_number_of_draws_takes_distinct_slots_but_never_the_residual_itself(count):
    slots = np.asarray(prepared(StructuredFlip, count).slots)
    assert len({*slots}) == count
    assert 0 < slots.min() <= slots.max() < count + 32
    assert slots[:160].max() < 6 * 32


def test_the_slots_that_are_left_out_are_a_uniform_choice():
    slots = np.concatenate([prepared(StructuredFlip, 40, seed).slots for seed in range(200)])
    assert stats.chisquare(np.bincount(slots)[1:]).pvalue > 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_padded_rows_change_no_draw(kind):
    vector = jnp.asarray(rng.normal(size=n))
    rows = {"strata": STRATA, "clusters": CLUSTERS}
    padded = {
        "strata": np.pad(STRATA, (0, 53), constant_values=n),
        "clusters": np.pad(CLUSTERS, (0, 53)),
    }
    longer = prepared(kind, size=256, n_rows=np.int32(n), **padded)
    expected = np.pad(all_draws(prepared(kind, **rows), vector), [(0, 0), (0, 53)])
    assert_array_equal(all_draws(longer, jnp.pad(vector, (0, 53))), expected)


def test_small_blocks_and_few_clusters_get_independent_draws():
    assert type(prepared(StructuredPermutation, strata=np.arange(n) // 2)) is Permutation
    assert type(prepared(StructuredFlip, clusters=np.arange(n) % 20)) is Flip
