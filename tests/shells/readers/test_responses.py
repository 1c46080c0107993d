"""The files of `jaxpic scan`, held to the values that were written into them."""

import gzip
import warnings
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpic.readers.dialect import Dialect
from jaxpic.readers.plink import Filters
from jaxpic.readers.request import Request
from jaxpic.readers.responses import read_scan
from jaxpic.readers.study import read_study

N, P, M = 14, 40, 5
RNG = np.random.default_rng(0)
G = RNG.integers(0, 3, (N, P)).astype(np.float32)
IDS = ["007", "7", *(f"s{i}" for i in range(2, N))]
VARIANTS = np.array([f"rs{j}" for j in range(P)])
Y = pd.DataFrame(RNG.normal(size=(N, M)).round(4), IDS, [f"gene{k}" for k in range(M)])
Y.iloc[3, 1], Y.iloc[4, 2] = np.nan, -9
COVARIATES = pd.DataFrame(
    {"sex": ["f", "m"] * (N // 2), "age": RNG.uniform(20, 70, N).round(1), "batch": [1, 2] * 7}, IDS
)
SHUFFLED = [IDS[i] for i in RNG.permutation(N)]


def fileset(chromosomes=("1",) * P, positions=range(100, 100 * P + 1, 100), ids=IDS, counts=G):
    properties = {"chromosome": chromosomes, "bp_position": [*positions], "sid": VARIANTS}
    bed_reader.to_bed(Path("g.bed"), counts.copy(), properties | {"iid": ids, "fid": ids})


def bed(values=Y, chromosomes="chr1", starts=None, ends=None, **more):
    """A phenotype BED file as a frame."""
    starts = 1000 * np.arange(values.shape[1]) if starts is None else np.array(starts)
    places = {"#chr": chromosomes, "start": starts, "end": starts + 1 if ends is None else ends}
    leading = pd.DataFrame(places | {"phenotype_id": values.columns} | more)
    return pd.concat([leading, values.T.reset_index(drop=True)], axis=1)


def text(frame, **options):
    return frame.to_csv(**{"sep": "\t", "index": False, "na_rep": "NA"} | options)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fileset()
    Path("p.bed").write_text(text(bed()))


class Scan(dict):
    """What `jaxpic scan` would pass to `scan`, with X and Y as frames."""

    def __init__(self, pheno="p.bed", data="g.bed", targets=(), window=None, covar=(), **flags):
        used = [*targets, *flags.get("keep", ()), *flags.get("roles", {}).values()]
        reading = {k: flags.pop(k) for k in ("drop", "categorical", "decimal") if k in flags}
        flags |= {"dialect": Dialect(used=used, **reading), "covar": [*map(Path, covar)]}
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            request = Request([Path(data)], Path(pheno), **flags)
            super().__init__(read_scan(request, targets, window))
        if windows := self["windows"]:
            self["windows"] = np.column_stack([windows["first"], windows["last"]])
        self.notes = " ".join(str(note.message) for note in notes)
        self.X, self.Y = (
            pd.DataFrame({j: t.read(j).values for j in range(t.shape[1])}).set_axis(
                t.names or range(t.shape[1]), axis=1
            )
            for t in (self["X"], self["Y"])
        )

    def assert_responses(self, expected=Y):
        assert list(self.Y) == list(expected)
        assert_array_equal(self.Y.to_numpy(float), expected.to_numpy(float))


def spaces_between_values(lines):
    header, *rows = lines.splitlines()
    fields = (row.split("\t") for row in rows)
    return "\n".join([header, *("\t".join([*row[:4], " ".join(row[4:])]) for row in fields)])


SPELLINGS = {
    "tensorQTL": text,
    "FastQTL": lambda f: text(f.rename(columns={"#chr": "#Chr", "phenotype_id": "ID"})),
    "no mark": lambda f: text(f).removeprefix("#"),
    "tabs and spaces": lambda f: spaces_between_values(text(f)),
    "spaces": lambda f: text(f, sep=" "),
    "empty cells": lambda f: text(f, na_rep=""),
    "dots": lambda f: text(f, na_rep="."),
    "quoted": lambda f: text(f, sep=",", quoting=2),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "Windows": lambda f: "\ufeff" + text(f, lineterminator="\n").replace("\n", "\t\r\n"),
    "comments": lambda f: "##made by a pipeline\n" + text(f) + "\n# the end\n",
    "remarks": lambda f: text(f.assign(remark="checked")),
    "joined": lambda f: text(f[:2]) + text(f[2:]),
    "R's positions": lambda f: text(f).replace("\t1000\t", "\t1e+03\t"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_bed_file_gives_its_values_in_the_order_of_the_genotypes(spelling):
    Path("p.bed").write_bytes(SPELLINGS[spelling](bed(Y.loc[SHUFFLED])).encode())
    study = Scan(window=150)
    study.assert_responses()
    assert_array_equal(study.X, G)
    assert study["windows"].tolist() == [[0, 1], [8, 11], [18, 21], [28, 31], [38, 40]]


@pytest.mark.parametrize("more", [{"gid": "g", "strand": "+"}, {"length": 9, "strand": "."}])
def test_the_columns_of_qtltools_are_no_samples(more):
    lines = text(bed(**more)).encode()
    Path("p.bed.gz").write_bytes(gzip.compress(lines[:99]) + gzip.compress(lines[99:]))  # as bgzip
    np.save("X.npy", G)
    for data in "g.bed", "X.npy":
        study = Scan("p.bed.gz", data)
        study.assert_responses()
        assert "Matched" not in study.notes


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet_has_the_same_layouts(indexed):
    frame = bed(Y.loc[SHUFFLED])
    (frame.set_index("phenotype_id") if indexed else frame).to_parquet("p.bed.parquet")
    turned = COVARIATES.astype(str).T
    (turned if indexed else turned.reset_index()).to_parquet("c.parquet")
    study = Scan("p.bed.parquet", window=150, covar=["c.parquet"])
    study.assert_responses()
    assert_array_equal(study["windows"], Scan(window=150)["windows"])
    for name, values in COVARIATES.items():
        assert_array_equal(study["covariates"][name].values, values)


@pytest.mark.parametrize("window", [0, 1, 7, 1000])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_windows_hold_the_variants_that_a_loop_finds(window, is_sorted):
    rng = np.random.default_rng(window)
    chromosomes, positions = rng.choice(["2", "10", "23"], P), rng.integers(-1, 30, P)
    if is_sorted:
        order = np.lexsort((positions, chromosomes))
        chromosomes, positions = chromosomes[order], positions[order]
    fileset(chromosomes, positions)
    ours = rng.choice(["chr2", "Chr10", "chrX", "chr5"], 60)
    starts = rng.integers(0, 35, 60)
    ends = starts + rng.integers(0, 4, 60)
    values = pd.DataFrame(rng.normal(size=(N, 60)), IDS).add_prefix("gene")
    Path("p.bed").write_text(text(bed(values, ours, starts, ends)))
    Path("out.txt").write_text("rs3 rs20")
    study = Scan(window=window, filters=Filters(exclude=[Path("out.txt")]))
    for k, (first, last) in enumerate(study["windows"]):
        expected = [
            f"rs{j}"
            for j in range(P)
            if chromosomes[j] == ours[k][3:].replace("X", "23")
            and starts[k] + 1 - window <= positions[j] <= ends[k] + window
            and positions[j] > 0
            and j not in (3, 20)
        ]
        assert sorted(study.X.columns[first:last]) == sorted(expected)
    for j in set(np.flatnonzero(positions >= 0)) - {3, 20}:
        assert_array_equal(study.X[f"rs{j}"], G[:, j])
    assert ("sorted" not in study.notes) == is_sorted
    assert "No variant is on chr5" in study.notes


@pytest.mark.parametrize(
    ("variants", "phenotypes", "windows"),
    [
        (["chr1", "chrX"], ["23", "1"], [[20, 40], [0, 20]]),
        (["MT", "X"], ["chrM", "chrX"], [[0, 20], [20, 40]]),
        (["PAR1", "X"], ["chrX", "chr1"], [[0, 40], [0, 0]]),
        (["23", "X"], ["chrX", "chr23"], [[20, 40], [0, 20]]),
        (["23", "29"], ["X", "29"], [[0, 0], [20, 40]]),  # as in cattle
        (["23", "1"], ["X", "23"], [[0, 0], [0, 20]]),
    ],
)
def test_chromosomes_match_under_their_other_names(variants, phenotypes, windows):
    fileset(np.repeat(variants, P // 2))
    Path("p.bed").write_text(text(bed(Y.iloc[:, :2], phenotypes)))
    assert Scan()["windows"].tolist() == windows


def test_the_window_is_a_megabase_unless_all_variants_are_asked_for():
    fileset(positions=range(999_990, 999_990 + P))
    assert Scan(targets=["gene0"])["windows"].tolist() == [[0, 12]]
    assert Scan(window="all")["windows"] is None


LAYOUTS = {
    "a row per sample": lambda f: f.rename_axis("IID").to_csv(sep="\t", na_rep="NA"),
    "a row per sample, from pandas": lambda f: f.to_csv(),
    "tensorQTL": lambda f: f.T.to_csv(sep="\t"),
    "QTLtools": lambda f: f.T.rename_axis("id").to_csv(sep=" ", na_rep="NA"),
    "R": lambda f: f.T.to_csv(sep=" ", na_rep="NA", index_label=False, quoting=1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("ids", [IDS, [str(i) for i in range(1, N + 1)]], ids=["text", "numbers"])
def test_traits_and_covariates_come_in_either_orientation(layout, ids):
    fileset(ids=ids)
    is_plink = layout == "a row per sample"  # Only PLINK's files have its codes.
    traits = Y.replace(-9, np.nan) if is_plink else Y
    for name, frame in ("t.txt", Y), ("c.txt", COVARIATES):
        Path(name).write_text(LAYOUTS[layout](frame.set_axis(ids).iloc[::-1]))
    study = Scan("t.txt", covar=["c.txt"], categorical=["batch"])
    study.assert_responses(traits)
    assert study["windows"] is None
    found = {name: column.values.tolist() for name, column in study["covariates"].items()}
    assert found == COVARIATES.astype({"batch": str}).to_dict("list")

    with warnings.catch_warnings(action="ignore"):
        one = read_study(Request([Path("g.bed")], Path("t.txt"), "gene2", covar=[Path("c.txt")]))
    assert_array_equal(one["y"].values, traits["gene2"])
    assert_array_equal(one["X"].read(P + 1).values, COVARIATES["age"])


def test_positions_in_other_columns_are_not_passed_over():
    Path("t.txt").write_text(text(bed().set_index("phenotype_id").reset_index()))
    with pytest.raises(ValueError, match="not in the columns of a BED file"):
        Scan("t.txt")


def test_numbers_that_equal_ids_do_not_turn_a_table():
    ids = [str(i) for i in range(1, N + 1)]
    fileset(ids=ids)
    counts = pd.DataFrame(np.random.default_rng(1).integers(3, N, (N, N)), ids, ids)
    Path("t.txt").write_text(counts.rename_axis("IID").to_csv(sep=" "))
    Path("c.txt").write_text("".join(f"{3 + i % 2} {5 + i % 3} {9 + i / 8}\n" for i in range(N)))
    study = Scan("t.txt", covar=["c.txt"])
    study.assert_responses(counts)
    assert "Each row is read as a sample" in study.notes
    assert_array_equal(study["covariates"]["COVAR3"].values, 9 + np.arange(N) / 8)


def test_the_job_has_the_samples_with_any_phenotype_whichever_are_chosen():
    counts = G.copy()
    counts[:, 0] = np.arange(N) < 3  # Only samples that are left out carry it.
    fileset(counts=counts)
    values = pd.concat([Y[2:], Y[:1].set_axis(["other"])])
    values.loc["s2"] = np.nan
    Path("p.bed").write_text(text(bed(values[::-1])))
    Path("c.txt").write_text(COVARIATES[3:].T.to_csv())
    for flags in {"targets": ["gene1"]}, {"drop": ["gene0", "gene2", "gene3", "gene4"]}:
        study = Scan(covar=["c.txt"], filters=Filters(maf=0.01), **flags)
        study.assert_responses(Y[["gene1"]][3:])
        assert_array_equal(study.X, G[3:, 1:])
        assert_array_equal(study["covariates"]["age"].values, COVARIATES["age"][3:])
        assert "Left out 3 samples with no phenotype in p.bed, which leaves 11." in study.notes


def test_bad_responses_are_passed_on():
    values = Y.assign(gene0=1.0, gene1=np.nan, gene2=[f"word{i}" for i in range(N)])
    Path("p.bed").write_text(text(bed(values)))
    Path("t.txt").write_text(LAYOUTS["a row per sample"](values))
    for name in "p.bed", "t.txt":
        assert Scan(name).Y.astype(object).equals(values.reset_index(drop=True).astype(object))


def test_a_table_of_traits_has_plinks_codes_and_columns_with_other_roles():
    ill = np.arange(N) % 3
    table = Y.assign(ill=ill, cases=2, age=COVARIATES["age"], w=1 + ill)
    Path("t.txt").write_text(LAYOUTS["a row per sample"](table.loc[SHUFFLED]))
    flags = {"keep": ["age", "rs7"], "roles": {"weights": "w"}}
    study = Scan("t.txt", **flags)
    status = np.where(ill, ill - 1, np.nan)
    study.assert_responses(Y.replace(-9, np.nan).assign(ill=status, cases=1))
    assert (study["keep"], [*study["covariates"]]) == (["rs7"], ["age"])
    assert_array_equal(study["weights"].values, 1 + ill)
    assert_array_equal(Scan("t.txt", event="1", **flags).Y["ill"], status + 1)
    assert_array_equal(Scan("t.txt", family="poisson", **flags).Y["ill"], ill)
    graded = Scan("t.txt", family="ordinal", levels=["2", "1", "0"], **flags)
    assert graded["Y"].read(M).declared == ["2", "1", "0"]
    assert "--levels does not apply to gene0" in graded.notes


def test_a_matrix_is_matched_by_position_and_a_table_by_id():
    np.save("X.npy", G)
    values = Y.copy()
    values.iloc[0] = np.nan
    Path("p.bed").write_text(text(bed(values)))
    Path("c.txt").write_text(COVARIATES[::-1].T.to_csv())
    study = Scan(data="X.npy", covar=["c.txt"])
    study.assert_responses(Y[1:])
    assert_array_equal(study.X, G[1:])
    assert_array_equal(study["covariates"]["age"].values, COVARIATES["age"][1:])
    assert study["windows"] is None
    assert "no positions" in study.notes

    COVARIATES.assign(x=G[:, 0]).loc[SHUFFLED].rename_axis("sample").to_csv("X.csv")
    study = Scan(data="X.csv", drop=["sex"], keep=["age"], roles={"blocks": "batch"})
    study.assert_responses(Y.loc[[i for i in SHUFFLED if i != IDS[0]]])
    assert (list(study.X), study["keep"], study["covariates"]) == (["age", "x"], ["age"], None)
    assert_array_equal(study.X["x"], [G[IDS.index(i), 0] for i in SHUFFLED if i != IDS[0]])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (text(bed(chromosomes="NC_01")), {}, "are on NC_01, but the variants are on 1"),
        (text(bed()).replace("gene3", "gene1"), {}, "2 rows named 'gene1'"),
        (text(bed()).replace("\ts5\t", "\ts6\t"), {}, "'s6' is in p.bed 2 times"),
        (text(bed(Y.add_prefix("x", axis=0))), {}, "Make the IDs agree"),
        (text(bed())[:-30], {}, "Line 6 of p.bed has 15 fields, but the header needs 18"),
        (text(bed()) + text(bed(Y[::-1])), {}, "Line 7 of p.bed is a header with other samples"),
        (text(bed(), header=False), {}, "lacks the header"),
        (text(bed().drop(columns="phenotype_id")), {}, "Column 4 of p.bed must name the rows"),
        (text(bed()[:0]), {}, "no rows"),
        (text(bed().iloc[:, :4]), {}, "no columns of samples"),
        (text(bed(ends=500)), {}, "'gene1' of p.bed has .* start '1000' and end '500'"),
        (text(bed(ends=np.nan)), {}, "end 'NA'"),
        (text(bed(Y * np.nan)), {}, "No sample has a phenotype"),
        (text(bed()), {"targets": ["gen1"]}, "Did you mean 'gene1'"),
        (text(bed()), {"drop": ["gen1"]}, "--drop names 'gen1'"),
        (text(bed()), {"targets": ["gene1"], "keep": ["gene1"]}, "Give it one role"),
        (text(bed()), {"covar": ["p.bed"], "missing": "mean"}, "has no response"),
        (text(bed()), {"keep": ["gene1"]}, "'gene1' is missing for 1 samples"),
        (text(bed()), {"data": "X.npy", "window": 5}, "position of each variant"),
        (text(bed()), {"pheno": "t.csv", "window": 5}, "position of each response"),
        (text(bed()), {"data": "t.csv"}, "both a response and a column of DATA"),
        (text(bed()), {"data": "t.csv", "filters": Filters(maf=0.1)}, "go with"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\t" not in value else "",
)
def test_a_faulty_file_or_flag_is_refused(content, flags, message):
    Path("p.bed").write_text(content)
    np.save("X.npy", G)
    Y.rename_axis("IID").to_csv("t.csv")
    with pytest.raises(ValueError, match=message):
        Scan(**flags)
