import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpic
from tests.scan.test_scan import WINDOWS, X, Y, scan

NAMES = ["=1+1", "<b>$x$", "SEPT5", "d", "e", "f", "g", "empty"]


@pytest.fixture(scope="module")
def result():
    with pytest.warns(UserWarning, match="Skipped 1 response"):
        return scan(pd.DataFrame(Y, columns=NAMES), [*WINDOWS[:-1], (3, 3)])


def test_a_response_is_found_by_name_or_position(result):
    assert list(result) == result.names == NAMES
    assert result["f"].summary() == result[5].summary() == result[-3].summary()
    assert isinstance(result["f"], jaxpic.Selection)
    with pytest.raises(KeyError, match="Did you mean 'SEPT5'"):
        result["sept5"]
    with pytest.raises(IndexError, match="among 8 responses"):
        result[8]


def test_a_response_that_does_not_pass_has_no_signals():
    loose = scan(Y[:, :1], WINDOWS[:1], fdr=0.5)
    strict = scan(Y[:, [0, 1, 4]], WINDOWS[[0, 1, 4]], fdr=2 * loose.pvalues[0])
    assert loose[0].size == 1
    assert strict[0].signals == []
    assert "gets no signals" in " ".join(strict[0].summary().split())
    assert strict.to_frame().columns.equals(loose.to_frame().columns)
    assert strict.to_frame().empty


@pytest.mark.parametrize("backend", ["pandas", "polars"])
def test_frames_have_a_row_per_signal_or_per_response(result, backend):
    signals, responses = (result.to_frame(backend, per=per) for per in ("signal", "response"))
    expected = [(name, s.name) for name in NAMES[:-1] for s in result[name].signals]
    assert list(zip(signals["response"], signals["variable"], strict=True)) == expected
    assert list(responses["n_signals"]) == [1, 0, 2, 0, 0, 3, 1, 0]
    assert list(responses["n_rows"])[:4] == [120, 120, 105, 116]
    assert list(responses["skipped"])[-2:] == ["", "Its window is empty."]


def test_the_summary_names_a_signal_on_few_rows_and_bounds_the_least_pvalue(result):
    assert "outlier" not in result.summary()
    first, *others = result._findings
    signal = replace(first.found.signals[0], n_rows=1.2)
    first = replace(first, pvalue=1e-300, found=replace(first.found, signals=(signal,)))
    text = " ".join(replace(result, _findings=(first, *others)).summary().split())
    assert f"a single outlier: {signal.name} for =1+1." in text
    assert "< 1e-300" in text
    assert "< 7e-300" in text


def test_names_stay_text(result, tmp_path):
    assert "<b>" not in result._repr_html_()
    with pytest.warns(UserWarning, match="apostrophe in front of 1 name"):
        result._write_table(tmp_path / "t.tsv", "response")
    result._write_table(tmp_path / "t.parquet", "response")
    assert list(pd.read_csv(tmp_path / "t.tsv", sep="\t")["response"]) == ["'=1+1", *NAMES[1:]]
    stored = pd.read_parquet(tmp_path / "t.parquet")
    assert list(stored["response"]) == NAMES
    assert_allclose(stored["qvalue"], result.qvalues)


def test_it_is_saved_and_pickled_whole(result, tmp_path):
    result.save(tmp_path / "scan.json")
    for again in jaxpic.load(tmp_path / "scan.json"), pickle.loads(pickle.dumps(result)):
        assert again.summary() == result.summary()
        assert again.to_frame(per="response").equals(result.to_frame(per="response"))
        assert again["f"].summary() == result["f"].summary()
        assert_allclose(again["f"].evidence, result["f"].evidence)


def test_the_plot_has_a_point_for_each_tested_response(result):
    points = np.vstack([each.get_offsets() for each in result.plot().collections[1:]])
    expected = -np.log10([np.arange(1, 8) / 8, np.sort(result.pvalues)[:7]]).T
    assert_allclose(points[np.argsort(-points[:, 0])], np.minimum(expected, 20))
    assert len(result["f"].plot().collections[0].get_offsets()) <= np.ptp(WINDOWS[5])


def test_a_scan_of_nothing_but_bad_responses_still_prints_and_plots():
    with pytest.warns(UserWarning, match="constant"):
        result = scan(np.ones((len(X), 2)), None)
    assert result.summary().startswith("0 of 0 responses")
    assert not result.plot().collections[1:]


@pytest.mark.slow
def test_memory_grows_only_by_what_is_kept_of_each_response():
    rng, peaks = np.random.default_rng(0), []
    wide, noise = rng.normal(size=(len(X), 2000)), rng.normal(size=(len(X), 384))
    for m in 2, 128, 384:
        tracemalloc.start()
        scan(noise[:, :m], None, wide, n_permutations=40, fdr=1e-9)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 256 * 6000  # One float per column would be 16,000 bytes.
