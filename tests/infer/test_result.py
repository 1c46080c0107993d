"""The table, the plot and the saved form of `infer`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.results.report import rounded_interval
from tests.support import outcome, regression

X, y = regression(120, 3, slopes=(2.0, -1.5))


def test_the_table_and_the_plot_show_the_intervals():
    apart, response = regression(120, 3, slopes=(2.0, -1.5), rho=0)
    result = jaxpic.infer(apart, response, method=jaxpic.omp, keep=[1], level=0.9)
    frame, text = result.to_frame(), " ".join(result.summary().split())
    assert frame["variable"].tolist() == ["x0", "x1"]
    assert frame["kept"].tolist() == [False, True]
    assert_array_equal(frame[["lower", "upper"]], result.intervals[:2])
    assert np.isnan([result.standard_errors[2], result.pvalues[2], *result.intervals[2]]).all()
    assert "90% interval" in text
    assert "{:.4g} to {:.4g}".format(*result.intervals[0]) in text
    assert "for the coefficients of the model that was selected" in text
    assert_array_equal(
        [line.get_xdata() for line in result.plot().lines[1::2]], result.intervals[:2]
    )


@pytest.mark.parametrize("size", [0, 2])
def test_it_is_saved_and_pickled(tmp_path, size):
    result = jaxpic.infer(X, y, method=jaxpic.omp, stop=size)
    result.save(tmp_path / "r.json")
    for copy in jaxpic.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result)):
        assert copy.summary() == result.summary()
        assert_array_equal(copy.intervals, result.intervals)
        assert_array_equal(copy.held_out, result.held_out)
        assert_array_equal(copy.predict(X), result.predict(X))
    assert ("No column was selected" in result.summary()) == (size == 0)
    assert len(result.to_frame()) == size
    result.plot().figure.canvas.draw()


@pytest.mark.slow
def test_labels_get_odds_ratios_for_the_event_that_is_named():
    labels = np.where(outcome("binomial", 2 * X[:, 0], np.random.default_rng(0)), "ill", "well")
    result = jaxpic.infer(X, labels, event="ill", n_permutations=99)
    frame = result.to_frame()
    assert_allclose(frame[["ratio_lower", "ratio_upper"]], np.exp(result.intervals[:1]))
    assert frame["ratio_lower"][0] > 1
    assert "odds ratio" in result.summary()
    assert result.plot().get_xscale() == "log"


@pytest.mark.parametrize(
    ("values", "is_ratio", "shown"),
    [
        ((0.97, 0.937, 1.004), True, "0.9700 0.9370 1.0040"),
        ((0.05, 0.0008651, 0.1002), False, "0.0500 0.0009 0.1002"),
        ((2.0, 1.0002, 4.0), True, "2.0000 1.0002 4.0000"),
        ((1.357, 0.046, 39.9), True, "1.36 0.05 39.90"),
        ((46.26, 30.96, 61.56), False, "46.3 31.0 61.6"),
        ((2e-9, 1e-9, 3e-9), False, "2e-09 1e-09 3e-09"),
    ],
)
def test_a_limit_is_never_rounded_onto_no_effect(values, is_ratio, shown):
    assert rounded_interval(values, is_ratio) == shown.split()
