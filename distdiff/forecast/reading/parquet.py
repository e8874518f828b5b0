"""A Parquet file, or a folder of them, as rows of one schema."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pandas as pd
import pyarrow as pa
from pyarrow import compute, dataset, parquet

from distdiff.data.text import TEXT
from distdiff.forecast.reading.keys import typed

_BATCH_ROWS, _BUFFER_BYTES = 2**17, 2**20


def _batches(path: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """One at a time. Arrow's own scanner reads ahead, and holds on to whole row groups."""
    with parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
        present = [name for name in columns if name in file.schema_arrow.names]
        yield from file.iter_batches(_BATCH_ROWS, columns=present, use_threads=False)


def _columns(schema: pa.Schema) -> list[pa.Field]:
    """List the columns as pandas would: its index first, unless that only numbers the rows."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [
        field
        for field in sorted(schema, key=lambda field: field.name not in index)
        if not (field.name.startswith("__index_level_") and pa.types.is_integer(field.type))
    ]


def _common_type(name: str, by_file: dict[str, pa.DataType]) -> pa.DataType:
    """A type that holds a column's values in all of these files, or else text."""
    kinds = {k.value_type if pa.types.is_dictionary(k) else k for k in by_file.values()}
    kinds.discard(pa.null())
    if len(kinds) < 2:
        return kinds.pop() if kinds else pa.null()
    if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in kinds):
        zones = {getattr(kind, "tz", None) for kind in kinds}
        if len(zones) == 1 or None not in zones:
            return pa.timestamp("us", zones.pop() if len(zones) == 1 else "UTC")
    numbers = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    if not all(any(is_one(kind) for is_one in numbers) for kind in kinds):
        return pa.large_string()
    # One missing value is enough to turn a file's ids into floats.
    rest = (path for path, kind in by_file.items() if not pa.types.is_integer(kind))
    values = (batch[0].cast(pa.float64()) for path in rest for batch in _batches(path, [name]))
    whole = (compute.all(compute.equal(one, compute.floor(one)), min_count=0) for one in values)
    exact = any(map(pa.types.is_integer, kinds)) and all(one.as_py() for one in whole)
    return pa.int64() if exact else pa.float64()


@dataclass(frozen=True)
class ParquetTable:
    """Files may differ in their columns and types, and folders may name columns, as `store=7`."""

    schema: pa.Schema
    files: dict[str, dict[str, pa.Scalar]]
    """The path of each that has rows, and the values that its folders give it."""
    rows: int

    @classmethod
    def open(cls, path: Path) -> Self:
        # Left to itself, Arrow would take the folders `007` and `7` for the same number.
        names = dataset.dataset(path, partitioning="hive").partitioning
        named = [] if path.is_file() or names.dictionaries[:1] == [None] else names.schema.names
        as_text = pa.schema(dict.fromkeys(named, pa.string()))
        data = dataset.dataset(path, partitioning=dataset.partitioning(as_text, flavor="hive"))
        types: dict[str, dict[str, pa.DataType]] = {}
        folders, rows = {}, 0
        for file in data.get_fragments():
            if count := file.count_rows():
                folders[file.path] = dataset.get_partition_keys(file.partition_expression)
                rows += count
                for field in _columns(file.physical_schema):
                    types.setdefault(field.name, {})[file.path] = field.type
        keys = pd.DataFrame(list(folders.values()), columns=named, dtype=TEXT)
        of_folders = {n: pa.array(typed(cells)) for n, cells in keys.items() if n not in types}
        schema = {name: _common_type(name, by_file) for name, by_file in types.items()}
        schema |= {name: values.type for name, values in of_folders.items()}
        files = {
            file: {name: values[number] for name, values in of_folders.items()}
            for number, file in enumerate(folders)
        }
        return cls(pa.schema(schema), files, rows)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        schema = pa.schema(map(self.schema.field, columns or self.schema.names))
        for path, of_folders in self.files.items():
            for batch in _batches(path, schema.names):
                arrays = [
                    batch[field.name].cast(field.type, safe=not pa.types.is_temporal(field.type))
                    if field.name in batch.schema.names
                    else pa.repeat(
                        of_folders.get(field.name, pa.scalar(None, field.type)), len(batch)
                    )
                    for field in schema
                ]
                yield pa.record_batch(arrays, schema)
