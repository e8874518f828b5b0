"""Text with separators to a table of text cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice, zip_longest

import pyarrow as pa
from pyarrow import csv as arrow_csv

from distdiff.errors import DistdiffError
from distdiff.forecast.reading.header import HEAD_ROWS, Header, find_header
from distdiff.forecast.reading.memory import MemoryLimit
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.text import Columns, table_of_text

# A comma comes after the others because it may be a decimal mark inside their cells.
_SEPARATORS = ("\t", ";", "|", ",")
_HEAD_BYTES = 1_000_000
_OBJECT_FACTOR = 4  # cells of uneven rows are Python objects while they are read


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


def _fast_columns(content: bytes, separator: str, start: int, width: int) -> Columns | None:
    """Arrow's parser, for files whose rows are all of one width."""
    names = [str(number) for number in range(width)]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(
                column_names=names, skip_rows_after_names=start, block_size=2**22
            ),
            arrow_csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, newlines_in_values=b'"' in content
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                strings_can_be_null=True,
                null_values=[""],
            ),
        ).columns
    except pa.ArrowInvalid:
        return None


def _ragged_columns(content: bytes, separator: str, header: Header, memory: MemoryLimit) -> Columns:
    rows, width = _rows(content.decode(), separator)[header.start :], len(header.names)
    rows = [row if any(row[width:]) else row[:width] for row in rows]
    widths = [len(row) for row in rows] or [0]
    widest = f"row {header.start + widths.index(max(widths)) + 1:,}"
    memory.check_spread(sum(widths), len(rows), max(widths), widest)
    return [pa.chunked_array([cells], pa.large_string()) for cells in zip_longest(*rows)]


def read_delimited(
    content: bytes, header_row: int | None, memory: MemoryLimit, notes: list[str]
) -> Table:
    if b"\0" in content[:2000]:
        raise DistdiffError("The file is not text, gzip, Parquet or an Excel workbook.")
    if content[:100].lstrip()[:1] in (b"{", b"<") and content[-100:].rstrip()[-1:] in (b"}", b">"):
        raise DistdiffError("The file holds JSON or markup, not a table. Save it as CSV.")
    if content.startswith(b"```"):
        content = re.sub(rb"(?m)^```\w*", b"", content)
    declared = re.match(rb'"?sep=([ -~\t])"?(?=\s)', content, re.I)
    content = content[declared.end() :] if declared else content
    head = content[:_HEAD_BYTES].decode(errors="ignore")
    separator = declared[1].decode() if declared else _separator(head)
    # Judged by the head, as counting all of a large file would take a tenth of its reading.
    times = len(content) / min(len(content), _HEAD_BYTES)
    lines = int(times * max(head.count("\n"), head.count("\r")))
    cells = lines + int(times * head.count(separator))
    memory.check(len(content), cells, lines)
    if separator == " ":  # aligned columns; a space before a time of day separates nothing
        content = re.sub(rb"(?m)^ +| +$", b"", content)
        content, separator = re.sub(rb" +(?! |\d{1,2}:\d\d)", b"\t", content), "\t"
        head = content[:_HEAD_BYTES].decode(errors="ignore")

    rows = _rows(head, separator, max(HEAD_ROWS, header_row or 0))
    header = find_header(rows, header_row)
    names, widths = header.names, Counter(len(row) for row in rows[header.start :] if row)
    width = widths.most_common(1)[0][0] if widths else 0
    if names and width == len(names) + 1 and names[0].strip() and f'"{names[0]}"' in head[:200]:
        header = header._replace(names=["", *names])  # R leaves its row names without a heading
    simple = 0 < width <= (len(header.names) or width) and f'{separator} "' not in head
    columns = _fast_columns(content, separator, header.start, width) if simple else None
    if columns is None:
        memory.check(len(content), _OBJECT_FACTOR * cells, lines)
        columns = _ragged_columns(content, separator, header, memory)
    return table_of_text(columns, header, separator, notes)
