"""Tables as people save them read like clean ones, or get a message that names the cause."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxpic.inputs.files.sheet import Dialect, read_sheet

CLEAN = "größe,site,y\n1.5,north,2\n-2.25,south,NA\n1234.5,north,4\n"
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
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


def read(path, content, **dialect):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        sheet = read_sheet(path, "y", Dialect(**dialect))
    return {name: column.values for name, column in sheet.columns.items()}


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
        (CLEAN.encode("cp1252"), "Line 1 .* --encoding cp1252"),
        ("x;y\n1.234;1\n2.500;2\n", "'1.234', where the mark may set off decimals or thousands"),
        (CLEAN + "Source: a survey\n", "Line 5 .* has 1 field, but the header names 3"),
        (CLEAN.replace("1.5", "1,5"), "Line 3 .* has 3 fields|Line 2 .* has 4 fields"),
        ("site,y\na,1\nb,2\nTotal,3\n", "Line 4 .* like a summary"),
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


def test_the_user_can_settle_a_doubt(tmp_path):
    assert_clean(read(tmp_path / "t.csv", CLEAN.encode("cp1252"), encoding="cp1252"))
    for mark, value in (".", 1.234), (",", 1234):
        assert read(tmp_path / "t.csv", "x;y\n1.234;1\n", decimal=mark)["x"] == [value]


@settings(max_examples=600)
@given(
    variant=st.sampled_from(list(SAME)),
    edits=st.lists(
        st.tuples(
            st.integers(0, 200),
            st.integers(0, 3),
            st.binary(max_size=2) | st.sampled_from([*map(str.encode, ',;"\n\t .y-e')]),
        ),
        max_size=4,
    ),
)
def test_any_damage_gives_a_table_or_a_clear_error(variant, edits, tmp_path_factory):
    content = SAME[variant] if isinstance(SAME[variant], bytes) else SAME[variant].encode()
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
