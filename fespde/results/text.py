"""CSV and LaTeX in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence

# What a spreadsheet would evaluate, also behind white space and in full-width form.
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
    """A table as CSV. Numbers keep every digit, None is an empty cell, and text stays text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


def _inert(text: str) -> str:
    text = _FORMULA_IN_A_SPLIT_CELL.sub("'", text)
    return f"'{text}" if _FORMULA.match(text) else text


def latex_text(text: str) -> str:
    """LaTeX source, on one line, that prints `text` as it is."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return printable.translate(_LATEX)


def aligned(
    table: Iterable[Sequence[str]], justify: Callable[[str, int], str] = str.rjust
) -> list[str]:
    """The rows as lines, with the columns lined up for a terminal."""
    rows = list(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in rows]
