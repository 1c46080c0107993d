"""A summary as a heading, a table and notes, and its forms as text and HTML."""

import html
import textwrap
from dataclasses import dataclass

_WIDTH = 88


@dataclass(frozen=True)
class Report:
    """The content of a summary, which can be set as plain text or as HTML."""

    heading: list[str]
    header: list[str]
    rows: list[list[str] | str]  # A lone string is a rule across the table, with that label.
    notes: list[str]
    label_columns: tuple[int, ...] = (1,)  # These hold names, and are aligned left.

    def text(self) -> str:
        table = [self.header, *self.rows] if self.rows else []
        cells = [[printable(cell) for cell in row] for row in table if not isinstance(row, str)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines, remaining = [], iter(cells)
        for row in table:
            if isinstance(row, str):
                lines.append(f" {row} ".center(sum(widths) + 2 * len(widths) - 2, "-"))
                continue
            padded = [
                cell.ljust(width) if i in self.label_columns else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(next(remaining), widths, strict=True))
            ]
            lines.append("  ".join(padded).rstrip())
        parts = [_wrap(self.heading), lines, _wrap(self.notes)]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def html(self) -> str:
        def cells(tag: str, row: list[str]) -> str:
            sides = ["left" if i in self.label_columns else "right" for i in range(len(row))]
            return "".join(
                f'<{tag} style="text-align:{side};white-space:pre">{_escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )

        rule = f'<td colspan="{len(self.header)}" style="text-align:center;border-top:2px solid">'
        body = "".join(
            f"<tr>{rule}<em>{_escape(row)}</em></td></tr>"
            if isinstance(row, str)
            else f"<tr>{cells('td', row)}</tr>"
            for row in self.rows
        )
        head = cells("th", self.header)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        title, *lines = map(_escape, self.heading)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'<br>'.join([f'<strong>{title}</strong>', *lines])}</p>{table if body else ''}"
            f"<p>{'<br>'.join(map(_escape, self.notes))}</p></div>"
        )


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
