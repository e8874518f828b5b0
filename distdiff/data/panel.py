"""The one type that all data becomes."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from distdiff.data.calendar import Calendar
from distdiff.data.covariates import Covariates, Planned
from distdiff.errors import warn

_BLOCK_VALUES = 2**20


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """start, start + 1, ... for each start and length, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


class SeriesBlock(NamedTuple):
    """Neighbouring series of a panel."""

    series: slice
    values: slice
    starts: np.ndarray  # [series] where each begins among the block's values
    owners: np.ndarray  # [values] the series of each
    positions: np.ndarray  # [values] its place in that series


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Series of unequal start and length on one regular grid, stored end to end."""

    names: tuple[str, ...]
    """The names of the series."""
    values: np.ndarray
    """float64, in the data's own units; NaN masks a missing value."""
    lengths: np.ndarray
    starts: pd.Index
    frequency: str
    """The time step."""
    warnings: tuple[str, ...] = ()
    """What was doubtful in reading."""
    verified: bool | None = None
    """For a benchmark, whether its file has the published hash."""
    ids: tuple[Any, ...] | None = None
    """The names as a DataFrame had them, where they were not text."""
    guessed_zone: bool = False
    """The data named no zone, so times are reported as it had them: on the local clock."""
    keys: pd.DataFrame | None = None
    """Each series' values in the columns that name it, where there are several."""
    covariates: Covariates | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    """The options under which the table was read, whether given or detected."""
    rows_until: int | None = None
    """The tick after the last row of the table that these series come from."""
    values_until: int | None = None
    """The tick after that table's last value."""
    columns: tuple[str, ...] = ()
    """The names of that table's columns."""
    given: pd.Series | None = None
    """Future values that are known or supposed, by the series' name and the calendar's tick."""
    planned: Planned | None = None

    @classmethod
    def from_matrix(
        cls, matrix: np.ndarray, names: Sequence[str], start: pd.Timestamp, frequency: str
    ) -> Self:
        """Make a panel of [time, series] values that start together."""
        length, count = matrix.shape
        values = np.ascontiguousarray(matrix.T, dtype=np.float64).ravel()
        starts = pd.Index([start]).repeat(count)
        return cls(tuple(names), values, np.full(count, length), starts, frequency)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Panel({len(self):,} series, {len(self.values):,} steps of {self.frequency!r})"

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each series begins in `values`."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.frequency)

    @cached_property
    def clocks(self) -> np.ndarray:
        """The calendar's tick at each series' start."""
        return self.calendar.ticks(self.starts)

    @property
    def ends(self) -> np.ndarray:
        """The calendar's tick after each series' last step."""
        return np.asarray(self.clocks + self.lengths)

    @property
    def behind(self) -> np.ndarray:
        """How many steps each series ends before the latest of its table. Counted series share no
        clock, so none of them is late."""
        latest = max(self.ends.max(), self.values_until or self.ends.max())
        return np.asarray((latest - self.ends) * (self.calendar.unit != "count"))

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the content, but not with the spelling or place of its file."""
        head = [self.names, self.frequency, self.lengths.tolist(), self.clocks.tolist()]
        digest = hashlib.sha256(json.dumps(head).encode())
        digest.update(self.values.data)
        if self.covariates:
            digest.update(pd.util.hash_pandas_object(self.covariates.facts).to_numpy().data)
        return digest.hexdigest()

    def warned(self) -> Self:
        """Tell the user what was doubtful in reading."""
        for warning in self.warnings:
            warn(warning)
        return self

    def series(self, index: int) -> np.ndarray:
        return self.values[self.offsets[index] : self.offsets[index] + self.lengths[index]]

    def at(self, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Look up [series, n] positions, with NaN for those outside their series."""
        inside = (positions >= 0) & (positions < self.lengths[series, None])
        return np.where(
            inside, self.values[self.offsets[series, None] + positions * inside], np.nan
        )

    def times(self, series: np.ndarray, positions: np.ndarray) -> pd.Index:
        """The time of each (series, position) pair; positions may lie past the end."""
        times = self.calendar.shift(self.starts.take(series), positions)
        return times.tz_localize(None) if self.guessed_zone else times

    @property
    def zoned(self) -> bool:
        """Whether ticks count in UTC, and so differ from the local clock."""
        return self.calendar.unit == "elapsed" and self.starts.tz is not None

    def ticks_at(self, positions: np.ndarray, series: np.ndarray | None = None) -> np.ndarray:
        """The local clock's tick, which seasons follow, at one position in each of the series."""
        series = np.arange(len(self)) if series is None else series
        if not self.zoned:
            return self.clocks[series] + positions
        return self.calendar.ticks(self.times(series, positions).tz_localize(None))

    def steps_before(self, time: pd.Index) -> np.ndarray:
        """How many steps after each series' start lie before one time, within its values or not."""
        count = self.calendar.ticks(time) - self.clocks
        return np.asarray(count + (self.calendar.shift(self.starts, count) < time[0]))

    def steps_until(self, ticks: np.ndarray) -> np.ndarray:
        """How many steps of each series lie at or before its tick of the local clock."""
        count = np.clip(ticks - self.ticks_at(0 * ticks) + 1, 0, self.lengths)
        if self.zoned:  # the clocks may have changed on the way
            count = count + ticks - self.ticks_at(count - 1)
            count += self.ticks_at(count) <= ticks
        return np.clip(count, 0, self.lengths)

    def blocks(self) -> Iterator["SeriesBlock"]:
        """Whole series, so many at a time that arrays over their values stay small."""
        groups = self.offsets // _BLOCK_VALUES
        edges = [*np.flatnonzero(np.diff(groups, prepend=-1)), len(self)]
        for first, end in pairwise(edges):
            lengths, begin = self.lengths[first:end], self.offsets[first]
            values = slice(begin, begin + lengths.sum())
            owners = np.repeat(np.arange(first, end), lengths)
            starts = self.offsets[first:end] - begin
            yield SeriesBlock(
                slice(first, end), values, starts, owners, ranges(0 * lengths, lengths)
            )

    def observed(self, ends: np.ndarray) -> np.ndarray:
        """How many values each series has before its end position."""
        counts = np.zeros(len(self), dtype=np.int64)
        for block in self.blocks():
            seen = np.isfinite(self.values[block.values]) & (block.positions < ends[block.owners])
            counts[block.series] = np.add.reduceat(seen, block.starts, dtype=np.int64)
        return counts

    def labels(self, series: np.ndarray) -> pd.Index:
        """The `unique_id` of each series index."""
        return pd.Index(self.ids or self.names).take(series)

    def with_keys(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with `unique_id`, and after its own columns those that name each series."""
        if self.keys is None:
            return table
        keys = self.keys.take(pd.Index(self.names).get_indexer(table["unique_id"]))
        return table.assign(
            **{
                f"{n} (key)" if n in table else n: column.array
                for n, column in keys.items()
                if n != "unique_id"
            }
        )

    def select(self, indices: np.ndarray) -> Self:
        if np.array_equal(indices, np.arange(len(self))):
            return self
        return replace(
            self,
            names=tuple(self.names[i] for i in indices),
            values=self.values[ranges(self.offsets[indices], self.lengths[indices])],
            lengths=self.lengths[indices],
            starts=self.starts.take(indices),
            ids=self.ids and tuple(self.ids[i] for i in indices),
            keys=None if self.keys is None else self.keys.take(indices).reset_index(drop=True),
            covariates=self.covariates
            and replace(self.covariates, groups=self.covariates.groups[indices]),
        )

    def between(self, first: np.ndarray, end: np.ndarray) -> Self:
        """Each series from its first position up to its end."""
        if not first.any() and np.array_equal(end, self.lengths):
            return self
        cut = not np.array_equal(end, self.lengths)
        return replace(
            self,
            values=self.values[ranges(self.offsets + first, end - first)],
            lengths=end - first,
            starts=self.calendar.shift(self.starts, first),
            rows_until=None if cut else self.rows_until,
            values_until=None if cut else self.values_until,
        )

    def tail(self, steps: int) -> Self:
        """Keep at most the last `steps` of each series."""
        return self.between(np.maximum(self.lengths - steps, 0), self.lengths)

    def to_frame(self) -> pd.DataFrame:
        """The long form, `unique_id, ds, y`, with NaN at each missing step."""
        series = np.repeat(np.arange(len(self)), self.lengths)
        times = self.times(series, np.arange(len(series)) - self.offsets[series])
        return self.with_keys(
            pd.DataFrame({"unique_id": self.labels(series), "ds": times, "y": self.values})
        )

    def describe(self) -> dict[str, Any]:
        """What `distdiff inspect --json` prints."""
        counted = self.calendar.unit == "count"
        spell = int if counted else pd.Timestamp.isoformat
        every = np.arange(len(self))
        starts, ends = self.times(every, 0 * every), self.times(every, self.lengths - 1)
        series = [
            {
                "name": name,
                "start": spell(start),
                "end": spell(end),
                "length": int(self.lengths[i]),
                "missing": int(np.isnan(self.series(i)).sum()),
                "mean": float(np.nanmean(self.series(i))),
            }
            for i, (name, start, end) in enumerate(zip(self.names, starts, ends, strict=True))
        ]
        frequency = None if counted else self.frequency
        return {
            "frequency": frequency,
            "reading": self.reading,
            "warnings": list(self.warnings),
            "series": series,
        }
