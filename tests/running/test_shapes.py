"""Data of a similar size shares its programs, and the padding for that changes no answer."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.problem import prepared
from tests.support import regression

FEW = {"n_permutations": 40}
METHODS = {
    "linear": partial(jaxpic.pic, **FEW),
    "logistic": lambda X, y: jaxpic.pic(X, y > 0, family="binomial", max_steps=4, **FEW),
    "tree": partial(jaxpic.pic_tree, **FEW),
    "discover": partial(jaxpic.discover, **FEW),
    "lasso": partial(jaxpic.lasso, n_folds=8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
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
def test_padding_changes_nothing(options, monkeypatch):
    X, y = regression(n=70)
    padded = jaxpic.pic(X, np.exp(y / 2), **options, **FEW)
    monkeypatch.setattr(prepared, "MOST_PADDED", 0)
    plain = jaxpic.pic(X, np.exp(y / 2), **options, **FEW)
    assert (padded.summary(), padded.stops.tolist()) == (plain.summary(), plain.stops.tolist())
    assert_allclose(padded.coef, plain.coef, rtol=1e-8)
