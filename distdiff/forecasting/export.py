"""Write a forecast table in the format that its file name asks for."""

import gzip
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from distdiff.data.text import TEXT
from distdiff.display.tables import quoting_for, spreadsheet_safe
from distdiff.errors import DistdiffError, unknown
from distdiff.storage import check_output, write_output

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
    """With the user's words changed: series' names, keys, and the headings of keys."""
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


def write_forecast(frame: pd.DataFrame, path: Path) -> None:
    suffix = table_format(path)
    if suffix == ".parquet":
        content = frame.to_parquet(index=False)
    elif suffix == ".xlsx":
        content = _workbook(frame)
    else:
        safe = _with_text(frame, spreadsheet_safe)
        words = (word for name in _text_columns(safe) for word in safe[name].dropna().unique())
        quoting, separator = quoting_for([*safe, *words]), "\t" if ".tsv" in suffix else ","
        text = safe.to_csv(index=False, sep=separator, quoting=quoting)
        # Excel needs the byte-order mark to take other alphabets for UTF-8.
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    write_output(path, gzip.compress(content) if suffix.endswith(".gz") else content)
