"""Each sample gets its own row of every file, or the run stops and says why."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.shells.readers.test_plink import AGE, G, N, Study, Y, fileset, write
from tests.shells.readers.test_responses import Scan

ORDER = np.random.default_rng(1).permutation(N)
COUNTING = [str(i + 1) for i in range(N)]
KINDS = {
    "words": [f"s{i}" for i in range(N)],
    "numbers": [str(1001 + 7 * i) for i in range(N)],
    "padded": ["007", "7", *(f"{i:03}" for i in range(20, N + 18))],
    "counting": COUNTING,
}
WORDS = KINDS["words"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, columns, rows=slice(None)):
    frame = pd.DataFrame(columns).iloc[rows]
    if name.endswith(".parquet"):
        frame.to_parquet(name, index=False)
    elif name.endswith(".xlsx"):
        frame.to_excel(name, index=False)
    else:
        frame.to_csv(name, index=False, sep="," if name.endswith(".csv") else "\t")


def genotype(iids, fids=None):
    fileset("g", fam=[[f, i, 0, 0, 1, -9] for f, i in zip(fids or iids, iids, strict=True)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("patient_id", "patient_id"),
        ("Taxa", "IID"),
        ("Tier", "Tier"),
        ("FID", "sample"),
        ("SubjectID", ""),
    ],
)
def test_two_tables_are_matched_under_any_name(ours, theirs, kind):
    ids = KINDS[kind]
    save("t.csv", {ours: ids, "x": G[:, 0], "y": Y}, slice(None, None, -1))
    save("c.csv", {theirs: ids, "age": AGE}, ORDER)
    study = Study("t.csv --target y --covar c.csv")
    assert list(study.X) == ["x", "age"]
    assert_array_equal(study.X["age"], AGE[::-1])
    assert study["X"].notes == ("Matched 14 samples of c.csv to t.csv by identifier.",)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("kind", ["words", "numbers", "padded"])
def test_ids_may_stand_in_any_column_of_any_format(suffix, kind):
    genotype(KINDS[kind])
    save(f"p.{suffix}", {"y": Y, "tag": KINDS[kind]}, ORDER)
    assert_array_equal(Study(f"g.bed --pheno p.{suffix}").y, Y)


def test_the_index_of_a_parquet_file_identifies_its_rows():
    genotype(WORDS)
    pd.DataFrame({"y": Y}, WORDS).iloc[ORDER].to_parquet("p.parquet")
    assert_array_equal(Study("g.bed --pheno p.parquet").y, Y)


def test_ids_that_are_dropped_still_match():
    save("t.csv", {"Taxa": WORDS, "x": G[:, 0], "y": Y})
    save("c.csv", {"Taxa": WORDS, "age": AGE}, ORDER)
    study = Study("t.csv --target y --covar c.csv --drop Taxa")
    assert list(study.X) == ["x", "age"]
    assert_array_equal(study.X["age"], AGE)


def test_a_matrix_takes_the_ids_of_its_phenotypes():
    np.save("X.npy", G)
    save("p.csv", {"Tier": KINDS["numbers"], "y": Y})
    save("c.csv", {"Tier": KINDS["numbers"], "age": AGE}, ORDER)
    notes = (
        "Paired the 14 rows of p.csv with those of X.npy by position.",
        "Matched 14 samples of c.csv to p.csv by identifier.",
    )
    study = Study("X.npy --pheno p.csv --target y --covar c.csv")
    assert_array_equal(study.X["age"], AGE)
    assert study["X"].notes == notes
    scan = Scan("p.csv", "X.npy", covar=["c.csv"])
    assert list(scan.Y) == ["y"]
    assert_array_equal(scan["covariates"]["age"].values, AGE)
    assert scan["X"].notes == notes


def test_a_scan_matches_a_table_and_counts_the_samples():
    save("t.csv", {"Tier": KINDS["numbers"], "x": G[:, 0]})
    save("p.csv", {"Tier": KINDS["numbers"], "y": Y}, ORDER[ORDER > 1])
    scan = Scan("p.csv", "t.csv")
    assert (list(scan.X), scan.Y["y"].tolist()) == (["x"], Y[2:].tolist())
    assert scan["X"].notes == (
        "Matched 12 samples, of 14 in t.csv and 12 in p.csv, by identifier.",
    )


def test_measurements_and_row_numbers_identify_nothing():
    save("t.csv", {"id": COUNTING, "site_id": [1, 2] * 7, "y": Y})
    pd.DataFrame({"age": AGE, "plot": ORDER + 1, "batch_id": [2, 1] * 7}).to_csv("c.csv")
    study = Study("t.csv --target y --covar c.csv")
    assert list(study.X) == ["site_id", "age", "plot", "batch_id"]
    assert_array_equal(study.X["age"], AGE)
    assert "by position" in study["X"].notes[0]


def test_row_numbers_give_way_to_ids():
    genotype(COUNTING)
    save("p.csv", {"": COUNTING, "Taxa": ORDER + 1, "y": Y[ORDER]})
    assert_array_equal(Study("g.bed --pheno p.csv").y, Y)
    save("p.csv", {"": ORDER[::-1] + 1, "Taxa": COUNTING, "y": Y})
    assert_array_equal(Study("g.bed --pheno p.csv").y, Y)


def test_a_first_column_that_lists_the_samples_in_order_is_read_with_a_note():
    genotype(list(ORDER + 1))
    save("p.csv", {"Tier": [*COUNTING, "15"], "y": [*Y, 0]})
    study = Study("g.bed --pheno p.csv")
    assert_array_equal(study.y, Y[ORDER])
    assert "'Tier' of p.csv is read as the samples' IDs" in study.notes


@pytest.mark.parametrize("has_header", [True, False])
def test_a_second_column_of_integers_is_no_iid(has_header):
    genotype(COUNTING)
    write(
        "p.txt", [["Taxa", "plot", "y"]] * has_header + [*zip(COUNTING, ORDER + 1, Y, strict=True)]
    )
    study = Study(f"g.bed --pheno p.txt --target {'y' if has_header else 'PHENO2'}")
    assert_array_equal(study.y, Y)


@pytest.mark.parametrize("family", ["Family", "kindred"])
def test_members_are_told_apart_by_their_families(family):
    families = [f"f{i // 2}" for i in range(N)]
    genotype(["1", "2"] * 7, families)
    order = np.arange(N).reshape(-1, 2)[::-1].ravel()
    save("p.txt", {family: families, "ID": [1, 2] * 7, "y": Y}, order)
    assert_array_equal(Study("g.bed --pheno p.txt").y, Y)
    save("p.txt", {"ID": [1, 2] * 7, "y": Y}, order)
    with pytest.raises(ValueError, match=r"g\.fam tells them apart by FID"):
        Study("g.bed --pheno p.txt")


@pytest.mark.parametrize("name", ["SID", "tissue"])
def test_the_samples_of_one_individual_are_told_apart_by_sid(name):
    iids = [f"p{i // 2}" for i in range(N)]
    sids = ["blood", "tumour"] * 7
    save("t.txt", {"IID": iids, "SID": sids, "x": G[:, 0], "y": Y})
    save("c.txt", {"IID": iids, name: sids, "age": AGE}, np.arange(N) ^ 1)
    study = Study("t.txt --target y --covar c.txt")
    assert list(study.X) == ["x", "age"]
    assert_array_equal(study.X["age"], AGE)
    save("c.txt", {"IID": iids, "age": AGE})
    with pytest.raises(ValueError, match="apart by SID"):
        Study("t.txt --target y --covar c.txt")


def test_repeated_ids_in_one_order_are_paired_by_position():
    subjects = [f"p{i // 2}" for i in range(N)]
    save("t.csv", {"subject": subjects, "x": G[:, 0], "y": Y})
    save("c.csv", {"subject": subjects, "age": AGE})
    study = Study("t.csv --target y --covar c.csv --clusters subject")
    assert (study["keep"], study["clusters"].values.tolist()) == (["age"], subjects)
    assert "by position" in study["X"].notes[0]
    save("c.csv", {"subject": subjects, "age": AGE}, ORDER)
    with pytest.raises(ValueError, match="Make IDs unique"):
        Study("t.csv --target y --covar c.csv --clusters subject")


def test_a_shared_column_shows_that_the_orders_differ():
    visits = {"subject": np.repeat(WORDS[:7], 2), "visit": [1, 2] * 7}
    save("t.csv", {**visits, "x": G[:, 0]})
    save("p.csv", {**visits, "y": Y}, np.arange(N) ^ 1)
    with pytest.raises(ValueError, match="'visit' in different orders"):
        Scan("p.csv", "t.csv", targets=["y"])


def test_a_measurement_with_a_name_like_an_ids_stays():
    save("t.csv", {"id": WORDS, "x": G[:, 0], "y": Y})
    save("c.csv", {"strain": AGE})
    assert_array_equal(Study("t.csv --target y --covar c.csv").X["strain"], AGE)


@pytest.mark.parametrize(
    ("header", "name"),
    [("Tier,age,", "age"), ("Taxa,2020,", "2020")],
)
def test_a_header_is_not_taken_for_a_sample(header, name):
    fileset("g", fam=[[i, i, 0, 0, 1, y] for i, y in zip(WORDS, Y, strict=True)])
    write("c.csv", [[header], *zip(WORDS, AGE, [""] * N, strict=True)], ",")
    assert_array_equal(Study("g.bed --covar c.csv").X[name], AGE)


def test_a_total_among_covariates_with_a_column_per_sample_gets_a_note():
    fileset("g", fam=[[i, i, 0, 0, 1, y] for i, y in zip(WORDS, Y, strict=True)])
    write("c.txt", [["id", *WORDS], ["age", *AGE], ["pc", *Y], ["Total", *(AGE + Y)]])
    assert "'Total', is read as a variable" in Study("g.bed --covar c.txt").notes


def test_samples_without_an_id_are_not_matched_to_each_other():
    save("t.csv", {"id": ["", *WORDS[1:]], "x": G[:, 0], "y": Y})
    save("c.csv", {"id": [*WORDS[:-1], ""], "age": AGE})
    study = Study("t.csv --target y --covar c.csv")
    assert_array_equal(study.X["age"], [np.nan, *AGE[1:-1], np.nan])


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (COUNTING, {"Taxa": COUNTING, "plot_id": ORDER + 1}, "'Taxa' .* 'plot_id' may both"),
        (COUNTING, {"id": COUNTING, "patient": ORDER + 1}, "'id' .* 'patient' may both"),
        (ORDER + 1, {"": COUNTING}, "first column of c.csv may hold row numbers"),
        (COUNTING, {"": ORDER}, "first column of c.csv may hold row numbers"),
        ([f"0{i}" for i in COUNTING], {"Tier": ORDER + 1}, "leading zeros"),
        (WORDS, {"Taxa": KINDS["numbers"]}, "Make the IDs agree"),
        (WORDS, {"Taxa": [word.upper() for word in WORDS]}, "'S0' .* differ in case"),
        ([f"0{i}" for i in COUNTING], {"id": COUNTING}, "'1' of c.csv may be '01'.* leading zeros"),
        ([f"{i}-A" for i in COUNTING], {"id": [f"X{i}.A" for i in COUNTING]}, "check.names"),
    ],
)
def test_doubtful_ids_are_refused_with_their_cause(ours, theirs, message):
    save("t.csv", {"IID": ours, "x": G[:, 0], "y": Y})
    save("c.csv", {**theirs, "age": AGE})
    with pytest.raises(ValueError, match=message):
        Study("t.csv --target y --covar c.csv")


@pytest.mark.parametrize("name", ["c.txt", "c.parquet"])
def test_a_header_that_r_has_respelled_is_recognised(name):
    fileset("g", fam=[[i, i, 0, 0, 1, y] for i, y in zip(COUNTING, Y, strict=True)])
    save(name, {"id": ["age"], **{f"X{i}": [age] for i, age in zip(COUNTING, AGE, strict=True)}})
    with pytest.raises(ValueError, match=r"such as 'X1'.* check\.names"):
        Study(f"g.bed --covar {name}")


def test_a_few_respelled_ids_get_a_note():
    genotype(["1-A", *WORDS[1:]])
    save("p.txt", {"IID": ["X1.A", *WORDS[1:]], "y": Y})
    assert "'X1.A' of p.txt may be '1-A'" in Study("g.bed --pheno p.txt")["X"].notes[0]


def test_data_with_a_row_per_variant_is_refused_as_such():
    save("p.txt", {"IID": WORDS, "y": Y})
    save("t.txt", {"snp": [*"abcdy"], **dict(zip(WORDS, G, strict=True))})
    with pytest.raises(ValueError, match="has a column per sample"):
        Scan("p.txt", "t.txt")
    with pytest.raises(ValueError, match="transpose it"):
        Study("t.txt --pheno p.txt --target y")
    with pytest.raises(ValueError, match=r"a row of t\.txt and not a column"):
        Study("t.txt --target y")
    for header, kind in ("rs#\talleles\tchrom", "HapMap"), ("CHR\tSNP\t(C)M\tPOS", "traw"):
        Path("t.txt").write_text(f"{header}\n")
        with pytest.raises(ValueError, match=kind):
            Scan("p.txt", "t.txt")
