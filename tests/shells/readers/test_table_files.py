"""Tables as people save them read like clean ones, or get a message that names the cause."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxpic.readers import delimited
from tests.saved_tables import read_with_notes

CLEAN = "größe,site,y\n1.5,north,2\n-2.25,south,NA\n1234.5,north,4\n"
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "NumPy's header": f"# {CLEAN}",
    "NumPy's header with spaces": f"# {CLEAN}".replace(",", " "),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": f"Results for y, 2020,,\nsep=,\n,,\n{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "spaces": CLEAN.replace(",", " ,  "),
    "aligned": CLEAN.replace(",", "   "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "true minus": CLEAN.replace("-", "\u2212"),
    "pandas index": "\n".join(f"{i or ''},{line}" for i, line in enumerate(LINES)),
    "R row names": "\n".join(f'"r{i}",' * (i > 0) + line for i, line in enumerate(LINES)),
    "counter": "\n".join(f"{i or 'ID'},{line}" for i, line in enumerate(LINES)),
} | {f"missing as {word}": CLEAN.replace("NA", word) for word in ("", ".", "#N/A", "null", "?")}

HEAD, BODY = CLEAN.split("\n", 1)
NOTED = {
    "Windows-1252": (CLEAN.encode("cp1252"), "Windows-1252, which gives 'größe'"),
    "comment that lists the columns": (f"# columns: größe, site, y\n{CLEAN}", "1 line above"),
    "comment and commented header": (f"# made by: x, and, y\n# {CLEAN}", "1 line above"),
    "comment with a quote": (f'# disks, "5 inch\n{CLEAN}', "1 line above"),
    "many comments": ("# a remark\n" * 500 + CLEAN, "500 lines above"),
    "comment below the header": (f"{HEAD}\n// checked\n{BODY}", "line 2 .* comment"),
    "comment at the end": (CLEAN + "# end\n", "line 5 .* comment"),
    "padded comment": (CLEAN + '"# end, at last",,\n', "line 5 .* comment"),
    "comment as wide as a row": (CLEAN.replace(",", " ") + "# the end\n", "line 5 .* comment"),
    "commented row": (CLEAN + "#12,north,3\n", "line 5 .* comment"),
    "MATLAB's commented row": (CLEAN + "%12,north,3\n", "line 5 .* comment"),
    "units": (f"{HEAD}\ncm,,kg/m2\n{BODY}", "line 2 .* units"),
    "one unit": (f"{HEAD}\n[cm],,\n{BODY}", "line 2 .* units"),
    "percent for a unit": (f"{HEAD}\n,,%\n{BODY}", "line 2 .* units"),
    "dashes for units": (f"{HEAD}\n-,,-\n{BODY}", "line 2 .* units"),
    "Markdown": (re.sub("(?m)^(?=.)|,|(?<=.)$", "|", f"{HEAD}\n---,---,---\n{BODY}"), "a rule"),
    "repeated header": (CLEAN.replace("-2.25", f"{HEAD}\n-2.25"), "line 3 .* repeated header"),
    "footer": (CLEAN + "\nSource: a survey, 2020\n(3 rows)\n", "2 lines .* footer"),
    "padded footer": (CLEAN + "Provisional figures,,\n", "line 5 .* footer"),
    "margin": (re.sub("(?m)^(?=.)", ",,", CLEAN + "Note: draft,,\n"), "line 5 .* footer"),
    "totals": (CLEAN + "Total,,6\nMean,,3\nSD,,1.4\n", "3 lines .* summary"),
}


def read(path, content, **dialect):
    return read_with_notes(path, content, **dialect)[0]


def assert_clean(columns):
    assert list(columns) == ["größe", "site", "y"]
    assert columns["größe"].tolist() == [1.5, -2.25, 1234.5]
    assert columns["site"].tolist() == ["north", "south", "north"]
    assert_array_equal(columns["y"], [2, np.nan, 4])


@pytest.mark.parametrize("variant", SAME)
def test_a_variant_reads_like_the_clean_file(variant, tmp_path):
    assert_clean(read(tmp_path / "t.csv", SAME[variant]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "site,y\n\u041c\u043e\u0441\u043a\u0432\u0430,1\n".encode("cp1251"),
            "Line 2 .* --encoding",
        ),
        ("site,y\n北京,1\n".encode("gbk"), "Line 2 .* --encoding"),
        ("site,y\n東京,1\n".encode("shift_jis"), "Line 2 .* --encoding"),
        (CLEAN.encode() + "1,Süd,2\n".encode("cp1252"), "Line 5 .* --encoding"),
        (CLEAN.replace("south", "so\0uth"), "line 3 has a zero byte"),
        (CLEAN + "7.5,nor", "Line 5 .* has 2 fields, but the header names 3"),
        (CLEAN + "y,site,größe\n1,north,2\n", "Line 5 .* header in another order"),
        (CLEAN.replace("south", "s" * 200_000), "Line 3 .* a cell of more than"),
        ("0.5,-1.25,0.75\n1.5,2,0.1\n-1,-3,1\n", "has no header: line 1 holds data"),
        ("y,48,26.4,31\nn,50,21.1,40\ny,41,30,22\n", "has no header: line 1 holds data"),
        ("x;y\n1.234;1\n2.500;2\n", "'1.234', where the mark may set off decimals or thousands"),
        (CLEAN.replace("1.5", "1,5"), "Line 3 .* has 3 fields|Line 2 .* has 4 fields"),
        ("site,y\na,1\nb,2\nAverage,1.5\n", "Line 4 .* like a summary"),
        ('x,y\n1,"a\n2,b\n3,c"\n4,d\n', "Line 2 .* quote"),
        (CLEAN.replace("site", "größe"), "2 columns named 'größe'"),
        (CLEAN.replace("site", ""), "Column 2 .* no header"),
        (CLEAN.replace(",y", ",Y"), "Did you mean 'Y'"),
        (LINES[0], "no rows of data"),
        (b"PK\x03\x04...", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_gets_its_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", content)


@pytest.mark.parametrize(
    "content", [",y\n0,151\n1,\n", "\ty\n0\t151\n1\t\n", 'y\n151\n""\n', '"y"\n"1" 151\n"2" NA\n']
)
def test_a_response_alone_keeps_its_rows(content, tmp_path):
    columns = read(tmp_path / "t.csv", content)
    assert list(columns) == ["y"]
    assert_array_equal(columns["y"], [151, np.nan])


@pytest.mark.parametrize("variant", NOTED)
def test_what_is_skipped_or_assumed_gets_a_note(variant, tmp_path):
    content, note = NOTED[variant]
    columns, notes = read_with_notes(tmp_path / "t.csv", content)
    assert_clean(columns)
    assert re.search(note, notes)


@pytest.mark.parametrize(
    "labels",
    [
        ["#1", "#2", "#1", "#3"],
        ["#1", "other", "unranked", "other"],
        ["#ff0000", "red", "blue", "#0F0"],
        ["#rain", "#sun", "#snow", "none"],
        ["Note", "Coin", "Coin", "Note"],
    ],
)
def test_labels_that_start_like_remarks_stay_data(labels, tmp_path):
    content = "tag,y\n" + "".join(f"{label},{i}\n" for i, label in enumerate(labels))
    columns, notes = read_with_notes(tmp_path / "t.csv", content)
    assert (columns["tag"].tolist(), notes) == (labels, "")


@pytest.mark.parametrize("label", ["% change", "#other", "Total"])
def test_a_doubtful_label_stays_data_with_a_note(label, tmp_path):
    content = f"tag,y\n{label},1\n{label},2\na,3\nb,4\n"
    columns, notes = read_with_notes(tmp_path / "t.csv", content)
    assert columns["y"].tolist() == [1, 2, 3, 4]
    assert f"starts with {label!r}, but is read as data" in notes


def test_a_commented_row_is_told_from_a_label_and_from_a_missing_value(tmp_path):
    content = "site,y\nWest,1\n#West,2\n#N/A,3\nEast,4\n#North,5\nEast,6\n"
    columns, notes = read_with_notes(tmp_path / "t.csv", content)
    assert columns["y"].tolist() == [1, 3, 4, 6]
    assert "2 lines (3, 6)" in notes


@pytest.mark.parametrize("first", ["NA,NA", "<5,NA", "ND,2"])
def test_an_odd_first_row_is_not_taken_for_units(first, tmp_path):
    assert len(read(tmp_path / "t.csv", f"x,y\n{first}\n1,2\n3,4\n5,7\n")["y"]) == 4


@pytest.mark.parametrize(
    "header",
    [
        "0,1,2",
        "1990,2000,2005",
        "400.5,402.1,y",
        "900,1.5,y",
        "#FID,b,y",
        "# of rooms,b,y",
        "[a],[b],y",
        "PAR1,BZh,y",
    ],
)
def test_an_unusual_header_is_a_header(header, tmp_path):
    names = header.split(",")
    content = f"{header}\n0.5,2.5,1\n1.5,0.1,3\n0.7,1.1,2\n"
    columns, notes = read_with_notes(tmp_path / "t.csv", content, names[-1])
    assert (list(columns), notes) == (names, "")
    assert columns[names[0]].tolist() == [0.5, 1.5, 0.7]


def test_a_header_that_may_be_data_gets_a_note(tmp_path):
    _, notes = read_with_notes(tmp_path / "t.csv", "1,2.5,7\n0,3,6\n1,2,9\n", "1")
    assert "looks like data" in notes


def test_row_names_are_found_although_the_first_row_ends_in_a_gap(tmp_path):
    columns = read(tmp_path / "t.tsv", '"y"\t"x"\n"1"\t5\t\n"2"\t6\t0.5\n')
    assert columns["y"].tolist() == [5, 6]
    assert_array_equal(columns["x"], [np.nan, 0.5])


@pytest.mark.parametrize(("label", "note"), [("All", "sum of the others"), ("", "sum of the")])
def test_a_total_under_another_label_gets_a_note(label, note, tmp_path):
    content = "site,y\n" + "".join(f"a,{y}\n" for y in (3, 1, 4, 1, 5, 9)) + f"{label},23\n"
    assert note in read_with_notes(tmp_path / "t.csv", content)[1]


def test_the_limit_is_on_a_line_and_not_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_LONGEST_LINE", 20)
    assert_clean(read(tmp_path / "t.csv", CLEAN))
    with pytest.raises(ValueError, match=r"Line 5 .* longer than 20 characters"):
        read(tmp_path / "t.csv", CLEAN + "1," * 11)


def test_the_user_can_settle_a_doubt(tmp_path):
    assert_clean(read(tmp_path / "t.csv", CLEAN.encode("cp850"), encoding="cp850"))
    for mark, value in (".", 1.234), (",", 1234):
        assert read(tmp_path / "t.csv", "x;y\n1.234;1\n", decimal=mark)["x"] == [value]


@settings(max_examples=600)
@given(
    variant=st.sampled_from([*SAME.values(), *(content for content, _ in NOTED.values())]),
    edits=st.lists(
        st.tuples(
            st.integers(0, 200),
            st.integers(0, 3),
            st.binary(max_size=2) | st.sampled_from([*map(str.encode, ',;"\n\t .y-e#%$(')]),
        ),
        max_size=4,
    ),
)
def test_any_damage_gives_a_table_or_a_clear_error(variant, edits, tmp_path_factory):
    content = variant if isinstance(variant, bytes) else variant.encode()
    for at, removed, inserted in edits:
        at %= len(content) + 1
        content = content[:at] + inserted + content[at + removed :]
    try:
        outcome = read(tmp_path_factory.getbasetemp() / "fuzzed.csv", content)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "fuzzed.csv" in outcome or "--decimal" in outcome
    else:
        assert {len(values) for values in outcome.values()} == {len(outcome["y"])}
