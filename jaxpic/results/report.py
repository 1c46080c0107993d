"""A summary as a heading, a table and notes, and its forms as text and HTML."""

import html
import math
import textwrap
from dataclasses import dataclass

_WIDTH = 88
_GAP = "  "  # between the columns of a table


@dataclass(frozen=True)
class Report:
    """The content of a summary, which can be set as plain text or as HTML."""

    heading: list[str]
    header: list[str]
    rows: list[list[str] | str]  # A lone string is a rule across the table, with that label.
    notes: list[str]
    label_columns: tuple[int, ...] = (1,)  # These hold names, and are aligned left.

    def text(self) -> str:
        """Return the summary as plain text, with its paragraphs wrapped."""
        parts = [_wrap(self.heading), self._table_lines(), _wrap(self.notes)]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _table_lines(self) -> list[str]:
        if not self.rows:
            return []
        table = [
            row if isinstance(row, str) else [printable(cell) for cell in row]
            for row in [self.header, *self.rows]
        ]
        columns = zip(*(row for row in table if not isinstance(row, str)), strict=True)
        widths = [max(map(len, column)) for column in columns]
        return [self._text_row(row, widths) for row in table]

    def _text_row(self, row: list[str] | str, widths: list[int]) -> str:
        if isinstance(row, str):
            full_width = sum(widths) + len(_GAP) * (len(widths) - 1)
            return f" {row} ".center(full_width, "-")
        padded = [
            cell.ljust(width) if i in self.label_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        return _GAP.join(padded).rstrip()

    def html(self) -> str:
        """Return the summary as HTML, in which all of the user's text is escaped."""
        title, *lines = map(_escape, self.heading)
        heading = "<br>".join([f"<strong>{title}</strong>", *lines])
        notes = "<br>".join(map(_escape, self.notes))
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{heading}</p>{self._html_table()}<p>{notes}</p></div>"
        )

    def _html_table(self) -> str:
        if not self.rows:
            return ""
        head = self._html_row("th", self.header)
        body = "".join(self._html_row("td", row) for row in self.rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _html_row(self, tag: str, row: list[str] | str) -> str:
        if isinstance(row, str):
            rule = f'colspan="{len(self.header)}" style="text-align:center;border-top:2px solid"'
            return f"<tr><td {rule}><em>{_escape(row)}</em></td></tr>"
        cells = []
        for i, cell in enumerate(row):
            side = "left" if i in self.label_columns else "right"
            style = f"text-align:{side};white-space:pre"
            cells.append(f'<{tag} style="{style}">{_escape(cell)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"


def _escape(text: str) -> str:
    """Escape text for HTML. Each $ gets its own element, so that a notebook sees no formula."""
    escaped = html.escape(printable(text))
    return escaped.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def printable(text: str) -> str:
    """Replace control characters with escapes, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _wrap(paragraphs: list[str]) -> list[str]:
    return [
        textwrap.fill(
            printable(paragraph),
            _WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        for paragraph in paragraphs
    ]


def rounded_interval(values: tuple[float, float, float], is_ratio: bool) -> list[str]:
    """An estimate and its limits to one number of decimals, none rounded onto 0 or no effect."""
    middle, low, high = values
    if not 1e-5 < high - low < 1e7 or (is_ratio and high > 1000 * low):
        return [f"{value:.{4 if high - low > 1e-3 * abs(middle) else 8}g}" for value in values]
    nearest = min(abs(low - is_ratio), abs(high - is_ratio), abs(low)) or 1.0
    decimals = max(2 - math.floor(math.log10(high - low)), -math.floor(math.log10(nearest)), 0)
    return [f"{value:.{decimals}f}" for value in values]
