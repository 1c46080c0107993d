"""Reads a table from disk as the command line does, without a fit."""

import warnings

from jaxpic.readers.dialect import Dialect
from jaxpic.readers.sheet import read_sheet


def read_with_notes(path, content, target="y", **dialect):
    """The columns and the notes. Without `content`, the file is there already."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sheet = read_sheet(path, target, Dialect(**dialect))
    columns = {name: column.values for name, column in sheet.columns.items()}
    return columns, "\n".join(str(note.message) for note in caught)
