"""The level on noise for survival, classes, grades and counts, and the bracket that spares fits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpic
from jaxpic.core.design.blocks import make_block
from jaxpic.core.families import as_model
from jaxpic.core.families.model import fit_subset
from jaxpic.core.kernels import enable_x64
from jaxpic.core.statistics.steps import ROUNDS, stepping_bracket
from tests.designs import LIKELIHOODS, draw_outcome
from tests.support import assert_rate
from tests.twins import likelihoods as twin


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["deviance", "score"])
@pytest.mark.parametrize("design", LIKELIHOODS)
def test_pure_noise_selects_at_rate_alpha(design, statistic):
    rng, sizes = np.random.default_rng(0), []
    for key in range(150):
        X = np.column_stack([rng.normal(size=(96, 3)), rng.lognormal(size=(96, 3))])
        family, y = draw_outcome(design, np.zeros(96), rng)
        options = {"family": family, "statistic": statistic, "n_permutations": 9, "max_steps": 1}
        sizes.append(jaxpic.pic(X, y, key=key, **options).size)
    assert_rate(sizes, 0.2)


@partial(jax.jit, static_argnums=0)
def brackets(model, X, y):
    """After each round, for each column past the first, added to the first."""
    response = model.response(y, None, None)
    kept = make_block(X.T[:1], jnp.zeros((1, 1), jnp.int32), None, X.dtype)[0]
    block = make_block(X.T[1:], jnp.arange(1, X.shape[1])[:, None], None, X.dtype)[0]
    bracket = stepping_bracket(model, response, fit_subset(model, response, kept, 2)[0])
    each = jax.vmap(bracket, (0, None, None, None))
    return jax.lax.map(lambda most: each(block.values, -jnp.inf, jnp.inf, most), jnp.array(ROUNDS))


@pytest.mark.slow
@pytest.mark.parametrize("family", twin.FAMILIES)
def test_the_bracket_holds_each_drop_and_closes_on_it(family):
    rng = np.random.default_rng(0)
    shape = (150, 6)
    X = np.hstack([rng.normal(size=shape), rng.lognormal(size=shape), rng.random(shape) < 0.15])
    y = twin.outcome(family, X[:, 0] + 0.3 * X[:, 1] + 0.2 * np.log(X[:, 6]), rng)
    with enable_x64(True):
        low, high = np.asarray(brackets(as_model(family).for_classes(3), X, y))
    deviances = [twin.fit(family, X[:, [0, j]], y)[0] for j in range(1, X.shape[1])]
    drops = twin.fit(family, X[:, :1], y)[0] - np.array(deviances)
    assert ((low <= drops + 1e-5) & (drops <= high + 1e-5)).all()
    assert (high[-1] <= 1.03 * drops + 1e-4).all()
