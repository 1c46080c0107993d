"""Plots, HTML, frames and saved files."""

import itertools
import json
import os
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import regression, survey

NAME = "<b>$a_b$</b>"
TABLE, y = survey()
FRAME = pd.DataFrame(TABLE).rename(columns={"age": NAME})
FRAME.loc[4, NAME] = np.nan


@pytest.fixture(scope="module")
def result():
    return jaxpic.pic(FRAME, y, missing="mean", exhaustive=True, n_permutations=99)


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_the_survival_plot_shows_the_result(result):
    given = pyplot.subplots()[1]
    assert result.plot(given, kind="survival") is given
    assert_array_equal(lines(given)["no noise has won yet"], result.survival[1:])
    assert_allclose(lines(given)["1 - alpha = 0.8"], 0.8)
    stopped = np.bincount(result.stops, minlength=6)[: len(result.order)] / 99
    assert_allclose([bar.get_height() for bar in given.containers[0]], stopped)


def test_the_penalty_plot_shows_the_fakes_and_ric(result):
    drawn, steps = lines(result.plot()), np.arange(1, len(result.order) + 1)
    assert_allclose(
        drawn["best noise column: 0.8 quantile"], np.quantile(result.fake_statistics, 0.8, 1)
    )
    assert_allclose(drawn["RIC"], 2 * np.log(5))
    assert_allclose(drawn["modified RIC"], 2 * np.log(5 / steps))
    beaten = result.fake_statistics >= drawn["entering variable"][:, None]
    assert_array_equal(np.cumprod(~beaten, axis=0).sum(axis=0), result.stops)
    with pytest.raises(ValueError, match="exhaustive=True"):
        jaxpic.pic(*regression()).plot(kind="penalty")


def test_fifty_long_names_do_not_overlap():
    X, response = regression(300, 50, slopes=np.linspace(5, 1, 50), rho=0)
    names = [f"a very long name of a laboratory measurement, number {j}" for j in range(50)]
    ax = jaxpic.pic(pd.DataFrame(X, columns=names), response).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert len({text.get_text() for text in ax.get_xticklabels()}) == 50
    assert all(a.x1 <= b.x0 and a.y0 >= 0 for a, b in itertools.pairwise(boxes))


def test_a_name_shows_as_typed_everywhere(result, tmp_path):
    assert NAME in result.summary()
    assert NAME in result.to_frame()["variable"].tolist()
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    assert NAME in ["".join(cell.itertext()) for cell in page.iter("td")]
    assert not list(page.iter("b"))
    assert all(text.count("$") <= 1 for text in page.itertext())
    with pyplot.rc_context({"svg.fonttype": "none"}):
        result.plot().figure.savefig(tmp_path / "plot.svg")
    assert NAME in ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()


@pytest.mark.parametrize(("backend", "kind"), [("auto", pd.DataFrame), ("polars", pl.DataFrame)])
def test_to_frame_has_a_row_per_step(result, backend, kind):
    frame = result.to_frame(backend)
    assert isinstance(frame, kind)
    assert_array_equal(frame["survival"], result.survival[1:])
    assert_array_equal(frame["pvalue"], result.pvalues)
    assert frame["selected"].sum() == result.size


def test_a_missing_extra_names_its_install_command(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result.plot()
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "jaxpic.sklearn", raising=False)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        __import__("jaxpic.sklearn")


def test_a_loaded_result_is_whole(result, tmp_path):
    labelled = jaxpic.pic(*regression()[:1], ["é", "b"] * 30, family="binomial", keep=[1])
    for saved, X in (result, FRAME), (labelled, regression()[0]):
        saved.save(tmp_path / "r.json")
        document = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
        (tmp_path / "r.json").write_text(json.dumps(document, indent=2, sort_keys=True))
        loaded = jaxpic.load(tmp_path / "r.json")
        assert (document["format"], loaded.classes) == (5, saved.classes)
        assert loaded.at(0.5).summary() == saved.at(0.5).summary()
        assert_array_equal(loaded.predict(X), saved.predict(X))
        assert_array_equal(loaded.fake_statistics, saved.fake_statistics)


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    path = tmp_path / "r.json"
    result.save(path)

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.at(0.5).save(path)
    assert jaxpic.load(path).alpha == 0.2
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="Create it first"):
        result.save(tmp_path / "absent" / "r.json")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-20], "cut short"),
        (lambda text: "[1]", "not a jaxpic result"),
        (lambda text: text.replace('"format":5', '"format":6'), "Upgrade jaxpic"),
        (lambda text: text.replace('"alpha":0.2', '"alpha":7'), "changed or damaged"),
    ],
)
def test_a_bad_file_is_explained(result, tmp_path, spoil, message):
    path = tmp_path / "r.json"
    result.save(path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        jaxpic.load(path)
