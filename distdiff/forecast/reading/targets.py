"""Which columns are forecast: numbers that are neither a key nor the time again."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import instants_of, microseconds
from distdiff.errors import DistdiffError, listing
from distdiff.forecast.reading.cells import names_a_key, plain, sample_cells
from distdiff.forecast.reading.number_parsing import parse_numbers
from distdiff.forecast.reading.table import Table

TARGET_NAMES = ("y", "target", "value")
COUNTER_NAME = re.compile(r"column_\d+|unnamed_\d+|index|id|row|no|nr|")
_PROBED_ROWS = 400


def _clock_readings(times: pd.Index) -> list[tuple[np.ndarray, float]]:
    """What a column that repeats the time may hold, each with its tolerance."""
    if not isinstance(times, pd.DatetimeIndex):
        return [(times.to_numpy(float), 0)]
    seconds, local = microseconds(times) / 1e6, times.tz_localize(None)
    parts = local.year, local.quarter, local.month, local.day, local.hour, local.minute
    weekday, week = local.day_of_week, local.isocalendar().week
    whole = [*parts, local.day_of_year, week, weekday, weekday + 1, (weekday + 1) % 7]
    digits = local.year * 10_000 + local.month * 100 + local.day
    whole += [digits, digits // 100, digits.astype(np.int64) * 100 + local.hour]
    return [
        *((np.asarray(part, dtype=float), 0.0) for part in whole),
        *((seconds * 10**power, 86_400.0 * 10**power) for power in (0, 3, 6, 9)),
        (1970 + seconds / 86_400 / 365.2425, 0.1),
    ]


def _counters(values: Mapping[str, np.ndarray], times: pd.Index, groups: np.ndarray) -> np.ndarray:
    """Which go up by one, in the file or in time. Only under a counter's name may they restart."""
    head = np.stack([column[:_PROBED_ROWS] for column in values.values()])
    order = np.lexsort((instants_of(times[:_PROBED_ROWS]), groups[:_PROBED_ROWS]))
    within = np.diff(head[:, order])[:, np.diff(groups[order]) == 0]
    least = [0.7 if COUNTER_NAME.fullmatch(plain(name)) else 0.97 for name in values]
    shares = [(steps == 1).mean(1) for steps in (np.diff(head), within) if steps.size]
    return np.max(shares, axis=0) > least


def _no_series(
    values: Mapping[str, np.ndarray], times: pd.Index, groups: np.ndarray, *, labelled: bool
) -> list[str]:
    """Columns that repeat the time, count the rows, or only describe a `labelled` series."""
    rows = np.unique(np.linspace(0, len(times) - 1, _PROBED_ROWS).astype(int))
    rows = np.union1d(rows, np.arange(min(len(times), 50)))
    block, own = np.stack([column[rows] for column in values.values()]), groups[rows]
    varies = np.fmax.reduce(block, 1) > np.fmin.reduce(block, 1)
    found = np.zeros(len(block), dtype=bool)
    if len(rows) >= 8:
        for reading, tolerance in _clock_readings(times[rows]):
            found |= varies & (np.abs(block - reading) <= tolerance).all(1)
        found |= _counters(values, times, groups)
    names = list(values)
    order = np.argsort(own, kind="stable")
    steady = ((np.diff(block[:, order]) == 0) | (np.diff(own[order]) != 0)).all(1)
    for index in np.flatnonzero(steady & ~found).tolist():
        column = pd.Series(values[names[index]])
        describes = labelled or names_a_key(names[index])
        found[index] = describes and column.groupby(groups).nunique().max() == 1
    return [name for name, dropped in zip(names, found, strict=True) if dropped]


def _saved_index(name: str, column: np.ndarray) -> bool:
    """0, 1, 2 and so on in any order, under no name or one such as `id`."""
    named = COUNTER_NAME.fullmatch(plain(name))
    return bool(named and np.ptp(column) == len(column) - 1 and pd.Index(column).is_unique)


def read_targets(
    table: Table,
    free: list[str],
    times: pd.Index,
    groups: np.ndarray,
    options: ReadingConfig,
    *,
    long: bool,
) -> dict[str, np.ndarray]:
    """Read the columns to forecast. In a `long` table, one named like a target is the only one."""
    if options.targets:
        names = table.find_all(options.targets, "targets")
        for name in names:
            if name not in free or name not in table.numeric:
                example = listing(sample_cells(table.cells[name]), 1)
                raise DistdiffError(f"Column {name!r} cannot be a target: it holds {example}.")
        return parse_numbers(table, names, options.decimal)
    numeric = [name for name in free if name in table.numeric]
    named = (
        [name for word in TARGET_NAMES for name in numeric if plain(name) == word] if long else []
    )
    values = parse_numbers(table, named[:1] or numeric, options.decimal)
    values = {name: column for name, column in values.items() if not _saved_index(name, column)}
    labels = (table.cells[name] for name in free if name not in table.numeric)
    labelled = bool(groups.any()) or any(not c.hasnans and c.nunique() == 1 for c in labels)
    several = len(values) > 1 and not options.all_numbers
    dropped = _no_series(values, times, groups, labelled=labelled) if several else []
    if len(dropped) < len(values):
        values = {name: column for name, column in values.items() if name not in dropped}
    if not values:
        raise DistdiffError(
            f"No column holds numbers to forecast. The columns are {listing(table.cells)}."
        )
    return values
