"""Cut a long Parquet table that may not fit into memory into groups of whole series."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import dataset, parquet

from distdiff.config.schema import ReadingConfig
from distdiff.errors import DistdiffError
from distdiff.reading import key_columns

LARGE_ROWS, GROUP_ROWS = 2**21, 2**19
_BATCH_ROWS, _BUFFER_BYTES = 2**17, 2**20


def _batches(data: dataset.Dataset, columns: list[str] | None = None) -> Iterator[pa.Table]:
    """One at a time. Arrow's own scanner reads ahead, and holds on to whole row groups."""
    for file in data.get_fragments():
        of_folder = dataset.get_partition_keys(file.partition_expression)
        inside = columns and [name for name in columns if name not in of_folder]
        with parquet.ParquetFile(file.path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as opened:
            for batch in opened.iter_batches(_BATCH_ROWS, columns=inside, use_threads=False):
                table = pa.table(batch)
                for name, value in of_folder.items():
                    table = table.append_column(name, pa.repeat(value, len(table)))
                yield table


def _hashed(table: pa.Table, keys: list[str]) -> np.ndarray:
    """A number for each row's series."""
    names = table.select(keys).to_pandas(ignore_metadata=True, strings_to_categorical=True)
    return np.asarray(pd.util.hash_pandas_object(names, index=False))


@dataclass(frozen=True)
class Groups:
    """They lie in files of a scratch folder, so the table's rows may come in any order."""

    keys: list[str]
    """The columns that name a series."""
    files: list[Path]

    @classmethod
    def of(
        cls, path: Path, options: ReadingConfig, earlier: ReadingConfig, scratch: Path
    ) -> Self | None:
        """None for any other kind of table, which is then read whole."""
        data = None
        with suppress(pa.ArrowException, OSError):
            data = (
                dataset.dataset(path, partitioning="hive")
                if path.is_file() or path.is_dir()
                else None
            )
        try:
            if data is None or data.count_rows() <= LARGE_ROWS:
                return None
            keys = key_columns(_sample(data), options, earlier)
            if not keys or not {*keys} <= {*data.schema.names}:
                return None
            return cls(keys, _spilled(data, keys, scratch))
        except pa.ArrowException as error:
            raise DistdiffError(f"{path} is truncated, damaged or not a table ({error}).") from None

    def __iter__(self) -> Iterator[pa.Table]:
        for path in self.files:
            pieces, size = [], path.stat().st_size
            with pa.OSFile(str(path)) as file:
                while file.tell() < size:
                    pieces.append(pa.ipc.open_stream(file).read_all())
            path.unlink()
            yield pa.concat_tables(pieces, promote_options="permissive")


def _sample(data: dataset.Dataset) -> pd.DataFrame:
    """The first rows of the first file and of the last."""
    files = list(data.get_fragments())
    ends = (
        dataset.FileSystemDataset([one], data.schema, data.format, data.filesystem)
        for one in files[:: max(len(files) - 1, 1)]
    )
    return pa.concat_tables(
        [next(_batches(one)) for one in ends], promote_options="permissive"
    ).to_pandas()


def _spilled(data: dataset.Dataset, keys: list[str], scratch: Path) -> list[Path]:
    """Groups of about equal size, with the series in the order in which they first appear."""
    rows, counts = pd.Series(dtype=np.int64), []
    for table in _batches(data, keys):
        counts.append(pd.Series(_hashed(table, keys)).value_counts(sort=False))
        if sum(map(len, counts)) > len(rows):  # so that the work stays linear
            rows, counts = _added([rows, *counts]), []
    rows = _added([rows, *counts])
    groups = (rows.cumsum() - rows) * math.ceil(rows.sum() / GROUP_ROWS) // rows.sum()
    for table in _batches(data):
        own = groups.to_numpy()[groups.index.get_indexer(_hashed(table, keys))]
        for number, places in pd.Series(own).groupby(own).indices.items():
            with (
                (scratch / str(number)).open("ab") as file,
                pa.ipc.new_stream(file, table.schema) as stream,
            ):
                stream.write(table if len(places) == len(table) else table.take(places))
    return [scratch / str(number) for number in groups.unique()]


def _added(counts: list[pd.Series]) -> pd.Series:
    return pd.concat([one for one in counts if len(one)]).groupby(level=0, sort=False).sum()
