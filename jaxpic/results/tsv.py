"""A table as Parquet, or as TSV that joins back to its input by name."""

import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.results.replace import FilePath, replace_file

Columns = Mapping[str, Iterable[object]]

# A spreadsheet runs what starts with =, +, - or @, also after spaces and in their wide forms.
_FORMULA = re.compile(r"\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
# But a lone sign, such as the allele "-", and a signed number leave it nothing to run.
_HARMLESS = re.compile(r"[-+]|[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'["\t\r\n]')


def write_table(path: FilePath, columns: Columns) -> None:
    """Write Parquet if the name ends in .parquet, and otherwise TSV."""
    is_parquet = Path(path).suffix.lower() == ".parquet"
    (write_parquet if is_parquet else write_tsv)(path, columns)


def write_parquet(path: FilePath, columns: Columns) -> None:
    table = import_extra("pyarrow", "pyarrow", "Parquet").table(columns)
    content = io.BytesIO()
    import_extra("pyarrow.parquet", "pyarrow", "Parquet").write_table(table, content)
    replace_file(path, content.getvalue())


def write_tsv(path: FilePath, columns: Columns) -> None:
    """Write text as it is, unless a spreadsheet would run it as a formula.

    Such text gets an apostrophe in front, which marks it as text, and a warning lists it.
    """
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    text = "".join("\t".join(map(_cell, row)) + "\n" for row in rows)
    # Excel reads other than ASCII as UTF-8 only after a byte-order mark.
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    replace_file(path, text.encode(encoding, errors="backslashreplace"))

    formulas = dict.fromkeys(str(value) for row in rows for value in row if _is_formula(value))
    if formulas:
        warn(
            f"{path} has an apostrophe in front of {count(len(formulas), 'name')} that a "
            f"spreadsheet would run as a formula: {listing(map(repr, formulas), 5)}. Remove it "
            "before you join the table by name."
        )


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and bool(_FORMULA.match(value)) and not _HARMLESS.fullmatch(value)


def _cell(value: object) -> str:
    if value is None:
        return "NA"
    if isinstance(value, float | np.floating):
        return "NA" if np.isnan(value) else f"{value:.6g}"
    text = f"'{value}" if _is_formula(value) else str(value)
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text
