"""The options of `jaxpic.pic`, and what its result says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import regression

X, y = regression()


@pytest.fixture(scope="module")
def result():
    return jaxpic.pic(X, y)


def test_members_follow_from_the_stops(result):
    steps = np.arange(len(result.order) + 1)
    assert_allclose(result.survival, (result.stops >= steps[:, None]).mean(axis=1))
    assert_allclose(result.pvalues, ((result.stops <= steps[:-1, None]).sum(axis=1) + 1) / 1001)
    assert result.survival[result.size] >= 0.8 > result.survival[result.size + 1]
    assert result.names == [f"x{j}" for j in result.order[: result.size]]
    assert (result.stop_reason, result.fake_statistics) == ("rule", None)


@pytest.mark.parametrize("alpha", [0.9, 0.99])
def test_at_equals_a_new_run(result, alpha):
    assert result.at(alpha).size != result.size
    assert result.at(alpha).summary() == jaxpic.pic(X, y, alpha=alpha).summary()


def test_the_summary_marks_the_cut(result):
    lines = result.summary().splitlines()
    cut = next(i for i, line in enumerate(lines) if "the model stops here" in line)
    share, last = result.survival[result.size], result.selected[-1]
    assert lines[cut - 1].split()[:2] == [str(result.size), f"x{last}"]
    assert f"{share:.3f} +/- {np.sqrt(share * (1 - share) / 1000):.3f}" in lines[cut - 1]
    assert lines[cut - 1].endswith(f"{result.coef[last]:.5g}")
    assert str(result) == result.summary()


def test_a_close_cut_is_pointed_out(result):
    close = "within Monte Carlo error of alpha"
    assert close not in result.summary()
    assert close in result.at(1.001 - result.survival[result.size + 1]).summary()


def test_max_steps_is_reported():
    cut = jaxpic.pic(X, y, max_steps=1)
    assert (cut.size, cut.stop_reason) == (1, "max_steps")
    assert "Raise it" in cut.summary()
    assert jaxpic.pic(X, y, max_steps=0).size == 0


def test_every_form_of_a_key_gives_one_result(result):
    for key in (jax.random.key(0), jax.random.PRNGKey(0), np.int64(0), jnp.int32(0)):
        assert_array_equal(jaxpic.pic(X, y, key=key).stops, result.stops)
    assert (jaxpic.pic(X, y, key=1).stops != result.stops).any()


def test_jax_arrays_work_and_tracers_are_sent_to_the_core(result):
    assert_array_equal(jaxpic.pic(jnp.asarray(X), jnp.asarray(y)).selected, result.selected)
    with pytest.raises(TypeError, match=r"jaxpic\.core\.pic"):
        jax.jit(jaxpic.pic)(X, y)


def test_columns_in_the_span_of_keep_are_excluded():
    copied = X.copy()
    copied[:, 5] = X[:, 0] - X[:, 1]
    result = jaxpic.pic(copied, y, keep=["x0", 1])
    assert result.excluded == {"x5": "collinear with the kept columns"}
    assert jaxpic.pic(X, y, keep=range(12)).mask.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha must be a number strictly between 0 and 1"),
        ({"alpha": float("nan")}, "alpha must be"),
        ({"n_permutations": 0}, "n_permutations must be a whole number of at least 1"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
        ({"adjust": "calibrate"}, "Did you mean 'calibrated'"),
        ({"reference": None}, "reference must be one of"),
        ({"keep": [12]}, "positions from 0 to 11"),
        ({"keep": "X1"}, "Did you mean 'x1'"),
        ({"key": -1}, "key must be"),
        ({"exhaustive": "yes"}, "True or False"),
        ({"progress": "on"}, "progress must be one of"),
    ],
)
def test_an_option_out_of_range_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(X, y, **options)


def test_too_few_permutations_warn(result):
    with pytest.warns(UserWarning, match="smallest p-value is 0.000999"):
        jaxpic.pic(X, y, alpha=1e-4)
    with pytest.warns(UserWarning, match="n_permutations=100000"):
        result.at(1e-4)


def test_a_job_too_large_is_refused_with_its_size():
    huge = np.broadcast_to(np.float64(1), (10**6, 10**6))
    with pytest.raises(MemoryError, match=r"1,000,000 x 1,000,000.*8,000\.\d GB"):
        jaxpic.pic(huge, np.arange(10**6))
    with pytest.raises(MemoryError, match="Lower n_permutations"):
        jaxpic.pic(X, y, n_permutations=10**12)


def test_predict_checks_its_input(result):
    with pytest.raises(ValueError, match="11 columns, but the model was fitted on 12"):
        result.predict(X[:, 1:])
    with pytest.raises(ValueError, match="a missing value in column 'x0', row 0"):
        result.predict(np.full((1, 12), np.nan))
