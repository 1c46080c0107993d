"""Data of a similar size shares its programs, and the padding for that changes no answer."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.core.kernels import enable_x64, kernel
from jaxpic.problem import prepared
from tests.support import regression

FEW = {"n_permutations": 40}
METHODS = {
    "linear": partial(jaxpic.pic, **FEW),
    "logistic": lambda X, y: jaxpic.pic(X, y > 0, family="binomial", max_steps=4, **FEW),
    "tree": partial(jaxpic.pic_tree, **FEW),
    # A long tail calls for discounts, whose kernel any data set may come to need.
    "discover": lambda X, y: [jaxpic.discover(X, own, **FEW) for own in (y, y * (y > y.max() - 1))],
    "lasso": partial(jaxpic.lasso, n_folds=8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.usefixtures("compiled")
def test_a_similar_shape_compiles_next_to_nothing(name, compilations):
    METHODS[name](*regression(n=310, p=20))
    compilations.clear()
    for n, p in (337, 28), (400, 23):
        METHODS[name](*regression(n=n, p=p))
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"blocks": np.arange(70) % 3, "weights": np.linspace(1, 2, 70), "keep": [4]},
        {"reference": "robust", "clusters": np.arange(70) // 2, "groups": [0, 0, *range(1, 11)]},
        {"family": "poisson", "offset": np.linspace(0, 1, 70), "max_steps": 5},
    ],
)
@pytest.mark.usefixtures("compiled")
def test_padding_changes_nothing(options, monkeypatch):
    X, y = regression(n=70)
    padded = jaxpic.pic(X, np.exp(y / 2), **options, **FEW)
    monkeypatch.setattr(prepared, "MOST_PADDED", 0)
    plain = jaxpic.pic(X, np.exp(y / 2), **options, **FEW)
    assert (padded.summary(), padded.stops.tolist()) == (plain.summary(), plain.stops.tolist())
    assert_allclose(padded.coef, plain.coef, rtol=1e-8)


def test_a_kernel_prepares_for_shapes_what_it_later_runs():
    traces = []
    double = kernel()(lambda x: traces.append(x.shape) or 2 * x)
    shape = double(jax.ShapeDtypeStruct((3,), np.float32))
    assert (shape.shape, shape.dtype) == ((3,), np.float32)
    assert double(np.ones(3, np.float32)).tolist() == [2, 2, 2]
    assert traces == [(3,)]


def test_a_kernel_follows_the_precision_and_can_be_traced():
    double = kernel(if_small=0)(lambda x: 2 * x)
    assert double(np.ones(3)).dtype == np.float32
    with enable_x64(True):
        assert double(np.ones(3)).dtype == np.float64
    assert jax.jit(lambda x: double(x) + double(np.ones(3)))(np.ones(3)).tolist() == [4, 4, 4]
