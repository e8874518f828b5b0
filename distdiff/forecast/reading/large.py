"""Cut a long Parquet table that may not fit into memory into groups of whole series.

How the table is read is decided once, before any group is used. Each group is first read by itself.
Those that differ in their reading are then read together, and what that gives holds for all.
"""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, TooShortError
from distdiff.forecast.reading import Part, key_columns
from distdiff.forecast.reading.cells import plain
from distdiff.forecast.reading.keys import ID_NAMES, spelling
from distdiff.forecast.reading.parquet import ParquetTable

LARGE_ROWS, GROUP_ROWS = 2**21, 2**19
_SAMPLED_BATCHES = 4
Read = Callable[[Part], Panel]


def _hashed(batch: pa.RecordBatch, keys: Sequence[str]) -> np.ndarray:
    """A number for each row's series, which the spellings of one name share."""
    columns = {}
    for name in keys:
        coded = batch[name].dictionary_encode("encode")
        words = spelling(pd.Series(coded.dictionary.cast(pa.large_string()), dtype=TEXT))
        columns[name] = pd.util.hash_pandas_object(words, index=False).to_numpy()[coded.indices]
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(columns), index=False))


def _added(counts: list[pd.Series]) -> pd.Series:
    return pd.concat([one for one in counts if len(one)]).groupby(level=0, sort=False).sum()


class _Spilled:
    """Groups of about equal size, with the series in the order in which they first appear.

    They lie in pieces in one file, so the table's rows may come in any order.
    """

    def __init__(self, table: ParquetTable, keys: Sequence[str], file: IO[bytes]) -> None:
        self.keys, self.file = keys, file
        self.schema = table.schema.append(pa.field("", pa.int64()))  # for the rows' numbers
        rows, counts = pd.Series(dtype=np.int64), []
        for batch in table.batches(keys):
            counts.append(pd.Series(_hashed(batch, keys)).value_counts(sort=False))
            if sum(map(len, counts)) > len(rows):  # so that the work stays linear
                rows, counts = _added([rows, *counts]), []
        rows = _added([rows, *counts])
        count = math.ceil(table.rows / GROUP_ROWS)
        groups, _ = pd.factorize((rows.cumsum() - rows) * count // table.rows)
        self.pieces: list[list[tuple[int, int]]] = [[] for _ in range(groups.max() + 1)]
        file.seek(done := 0)
        for batch in table.batches():
            own = groups[rows.index.get_indexer(_hashed(batch, keys))]
            batch = batch.append_column("", pa.array(np.arange(done, done := done + len(batch))))
            for number, places in pd.Series(own).groupby(own).indices.items():
                piece = batch if len(places) == len(batch) else batch.take(places)
                self.pieces[number].append((file.tell(), file.write(piece.serialize())))

    def __len__(self) -> int:
        return len(self.pieces)

    def part(self, numbers: Sequence[int], whole: Panel | None = None) -> Part:
        batches = []
        for place, size in sorted(piece for number in numbers for piece in self.pieces[number]):
            self.file.seek(place)
            batches.append(pa.ipc.read_record_batch(self.file.read(size), self.schema))
        rows = pa.Table.from_batches(batches).to_pandas().set_index("").rename_axis(None)
        return Part(rows.sort_index(), self.keys, whole)


class _Survey(NamedTuple):
    """What reading some groups has shown."""

    choices: set[tuple[str, Any]]
    rows_until: int = 0
    values_until: int = 0
    keys: pd.DataFrame | None = None

    @classmethod
    def of(cls, panel: Panel) -> "_Survey":
        reading = panel.reading | {"zone": str(getattr(panel.starts, "tz", None))}
        choices = {
            (key, one)
            for key, value in reading.items()
            for one in (value if isinstance(value, list | tuple) else [value])
            if one is not None
        }
        keys = None if panel.keys is None else panel.keys.astype(TEXT)
        return cls(choices, panel.rows_until or 0, panel.values_until or 0, keys)


def _decided(groups: _Spilled, read: Read) -> tuple[Panel, pd.DataFrame]:
    """One value that is read as the whole table is and knows its end, and every series' keys."""
    surveys, seen = [], set[tuple[str, Any]]()
    witnesses = {0, len(groups) - 1}
    for number in range(len(groups)):
        survey = _Survey({("refused", True)})
        with suppress(DistdiffError):  # what puzzles one group may be clear beside another
            survey = _Survey.of(read(groups.part([number])))
        witnesses |= {number} if survey.choices - seen else set()
        seen |= survey.choices
        surveys.append(survey)
    whole = read(groups.part(sorted(witnesses)))
    agreed, first = _Survey.of(whole), np.zeros(1, int)
    whole = replace(whole, covariates=None, planned=None).select(first).tail(1)
    found = [agreed]
    for number, survey in enumerate(surveys):
        with suppress(TooShortError):
            alike = survey.choices == agreed.choices
            found.append(survey if alike else _Survey.of(read(groups.part([number], whole))))
    rows_until = max(one.rows_until for one in found)
    values_until = max(one.values_until for one in found)
    keys = pd.concat([pd.DataFrame(), *(one.keys for one in found)]).drop_duplicates()
    return replace(whole, rows_until=rows_until, values_until=values_until), keys


def _needed(keys: pd.DataFrame, guessed: Sequence[str]) -> list[str]:
    """Leave out the guessed columns that the others imply, such as the region of a shop."""
    for name in guessed:
        if plain(name) not in ID_NAMES and not keys.drop(columns=name).duplicated().any():
            keys = keys.drop(columns=name)
    return list(keys.columns)


@dataclass(frozen=True)
class Groups:
    spilled: _Spilled
    whole: Panel

    def __len__(self) -> int:
        return len(self.spilled)

    def __iter__(self) -> Iterator[Part]:
        return (self.spilled.part([number], self.whole) for number in range(len(self)))


def _first_keys(table: ParquetTable, options: ReadingConfig, earlier: ReadingConfig) -> list[str]:
    """Find the keys that the first rows of the first and the last file show.

    The rest may show more.
    """
    *first, last = table.files.items()
    ends = (replace(table, files=dict(files)) for files in (first, [last]))
    batches = [batch for end in ends for batch in islice(end.batches(), _SAMPLED_BATCHES)]
    with suppress(DistdiffError):
        keys = key_columns(pa.Table.from_batches(batches), options, earlier)
        return keys if {*keys} <= {*table.schema.names} else []
    return []


@contextmanager
def in_groups(
    path: Path, options: ReadingConfig, earlier: ReadingConfig, read: Read
) -> Iterator[Groups | None]:
    """Cut a large, long Parquet table into groups. Any other gives None, and is read whole.

    The groups' file has no name, so nothing is left behind however the process ends.
    """
    table, groups = None, None
    with suppress(pa.ArrowException, OSError):
        table = ParquetTable.open(path) if path.is_file() or path.is_dir() else None
    with tempfile.TemporaryFile() as file:
        try:
            keys = _first_keys(table, options, earlier) if table and table.rows > LARGE_ROWS else []
            guessed = keys
            while table and keys and not groups:
                whole, each = _decided(spilled := _Spilled(table, keys, file), read)
                if len(whole.reading["id_column"]) == len(keys):
                    groups = Groups(spilled, whole)
                else:
                    keys, guessed = _needed(each, guessed), []
        except pa.ArrowException as error:
            raise DistdiffError(f"{path} is truncated, damaged or not a table ({error}).") from None
        yield groups
