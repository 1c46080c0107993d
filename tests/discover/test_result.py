"""What `discover` prints, draws and writes, from Python and from the command line."""

import csv
import pickle
from dataclasses import replace

import bed_reader
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxpic
from jaxpic.cli import main
from jaxpic.sklearn import DiscoverSelector
from tests.support import genotypes

G, y = genotypes()
G[:, 31] = G[:, 30]
NAMES = [f"rs{j}" for j in range(61)]
NAMES[30], NAMES[31], NAMES[60] = "=1+1", "<b>$x$", "SEPT2"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "cohort.bed"
    places = {"chromosome": ["1"] * 40 + ["X"] * 21, "bp_position": 10**6 * np.arange(1, 62)}
    bed_reader.to_bed(path, G, {"sid": NAMES, "pheno": y.astype(str), **places})
    return path


@pytest.fixture(scope="module")
def result(path):
    return jaxpic.discover(path, y)


def test_the_table_and_the_frame_show_places_and_sets(result):
    frame = result.to_frame("pandas").set_index("variable")
    assert frame.loc["=1+1", ["chromosome", "position", "set_size"]].tolist() == [
        "1",
        31 * 10**6,
        2,
    ]
    assert frame.loc["=1+1", "members"] == "=1+1; <b>$x$"
    assert frame["pvalue"].tolist() == sorted(signal.pvalue for signal in result.signals)
    row = next(line for line in result.summary().splitlines() if "=1+1 (0.50)" in line)
    assert row.split()[1:4] == ["=1+1", "1", "31000000"]
    assert "<b>" not in result._repr_html_()


def test_it_saves_and_pickles_whole(result, tmp_path):
    result.save(tmp_path / "found.json")
    for again in jaxpic.load(tmp_path / "found.json"), pickle.loads(pickle.dumps(result)):
        assert again.summary() == result.summary()
        assert_array_equal(again.evidence, result.evidence)
        assert_array_equal(again.signals[0].members, result.signals[0].members)
    result.signals[0].members[:] = -1
    assert result.signals[0].members.min() >= 0


def test_the_plot_marks_each_set_where_it_lies(result):
    ax = result.plot()
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "X"]
    assert sum(len(points.get_offsets()) for points in ax.collections[:2]) == 61
    for signal, points in zip(result.signals, ax.collections[2::2], strict=True):
        marked = signal.members[signal.probabilities >= 0.01] if signal.diffuse else signal.members
        assert_array_equal(points.get_offsets()[:, 1], result.evidence[marked])
    assert [text.get_text() for text in ax.texts] == result.names


def test_the_command_writes_a_table_whose_text_stays_text(path, result, tmp_path, capsys):
    files = {name: tmp_path / f"out.{name}" for name in ("tsv", "json", "png")}
    flags = ["--tsv", files["tsv"], "--output", files["json"], "--plot", files["png"], "--quiet"]
    assert main(["discover", *map(str, [path, *flags])]) == 0
    assert capsys.readouterr().out.splitlines()[0] == result.summary().splitlines()[0]
    assert jaxpic.load(files["json"]).names == result.names
    with files["tsv"].open(encoding="utf-8-sig") as file:
        rows = {row["variable"]: row for row in csv.DictReader(file, delimiter="\t")}
    assert rows["'=1+1"]["members"] == "'=1+1; <b>$x$"
    assert (rows["SEPT2"]["chromosome"], rows["SEPT2"]["position"]) == ("X", "61000000")
    assert float(rows["SEPT2"]["coefficient"]) == pytest.approx(result.coef[60], rel=1e-4)
    assert main(["discover", str(path), "--tsv", str(path.with_suffix(".bim"))]) == 1


def test_the_selector_keeps_the_leads(result):
    frame = pd.DataFrame(G.astype(np.float32), columns=NAMES)
    selector = DiscoverSelector().fit(frame, y)
    assert sorted(selector.get_feature_names_out()) == sorted(result.names)
    assert_array_equal(selector.feature_importances_ > 0, result.mask)


def test_a_huge_diffuse_set_floods_neither_a_cell_nor_the_plot(result):
    chances = np.append(0.5, np.full(5999, 0.45 / 5999))
    wide = {"members": np.arange(6000) % 61, "names": ("rs123456",) * 6000, "purity": 0.0}
    signals = [replace(each, probabilities=chances, **wide) for each in result.signals]
    diffuse = replace(result, _signals=tuple(signals))
    cell = diffuse.to_frame("pandas")["members"][0]
    assert (len(cell) < 32_767, cell.endswith("; and 5500 more")) == (True, True)
    assert len(diffuse.plot().collections[2].get_offsets()) == 1
