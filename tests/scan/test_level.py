"""Error rates of a scan, by simulation."""

import numpy as np
import pytest
from scipy import stats

import jaxpic

pytestmark = pytest.mark.optimised
n, p = 150, 100


def linked_genotypes(rng):
    latent = rng.normal(size=(2, n, p))
    for j in range(1, p):
        latent[..., j] = 0.9 * latent[..., j - 1] + 0.44 * latent[..., j]
    return np.sum(latent > rng.uniform(0, 1.8, p), axis=0).astype(np.float32)


def assert_at_most(events, rate):
    assert stats.binomtest(int(events.sum()), events.size, rate, "greater").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "skewed", "unequal"])
def test_null_pvalues_are_uniform_or_conservative_into_the_fitted_tail(errors):
    rng, pvalues = np.random.default_rng(0), []
    for key in range(8):
        X, C, Y = linked_genotypes(rng), rng.normal(size=(n, 5)), rng.normal(size=(n, 500))
        scales = 0.5 + X[:, :10].mean(axis=1, keepdims=True)
        Y = {"normal": Y, "skewed": np.exp(Y), "unequal": Y * scales}[errors]
        Y[rng.random(Y.shape) < 0.1 * (np.arange(500) < 50)] = np.nan
        pvalues += [*jaxpic.scan(X, Y, covariates=C, key=key, n_permutations=199, fdr=1e-9).pvalues]
    for level in 0.5, 0.2, 0.1, 0.05, 0.01, 0.002, 0.0005:  # The last two are fitted.
        assert_at_most(np.array(pvalues) <= level, level)
    assert np.mean(np.array(pvalues) <= 0.1) > (0.07 if errors == "normal" else 0.02)


def test_the_false_discovery_rate_holds():
    rng, rates, power = np.random.default_rng(1), [], []
    for key in range(10):
        X, Y = linked_genotypes(rng), rng.normal(size=(n, 60))
        Y[:, :20] += 0.35 * stats.zscore(X[:, rng.integers(p, size=20)])
        passed = jaxpic.scan(X, Y, fdr=0.2, key=key, n_permutations=160, max_steps=0).passed
        rates.append(passed[20:].sum() / max(passed.sum(), 1))
        power.append(passed[:20].mean())
    assert 0.03 < np.mean(rates) < 0.2
    assert np.mean(power) > 0.7
