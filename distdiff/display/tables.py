"""Write tables so that users' text stays text in Markdown, LaTeX and spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]
SUFFIXES = {"markdown": ".md", "latex": ".tex", "csv": ".csv"}
_FORMULA = re.compile(r"[=+\-@\t\r]")
CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?%?")
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # they would join the \\ that ends the row above
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "δ": r"$\delta$",
    "–": "--",
}


def spreadsheet_safe(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def one_line(text: str) -> str:
    return " ".join(CONTROLS.sub(" ", text).split())


def quoting_for(texts: Iterable[str]) -> Any:
    """Python's CSV writer quotes a line feed, but readers also end a row at other controls."""
    return csv.QUOTE_NONNUMERIC if any(map(CONTROLS.search, texts)) else csv.QUOTE_MINIMAL


def to_csv(rows: Rows) -> str:
    buffer = io.StringIO()
    quoting = quoting_for(cell for row in rows for cell in row)
    csv.writer(buffer, lineterminator="\n", quoting=quoting).writerows(
        map(spreadsheet_safe, row) for row in rows
    )
    return buffer.getvalue()


def to_markdown(rows: Rows) -> str:
    def line(row: Sequence[str]) -> str:
        cells = (re.sub(r"([\\|*_`<>\[\]$~&])", r"\\\1", one_line(cell)) for cell in row)
        return f"| {' | '.join(cells)} |\n"

    return line(rows[0]) + "|---" * len(rows[0]) + "|\n" + "".join(map(line, rows[1:]))


def to_latex(rows: Rows) -> str:
    """A bare tabular that needs no package."""

    def line(row: Sequence[str]) -> str:
        cells = ("".join(_LATEX.get(char, char) for char in one_line(cell)) for cell in row)
        return " & ".join(cells) + " \\\\\n"

    head = f"\\begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}\n\\hline\n{line(rows[0])}\\hline\n"
    return head + "".join(map(line, rows[1:])) + "\\hline\n\\end{tabular}\n"


def render(rows: Rows, form: str) -> str:
    """The first row is the header."""
    return {"markdown": to_markdown, "latex": to_latex, "csv": to_csv}[form](rows)
