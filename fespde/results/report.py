"""A result's lines and tables, written once and shown in a terminal or in a notebook."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from fespde.results.text import aligned


@dataclass(frozen=True)
class Table:
    """Cells of text. The first row is the heading."""

    rows: Sequence[Sequence[str]]
    left: bool = False
    """Whether the columns are flush left, as for words."""


type Report = list[str | Table]
"""The first line is the title. An empty line only makes room in a terminal."""


def as_text(report: Report) -> str:
    return "\n".join(line for part in report for line in _lines(part))


def as_html(report: Report, warnings: Iterable[str] = ()) -> str:
    """For `_repr_html_`. It sets no colour, so it suits any theme, and a user's text stays text."""
    parts = [
        _html_table(part) if isinstance(part, Table) else _paragraph(part, bold=not place)
        for place, part in enumerate(report)
        if part
    ]
    parts += [_paragraph(f"Warning: {each}") for each in warnings]
    # The classes keep MathJax from reading a $ in a name as the start of a formula.
    return "\n".join(['<div class="fespde tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _lines(part: str | Table) -> list[str]:
    if isinstance(part, Table):
        return aligned(part.rows, str.ljust if part.left else str.rjust)
    return [part]


def _paragraph(text: str, bold: bool = False) -> str:
    return f"<p><b>{escape(text)}</b></p>" if bold else f"<p>{escape(text.strip())}</p>"


def _html_table(table: Table) -> str:
    style = "text-align: left" if table.left else "text-align: right; white-space: nowrap"

    def row(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(f'<{tag} style="{style}">{escape(each.strip())}</{tag}>' for each in cells)
        return f"<tr>{inner}</tr>"

    head, *body = table.rows
    rows = "\n".join(row("td", cells) for cells in body if any(cells))
    return f"<table>\n<thead>{row('th', head)}</thead>\n<tbody>{rows}</tbody>\n</table>"
