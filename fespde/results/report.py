"""A result's lines and tables, for a terminal, a notebook, a CSV file or LaTeX.

In each of these, text that came from the user stays text, and is never run as markup or a formula.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """A table of text, whose first row is the heading."""

    rows: Sequence[Sequence[str]]
    left: bool = False
    """Whether the columns are flush left, as for words."""


type Report = list[str | Table]
"""A report's first line is its title. An empty line only makes room in a terminal."""


def as_text(report: Report) -> str:
    """Return the report for a terminal."""
    return "\n".join(line for part in report for line in _lines(part))


def as_html(report: Report, warnings: Iterable[str] = ()) -> str:
    """Return the report for a notebook. It sets no colour, so it suits any theme."""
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


# A spreadsheet evaluates a cell that starts so, also behind white space and in full-width form.
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
# Where the list separator is a semicolon or a tab, a new cell starts there, quoted or not.
_FORMULA_IN_A_SPLIT_CELL = re.compile(r"""(?<=[;\t\r\n])(?=["\s]*[=+\-@＝＋－＠])""")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After \\ at the end of a table's row, these would be read as its arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table as CSV. Numbers keep every digit, and None is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


def _inert(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would evaluate."""
    text = _FORMULA_IN_A_SPLIT_CELL.sub("'", text)
    return f"'{text}" if _FORMULA.match(text) else text


def latex_text(text: str) -> str:
    """Return LaTeX source, on one line, that prints `text` as it is."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return printable.translate(_LATEX)


def aligned(
    table: Iterable[Sequence[str]], justify: Callable[[str, int], str] = str.rjust
) -> list[str]:
    """Return the rows as lines, with the columns lined up for a terminal."""
    rows = list(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in rows]
