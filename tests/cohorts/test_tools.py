"""Regions, samples, allele counts, ranks, phenotype files and plots, in Python and as flags."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.cli import main
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.variants import Variants
from jaxpic.readers.regions import parse_region
from tests.cohorts.designs import linked, regressions, sibs, write_bed

X = np.hstack([linked(n=160, p=100), sibs(p=100)[0]])
X[:, 130] = np.arange(160) >= 150
X[3, 5] = np.nan
_, POLYGENIC, K = sibs()
y = np.exp((POLYGENIC + 1.2 * X[:, 40]) / 2)
IDS = [f"s{i}" for i in range(160)]
SERIES = pd.Series(y, IDS)
GENES = {"g1": ("chr1", 39_999, 40_000, np.log(y)), "g2": ("chr2", 10_000, 20_000, POLYGENIC)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bed(Path("g.bed"), X, pheno=["-9", *map(str, y[1:])])
    Path("some.txt").write_text("".join(f"f{i} s{i}\n" for i in range(140, 0, -1)))
    rows = [["#chr", "start", "end", "gene", *IDS[::-1]]]
    rows += [[*place, name, *values[::-1]] for name, (*place, values) in GENES.items()]
    Path("genes.bed").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


@pytest.fixture
def run(capsys):
    return lambda line: (main([*line.split(), "--no-cache", "--quiet"]), *capsys.readouterr())


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("7:5-9", 5, 9),
        ("7:1,000-2,500", 1000, 2500),
        ("7:1.5-2Mb", 1.5e6, 2e6),
        ("7:5kb-1mb", 5000, 1e6),
    ],
)
def test_a_region_includes_both_ends(text, first, last):
    assert parse_region(text) == ("7", first - 1, last)


def test_genotypes_are_cut_by_region_samples_and_count():
    for samples in "some.txt", IDS[1:141]:
        part = jaxpic.read_genotypes("g.bed", region="chr2:21-40kb", samples=samples, min_mac=1)
        columns = [j for j in range(120, 140) if j != 130]  # Its carriers are left out.
        assert (part.samples, part.names) == (IDS[1:141], [f"rs{j}" for j in columns])
        assert_array_equal(part.to_numpy(), X[1:141, columns])
    assert "rs130" in jaxpic.read_genotypes("g.bed", min_mac=10).names
    assert "rs130" not in jaxpic.read_genotypes("g.bed", min_mac=11).names


def test_they_serve_as_x(each_back_end):
    part = jaxpic.read_genotypes("g.bed", region="1", samples=IDS[7:])
    result = jaxpic.discover(part, SERIES[::-1], n_permutations=99)
    expected = jaxpic.discover(X[7:, :100], y[7:], n_permutations=99)
    assert result.size
    assert_allclose(result.predict(part), expected.predict(X[7:, :100]), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "1:9-5"}, "neither a chromosome nor a stretch"),
        ({"region": "3"}, "no variant on chromosome 3, but on 1, 2"),
        ({"region": "1:1-2Mb"}, "Those there run from 1,000 to 100,000"),
        ({"samples": ["S1"]}, "No sample of samples, such as 'S1', is in g.fam"),
        ({"min_mac": 999}, "min_mac=999 leaves no variant"),
    ],
)
def test_a_filter_that_leaves_nothing_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.read_genotypes("g.bed", **options)


def test_the_inverse_normal_transform_keeps_gaps_ties_and_labels():
    values = np.array([3.0, np.nan, 1, 3, 80, -2])
    ranks = stats.rankdata(values, nan_policy="omit")
    expected = stats.norm.ppf((ranks - 3 / 8) / 5.25)
    assert_allclose(jaxpic.inverse_normal(values), expected)
    assert_allclose(
        jaxpic.inverse_normal(np.c_[values, -values]), np.c_[expected, -expected], atol=1e-12
    )
    series = pd.Series(values, IDS[:6], name="y")
    pd.testing.assert_series_equal(
        jaxpic.inverse_normal(series), pd.Series(expected, IDS[:6], name="y")
    )
    for kind in pd.DataFrame, pl.DataFrame:
        frame = jaxpic.inverse_normal(kind({"IID": [5, 1, 2, 3, 4, 9], "y": values}))
        assert list(frame["IID"]) == [5, 1, 2, 3, 4, 9]
        assert_allclose(frame["y"], expected)


@pytest.mark.parametrize("backend", ["pandas", "polars"])
def test_a_scan_from_the_files_has_positions(backend):
    Y, regions = jaxpic.read_phenotypes("genes.bed", backend=backend)
    windows = jaxpic.cis_windows("g.bed", regions[::-1], distance=5000, backend=backend)
    assert (list(windows["first"]), list(windows["last"])) == ([105, 34], [125, 45])
    result = jaxpic.scan("g.bed", Y, windows=windows, n_permutations=99)
    result.save("r.json")
    first = jaxpic.load("r.json").to_frame("pandas", per="response").iloc[0]
    assert (first["response"], first["response_chromosome"], first["n_columns"]) == (
        "g1",
        "chr1",
        11,
    )
    assert first["distance"] == first["position"] - 40_000
    assert result.to_frame("pandas")["response_end"][0] == 40_000
    points = sum(len(own.get_offsets()) for own in result["g1"].plot_locus().collections[:5])
    assert points == 11


def test_plinks_code_is_missing_in_its_own_files():
    Y, regions = jaxpic.read_phenotypes("g.fam")
    assert regions is None
    assert_allclose(Y["PHENO1"][IDS], [np.nan, *y[1:]], 1e-6)


def test_the_locus_plot_has_each_variant_in_the_colour_of_its_correlation():
    result = jaxpic.discover("g.bed", np.log(y), max_steps=1, n_permutations=99)
    known = np.where(np.isnan(X), np.nanmean(X, axis=0), X)[:, :100]
    squares = np.corrcoef(known.T)[result.selected[0]] ** 2
    marginal = -np.log10(result.variables()["pvalue"].to_numpy())
    drawn = [own.get_offsets() for own in result.plot_locus().collections[:5]]
    for fifth, points in enumerate(drawn):
        columns = np.rint(1000 * points[:, 0]).astype(int) - 1
        assert np.all(np.abs(squares[columns] - (fifth + 0.5) / 5) <= 0.106)
        assert_allclose(points[:, 1], marginal[columns], rtol=0.02, atol=0.02)
    assert sum(map(len, drawn)) == 100
    assert sum(len(own.get_offsets()) for own in result.plot_locus(width=3000).collections[:5]) == 7
    with pytest.raises(ValueError, match="no signal 1 among 1 signal"):
        result.plot_locus(1)


def test_the_plot_of_many_variants_is_thinned_and_its_labels_stay_apart():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(300, 20))
    result = jaxpic.discover(table, table[:, :8].sum(axis=1) + rng.normal(size=300))
    sizes = np.linspace(16_000, 1500, 23).astype(int)
    chromosomes = tuple(f"chr{k + 1}" for k, size in enumerate(sizes) for _ in range(size))
    positions = tuple(1000 * j + 1 for size in sizes for j in range(size))
    p = len(positions)
    evidence = np.append(result.evidence, -np.log10(rng.random(p - 20)))
    schema = Schema(p, variants=Variants(chromosomes, positions, ("A",) * p, ("C",) * p))
    ax = replace(
        result, _context=replace(result._context, schema=schema), _evidence=evidence
    ).plot()
    ax.figure.canvas.draw()
    assert sum(len(own.get_offsets()) for own in ax.collections) < p / 4
    ticks = [label for label in ax.get_xticklabels() if label.get_text()]
    assert [label.get_text() for label in ticks[:15]] == [*map(str, range(1, 16))]
    for labels in ticks, ax.texts:
        boxes = [type(ticks[0]).get_window_extent(label) for label in labels]
        assert len(boxes) >= 8
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_the_flags_do_what_python_does(run):
    flags = "--region 1:11-90kb --samples some.txt --mac 30 --inverse-normal --kinship auto"
    code, printed, _ = run(f"discover g.bed {flags} --output r.json --locus-plot l.png")
    part = jaxpic.read_genotypes("g.bed", region="1:11-90kb", samples="some.txt", min_mac=30)
    expected = jaxpic.discover(part, jaxpic.inverse_normal(SERIES[1:141]), kinship="g.bed")
    result = jaxpic.load("r.json")
    assert (code, result.names) == (0, expected.names)
    assert result.heritability == pytest.approx(expected.heritability, abs=1e-5)
    assert_allclose(result.coef, expected.coef, 1e-5)
    assert "some.txt lists 140 of the 160 samples" in printed
    assert Path("l.png").read_bytes().startswith(b"\x89PNG")


def test_a_scan_takes_them_with_gemmas_matrix(run):
    np.savetxt("k.cXX.txt", K)
    flags = "--samples some.txt --inverse-normal --kinship k.cXX.txt --window 5kb"
    assert run(f"scan g.bed --pheno genes.bed {flags} --responses r.tsv")[0] == 0
    table = pd.read_csv("r.tsv", sep="\t")
    scores = jaxpic.inverse_normal(y[1:141])
    expected = jaxpic.discover(X[1:141, 34:45], scores, kinship=K[1:141, 1:141])
    assert table["heritability"][0] == pytest.approx(expected.heritability, abs=1e-4)
    assert table["response_start"].tolist() == [39_999, 10_000]


def test_a_table_is_matched_to_a_labelled_kinship(run):
    pd.DataFrame(X[:, 35:45]).add_prefix("v").assign(IID=IDS, y=y).to_csv("t.csv", index=False)
    pd.DataFrame(K, IDS, IDS).sample(frac=1, random_state=0).to_csv("k.csv")
    assert run("discover t.csv --target y --kinship k.csv --output r.json")[0] == 0
    expected = jaxpic.discover(X[:, 35:45], y, kinship=K)
    assert jaxpic.load("r.json").heritability == pytest.approx(expected.heritability, abs=1e-5)


def test_the_command_for_summary_statistics(run):
    beta, se = regressions(X[:, 6:100], np.log(y))
    names = [f"rs{j}" for j in range(6, 100)]
    table = pd.DataFrame({"SNP": names, "A1": "A", "A2": "C", "b": beta, "se": se, "N": 160})
    table.to_csv("z.ma", sep=" ", index=False)
    code, printed, _ = run("discover-summary z.ma --ld g.bed --tsv s.tsv --sets c.tsv --plot p.png")
    assert (code, printed) == (0, f"{jaxpic.discover_summary('z.ma', 'g.bed')}\n")
    assert "rs40" in pd.read_csv("c.tsv", sep="\t")["snp"].tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("select g.bed --kinship auto", "PIC cannot allow for --kinship"),
        ("discover g.bed --kinship atuo", "'atuo', which is not a file"),
        ("discover g.bed --kinship auto --family poisson", "as by --inverse-normal"),
        ("discover g.bed --inverse-normal --family gamma", "does not go with --family gamma"),
        ("discover g.bed --samples some.txt --tsv some.txt", "would be overwritten"),
        ("discover g.bed --region 1:x", "Write it as 7"),
        ("discover g.bed --mac 999", "--mac 999 leaves none"),
        ("discover-summary some.txt --ld g.bed", "has no z-scores"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    code, printed, error = run(line)
    assert (code, printed, error.count("\n")) == (1, "", 1)
    assert message in error
