"""Open a file by what it holds, whatever it is called."""

import bz2
import fnmatch
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.lib import format as npy
from pyarrow import parquet

from distdiff.config.schema import ReadingConfig
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, listing, option, unknown
from distdiff.forecast.reading.delimited import read_delimited
from distdiff.forecast.reading.encodings import as_utf8
from distdiff.forecast.reading.frames import table_of_frame
from distdiff.forecast.reading.header import HEAD_ROWS, find_header
from distdiff.forecast.reading.layouts.records import read_records
from distdiff.forecast.reading.memory import MemoryLimit
from distdiff.forecast.reading.parquet import ParquetTable
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.text import table_of_text

_UNPACKERS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>/]*>')
_TABLE_NAME = re.compile(r"(?i)\.(csv|tsv|txt|dat|tab|tsf|jsonl?|parquet|xlsx?|npy)$")


def _drained(file: IO[bytes], memory: MemoryLimit) -> bytes:
    content = io.BytesIO()
    with file:
        while piece := file.read(2**24):
            memory.check(content.tell() + len(piece))
            content.write(piece)
    return content.getvalue()


def _member(archive: zipfile.ZipFile, wanted: str | None, notes: list[str]) -> str:
    """The file that was asked for, or the largest that is named like a table."""
    sizes = {
        member.filename: member.file_size
        for member in archive.infolist()
        if not (member.is_dir() or member.filename.startswith("__MACOSX"))
    }
    if wanted in sizes or len(sizes) == 1:
        return wanted if wanted in sizes else next(iter(sizes))
    chosen = max(sizes, key=lambda name: (bool(_TABLE_NAME.search(name)), sizes[name]))
    if wanted is not None and ".xls" not in chosen:
        raise unknown("file of the archive", wanted, sizes)
    others = listing(name for name in sizes if name != chosen)
    notes.append(f"Read {chosen!r} of the archive, not {others} ({option('reading.sheet')}).")
    return chosen


def _check_sheet(xml: bytes, memory: MemoryLimit) -> None:
    """Calamine takes memory for a sheet's whole range before it says how large that is."""
    if cells := _FILLED_CELL.findall(xml):
        letters = max(
            (letters for letters, _ in cells), key=lambda word: (len(word), word)
        ).decode()
        last = max(int(row) for _, row in cells)
        width = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1]))
        memory.check_spread(len(cells), last, width, f"column {letters} and row {last:,}")


def _unpacked(content: bytes, wanted: str | None, memory: MemoryLimit, notes: list[str]) -> bytes:
    for magic, unpack in _UNPACKERS.items():
        if re.match(magic, content):
            return _drained(unpack(io.BytesIO(content)), memory)
    if content.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return _drained(archive.open(_member(archive, wanted, notes)), memory)
            memory.check(sum(member.file_size for member in archive.infolist()))
            for name in fnmatch.filter(archive.namelist(), "*/worksheets/*.xml"):
                _check_sheet(archive.read(name), memory)
    return content


def _read_workbook(content: bytes, options: ReadingConfig, notes: list[str]) -> Table:
    sheets = pd.read_excel(
        io.BytesIO(content),
        None,
        engine="calamine",
        header=None,
        dtype=object,
        keep_default_na=False,
    )
    sheets = {name: cells.astype(TEXT).fillna("") for name, cells in sheets.items()}
    sizes = {name: int((cells != "").sum().sum()) for name, cells in sheets.items()}
    if (sheet := options.sheet) is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    chosen = sheet or max(sizes, key=lambda name: sizes[name])
    if not sizes[chosen]:
        raise DistdiffError(f"Sheet {chosen!r} is empty.")
    if sheet is None and (others := [name for name in sizes if sizes[name] and name != chosen]):
        notes.append(f"Read sheet {chosen!r}, not {listing(others)} ({option('reading.sheet')}).")
    header = find_header(sheets[chosen].head(HEAD_ROWS).to_numpy().tolist(), options.header_row)
    columns = [
        pa.chunked_array([cells.tolist()], pa.string())
        for _, cells in sheets[chosen].iloc[header.start :].items()
    ]
    return table_of_text(columns, header, "", notes)


def _read_parquet(content: bytes, memory: MemoryLimit) -> Table:
    shape = parquet.read_metadata(pa.BufferReader(content))
    memory.check(len(content), shape.num_rows * shape.num_columns, shape.num_rows)
    return table_of_frame(pd.read_parquet(io.BytesIO(content)))


def _read_array(content: bytes, memory: MemoryLimit) -> Table:
    """NumPy's `.npy`, with time first. A third axis gives names such as `sensor/feature`."""
    file = io.BytesIO(content)
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biuf" or not shape:
        raise DistdiffError(
            f"{memory.name} must hold an array of numbers, as [time] or [time, series], but holds "
            f"{dtype} of the shape {list(shape)}. Pickled objects are never loaded."
        )
    memory.check(len(content), math.prod(shape), shape[0])
    values = np.load(io.BytesIO(content), allow_pickle=False).astype(float)
    names = ["/".join(map(str, place)) or "y" for place in np.ndindex(shape[1:])]
    table = table_of_frame(pd.DataFrame(values.reshape(len(values), -1), columns=names))
    table.implied = {"id_column": ()}
    return table


def _read_folder(path: Path, memory: MemoryLimit) -> Table:
    data = ParquetTable.open(path)
    memory.check(cells=data.rows * len(data.schema), rows=data.rows)
    return table_of_frame(pa.Table.from_batches(data.batches(), data.schema))


def read_table(path: Path, options: ReadingConfig, memory: MemoryLimit) -> Table:
    notes: list[str] = []
    try:
        memory.check(path.stat().st_size)
        folder = path.is_dir() and any(path.rglob("*.parquet"))
        content = b"" if folder else path.read_bytes()
    except OSError as error:
        raise DistdiffError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if folder:
            return _read_folder(path, memory)
        content = _unpacked(content, options.sheet, memory, notes)
        if content.startswith(_PARQUET):
            return _read_parquet(content, memory)
        if content.startswith(npy.MAGIC_PREFIX):
            return _read_array(content, memory)
        if content.startswith((_ZIP, _OLD_EXCEL)):
            return _read_workbook(content, options, notes)
    except (DistdiffError, MemoryError):
        raise
    except Exception as error:  # each format's library has errors of its own for a broken file
        raise DistdiffError(f"{path} is truncated, damaged or not a table ({error}).") from None
    content = as_utf8(content, options.encoding, notes)
    if not content or content.isspace():
        raise DistdiffError(f"{path} is empty.")
    return read_records(content, memory, notes) or read_delimited(
        content, options.header_row, memory, notes
    )
