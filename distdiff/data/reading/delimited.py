"""Text with separators to a table of text cells."""

import csv
import io
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from distdiff.data.reading.header import HEAD_ROWS, find_header
from distdiff.data.reading.table import Table, as_text
from distdiff.errors import DistdiffError

# A comma comes after the others because it may be a decimal mark inside their cells.
_SEPARATORS = ("\t", ";", "|", ",")
_HEAD_CHARACTERS = 4_000_000


def _rows(text: str, separator: str, most: int | None = None) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        return list(islice(reader, most))
    except csv.Error:
        raise DistdiffError(
            f"Cannot split the file into cells near line {reader.line_num}: is a quote left open?"
        ) from None


def _separator(head: str) -> str:
    for separator in _SEPARATORS:
        if separator in head:
            rows = [row for row in _rows(head, separator, HEAD_ROWS) if "".join(row).strip()]
            if sum(len(row) > 1 for row in rows) > len(rows) / 2:
                return separator
    lines = [line.split() for line in head.splitlines()[:HEAD_ROWS] if line.strip()]
    return " " if sum(len(line) > 1 for line in lines) > len(lines) / 2 else ","


def _fast_cells(text: str, separator: str, start: int, width: int) -> pd.DataFrame | None:
    """Arrow's parser, for files whose rows are all of one width."""
    names = [str(number) for number in range(width)]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(
                column_names=names, skip_rows_after_names=start, block_size=2**22
            ),
            arrow_csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, newlines_in_values='"' in text
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        return None


def table_of_rows(
    cells: pd.DataFrame, start: int, names: list[str], separator: str, notes: list[str]
) -> Table:
    """From the rows below the header. Columns with neither a name nor a cell are dropped."""
    with ThreadPoolExecutor() as pool:  # Arrow works without the interpreter's lock
        columns = dict(enumerate(pool.map(as_text, (column for _, column in cells.items()))))
    named = dict(enumerate(name.strip() for name in names))
    kept = {i: column for i, column in columns.items() if named.get(i) or column.notna().any()}
    frame = pd.DataFrame(kept).set_axis(pd.RangeIndex(start + 1, start + 1 + len(cells)))
    return Table(frame, separator, notes).name_columns(named.get(i, "") for i in kept)


def _refuse_long_rows(rows: list[list[str]], start: int, names: list[str], separator: str) -> None:
    """An unquoted separator inside a cell would shift or cut the values after it."""
    for number, row in enumerate(rows, start + 1):
        if names and any(cell.strip() for cell in row[len(names) :]):
            raise DistdiffError(
                f"Row {number:,} has {len(row)} cells, but the header has {len(names)}. If "
                f"{separator!r} is also used inside cells, as in a number, save the file with "
                "quotes or another separator."
            )


def read_delimited(text: str, notes: list[str]) -> Table:
    if "\0" in text[:2000]:
        raise DistdiffError("The file is not text, gzip, Parquet or an Excel workbook.")
    if text.lstrip()[:1] in ("{", "<") and text.rstrip()[-1:] in ("}", ">"):
        raise DistdiffError("The file holds JSON or markup, not a table. Save it as CSV.")
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*", "", text)
    declared = re.match(r'"?sep=(.)"?(?=\s)', text, re.I)
    text = text[declared.end() :] if declared else text
    head = text[:_HEAD_CHARACTERS]
    separator = declared[1] if declared else _separator(head)
    if separator == " ":  # aligned columns; a space before a time of day separates nothing
        text = head = re.sub(r"(?m)^ +| +$", "", text)
        text = head = re.sub(r" +(?! |\d{1,2}:\d\d)", "\t", text)
        separator = "\t"

    rows = _rows(head, separator, HEAD_ROWS)
    start, names = find_header(rows)
    widths = Counter(len(row) for row in rows[start:] if row)
    width = widths.most_common(1)[0][0] if widths else 0
    if names and width == len(names) + 1 and names[0].strip() and f'"{names[0]}"' in head[:200]:
        names = ["", *names]  # R leaves its row names without a heading
    simple = 0 < width <= (len(names) or width) and f'{separator} "' not in head
    cells = _fast_cells(text, separator, start, width) if simple else None
    if cells is None:
        body = _rows(text, separator)[start:]
        _refuse_long_rows(body, start, names, separator)
        cells = pd.DataFrame(body, dtype="str")
    return table_of_rows(cells, start, names, separator, notes)
