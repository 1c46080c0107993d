"""A product in bfloat16 never changes a decision, however close the call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxpic
from jaxpic.core.pic import rule
from jaxpic.core.pic.screen import LOSES, UNSURE, WINS, for_screen, narrowed, verdicts
from jaxpic.methods.pic import run
from tests.support import regression

pytestmark = pytest.mark.optimised


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("kind", ["normal", "near twins", "errors of one sign"])
def test_no_verdict_is_wrong_at_any_distance_from_the_threshold(kind, bfloat16):
    rng = np.random.default_rng(0)
    columns, moved = unit(rng.normal(size=(300, 256))), unit(rng.normal(size=(500, 256)))
    weights = np.ones(300) if kind == "near twins" else rng.uniform(1, 3, 300)
    if kind == "near twins":  # They differ by less than bfloat16 can tell.
        columns = unit(columns[np.arange(300) % 20] + 3e-4 * columns)
    elif kind == "errors of one sign":  # Every entry is rounded towards zero, by nearly the most.
        columns = np.sign(columns) * (1 + 0.99 * 2.0**-8) / 16
        columns[:, :3] = 0
        moved = columns[rng.integers(300, size=500)]
    best = np.abs(columns @ moved.T * weights[:, None]).max(axis=0)

    @jax.jit
    def judge(goal):
        narrow = narrowed(columns[:, None].astype(np.float32), bfloat16)
        return verdicts(
            narrow, weights, for_screen(jnp.asarray(moved), goal, np.ones(500), bfloat16)
        )

    for gap in 0, 1e-7, 1e-5, 1e-4, 1e-3, 5e-3:
        assert LOSES not in np.asarray(judge(best * (1 - gap)))
        assert WINS not in np.asarray(judge(best * (1 + gap + 1e-9)))
    assert UNSURE not in np.asarray(judge(best * 1.2))
    assert UNSURE not in np.asarray(judge(best * 0.8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "bfloat16", "options"),
    [
        (np.float32, True, {}),
        (np.float32, False, {"reference": "robust"}),
        (np.float64, True, {"reference": "rotation"}),
    ],
)
@pytest.mark.usefixtures("compiled")
def test_the_stops_are_those_of_exact_products(dtype, bfloat16, options, monkeypatch):
    X, y = regression(n=256, p=1024, slopes=(0.3, 0.3, 0.2), rho=0.3)
    X, calls, screen = X.astype(dtype), [], rule.screen
    expected = jaxpic.pic(X, y, exhaustive=True, max_steps=5, **options).stops
    monkeypatch.setattr(run, "_screening", lambda *_: (True, bfloat16))
    monkeypatch.setattr(rule, "screen", lambda *a: calls.append(1) or screen(*a))
    assert_array_equal(jaxpic.pic(X, y, max_steps=5, **options).stops, expected)
    assert calls
    assert len(set(expected)) > 2


@pytest.mark.slow
def test_a_bound_in_bfloat16_changes_no_stop(monkeypatch):
    X, y = regression(n=256, p=64, slopes=(0.4, 0.3, 0.2), rho=0.3)
    options = {"family": "binomial", "max_steps": 4, "n_permutations": 200}
    expected = jaxpic.pic(X, y > 0, **options).stops
    monkeypatch.setattr(run, "_screening", lambda *_: (False, True))
    assert_array_equal(jaxpic.pic(X, y > 0, **options).stops, expected)
    assert len(set(expected)) > 2
