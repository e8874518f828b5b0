"""Write a forecast table in the format that its file name asks for."""

import codecs
import gzip
import io
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from pyarrow import parquet

from distdiff.data.text import TEXT
from distdiff.display.tables import quoting_for, spreadsheet_safe
from distdiff.errors import DistdiffError, unknown
from distdiff.storage import check_output, output_file

_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx", ".txt")
_EXCEL_ROWS = 1_048_575


def table_format(path: Path) -> str:
    check_output(path)
    name = path.name.lower()
    suffix = next((s for s in _SUFFIXES if name.endswith(s)), None if path.suffix else ".csv")
    if suffix is None:
        raise unknown("table format", path.suffix, _SUFFIXES)
    return suffix


def _text_columns(frame: pd.DataFrame) -> list[str]:
    return [
        name for name, dtype in frame.dtypes.items() if name == "unique_id" or dtype.kind in "OT"
    ]


def _with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Change the user's words in a table: series' names, keys, and the headings of keys."""
    columns = {
        name: frame[name].astype(TEXT).map(change, na_action="ignore")
        for name in _text_columns(frame)
    }
    return frame.assign(**columns).rename(columns=change)


def _workbook(frame: pd.DataFrame) -> bytes:
    if len(frame) > _EXCEL_ROWS:
        raise DistdiffError(f"{len(frame):,} rows are too many for Excel. Write .csv or .parquet.")
    zoned = frame.select_dtypes("datetimetz")  # Excel's times have no zone
    frame = _with_text(frame.assign(**zoned.astype(TEXT)), partial(ILLEGAL_CHARACTERS_RE.sub, " "))
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        frame.to_excel(writer, sheet_name="forecast", index=False)
        sheet = writer.sheets["forecast"]
        sheet.column_dimensions["A"].width = sheet.column_dimensions["B"].width = 26
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.data_type in "fe"):
            cell.data_type = "s"  # never a formula or an error
    return buffer.getvalue()


def _delimited(frame: pd.DataFrame, separator: str, *, header: bool) -> str:
    safe = _with_text(frame, spreadsheet_safe)
    words = (word for name in _text_columns(safe) for word in safe[name].dropna().unique())
    quoting = quoting_for([*safe, *words])
    return str(safe.to_csv(index=False, header=header, sep=separator, quoting=quoting))


def _spool(frames: Iterator[pd.DataFrame], suffix: str, file: IO[bytes]) -> bytes:
    """Write the table's content. Returns what must stand before it."""
    if suffix == ".xlsx":
        file.write(_workbook(pd.concat(frames, ignore_index=True)))
    elif suffix == ".parquet":
        tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
        with parquet.ParquetWriter(file, (first := next(tables)).schema) as writer:
            for table in chain([first], tables):
                writer.write(table.cast(first.schema))
    else:
        plain = True
        for number, frame in enumerate(frames):
            text = _delimited(frame, "\t" if ".tsv" in suffix else ",", header=not number)
            plain &= text.isascii()
            file.write(text.encode())
        return b"" if plain else codecs.BOM_UTF8  # by which Excel knows other alphabets as UTF-8
    return b""


def write_table(parts: Iterable[pd.DataFrame], path: Path | None) -> None:
    """One file of all the parts, which need not fit into memory together.

    Without a part or a path nothing is written, but the parts are still made.
    """
    frames = iter(parts)
    if path is None:
        deque(frames, maxlen=0)
    elif (first := next(frames, None)) is not None:
        suffix = table_format(path)
        with tempfile.TemporaryFile() as content:
            mark = _spool(chain([first], frames), suffix, content)
            content.seek(0)
            with output_file(path) as file, ExitStack() as stack:
                packed = suffix.endswith(".gz")
                stream = (
                    stack.enter_context(gzip.GzipFile("", "wb", fileobj=file)) if packed else file
                )
                stream.write(mark)
                shutil.copyfileobj(content, stream)
