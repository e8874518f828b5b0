"""Give each column its role: time, series name, target, or unused."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.reading.numbers import is_numeric, parse_numbers
from distdiff.data.reading.table import Table, plain, sample_cells
from distdiff.data.reading.times.columns import read_times
from distdiff.data.reading.times.parsing import looks_dated
from distdiff.errors import DistdiffError, listing

_ID_NAMES = ("unique_id", "uniqueid", "series_id", "item_id")
_ID_HINT = re.compile(r"(^|_)(id|no|nr|code|key|store|item|sku|site|station|sensor|meter|series)$")
_COUNTER_NAME = re.compile(r"column_\d+|unnamed_\d+|index|id|row|no|nr|")
_TARGET_NAMES = ("y", "target", "value")


@dataclass(frozen=True)
class Observations:
    """One entry per row. A wide table is a single group with many targets."""

    rows: pd.Index
    times: pd.Index
    groups: np.ndarray
    ids: list[Any] | None
    targets: dict[str, np.ndarray]


def _melted(table: Table) -> Table:
    """A table with a series per row and a time per column, in long form; any other as it is."""
    names = pd.Series(table.cells.columns, dtype="str")
    dated = looks_dated(names) & ~names.str.fullmatch(r"\d{5,}|(?:[03-9]\d|1[0-7]|2[1-9])\d\d")
    if dated.sum() < max(3, 0.6 * len(names)) or dated.all():
        return table
    wide = table.cells.dropna(how="all")
    label, times = names[~dated].iloc[0], names[dated].tolist()
    long = wide[times].set_axis(range(len(times)), axis=1).melt(ignore_index=False)
    cells = {
        "unique_id": np.tile(wide[label], len(times)),
        "ds": pd.array(np.repeat(times, len(wide)), dtype="str"),
        "y": long["value"].array,
    }
    return Table(pd.DataFrame(cells), table.separator, table.notes)


def _id_columns(cells: pd.DataFrame, times: pd.Index | None, options: ReadingConfig) -> list[str]:
    if named := [name for name in cells if plain(name) in _ID_NAMES]:
        return named[:1]
    if times is None or (repeats := int(times.duplicated().sum())) < max(2, 0.02 * len(times)):
        return []
    free = [name for name in cells if name not in (options.targets or ())]
    labels = [n for n in free if not is_numeric(cells[n]) or _ID_HINT.search(plain(n))]
    labels = [name for name in labels if 1 < cells[name].nunique() <= len(times) / 2][:8]
    keys = pd.DataFrame({name: cells[name].factorize()[0] for name in labels}).assign(**{"": times})
    for size in (1, 2, 3):
        left = {c: keys.duplicated(["", *c]).sum() for c in combinations(labels, size)}
        if left and min(left.values()) <= 0.05 * repeats:
            return list(min(left, key=lambda chosen: left[chosen]))
    return []


def _groups(table: Table, names: list[str], times: pd.Index | None) -> tuple[np.ndarray, list[Any]]:
    ids = table.cells[names[0]]
    for name in names[1:]:
        ids = ids.astype("str") + "/" + table.cells[name].astype("str")
    if ids.hasnans:
        raise DistdiffError(
            f"Row {ids.index[ids.isna()][0]:,} has no series name in column {listing(names)}."
        )
    groups, distinct = ids.factorize()
    spellings: dict[str, list[int]] = {}
    for code, name in enumerate(distinct):
        spellings.setdefault(unicodedata.normalize("NFKC", str(name)).casefold(), []).append(code)
    for codes in spellings.values():
        # Names that differ only in case are one series, unless they share a time.
        if len(codes) > 1 and times is not None and times[rows := np.isin(groups, codes)].is_unique:
            usual = np.bincount(groups[rows]).argmax()
            groups[rows] = usual
            table.notes.append(f"Read {listing(distinct[codes])} as {distinct[usual]!r}.")
    kept = np.bincount(groups, minlength=len(distinct)) > 0
    return (kept.cumsum() - 1)[groups], distinct[kept].tolist()


def _numbers_rows(column: pd.Series) -> bool:
    """A saved index: 0, 1, 2 and so on under no name, or a name such as `id`."""
    if not _COUNTER_NAME.fullmatch(plain(str(column.name))):
        return False
    numbers = pd.to_numeric(column, errors="coerce")
    return bool(numbers.is_unique and numbers.max() - numbers.min() == len(numbers) - 1)


def _targets(table: Table, free: list[str], options: ReadingConfig, *, nixtla: bool) -> list[str]:
    cells = table.cells
    if options.targets:
        targets = list(dict.fromkeys(table.find(name) for name in options.targets))
        for name in targets:
            if name not in free or not is_numeric(cells[name]):
                example = listing(sample_cells(cells[name]), 1)
                raise DistdiffError(f"Column {name!r} cannot be a target: it holds {example}.")
        return targets
    numeric = [name for name in free if is_numeric(cells[name])]
    named = [name for word in _TARGET_NAMES for name in numeric if plain(name) == word]
    if nixtla and named:
        return named[:1]
    if targets := [name for name in numeric if not _numbers_rows(cells[name])]:
        return targets
    raise DistdiffError(f"No column holds numbers to forecast. The columns are {listing(cells)}.")


def observations(table: Table, options: ReadingConfig) -> Observations:
    if table.cells.empty:
        raise DistdiffError("The table has no rows of data.")
    times, time_columns, axes = read_times(table, options)
    if times is None and (melted := _melted(table)) is not table:
        return observations(melted, ReadingConfig(**options.model_dump(exclude={"id_column"})))
    kept = table.cells.notna().any(axis=1).to_numpy(copy=True) if times is None else ~times.isna()
    if times is None and table.cells.shape[1] == 1:
        kept[:] = True  # in a lone column, an empty row is a missing value
    if not kept.all():
        table.cells, times = table.cells[kept], None if times is None else times[kept]

    others = table.cells.drop(columns=time_columns)
    named = [table.find(options.id_column)] if options.id_column else []
    id_columns = named or _id_columns(others, times, options)
    groups, ids = (
        _groups(table, id_columns, times) if id_columns else (np.zeros(kept.sum(), int), None)
    )
    if times is None:
        table.notes.append("No column of times was found (--time-column), so rows are counted.")
        times = pd.Index(pd.Series(groups).groupby(groups).cumcount())

    free = [n for n in others if n not in id_columns and (options.targets or n not in axes)]
    nixtla = bool(id_columns) or [plain(name) for name in time_columns] == ["ds"]
    targets = _targets(table, free, options, nixtla=nixtla)
    if unused := [name for name in others if name not in (*id_columns, *targets)]:
        table.notes.append(f"Columns not used: {listing(unused, 12)}.")
    if not isinstance(times, pd.DatetimeIndex):
        times = times.astype(np.int64)
    values = parse_numbers(table, targets, options.decimal)
    return Observations(table.cells.index, times, groups, ids, values)
