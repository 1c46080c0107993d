"""Numbers, dates and row counters are known in their usual spellings, and labels stay labels."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpic.inputs.columns import Column, encode
from jaxpic.inputs.disguises import is_row_counter, refuse_disguised
from tests.saved_tables import read_with_notes

DAYS = pd.date_range("2023-11-05 08:30", periods=12, freq="1001h")
WEIGHTS = [50 + 1.5 * i for i in range(12)]
RNG = np.random.default_rng(0)
COUNT = np.arange(1, 81)


def read(folder, words, name="x", delimiter=",", **dialect):
    text = io.StringIO()
    rows = [(word, i % 3) for i, word in enumerate(words)]
    csv.writer(text, delimiter=delimiter).writerows([(name, "y"), *rows])
    columns, notes = read_with_notes(folder / "t.csv", text.getvalue(), **dialect)
    return columns.get(name), notes


def check(words):
    refuse_disguised("x", *encode(Column(np.array(words, object))), "Mend it.")


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ("26.4%|-3 %|0|NA", [26.4, -3, 0, np.nan]),
        ("%12,5|%7", [12.5, 7]),
        ("$1,234.50|-$5|$-6|($7.25)|$ (8.00)|$ -", [1234.5, -5, -6, -7.25, -8, 0]),
        ("1.234,50 €|-5,00\u00a0€|12,- €", [1234.5, -5, 12]),
        ("USD 12.50|USD 3", [12.5, 3]),
        ("12.50 EUR|3 EUR", [12.5, 3]),
        ("CHF 1'234.50|CHF 7", [1234.5, 7]),
        ("R$ 1.234,56|R$ 2,00", [1234.56, 2]),
        ("₹1,23,456.5|₹12", [123456.5, 12]),
        ("(1,234.50)|12|(3)", [-1234.5, 12, -3]),
        ("1.234,50-|12,00", [-1234.5, 12]),
        ("\u20131.5|2", [-1.5, 2]),
        ("1.5D+03|2.25d-1|1E2", [1500, 0.225, 100]),
        ('="0012"|="7"', [12, 7]),
        ("1.5|#REF!|.a|2", [1.5, np.nan, np.nan, 2]),
    ],
)
def test_a_number_is_read_in_any_usual_spelling(words, values, tmp_path):
    column, notes = read(tmp_path, words.split("|"))
    assert_array_equal(column, values)
    assert not notes


@pytest.mark.parametrize(
    ("words", "delimiter", "values", "note"),
    [
        (["5.453", "987"], "\t", [5.453, 987], "decimals or thousands. It is read as 5.453"),
        (["$5,453", "$987"], ",", [5453, 987], "decimals or thousands. It is read as 5453"),
        (["$5", "6"], ",", [5, 6], "one currency"),
        (["5-", "6"], ",", [-5, 6], "read as -5"),
        ([f"{w} kg" for w in WEIGHTS], ",", WEIGHTS, "without their unit"),
        ([f"{w}mg/dL" for w in WEIGHTS], ",", WEIGHTS, "without their unit"),
        ([f"{w} bushels" for w in WEIGHTS], ",", WEIGHTS, "without their unit"),
        ([20240131, 20231205], ",", [20240131, 20231205], "looks like dates"),
        (COUNT, ",", COUNT, ""),
    ],
)
def test_a_doubtful_number_gets_a_note(words, delimiter, values, note, tmp_path):
    column, notes = read(tmp_path, words, delimiter=delimiter)
    assert_array_equal(column, values)
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("words", "odd"),
    [
        (["$5", "$6", "€7"], "€7"),
        (["5 USD", "6 USD", "7 EUR"], "7 EUR"),
        (["0.264", "26.4%", "30%"], "26.4%"),
        (["6", "7", "8", "≤5"], "≤5"),
        (["<5"] * 9 + ["6"], "<5"),
        ([*WEIGHTS, "<LOD"], "<LOD"),
        ([f"{w} kg" for w in WEIGHTS] + ["99 lb"], "99 lb"),
        ([f"${w}K" for w in WEIGHTS] + ["$9M"], "$9M"),
        ([f"{w} {'CD'[i % 2]}R" for i, w in enumerate(WEIGHTS)], "50.0 CR"),
        ([f"{w} ± 0.5" for w in WEIGHTS], "50.0 ± 0.5"),
    ],
)
def test_mixed_or_censored_numbers_are_refused_by_value(words, odd, tmp_path):
    column, _ = read(tmp_path, words)
    with pytest.raises(TypeError, match="looks like numbers") as error:
        check(column)
    assert repr(odd) in str(error.value)


def test_a_few_doses_stay_labels_with_a_note(tmp_path):
    doses = ["5 mg", "10 mg", "20 mg", "5 mg"]
    assert read(tmp_path, doses)[0].tolist() == doses
    with pytest.warns(UserWarning, match="taken as 3 labels"):
        check(doses)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%m/%d/%y", "%d.%m.%y", "%d-%m-%Y", "%y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日"),
        *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%d %B %Y", "%b-%y", "%b %Y", "%d-%b", "%Y %b"),
        *("%Y-%m", "%m/%Y", "%YQ1", "Q3 %Y", "%Y-W%U", "%YM%m", "%d. März %Y"),
        *("%H:%M", "%H:%M:%S", "%I:%M %p", "%m/%d/%y %H:%M", "%d%b%Y:%H:%M:%S", "%Y%m%dT%H%M%S"),
        *("%Y-%m-%dT%H:%M:%S.%f+02:00", "%Y-%m-%d %H:%M:%S UTC", "%a, %d %b %Y %H:%M:%S GMT"),
        *("%a %b %d %H:%M:%S %Y", "%A, %B %d, %Y", "%d days %H:%M:%S", "%m/%d", "%m/%y"),
    ],
)
def test_a_date_is_never_a_factor(spelling, tmp_path):
    words = [day.strftime(spelling) for day in DAYS] * 2
    column, notes = read(tmp_path, words)
    assert column is None
    assert "'x'" in notes
    assert "dates or times" in notes
    with pytest.raises(TypeError, match="looks like dates"):
        check(words)
    assert read(tmp_path, words, categorical=["x"])[0].tolist() == words


@pytest.mark.parametrize(
    "labels",
    [
        *("Jan|Feb|May", "Monday|Friday", "Q1|Q2|Q3", "18-24|25-34|35-44", "<18|18-64|65+"),
        *("<65|>=65", "<=50K|>50K", "1:1|2:1|3:2", "1:10|1:20|1:40", "50:50|20:40|70:30"),
        *(
            "1/2|1/4|3/4",
            "1.2.3|1.10.2|2.0.11",
            "2010-11|2011-12",
            "1st|2nd|3rd",
            "1a|1b|2a",
            "2WD|4WD",
        ),
        *("1 Poor|2 Fair|3 Good", "SEPT2|MARCH1|OCT4", "CAD1|CAD2", "R1|R2", "(1)|(2)", "1d6|2d6"),
        *("10-10-10|20-20-20|15-30-15", "$|$$|$$$", "USD|EUR", "$0-$10|$10-$20", "0|1-5|>5"),
    ],
)
def test_ordinary_labels_stay_labels_without_a_word(labels, tmp_path):
    words = labels.split("|") * 2
    column, notes = read(tmp_path, words)
    assert (column.tolist(), notes) == (words, "")
    with warnings.catch_warnings(action="error"):
        check(words)


@pytest.mark.parametrize(
    "name",
    [
        *("id", "ID", "subject_id", "PatientID", "Sample No.", "index", "level_0", "Unnamed: 0.1"),
        *("X", "X.1", "...1", "_n", "Obs", "$CASENUM", "SEQN", "Nr", "#", "row_number"),
    ],
)
def test_a_counter_is_known_with_gaps_and_in_any_order(name):
    gaps = np.delete(COUNT, [3, 40, 41])
    for values in COUNT, COUNT - 1.0, gaps, RNG.permutation(gaps), np.cumsum(COUNT % 9 + 1):
        assert is_row_counter(name, values)
    assert not is_row_counter(name, COUNT / 7)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, COUNT) for name in ("year", "age", "dose", "x", "time", "rank", "acid", "lipid")),
        ("X", COUNT + 1940),
        ("X", COUNT * 10),
        ("X", np.array([3, 9, 14, 20, 31, 47])),
        ("n", COUNT % 30),
        ("price_index", COUNT + 100),
        ("site_id", COUNT % 4),
    ],
)
def test_a_predictor_is_no_counter(name, values):
    assert not is_row_counter(name, values)


def test_a_counter_is_left_out_of_a_file_unless_a_flag_names_it(tmp_path):
    content = "x,y,id\n0.5,1,7\n1.5,4,3\n2.5,2,12\n"
    columns, notes = read_with_notes(tmp_path / "t.csv", content)
    assert list(columns) == ["x", "y"]
    assert "Left out column 'id'" in notes
    columns, notes = read_with_notes(tmp_path / "t.csv", content, used=["id"])
    assert (columns["id"].tolist(), notes) == ([7, 3, 12], "")


@pytest.mark.parametrize(("name", "values"), [("laufend", COUNT), ("subject_id", COUNT // 4)])
def test_a_possible_counter_stays_with_a_note(name, values, tmp_path):
    column, notes = read(tmp_path, values, name)
    assert_array_equal(column, values)
    assert "may only number" in notes
