"""Workbooks and Parquet give the values that were saved, and other formats are refused by name."""

import contextlib
import datetime
import gzip
import pickle
import sqlite3
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from tests.saved_tables import read_with_notes

FRAME = pd.DataFrame({"x": [0.5, 1.5, 4.0], "y": [3.0, 1.0, 2.0]})
TABLE = [["x", "y"], *FRAME.to_numpy().tolist()]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def read(folder, book, **dialect):
    book.save(folder / "t.xlsx")
    return read_with_notes(folder / "t.xlsx", None, **dialect)


def test_a_workbook_gives_its_stored_values(tmp_path):
    day, clock = datetime.date(2024, 1, 31), datetime.time(8, 30)
    book = workbook(
        data=[
            ["A study"],
            [],
            [None, 400, "share", "typed", "site", "ill", "day", "at", "y"],
            [None, 5.453, 0.264, "1.234,5", 1, True, day, clock, 1],
            [None, 1.061, 0.5, 2.125, 2, False, day, clock, "#DIV/0!"],
            [None, 2.222, 1e-7, "7,5", 1, True, day, clock, 3],
            [None, "Source: a survey"],
        ]
    )
    book["data"]["C4"].number_format = "0.0%"
    columns, notes = read(tmp_path, book, categorical=["site"])
    assert_array_equal(columns.pop("y"), [1, np.nan, 3])
    assert {name: values.tolist() for name, values in columns.items()} == {
        "400": [5.453, 1.061, 2.222],
        "share": [0.264, 0.5, 1e-7],
        "typed": [1234.5, 2.125, 7.5],
        "site": ["1", "2", "1"],
        "ill": [1, 0, 1],
    }
    for words in "1 line above", "line 7", "column 'day'", "column 'at'":
        assert words in notes
    assert "thousands" not in notes


def test_a_workbooks_accents_have_one_spelling(tmp_path):
    columns, _ = read(tmp_path, workbook(data=[["site", "y"], ["su\u0308d", 1], ["s\u00fcd", 2]]))
    assert columns["site"].tolist() == ["s\u00fcd"] * 2


def test_the_sheet_is_the_named_one_or_the_first_with_the_target(tmp_path):
    other = [["x", "y"], [7, 8]]
    book = workbook(about=[["Read me"]], old=other, first=TABLE, second=other, empty=[])
    book["old"].sheet_state = "hidden"
    columns, notes = read(tmp_path, book)
    assert columns["y"].tolist() == [3, 1, 2]
    assert "Read sheet 'first'" in notes
    assert "not 'about', 'second'." in notes
    assert read(tmp_path, book, sheet="second")[0]["y"].tolist() == [8]
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        read(tmp_path, book, sheet="secnd")


def test_a_formula_gives_its_stored_result_or_an_error(tmp_path):
    with pytest.raises(ValueError, match="formulas that were never computed"):
        read(tmp_path, workbook(data=[["x", "y"], [3, "=A2*2"]]))
    with zipfile.ZipFile(tmp_path / "t.xlsx") as old, zipfile.ZipFile(tmp_path / "u", "w") as new:
        for name in old.namelist():
            text = old.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            new.writestr(name, text.replace(b"<v/>", b"<v>6</v>"))
    assert read_with_notes(tmp_path / "u", None)[0]["y"].tolist() == [6]


@pytest.mark.parametrize(
    ("index", "kept"),
    [
        (pd.Index([7, 2, 9]), []),
        (pd.Index([7, 2, 9], name="mouse"), []),
        (pd.MultiIndex.from_arrays([[1, 1, 2], [5, 3, 4]]), []),
        (pd.date_range("2024", periods=3, name="day"), []),
        (pd.period_range("2024", periods=3, freq="M", name="month"), []),
        (pd.Index([1990, 1995, 1997], name="year"), ["year"]),
    ],
)
def test_parquet_loses_its_index_and_dates_with_a_note(index, kept, tmp_path):
    FRAME.set_index(index).to_parquet(tmp_path / "t.parquet")
    columns, notes = read_with_notes(tmp_path / "t.parquet", None)
    assert list(columns) == ["x", "y", *kept]
    assert ("Left out" in notes) == (not kept)


def test_dates_in_parquet_may_be_labels(tmp_path):
    FRAME.assign(day=[datetime.date(2024, 1, 31), None, None]).to_parquet(tmp_path / "t")
    columns, _ = read_with_notes(tmp_path / "t", None, categorical=["day"])
    assert columns["day"].tolist() == ["2024-01-31", None, None]


def save_sqlite(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        FRAME.to_sql("t", connection)


def save_npz(path):
    with path.open("wb") as file:
        np.savez(file, X=FRAME.to_numpy())


def starting(content):
    return lambda path: path.write_bytes(content)


FORMATS = [
    ("Stata", FRAME.to_stata),
    ("Stata", lambda path: FRAME.to_stata(path, version=118)),
    ("Feather", FRAME.to_feather),
    ("JSON", FRAME.to_json),
    ("JSON", lambda path: FRAME.to_json(path, orient="records", indent=2)),
    ("HTML", FRAME.to_html),
    ("zip archive", lambda path: FRAME.to_csv(path, compression="zip")),
    ("tar archive", lambda path: FRAME.to_csv(path, compression="tar")),
    ("MATLAB", lambda path: scipy.io.savemat(path, {"X": FRAME.to_numpy()})),
    ("SQLite", save_sqlite),
    ("npz", save_npz),
    ("pickle", starting(pickle.dumps(TABLE))),
    ("VCF", starting(gzip.compress(b"##fileformat=VCFv4.2\n#CHROM\tPOS\n"))),
    ("BCF", starting(gzip.compress(b"BCF\x02\x02\0\0"))),
    ("R data", starting(gzip.compress(b"X\n\0\0\0\x03\0\x04"))),
    ("SPSS", starting(b"$FL2@(#) SPSS DATA FILE\x02\0\0\0")),
    ("HDF5", starting(b"\x89HDF\r\n\x1a\n\0\0")),
    ("PGEN", starting(b"l\x1b\x10\x05\0\0\0")),
    ("BGEN", starting(b"\x14\0\0\0" * 4 + b"bgen")),
    ("PDF", starting(b"%PDF-1.7\n")),
    ("zstd", starting(b"\x28\xb5\x2f\xfd\x04\0")),
    ("damaged Parquet", starting(b"PAR1\x15\x04\0\0")),
    ("damaged or password-protected", starting(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))),
]


@pytest.mark.parametrize(("name", "save"), FORMATS, ids=[name for name, _ in FORMATS])
def test_another_format_is_refused_by_its_name(name, save, tmp_path):
    save(tmp_path / "t.csv")
    with pytest.raises(ValueError, match=rf"t\.csv is [^/]*{name}"):
        read_with_notes(tmp_path / "t.csv", None)


def test_a_suffix_counts_only_where_the_content_is_not_text(tmp_path):
    for name in "t.xls", "t.sas7bdat":
        assert read_with_notes(tmp_path / name, "x\ty\n1\t2\n")[0]["y"].tolist() == [2]
    with pytest.raises(ValueError, match="is a SAS file"):
        read_with_notes(tmp_path / "t.sas7bdat", bytes(64))
