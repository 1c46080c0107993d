"""Genotype, phenotype and covariate files, held to the values that were written into them."""

import warnings
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpic import cli
from jaxpic.core.families.gaussian import Gaussian
from jaxpic.inputs.checked import check_inputs
from jaxpic.inputs.sources import as_source

N, P = 14, 5
RNG = np.random.default_rng(0)
G = RNG.integers(0, 3, (N, P)).astype(np.float32)
G[3, 1] = np.nan
Y, AGE = RNG.normal(size=N).round(4), RNG.uniform(20, 70, N).round(1)
IDS = ["007", "7", "NA", "nan", *(f"s{i}" for i in range(4, N))]
SEX = [0, *[1, 2] * N][:N]
SITE = (["north", "None", "south"] * N)[:N]
FAM = [["f", i, 0, 0, sex, y] for i, sex, y in zip(IDS, SEX, Y, strict=True)]
BIM = [[1 + j // 3, f"rs{j}", 0, 100 * j, "T", "C"] for j in range(P)]
RAW = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *(f"rs{j}_T" for j in range(P))]


def write(name, rows, gap=" ", end="\n"):
    Path(name).write_bytes("".join(gap.join(map(str, row)) + end for row in rows).encode())


def fileset(stem, counts=G, fam=FAM, bim=BIM):
    bed_reader.to_bed(Path(f"{stem}.bed"), counts.copy())
    write(f"{stem}.fam", fam)
    write(f"{stem}.bim", bim, "\t")


def by_id(*columns):
    """In another order than the .fam file's, after a sample that was not genotyped."""
    rows = [["f", *row] for row in zip(IDS, *columns, strict=True)]
    return [["f", "other", *rows[0][2:]], *rows[::-1]]


def counts(source):
    return source.read(np.arange(source.shape[1]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fileset("g")


class Study(dict):
    """What `jaxpic select` would pass to `pic`, with X's columns by name."""

    def __init__(self, line):
        parser = cli._Parser()
        cli._describe(parser, discovers=False)
        options = parser.parse_args(line.split())
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            super().__init__(cli.read_study(cli._request(options, options.family)))
        self.notes = " ".join(str(note.message) for note in notes)
        self.y = getattr(self["y"], "values", None)  # Survival times come as a pair.
        self.X = {name: self["X"].read(j).values for j, name in enumerate(self["X"].names or ())}


@pytest.mark.parametrize("opener", [str, bed_reader.open_bed])
@pytest.mark.parametrize(("gap", "end"), [(" ", "\r\n"), (" \t ", " \n\n"), ("\t", "\r")])
@pytest.mark.parametrize("centimorgans", [True, False])
def test_bim_and_fam_take_any_whitespace(opener, gap, end, centimorgans):
    write("g.bim", [row if centimorgans else row[:2] + row[3:] for row in BIM], gap, end)
    write("g.fam", FAM, gap, end)
    Path("g.fam").write_bytes(b"\xef\xbb\xbf" + Path("g.fam").read_bytes().rstrip())
    source = as_source(opener("g.bed"))
    assert_array_equal(counts(source), G)
    assert source.names == ["rs0", "rs1", "rs2", "rs3", "rs4"]
    assert source.variants.chromosomes == ("1", "1", "1", "2", "2")
    assert source.variants.positions == (0, 100, 200, 300, 400)
    assert (source.variants.counted, source.variants.other) == (("T",) * P, ("C",) * P)
    assert_array_equal(Study("g.bed").y, Y)


def test_an_open_bed_keeps_its_allele_and_its_properties():
    source = as_source(bed_reader.open_bed("g.bed", count_A1=False, properties={"sid": [*"abcde"]}))
    assert_array_equal(counts(source), 2 - G)
    assert (source.names, source.variants.counted) == ([*"abcde"], ("C",) * P)
    Path("g.bim").unlink()
    assert_array_equal(
        counts(as_source(bed_reader.open_bed("g.bed", properties={"sid": [*"abcde"]}))), G
    )


def test_an_individual_major_file_is_read():
    bed_reader.to_bed(Path("t.bed"), G.T)
    Path("g.bed").write_bytes(b"\x6c\x1b\x00" + Path("t.bed").read_bytes()[3:])
    assert_array_equal(counts(as_source("g.bed")), G)


def test_variants_are_named_by_place_and_ignored_at_negative_positions():
    ids, places = [".", "rs1", "rs1", "rs1", "rs4"], [5, 6, 7, 7, -8]
    write("g.bim", [["X", i, 0, at, "T", "C"] for i, at in zip(ids, places, strict=True)])
    source = as_source("g.bed")
    assert source.names == ["X:5:C:T", "X:6:C:T", "X:7:C:T#2", "X:7:C:T#3", "rs4"]
    assert list(source.excluded) == [4]
    assert_array_equal(counts(source), np.c_[G[:, :4], np.zeros(N)])
    assert Study("g.bed --keep rs1#1 .#0")["keep"] == ["X:6:C:T", "X:5:C:T"]


def test_several_files_are_joined_by_sample():
    fileset("a", G[:, :2], FAM, BIM[:2])
    fileset("b", np.roll(G[:, 2:], 3, axis=0), FAM[-3:] + FAM[:-3], BIM[2:])
    source = as_source(["a.bed", Path("b.bed")])
    assert_array_equal(counts(source), G)
    assert source.variants == as_source("g.bed").variants
    fileset("b", G[1:, 2:], FAM[1:], BIM[2:])
    with pytest.raises(ValueError, match=r"b\.bed lacks 1 sample of a\.bed, such as 'f 007'"):
        as_source(["a.bed", "b.bed"])


def test_the_fam_file_gives_sex_and_further_phenotypes():
    write("g.fam", [[f'"{row[0]}"', *row[1:], age] for row, age in zip(FAM, AGE, strict=True)])
    assert_array_equal(Study("g.bed").y, Y)
    assert_array_equal(Study("g.bed --target PHENO2").y, AGE)
    write("p.txt", by_id(AGE))
    study = Study("g.bed --pheno p.txt --keep SEX --missing drop")
    assert_array_equal(study.X["SEX"], [np.nan, *SEX[1:]])
    checked = check_inputs(Gaussian(), study["X"], study["y"], missing=study["missing"])
    assert_array_equal(checked.observed.y, AGE[1:])


@pytest.mark.parametrize("gap", [" ", "\t", " \t  ", ",", ", ", ";"])
@pytest.mark.parametrize("header", [None, "FID IID y z", "#FID IID y z", "Family Person y z"])
@pytest.mark.parametrize("first", [0, 1], ids=["FID", "IID only"])
def test_phenotypes_are_matched_by_id(gap, header, first):
    rows = [*([header.split()] if header else []), *by_id(AGE, Y)]
    write("p.txt", [row[first:] for row in rows], gap, "\r\n")
    assert_array_equal(Study(f"g.bed --pheno p.txt --target {'z' if header else 'PHENO2'}").y, Y)


def test_spaces_separate_fields_unless_they_are_in_labels():
    write("p.txt", [["#FID IID", "y"], *([f"f {i}", y] for _, i, y in by_id(Y))], "\t")
    assert_array_equal(Study("g.bed --pheno p.txt").y, Y)
    towns = [f"New {site}" for site in SITE]
    for gap in ",\t":
        write("p.txt", [["FID", "IID", "body mass", "town"], *by_id(Y, towns)], gap)
        study = Study("g.bed --covar p.txt")
        assert (study.X["town"].tolist(), study.X["body mass"].tolist()) == (towns, Y.tolist())


def test_gemmas_files_are_matched_by_position():
    write("g.fam", [[i, i, 0, 0, 1, -9] for i in range(N)])  # IDs that values could pass for
    write("p.txt", zip(SEX, ["NA", *Y[1:]], AGE, strict=True), "\t")
    write("c.txt", zip([1] * N, SEX, AGE, strict=True))
    study = Study("g.bed --pheno p.txt --target PHENO2 --covar c.txt")
    assert_array_equal(study.y, [np.nan, *Y[1:]])
    assert study["keep"] == ["COVAR2", "COVAR3"]
    assert_array_equal(study.X["COVAR3"], AGE)
    assert "by position" in study.notes
    write("p.txt", zip(Y[1:]))
    with pytest.raises(ValueError, match=r"has 14 rows but p\.txt has 13"):
        Study("g.bed --pheno p.txt")
    write("p.txt", [[100 + i, 100 + i, y] for i, y in enumerate(Y)])
    with pytest.raises(ValueError, match="Make the IDs agree"):
        Study("g.bed --pheno p.txt")


def test_covariates_are_kept_and_can_be_chosen():
    write("p.txt", [["FID", "IID", "y", "age", "site"], *by_id(Y, AGE, SITE)])
    write("g.eigenvec", by_id(AGE, -AGE, Y))
    study = Study("g.bed --pheno p.txt --target y --covar p.txt g.eigenvec")
    assert study["keep"] == ["age", "site", "PC1", "PC2", "PC3"]
    assert (study.X["site"].tolist(), study.X["PC2"].tolist()) == (SITE, (-AGE).tolist())
    study = Study("g.bed --covar p.txt g.eigenvec --covar-name site,PC1-PC3 --categorical PC3")
    assert list(study.X)[P:] == study["keep"] == ["site", "PC1", "PC2", "PC3"]
    assert study.X["PC3"].dtype == object


@pytest.mark.parametrize("data", ["t.csv", "t.parquet", "X.npy --pheno t.csv"])
def test_covariates_join_tables_and_arrays_by_id(data):
    frame = pd.DataFrame({"id": range(1, N + 1), "y": Y, "x": G[:, 0]})
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    np.save("X.npy", G)
    batch = ["NA", *["01", "1"] * N][:N]
    write(
        "c.csv", [["id", "age", "batch"], *[*zip(frame["id"], AGE, batch, strict=True)][::-1]], ","
    )
    study = Study(f"{data} --target y --covar c.csv --categorical batch")
    assert (study["keep"], "id" in study.X) == (["age", "batch"], False)
    assert_array_equal(study.X["age"], AGE)
    assert study.X["batch"].tolist() == [None, *batch[1:]]


def test_a_workbook_serves_beside_a_text_file():
    ids = [f"{i:03}" for i in range(N)]
    write("g.fam", [["f", i, 0, 0, 1, -9] for i in ids])
    with pd.ExcelWriter("p.xlsx") as book:
        for name, y in ("old", AGE), ("new", Y):
            frame = pd.DataFrame({"IID": ids, "y": y})[::-1]
            frame.to_excel(book, sheet_name=name, index=False)
    write("c.txt", [["Ages"], ["IID", "age"], *zip(ids, AGE, strict=True)])
    study = Study("g.bed --pheno p.xlsx --sheet new --covar c.txt")
    assert_array_equal([study.y, study.X["age"]], [Y, AGE])


@pytest.mark.parametrize("data", ["g.bed --pheno", "X.npy --pheno", ""])
def test_missing_codes_are_read_in_any_plink_file(data):
    np.save("X.npy", G)
    y, site = ["-9", "-9.00", "NA", "nan", *Y[4:]], ["NONE", "-9", "NA", *SITE[3:]]
    write("p.txt", [["#IID", "y", "site", "SEX"], *zip(IDS, y, site, SEX, strict=True)])
    study = Study(f"{data} p.txt --target y --keep site SEX --missing mean")
    assert_array_equal(study.y, [np.nan] * 4 + [*Y[4:]])
    assert study.X["site"].tolist() == [None] * 3 + SITE[3:]
    assert_array_equal(study.X["SEX"], [np.nan, *SEX[1:]])
    assert "IID" not in study.X
    assert "-9" not in study.notes


def test_codes_that_may_be_values_get_a_note():
    write("p.txt", [["FID", "IID", "y", "sex"], *by_id(range(-9, N - 9), np.arange(N) % 2)])
    study = Study("g.bed --pheno p.txt --target y --keep sex")
    assert "is -9 for 1 sample" in study.notes
    assert "0 is read as a sex" in study.notes
    assert_array_equal(study.X["sex"], np.arange(N) % 2)


@pytest.mark.parametrize(
    ("flags", "family", "values", "note"),
    [
        ("", "binomial", [np.nan, 0, 1], "1 is a control (5), 2 a case (4) and 0 missing (5)"),
        ("--event 1", "binomial", [np.nan, 1, 2], "1 is a control"),
        ("--family probit", "probit", [np.nan, 0, 1], "1 is a control"),
        ("--family gaussian", "gaussian", [0, 1, 2], "0, 1 and 2, which are read as quantities"),
        ("--family poisson", "poisson", [0, 1, 2], "0, 1 and 2, which are read as quantities"),
    ],
)
def test_a_note_says_how_0_1_and_2_were_read(flags, family, values, note):
    write("p.txt", by_id(np.arange(N) % 3))
    study = Study(f"g.bed --pheno p.txt {flags}")
    assert_array_equal(study.y, np.resize(values, N))
    assert study["family"] == family
    assert note in study.notes


@pytest.mark.parametrize("flags", ["", "--target PHENOTYPE --drop FID IID PAT MAT"])
def test_a_raw_table_gives_what_the_bed_does(flags):
    fam = [[*row[:5], status] for row, status in zip(FAM, [-9, 0, *[1, 2] * N], strict=False)]
    write("g.fam", fam)
    calls = np.where(np.isnan(G), "NA", np.nan_to_num(G).astype(int).astype(str))
    write("g.raw", [RAW, *([*row, *rest] for row, rest in zip(fam, calls, strict=True))])
    write("out.txt", [["rs2"]])
    raw, bed = (
        Study(f"{data} --exclude out.txt --keep SEX") for data in (f"g.raw {flags}", "g.bed")
    )
    assert list(raw.X) == ["rs0_T", "rs1_T", "rs3_T", "rs4_T", "SEX"]
    assert_array_equal([*raw.X.values()], [*bed.X.values()])
    assert_array_equal(raw.y, [np.nan, np.nan, *[0, 1] * 6])
    assert (raw["family"], raw["missing"]) == (bed["family"], bed["missing"])


def test_filters_choose_variants_on_the_samples_analysed():
    rare = np.zeros((N, P), np.float32)
    rare[:4, 0] = 2  # Only among samples without a phenotype.
    rare[4:6, 1] = 1  # 2 of 20 alleles.
    rare[:, 2], rare[4, 2] = 2, 1  # 1 of 20, and the counted allele is the major one.
    rare[4, 3], rare[5:10, 3] = 1, np.nan  # 1 of the 10 that were called.
    rare[::2, 4] = 1
    fileset("g", rare, [[*row[:5], -9] for row in FAM[:4]] + FAM[4:])
    study = Study("g.bed --maf 0.1")
    assert list(study.X) == ["rs1", "rs3", "rs4"]
    assert_array_equal(study.X["rs3"], rare[:, 3])
    assert study["X"].source.variants.positions == (100, 300, 400)
    write("in.txt", [["rs1", "rs3"], ["rs4"], ["rs99"]])
    write("out.txt", [["rs3"]])
    study = Study("g.bed --extract in.txt --exclude out.txt --maf 0.2 --keep rs0")
    assert list(study.X) == ["rs0", "rs4"]
    for note in "1 ID that no variant has", "leaves 4 of 5", "leaves 3 of 4", "leaves 2 of 3":
        assert note in study.notes


@pytest.mark.parametrize(
    ("name", "content", "line", "message"),
    [
        ("g.fam", "f s 0 0 1 -9\n" * N, "g.bed", "No sample has a phenotype"),
        ("g.fam", "f s 0 0 1 0\n" * N, "g.bed --family gaussian", "No sample has a phenotype"),
        ("g.fam", "f s 0 0 1\n" * N, "g.bed", "No sample has a phenotype"),
        ("g.fam", "f s 0 0 1 1\n" * N, "g.bed", "14 controls .1. and 0 cases"),
        ("g.fam", "f s 0 0 1 1\nf t 0 1 1\n", "g.bed", "Line 2 of g.fam has 5 fields"),
        ("g.bim", "1 a 0 1 A C\n1 b 2 A C\n", "g.bed", "Line 2 of g.bim"),
        ("x.pgen", "", "x.pgen", "x.pvar does not exist"),
        ("x.pgen", "", "x", "Pass x.pgen"),
        ("x.vcf.gz", "", "x.vcf.gz", "holds no phenotypes"),
        ("x.bgen", "", "x.bgen", "BGEN format"),
        ("x.ped", "", "x.ped", "--pedmap"),
        ("x.bed", "chr1\t10\t20\n", "x.bed", "UCSC"),
        ("x", "", "g", "Pass g.bed"),
        ("x", "", "g.bed --sheet new", "goes with a workbook"),
        ("x", "x,y\n1,2\n", "x --target y --sheet new", "goes with a workbook"),
        ("x", "", "g.fam", "Pass g.bed"),
        ("x", "", "g.bed g.bed", "named twice"),
        ("x", "rs99", "g.bed --extract x", "leaves none of 5 variants"),
        ("x", "rs0 rs1 rs2 rs3 rs4", "g.bed --exclude x", "leaves none of 5 variants"),
        ("x", "f s4 1.5\nf s4 2.5\n", "g.bed --pheno x", "'f s4' is in x 2 times"),
        ("x", "f s4 1.5 3\nf s5 2.5\n", "g.bed --pheno x", "Line 2 of x has 3 fields"),
        ("x", "y\n" + "1.5\n" * N, "g.bed --pheno x", "no IID column"),
        ("x", "1,5\n" * N, "g.bed --pheno x", "columns or decimals"),
        ("x", "IID age\ns4 1.5\n", "g.bed --covar x", "'age' is missing for 13 samples"),
        ("x", "IID age\ns4 1.5\n", "g.bed --covar x --covar-name aeg", "Did you mean 'age'"),
    ],
)
def test_a_refusal_names_its_cause(name, content, line, message):
    Path(name).write_text(content)
    with pytest.raises((ValueError, OSError), match=message):
        Study(line)


def test_a_spreadsheets_missing_value_is_no_comment():
    write("p.txt", zip(["#N/A", *Y[1:]], AGE, strict=True), "\t")
    assert_array_equal(Study("g.bed --pheno p.txt").y, [np.nan, *Y[1:]])
    write("p.csv", [["y", "IID"], *zip(["#N/A", *Y[1:]], IDS, strict=True)], ",")
    assert "comment" not in Study("g.bed --pheno p.csv").notes


def test_a_label_that_starts_with_a_hash_is_no_comment():
    ids, plates = [f"s{i}" for i in range(N)], [f"#{i % 3}" for i in range(N)]
    write("g.fam", [["f", i, 0, 0, 1, y] for i, y in zip(ids, Y, strict=True)])
    write("c.csv", [["plate", "IID"], *zip(plates, ids, strict=True)], ",")
    assert Study("g.bed --covar c.csv").X["plate"].tolist() == plates


def test_a_family_id_may_start_with_a_hash():
    write("g.fam", [["# a comment"], ["#1", *FAM[0][1:]], *FAM[1:]])
    assert_array_equal(Study("g.bed").y, Y)
    rows = [["f", i, age] for i, age in zip(IDS, AGE, strict=True)]
    write("p.csv", [*rows[1:], ["#1", *rows[0][1:]], ["#f", "s4", 0]], ",")
    assert_array_equal(Study("g.bed --pheno p.csv").y, AGE)


def test_a_covariate_cannot_have_the_name_of_a_variant():
    write("c.txt", [["FID", "IID", "rs1"], *by_id(AGE)])
    with pytest.raises(ValueError, match="Both X and covariates have a column 'rs1'"):
        Study("g.bed --covar c.txt")
