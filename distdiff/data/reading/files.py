"""Open a file by what it holds, whatever it is called."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.reading.delimited import read_delimited, table_of_rows
from distdiff.data.reading.encodings import decode
from distdiff.data.reading.header import HEAD_ROWS, find_header
from distdiff.data.reading.table import Table
from distdiff.errors import DistdiffError, listing, unknown

MOST_BYTES = 4 * 2**30
_UNPACKERS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise DistdiffError(
            f"The file holds more than the limit of {MOST_BYTES / 2**30:g} GiB. Split it by "
            "series, or keep fewer columns."
        )


def _unpacked(content: bytes) -> bytes:
    for magic, unpack in _UNPACKERS.items():
        if content.startswith(magic):
            pieces, size = [], 0
            with unpack(io.BytesIO(content)) as file:
                while piece := file.read(2**24):
                    _check_size(size := size + len(piece))
                    pieces.append(piece)
            return b"".join(pieces)
    if content.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
            if len(names) == 1:
                return archive.read(names[0])
    return content


def _read_workbook(content: bytes, sheet: str | None) -> Table:
    with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    sheets = {name: cells.astype("str").fillna("") for name, cells in sheets.items()}
    sizes = {name: int((cells != "").sum().sum()) for name, cells in sheets.items()}
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    chosen, notes = sheet or max(sizes, key=lambda name: sizes[name]), []
    if not sizes[chosen]:
        raise DistdiffError(f"Sheet {chosen!r} is empty.")
    if sheet is None and (others := [name for name in sizes if sizes[name] and name != chosen]):
        notes.append(f"Read sheet {chosen!r}, not {listing(others)} (--set reading.sheet=NAME).")
    start, names = find_header(sheets[chosen].head(HEAD_ROWS).to_numpy().tolist())
    return table_of_rows(sheets[chosen].iloc[start:], start, names, "", notes)


def read_table(path: Path, options: ReadingConfig) -> Table:
    try:
        _check_size(path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise DistdiffError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        content = _unpacked(content)
        if content.startswith(_PARQUET):
            return Table.from_frame(pd.read_parquet(io.BytesIO(content)))
        if content.startswith((_ZIP, _OLD_EXCEL)):
            return _read_workbook(content, options.sheet)
    except DistdiffError:
        raise
    except Exception as error:  # each format's library has errors of its own for a broken file
        raise DistdiffError(f"{path} is truncated, damaged or not a table ({error}).") from None
    notes: list[str] = []
    text = decode(content, options.encoding, notes)
    if not text or text.isspace():
        raise DistdiffError(f"{path} is empty.")
    return read_delimited(text, notes)
