"""The bound on a column's drop in deviance is never violated, and is worth having."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxpic.core.design.blocks import make_block
from jaxpic.core.families import FAMILIES, as_model
from jaxpic.core.families.glm import GLM, Family
from jaxpic.core.families.irls import inflation
from jaxpic.core.families.model import fit_subset, linear_predictor
from jaxpic.core.kernels import enable_x64
from jaxpic.core.statistics.bound import bounder, bracket, working_fit
from tests.support import outcome
from tests.twins import glm as twin

pytestmark = pytest.mark.optimised

n = 150
COLUMNS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "rare": lambda rng, shape: rng.binomial(2, 0.05, shape) + 0.0,
}


@partial(jax.jit, static_argnums=0)
def bounds(model, X, y, weights, offset):
    """For each column past the second, added to the first two."""
    response = model.response(y, weights, offset)
    kept = make_block(X.T[:2], jnp.arange(2, dtype=jnp.int32)[None], None, X.dtype)[0]
    block = make_block(X.T[2:], jnp.arange(2, X.shape[1])[:, None], None, X.dtype)[0]
    (qr, fit, _), _ = fit_subset(model, response, kept, 3)
    eta = linear_predictor(response, qr, fit.coef)
    working = working_fit(qr, *model.derivatives(response, eta), fit.extra)
    first = bounder(working, block.values[:, 0])(lambda v: v[..., None, :])[1][:, 0]
    return first, *jax.vmap(bracket(model, response, eta, working))(block.values[:, 0])


def drops_and_bounds(seed, family, kind, level, slope):
    rng = np.random.default_rng(seed)
    X = COLUMNS[kind](rng, (n, 22))
    data = {"weights": rng.uniform(0.5, 2, n), "offset": rng.normal(0, 0.3, n)}
    y = outcome(family, np.clip(level + slope * X[:, 0] + 0.3 * X[:, 2], -6, 4), rng)
    with enable_x64(True):
        upper, *ends = np.asarray(bounds(as_model(family), X, y, **data))
    base = twin.deviance(family, X.T[:2], y, **data)
    drops = [base - twin.deviance(family, [*X.T[:2], z], y, **data) for z in X.T[2:]]
    return y, np.array(drops), upper, ends


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(["binomial", "poisson", "gamma"]),
    kind=st.sampled_from(list(COLUMNS)),
    level=st.floats(-3.5, 2),
    slope=st.floats(-3, 3),
)
def test_the_bound_is_never_violated(seed, family, kind, level, slope):
    y, drops, upper, (low, high) = drops_and_bounds(seed, family, kind, level, slope)
    assume(np.ptp(y) > 0)
    assert (drops <= upper + 1e-8).all()
    assert ((low <= drops + 1e-8) & (drops <= high + 1e-8)).all()


def test_the_bound_is_close_for_normal_columns():
    _, drops, upper, (low, high) = drops_and_bounds(0, "binomial", "normal", 0, 0.5)
    assert np.median(upper / drops) < 1.3
    assert np.median(high - low) < 0.03


def test_a_few_extreme_values_leave_the_bound_finite():
    found = [drops_and_bounds(seed, "binomial", "skewed", 0, 0.2)[1:3] for seed in range(10)]
    drops, upper = np.concatenate(found, axis=1)
    assert np.isfinite(upper[drops < 1.5]).mean() > 0.9


def test_the_polynomial_lies_above_the_exact_factor():
    t = np.linspace(0.01, 0.9999, 500)
    assert (inflation(t) >= 2 * ((1 - t) * np.log1p(-t) + t) / t**2 - 1e-6).all()


def test_the_families_that_claim_it_are_self_concordant():
    with enable_x64(True):
        eta = np.linspace(-12, 12, 101)
        for family in [*FAMILIES.values(), as_model(Family.negative_binomial(0.7))]:
            if not isinstance(family, GLM):
                continue
            second = jax.grad(jax.grad(partial(family.row_deviances, y=jnp.asarray(1.0))))
            curvature, third = jax.jit(jax.vmap(jax.value_and_grad(second)))(eta)
            assert (np.abs(third) <= curvature * (1 + 1e-6)).all() == family.self_concordant


@pytest.mark.parametrize("mean", [10, 1e3, 1e4, 1e6])
def test_the_bracket_holds_for_large_overdispersed_counts(mean):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 42)), rng.negative_binomial(10, 10 / (10 + mean), 1000)
    with enable_x64(True):
        _, low, high = np.asarray(bounds(as_model(Family.negative_binomial(0.1)), X, y, None, None))

    def deviance(columns):
        family = sm.families.NegativeBinomial(alpha=0.1)
        return sm.GLM(y, sm.add_constant(X[:, columns]), family).fit(tol=1e-10).deviance

    drops = deviance([0, 1]) - np.array([deviance([0, 1, j]) for j in range(2, 42)])
    assert ((low <= drops + 1e-5) & (drops <= high + 1e-5)).all()
