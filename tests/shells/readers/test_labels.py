"""Labels mean what the file says, and PLINK's codes hold in PLINK's files alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpic import cli
from jaxpic.cli import flags, scan
from jaxpic.core.families import FAMILIES
from jaxpic.inputs.checked import check_inputs
from jaxpic.readers.responses import read_scan
from tests.shells.readers.test_identifiers import WORDS, genotype, save
from tests.shells.readers.test_plink import AGE, N, Study, Y

TWO = np.arange(N) % 2
THREE = np.arange(N) % 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    genotype(WORDS)


def observed(family, X, y, event):
    """The response as the family receives it."""
    return check_inputs(FAMILIES[family], X, y, event=event).observed.y


def of_select(line):
    study = Study(line)
    return observed(study["family"], study["X"], study["y"], study["event"])


def of_scan(line):
    parser = cli._Parser()
    scan.describe(parser)
    options = parser.parse_args(line.split())
    study = read_scan(flags.as_request(options, options.family), (), None)
    return observed(study["family"], study["X"], study["Y"].read(0), study["event"])


def save_in_each_layout(words):
    save("t.csv", {"x": AGE, "y": words})
    save("plink.txt", {"IID": WORDS, "y": words})
    save("turned.txt", {"id": ["y"], **{i: [w] for i, w in zip(WORDS, words, strict=True)}})


@pytest.mark.filterwarnings("ignore:Read 1 response")
@pytest.mark.parametrize(
    "labels",
    [
        ("TRUE", "FALSE"),
        ("False", "True"),
        ("2.0", "1.0"),
        ("02", "01"),
        ("1.1", "1.10"),
        ("1", "NONE"),
    ],
)
def test_the_event_is_spelled_as_in_the_file(labels):
    save_in_each_layout(np.array(labels)[TWO])
    binomial = f"--family binomial --event {labels[1]}"
    assert_array_equal(of_select(f"t.csv --target y {binomial}"), TWO)
    for name in "plink.txt", "turned.txt":
        assert_array_equal(of_select(f"g.bed --pheno {name} {binomial}"), TWO)
        assert_array_equal(of_scan(f"g.bed --pheno {name} {binomial}"), TWO)
    save("t.csv", {"x": Y, "days": AGE, "y": np.array(labels)[TWO]})
    survival = of_select(f"t.csv --target days --status y --family cox --event {labels[1]}")
    assert_array_equal(survival[:, 1], TWO)


@pytest.mark.parametrize(
    "levels", ["3.0 2.0 1.0", "03 01 02", "NONE MILD SEVERE", "None 1 2", "1.9 1.10 1.1"]
)
def test_the_levels_are_spelled_as_in_the_file(levels):
    save_in_each_layout(np.array(levels.split())[THREE])
    ordinal = f"--family ordinal --levels {levels}"
    assert_array_equal(of_select(f"t.csv --target y {ordinal}"), THREE)
    for name in "plink.txt", "turned.txt":
        assert_array_equal(of_select(f"g.bed --pheno {name} {ordinal}"), THREE)
        assert_array_equal(of_scan(f"g.bed --pheno {name} {ordinal}"), THREE)


def test_booleans_in_parquet_are_cases_and_controls():
    pd.DataFrame({"IID": WORDS, "ill": TWO == 1}).to_parquet("p.parquet")
    assert Study("g.bed --pheno p.parquet")["family"] == "binomial"
    assert_array_equal(of_select("g.bed --pheno p.parquet"), TWO)
    assert_array_equal(of_select("g.bed --pheno p.parquet --event False"), 1 - TWO)


@pytest.mark.parametrize("name", ["p.csv", "p.xlsx", "p.parquet"])
def test_another_table_has_none_of_plinks_codes(name):
    grades = np.array(["NONE", "MILD", "SEVERE"])[THREE]
    save(name, {"IID": WORDS, "y": THREE, "change": [-9, *Y[1:]], "grade": grades})
    study = Study(f"g.bed --pheno {name} --target y --keep change grade")
    assert (study["family"], study.y.tolist()) == ("gaussian", THREE.tolist())
    assert (study.X["change"][0], study.X["grade"].tolist()) == (-9, grades.tolist())
    assert "is -9 for 1 sample, which is read as a value" in study.notes
    assert "0, 1 and 2, which are read as quantities" in study.notes


def test_a_note_names_a_word_that_is_read_as_missing():
    save("t.csv", {"grade": np.array(["None", "1", "2"])[THREE], "y": Y})
    assert "'None' among numbers" in Study("t.csv --target y").notes
    save("t.txt", {"IID": WORDS, "grade": np.array(["NONE", "MILD"])[TWO], "y": Y})
    assert "is NONE for 7 samples" in Study("t.txt --target y").notes


@pytest.mark.parametrize("role", ["blocks", "clusters"])
@pytest.mark.parametrize("labels", [("1.1", "1.10"), ("007", "7"), (str(2**53), str(2**53 + 1))])
def test_groups_do_not_merge_as_numbers(role, labels):
    units = [".", *np.array(labels)[TWO][1:]]
    save("t.csv", {"x": AGE, "unit": units, "y": Y})
    assert Study(f"t.csv --target y --{role} unit")[role].values.tolist() == [None, *units[1:]]
    save("p.txt", {"IID": WORDS, "y": Y})
    save("c.txt", {"id": ["unit", "x"], **{i: [u, 1] for i, u in zip(WORDS, units, strict=True)}})
    study = Study(f"g.bed --pheno p.txt --covar c.txt --{role} unit")
    assert study[role].values.tolist() == [None, *units[1:]]


def test_groups_that_are_distinct_numbers_sort_as_numbers_and_may_be_kept():
    save("t.csv", {"x": AGE, "year": 9 + THREE, "y": Y})
    study = Study("t.csv --target y --blocks year --keep year")
    assert study["blocks"].values.tolist() == study.X["year"].tolist() == (9 + THREE).tolist()
