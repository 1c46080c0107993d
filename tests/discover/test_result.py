"""What `discover` prints, draws and writes, from Python and from the command line."""

import csv
import pickle
from dataclasses import replace

import bed_reader
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.cli import main
from jaxpic.results.coloc import set_table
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


def test_the_labels_of_neighbouring_signals_do_not_overlap():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((400, 120))).add_prefix("a_long_name_")
    response = X.iloc[:, [10, 12, 14]].sum(axis=1) + 5 * X.iloc[:, 40] + rng.standard_normal(400)
    ax = jaxpic.discover(X, response).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) >= 4
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_eighty_columns_are_all_named_on_the_axis():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((200, 80))).add_prefix("a_long_name_")
    ax = jaxpic.discover(X, X.iloc[:, 3] + rng.standard_normal(200)).plot()
    ax.figure.canvas.draw()
    labels = ax.get_xticklabels()
    assert [label.get_text() for label in labels] == [*X.columns]
    assert (labels[3].get_fontweight(), ax.get_xlabel()) == ("bold", "")
    assert np.diff([label.get_window_extent().x0 for label in labels]).min() >= 10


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
    assert cell == "rs123456; " * 10 + "and 5990 more"
    assert max(len(repr(diffuse.signals[0])), *map(len, diffuse.summary().splitlines())) < 200
    assert (
        len(set_table(replace(result, _signals=(replace(signals[0], purity=0.9),)))["snp"]) == 6000
    )
    with pytest.warns(UserWarning, match="only the 500 likeliest members"):
        assert set_table(diffuse)["set_size"] == [6000] * 500 * len(signals)
    assert len(diffuse.plot().collections[2].get_offsets()) == 1


def words(result):
    return " ".join(result.summary().split())


def test_signals_that_are_not_sure_come_last_and_are_marked(result):
    assert "sure" not in words(result).split()
    first, *others = result.signals
    signals = (replace(first, sure=False), *others)
    mixed = replace(result, _signals=signals, _settings=replace(result._settings, fdr=0.1))
    text = words(mixed)
    assert text.startswith(f"Found {len(others)} sure signals")
    assert f"At a false discovery rate of 0.1, 1 more, not sure: {first.name} " in text
    rule, last = mixed.summary().split("\n\n")[1].splitlines()[-2:]
    assert rule.strip("- ") == "not sure: at a false discovery rate of 0.1"
    assert last.split()[:2] == ["1", first.name]
    assert mixed.to_frame("pandas")["sure"].tolist() == [False] + [True] * len(others)
    ax = mixed.plot()
    assert ax.texts[0].get_text() == first.name + "?"
    is_hollow = [(lead.get_facecolor() == 1).all() for lead in ax.collections[3::2]]
    assert is_hollow == [True] + [False] * len(others)


def test_a_signal_on_few_rows_is_named_and_the_least_pvalue_is_a_bound(result):
    assert not [word for word in ("rare", "outlier", "carrier") if word in words(result)]
    first, second, *others = result.signals
    signals = (replace(first, n_rows=1.8, pvalue=1e-300), replace(second, n_rows=5.0), *others)
    text = words(replace(result, _signals=signals))
    assert f"{first.name} rests on about 2 rows, so a single outlier" in text
    assert text.count("rests on") == 1
    assert " < 1e-300* " in text


@pytest.mark.filterwarnings("ignore:.*apostrophe")
def test_the_command_writes_a_row_per_variant_and_per_member(path, result, tmp_path):
    flags = ["--variants", tmp_path / "v.parquet", "--sets", tmp_path / "s.tsv", "--quiet"]
    assert main(["discover", *map(str, [path, *flags])]) == 0
    variants = pd.read_parquet(tmp_path / "v.parquet")
    assert variants["snp"].tolist() == NAMES
    assert variants["position"].tolist() == list(10**6 * np.arange(1, 62))
    fits = [stats.linregress(column, y) for column in G.T.astype(float)]
    assert_allclose(variants["beta"], [fit.slope for fit in fits], atol=1e-5)
    assert_allclose(variants["varbeta"], [fit.stderr**2 for fit in fits], rtol=1e-4)
    assert_allclose(variants["MAF"], 0.5 - np.abs(G.mean(axis=0) / 2 - 0.5), rtol=1e-5)
    assert set(variants["N"]) == {len(y)}
    logs = [signal.log_bayes_factors for signal in result.signals]
    assert_allclose(variants.filter(like="lbf_").T, logs, atol=1e-3)
    sets = pd.read_csv(tmp_path / "s.tsv", sep="\t")
    members = [(k, j + 1) for k, s in enumerate(result.signals, 1) for j in s.members.tolist()]
    assert list(zip(sets["signal"], sets["position"] // 10**6, strict=True)) == members
    chances = np.concatenate([signal.probabilities for signal in result.signals])
    assert_allclose(sets["probability"], chances, rtol=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sets", "s.csv"], "would hold plain TSV"),
        (["--sets", "s.tsv", "--variants", "s.tsv"], "named twice"),
        (["--variants", "v.tsv", "--infer"], "without --infer"),
        (["--fdr", "2"], "--fdr"),
    ],
)
def test_bad_flags_are_refused_before_the_work(path, flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["discover", str(path), *flags]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("fdr", ["0.05", "1e-200"])
def test_a_scan_writes_those_tables_for_the_responses_that_pass(path, fdr, tmp_path):
    noise = np.random.default_rng(1).normal(size=len(y))
    ids = bed_reader.open_bed(path).iid
    traits = pd.DataFrame({"IID": ids, "one": G[:, 5] + noise, "none": noise, "several": y})
    traits.to_csv(tmp_path / "traits.tsv", sep="\t", index=False)
    files = {name: tmp_path / f"{name}.parquet" for name in ("variants", "sets", "tsv")}
    flags = [part for name, file in files.items() for part in (f"--{name}", str(file))]
    flags += ["--pheno", str(tmp_path / "traits.tsv"), "--fdr", fdr, "--n-permutations", "100"]
    assert main(["scan", str(path), *flags, "--quiet"]) == 0
    variants, sets, signals = map(pd.read_parquet, files.values())
    assert len(sets) == signals["set_size"].sum()
    assert list(variants)[:2] == ["response", "snp"]
    if fdr == "1e-200":
        assert variants.empty
        return
    assert variants["response"].tolist() == ["one"] * 61 + ["several"] * 61
    assert variants["lbf_2"].isna().tolist() == [True] * 61 + [False] * 61
    slopes = [stats.linregress(column, y).slope for column in G.T.astype(float)]
    assert_allclose(variants["beta"][61:], slopes, atol=1e-5)


def test_the_selector_and_the_command_take_a_false_discovery_rate(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 60))).add_prefix("x")
    response = 0.2 * table.iloc[:, :20].sum(axis=1) + rng.normal(size=300)
    expected = jaxpic.discover(table, response, fdr=0.2)
    assert not all(signal.sure for signal in expected.signals)
    selector = DiscoverSelector(fdr=0.2).fit(table, response)
    assert_array_equal(selector.get_support(), expected.mask)
    table.assign(y=response).to_csv(tmp_path / "study.csv", index=False)
    flags = ["--target", "y", "--fdr", "0.2", "--tsv", str(tmp_path / "found.tsv"), "--quiet"]
    assert main(["discover", str(tmp_path / "study.csv"), *flags]) == 0
    written = pd.read_csv(tmp_path / "found.tsv", sep="\t")
    assert written["sure"].tolist() == [signal.sure for signal in expected.signals]
