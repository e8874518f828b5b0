"""Find the columns that tell the series of a long table apart."""

from collections.abc import Sequence
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import instants_of, time_order
from distdiff.data.text import TEXT, fullmatch
from distdiff.errors import DistdiffError, listing, option
from distdiff.forecast.reading.cells import names_a_key, normalised, plain, sample_cells
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.targets import TARGET_NAMES


class Regularity(NamedTuple):
    repeats: int  # rows whose key and time an earlier row has
    even: float  # the share of the other gaps that are about the usual one
    rows_per_series: float

    @classmethod
    def of(cls, times: pd.Index, groups: np.ndarray) -> "Regularity":
        instants = instants_of(times)
        order = time_order(instants, groups)
        gaps = np.diff(instants[order])[np.diff(groups[order]) == 0]
        steps = gaps[gaps > 0]
        usual = np.median(steps[:: 1 + len(steps) // 10_000]) if len(steps) else 1
        even = np.mean((steps > 0.85 * usual) & (steps < 1.15 * usual)) if len(steps) else 0
        return cls(len(gaps) - len(steps), float(even), len(times) / (len(times) - len(gaps)))

    def repeats_rarely(self, rows: int) -> bool:
        """No more than a change of the clocks or a slip explains."""
        return self.repeats < max(2, 0.02 * rows)

    @property
    def regular(self) -> bool:
        return self.even >= 0.5 and self.rows_per_series >= 3


ID_NAMES = ("unique_id", "uniqueid", "series_id", "item_id")
_MOST_CANDIDATES, _MOST_KEYS = 10, 4


class Keys(NamedTuple):
    columns: list[str]
    groups: np.ndarray  # each row's series, numbered as they first appear


def _keys(cells: pd.DataFrame, columns: Sequence[str]) -> Keys:
    groups = np.zeros(len(cells), dtype=np.int64)
    for index, name in enumerate(columns):
        codes, distinct = cells[name].factorize(use_na_sentinel=False)
        groups = pd.factorize(groups * len(distinct) + codes)[0] if index else codes
    return Keys([name for name in cells if name in columns], groups)


def _candidates(table: Table, free: list[str]) -> list[str]:
    """Words and whole numbers that repeat, those first that are named like keys."""
    found = []
    for name in sorted(free, key=lambda name: (not names_a_key(name), name in table.numeric))[:40]:
        column = table.cells[name]
        if name in table.numeric and not names_a_key(name):
            numbers = pd.to_numeric(sample_cells(column), errors="coerce").astype(float)
            if column.hasnans or not (numbers % 1 == 0).all() or plain(name) in TARGET_NAMES:
                continue
        if 1 < column.nunique(dropna=False) <= len(column) / 2:
            found.append(name)
    return found[:_MOST_CANDIDATES]


def _separating(table: Table, times: pd.Index, base: Keys, repeats: int, labels: list[str]) -> Keys:
    """The fewest columns that leave no repeated times. Bare numbers must give regular series."""
    worded = [name for name in labels if name not in table.numeric or names_a_key(name)]
    found: list[tuple[Keys, Regularity]] = []
    for pool, size in product((worded, labels), range(1, _MOST_KEYS + 1)):
        for chosen in combinations(pool, size):
            keys = _keys(table.cells, [*base.columns, *chosen])
            fit = Regularity.of(times, keys.groups)
            has_target = any(
                name not in keys.columns for name in islice(table.numeric, _MOST_KEYS + 3)
            )
            if (
                fit.repeats <= 0.05 * repeats
                and has_target
                and (fit.regular or (pool is worded and fit.rows_per_series >= 2))
            ):
                found.append((keys, fit))
        if found:
            break
    if not found:
        return base
    found.sort(
        key=lambda pair: (
            pair[1].repeats,
            -round(pair[1].even, 2),
            -sum(map(names_a_key, pair[0].columns)),
        )
    )
    (best, fit), *rivals = found
    for other, other_fit in rivals:
        level = other_fit == fit and sum(map(names_a_key, other.columns)) == sum(
            map(names_a_key, best.columns)
        )
        if level and not np.array_equal(other.groups, best.groups):
            choices = " or ".join(
                option("reading.id_column", keys.columns) for keys in (best, other)
            )
            raise DistdiffError(f"The rows form series in two ways. Give {choices}.")
    rest = [name for name in worded if name not in best.columns]
    return _separating(table, times, best, fit.repeats, rest) if fit.repeats and rest else best


def _interleaved(
    table: Table, times: pd.Index, labels: list[str], whole: Regularity
) -> Keys | None:
    """A label that gives regular series although they share no times."""
    for name in labels:
        column = table.cells[name]
        if column.hasnans or (name in table.numeric and not names_a_key(name)):
            continue
        keys = _keys(table.cells, [name])
        if (fit := Regularity.of(times, keys.groups)).regular and fit.even > 0.7:
            changes = np.count_nonzero(np.diff(keys.groups))
            in_order = times.is_monotonic_increasing or times.is_monotonic_decreasing
            # A weekday or a shift also gives regular series, but leaves the rows in order of time.
            stacked = changes == keys.groups.max() and not in_order
            if names_a_key(name) or stacked or not whole.regular:
                return keys
    return None


def find_keys(
    table: Table, times: pd.Index | None, free: list[str], options: ReadingConfig
) -> Keys:
    if options.id_column is not None:
        columns = table.find_all(options.id_column, "id_column")
        return _keys(table.cells, columns)._replace(columns=columns)
    base = _keys(table.cells, table.keys or [name for name in free if plain(name) in ID_NAMES][:1])
    free = [name for name in free if name not in base.columns]
    if times is None or len(free) < 2 - bool(options.targets):
        return base
    fit = Regularity.of(times, base.groups)
    if not fit.repeats_rarely(len(times)):
        return _separating(table, times, base, fit.repeats, _candidates(table, free))
    worded = [name for name in free if name not in table.numeric or names_a_key(name)]
    labels = _candidates(table, worded)
    if base.columns:
        return _separating(table, times, base, fit.repeats, labels) if fit.repeats else base
    return _interleaved(table, times, labels, fit) or base


def typed(column: pd.Series) -> pd.Series:
    """Whole numbers as numbers, as any reader of the same file would have them."""
    if column.dtype == TEXT and fullmatch(column, r"0|[1-9]\d{0,17}").all():
        return column.astype(np.int64)
    return column


def spelling(names: pd.Series) -> pd.Series:
    """Names that differ only in case or a full stop are one series, unless they share a time."""
    return normalised(names.astype(TEXT).fillna("")).str.strip().str.lower().str.rstrip(". ")


def series_of(
    table: Table, keys: Keys, times: pd.Index | None
) -> tuple[np.ndarray, list[Any], pd.DataFrame | None]:
    """Each row's series, the series' names, and their values in each of several key columns."""
    groups = keys.groups
    seen = np.maximum.accumulate(groups)
    starts = np.flatnonzero(np.diff(seen, prepend=-1))
    firsts = {name: table.cells[name].array.take(starts) for name in keys.columns}
    if (nameless := np.all([cells.isna() for cells in firsts.values()], axis=0)).any():
        row = table.cells.index[starts[nameless][0]]
        raise DistdiffError(f"Row {row:,} has no series name in {listing(keys.columns)}.")
    names = firsts[keys.columns[0]].tolist()
    if (several := pd.DataFrame(firsts) if len(firsts) > 1 else None) is not None:
        text = several.astype(TEXT)
        names = ["/".join(part for part in row if pd.notna(part)) for row in text.to_numpy()]
        if len(set(names)) < len(names):
            names = [repr(tuple(row)) for row in text.fillna("").to_numpy()]
    spellings: dict[str, list[int]] = {}
    for code, bare in enumerate(spelling(pd.Series(names)).tolist()):
        spellings.setdefault(bare, []).append(code)
    for codes in spellings.values():
        if len(codes) > 1 and times is not None and times[rows := np.isin(groups, codes)].is_unique:
            usual = np.bincount(groups[rows]).argmax()
            groups = np.where(rows, usual, groups)
            table.notes.append(
                f"Read {listing(names[code] for code in codes)} as {names[usual]!r}."
            )
    kept = np.bincount(groups, minlength=len(names)) > 0
    columns = None if several is None else several[kept].reset_index(drop=True)
    if columns is not None and table.header_row is not None:  # only text has no types of its own
        columns = columns.apply(typed)
    groups = groups if kept.all() else (kept.cumsum() - 1)[groups]
    return groups, [name for name, keep in zip(names, kept, strict=True) if keep], columns
