"""Layouts in which time runs across the top: a row per series, and a grid of years or days."""

import re
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.errors import listing
from distdiff.forecast.reading.cells import names_a_key
from distdiff.forecast.reading.number_detection import (
    as_numbers,
    is_missing,
    is_numeric,
    looks_numeric,
)
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.times import tiles
from distdiff.forecast.reading.times.parsing import looks_dated, with_serial_days
from distdiff.forecast.reading.times.parts import lead_code, part_of

_NUMBERED = re.compile(r"(.*?)(\d+)")
_LEAST_STEPS, _LEAST_PARTS, _MOST_PARTS = 8, 4, 310


def _stacked(table: Table, names: list[str], labels: list[str], times: Any) -> Table:
    """The labels, `ds` and `y`, for [rows, names] times. Series stay in their order."""
    wide, count = table.cells, len(names)
    block = wide[names]
    block = (
        block.astype(TEXT) if block.dtypes.nunique() > 1 and (block.dtypes == TEXT).any() else block
    )
    order = np.arange(len(wide) * count).reshape(count, -1).T.ravel()
    values = pd.concat([column for _, column in block.items()], ignore_index=True).array.take(order)
    cells = wide[labels].take(np.arange(len(wide)).repeat(count))
    cells = cells.rename(columns={"ds": "ds label", "y": "y label"}).assign(ds=times, y=values)
    implied = {"time_column": "ds", "targets": ("y",)}
    return replace(
        table, cells=cells, filled=np.ones(len(cells), bool), implied=implied, index=None
    )


def _dated_names(table: Table) -> list[str]:
    names = pd.Series(table.cells.columns, dtype=TEXT)
    dated = looks_dated(names) & ~fullmatch(names, r"\d{5}|(?:[03-9]\d|1[0-7]|2[1-9])\d\d")
    return names[dated].tolist() if dated.sum() >= max(3, 0.4 * len(names)) else []


def _numbered_names(table: Table) -> list[str]:
    """The last columns, if they are named like V2, V3, V4."""
    run: list[str] = []
    expected = None
    for name in reversed(table.cells.columns):
        found = _NUMBERED.fullmatch(name)
        if not found or (expected and (found[1], int(found[2])) != expected):
            break
        run.append(name)
        expected = found[1], int(found[2]) - 1
    return run[::-1]


def _runs_across(table: Table, names: list[str]) -> bool:
    """Whether neighbours in a row are more alike than neighbours in a column."""
    block = table.cells[names[:200]].head(200).apply(as_numbers)
    along, down = (block.diff(axis=axis).abs().mean(axis=None) for axis in (1, 0))
    return bool(along < down or len(names) > 4 * len(table.cells))


def _row_keys(table: Table, labels: list[str]) -> tuple[str, ...] | None:
    """The fewest label columns that tell the rows apart, words before numbers."""
    words = [name for name in labels if not is_numeric(table.cells[name]) or names_a_key(name)]
    for pool in (words, labels):
        for size in range(1, min(len(pool), 4) + 1):
            for chosen in combinations(pool[:10], size):
                cells = table.cells[list(chosen)]
                if not cells.duplicated().any() and cells.notna().any(axis=1).all():
                    return chosen
    return None


def row_per_series(table: Table, options: ReadingConfig) -> Table | None:
    table, forced = table.rows(table.filled), options.layout == "rows"
    names = _dated_names(table)
    if counted_steps := not names:
        numbered = _numbered_names(table) or table.cells.columns.tolist() * forced
        if len(numbered) < (1 if forced else _LEAST_STEPS):
            return None
        while numbered and not is_numeric(table.cells[numbered[0]]):
            numbered.pop(0)
        given = table.find_all(options.id_column or (), "id_column")
        names = [name for name in numbered if name not in given]
    labels = table.cells.columns.difference(names, sort=False).tolist()
    if not names or not (forced or labels):
        return None
    if labels and len(table.cells) > 1:  # a row of units may follow the header
        first = table.cells[names].iloc[0].astype(TEXT)
        named = table.cells[labels].iloc[0].notna().any()
        units = not (looks_numeric(first).any() or (named and is_missing(first).all()))
        table = table.rows(np.arange(len(table.cells)) >= units)
    keys = _row_keys(table, labels)
    if counted_steps and not forced:
        worded = keys and not any(is_numeric(table.cells[key]) for key in keys)
        if not (worded and _runs_across(table, names)):
            return None
    if keys is None:
        keys, labels = ("row",), [*(name for name in labels if name != "row"), "row"]
        table = replace(table, cells=table.cells.assign(row=table.cells.index))
    steps = pd.Series(range(len(names))) if counted_steps else pd.Series(names, dtype=TEXT)
    times = steps.array.take(np.tile(np.arange(len(names)), len(table.cells)))
    long = _stacked(table, names, labels, times)
    long.implied |= {"id_column": keys} | ({"time_format": "count"} if counted_steps else {})
    return long


def _parts_named(table: Table, lead: str, forced: bool) -> pd.Series:
    """The headings that tile the years or days of a column."""
    names = pd.Series(table.cells.columns, dtype=TEXT)
    yearly = lead_code(table, lead) == "%Y"
    words = names[tiles.days_in_year(names).notna() if yearly else tiles.is_clock(names)]
    if len(words) >= _LEAST_PARTS:
        return words if not yearly or tiles.spell_a_year(words) else words[:0]
    names = names[fullmatch(names, tiles.COUNTED)]
    if not tiles.tile(tiles.counts(names), "%m" if yearly else "%H"):
        return names[:0]
    if forced or (part_of(lead) == "%Y" if yearly else contains(names, "(?i)^h").all()):
        return names
    block = table.cells[names].head(200).apply(as_numbers)
    return names if not yearly and tiles.runs_on(block, in_order=False) else names[:0]


def grid(table: Table, options: ReadingConfig) -> Table | None:
    columns = table.cells.columns
    if not _LEAST_PARTS < len(columns) <= _MOST_PARTS:
        return None
    lead = next((n for n in (*columns[:_LEAST_STEPS], columns[-1]) if lead_code(table, n)), None)
    if lead is None or (names := _parts_named(table, lead, options.layout == "grid")).empty:
        return None
    dated = looks_dated(with_serial_days(table.cells[lead])).to_numpy()
    if len(undated := table.cells[lead][~dated & table.filled]):
        table.notes.append(f"Left out rows without a year or a date: {listing(undated)}.")
    table, labels = table.rows(dated), columns.difference(names, sort=False).tolist()
    # Where periods are named by their ends, the last is midnight.
    ending = "24:00" if names.iloc[-2].startswith("23") else "00:00"
    parts = [*names[:-1], re.sub("^0?0:00", ending, names.iloc[-1])]
    long = _stacked(table, names.tolist(), labels, pd.array(parts * len(table.cells), dtype=TEXT))
    lead = long.cells.columns[labels.index(lead)]
    long.implied |= {"time_column": (lead, "ds"), "time_format": "date"}
    return long
