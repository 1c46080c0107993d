"""A summary as a heading, a table and notes, and its form as text."""

import textwrap
from dataclasses import dataclass

_WIDTH = 88


@dataclass(frozen=True)
class Report:
    heading: list[str]
    header: list[str]
    rows: list[list[str] | str]  # A lone string is a rule across the table, with that label.
    notes: list[str]
    label_column: int = 1  # The one that holds names, and is set flush left.

    def text(self) -> str:
        table = [self.header, *self.rows] if self.rows else []
        cells = [[_printable(cell) for cell in row] for row in table if not isinstance(row, str)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines, remaining = [], iter(cells)
        for row in table:
            if isinstance(row, str):
                lines.append(f" {row} ".center(sum(widths) + 2 * len(widths) - 2, "-"))
                continue
            padded = [
                cell.ljust(width) if i == self.label_column else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(next(remaining), widths, strict=True))
            ]
            lines.append("  ".join(padded).rstrip())
        parts = [_wrap(self.heading), lines, _wrap(self.notes)]
        return "\n\n".join("\n".join(part) for part in parts if part)


def _printable(text: str) -> str:
    """Control characters in a name are shown as escapes, so that they cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _wrap(paragraphs: list[str]) -> list[str]:
    return [
        textwrap.fill(
            _printable(paragraph),
            _WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        for paragraph in paragraphs
    ]


def listing(items: list[str], most: int = 12) -> str:
    """The items in a sentence, with a count for those past `most`."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
