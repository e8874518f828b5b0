"""Columns of text below a header, to a table."""

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError
from distdiff.forecast.reading.header import Header
from distdiff.forecast.reading.number_detection import is_missing, is_numeric, looks_numeric
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.times.parsing import looks_dated

Columns = list[pa.ChunkedArray]
_CHECKED_GAPS, _MOST_FOOTNOTES = 50, 100
_NOTHING = pa.scalar(None, pa.large_string())


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trim the cells, and make empty ones missing.

    Most columns need nothing, and are not copied.
    """
    column = column.cast(pa.large_string())
    text = compute.utf8_trim_whitespace(column)
    if compute.any(empty := compute.equal(text, "")).as_py():
        return compute.if_else(empty, _NOTHING, text)
    return column if text.nbytes == column.nbytes else text


def _cells_of(columns: Columns, row: int) -> pd.Series:
    """Take a row's filled cells among the first columns."""
    return pd.Series([column[row].as_py() for column in columns[:40]], dtype=TEXT).dropna()


def _table_end(columns: Columns, filled: np.ndarray, names: list[str]) -> int:
    """Where notes or another table begin: words after an empty row, with no number among them."""
    after_gap = np.flatnonzero(filled[1:] & ~filled[:-1]) + 1
    for start in after_gap[int(not filled[:1].all()) :][-_CHECKED_GAPS:]:
        for row in range(start, min(start + 3, len(filled))):
            cells = _cells_of(columns, row)
            numbers = looks_numeric(cells) | looks_dated(cells) | is_missing(cells)
            if numbers.any() or cells.tolist() == names[: len(cells)] != []:
                break
            if len(cells) > 1 or not filled[row + 1 :].any():
                return int(start)
    return _before_footnotes(columns, filled)


def _before_footnotes(columns: Columns, filled: np.ndarray) -> int:
    """Footnotes are the last rows that begin with several words, and hold no value or time."""
    end = len(filled)
    for row in filter(filled.__getitem__, range(end - 1, max(end - _MOST_FOOTNOTES, 0), -1)):
        if (columns[0][row].as_py() or "").count(" ") < 2:
            break
        cells = _cells_of(columns, row)
        if (looks_numeric(cells) | looks_dated(cells)).any():
            break
        end = int(row)
    return end


def _first_remark(named: Columns, beyond: pa.ChunkedArray) -> tuple[int, str] | None:
    """Give the row and text of the first remark past the header, if none has displaced a value."""
    first = TEXT.__from_arrow__(beyond)
    if not len(rows := np.flatnonzero(~pd.isna(first))):
        return None
    if looks_numeric(pd.Series(first[rows])).any():
        return None
    for column in (pd.Series(TEXT.__from_arrow__(one)) for one in named):
        own = column.iloc[rows]
        if (looks_numeric(own[~is_missing(own)]) != is_numeric(column)).any():
            return None
    return int(rows[0]), first[rows[0]]


def table_of_text(columns: Columns, header: Header, separator: str, notes: list[str]) -> Table:
    """Columns with neither a name nor a cell are dropped."""
    columns, names = [_trimmed(column) for column in columns], [n.strip() for n in header.names]
    length = len(columns[0]) if columns else 0
    filled = np.zeros(length, dtype=bool)
    for column in columns:
        filled |= column.is_valid().to_numpy() if column.null_count else True
        if not column.null_count:
            break
    if (end := _table_end(columns, filled, names)) < length:
        notes.append(f"Left out another table or notes, from row {header.start + end + 1:,} on.")
        columns = [column[:end] for column in columns]
    kept = [i for i, c in enumerate(columns) if "".join(names[i : i + 1]) or c.null_count < end]
    if separator and names and kept and kept[-1] >= len(names):
        named = [i for i in kept if i < len(names)]
        remark = _first_remark([columns[i] for i in named], columns[kept[len(named)]])
        if remark is None:
            row = compute.index(columns[kept[-1]].is_valid(), True).as_py()
            raise DistdiffError(
                f"Row {header.start + row + 1:,} has {kept[-1] + 1} cells, but the header has "
                f"{len(names)}. If {separator!r} is also used inside cells, as in a number, save "
                "the file with quotes or another separator."
            )
        notes.append(
            f"Left out remarks after the last column, first {remark[1]!r} in row "
            f"{header.start + remark[0] + 1:,}."
        )
        kept = named
    rows = pd.RangeIndex(header.start + 1, header.start + 1 + end)
    cells = pd.DataFrame({i: TEXT.__from_arrow__(columns[i]) for i in kept}, rows, copy=False)
    table = Table(cells, filled[:end], separator, notes, header.row)
    return table.name_columns("".join(names[i : i + 1]) for i in kept)
