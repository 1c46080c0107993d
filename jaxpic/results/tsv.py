"""A table as Parquet, or as TSV in which users' text stays text when a spreadsheet opens it."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpic.inputs.cautions import import_extra
from jaxpic.results.report import printable
from jaxpic.results.storage import FilePath, replace_file

_MONTH = r"(jan|feb|mar(ch)?|apr(il)?|may|june?|july?|aug|sept?|oct|nov|dec)"
# What a spreadsheet would take for a formula, a number, a date, a time or a truth value.
_CONVERTED = re.compile(
    rf"\s*[-=+@'\uff0d\uff1d\uff0b\uff20].*|[\d\s.,:/%$()e+-]*\d[\d\s.,:/%$()+-]*([ap]m?)?"
    rf"|{_MONTH}[\s./-]?\d+|\d+[\s./-]?{_MONTH}.*|true|false",
    re.IGNORECASE,
)
_NUMBERED = ("chromosome", "probabilities")  # Text columns in which a plain number is meant as one.


def write_parquet(path: FilePath, columns: Mapping[str, Any]) -> None:
    table, content = import_extra("pyarrow", "pyarrow", "Parquet").table(columns), io.BytesIO()
    import_extra("pyarrow.parquet", "pyarrow", "Parquet").write_table(table, content)
    replace_file(path, content.getvalue())


def write_tsv(path: FilePath, columns: Mapping[str, Any]) -> None:
    """Such text gets an apostrophe in front, which spreadsheets take as the mark of text."""

    def cell(column: str, value: Any) -> str:
        if not isinstance(value, str):
            is_float = isinstance(value, float | np.floating)
            return (
                "NA"
                if value is None or value != value
                else f"{value:.6g}"
                if is_float
                else str(value)
            )
        is_number = column in _NUMBERED and re.fullmatch(r"\d[\d.e-]*", value)
        return "'" * bool(_CONVERTED.fullmatch(text := printable(value)) and not is_number) + text

    content = io.StringIO()
    writer = csv.writer(content, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(
        zip(*([cell(name, v) for v in own] for name, own in columns.items()), strict=True)
    )
    # Excel reads other than ASCII as UTF-8 only after a byte-order mark.
    text = content.getvalue()
    replace_file(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
