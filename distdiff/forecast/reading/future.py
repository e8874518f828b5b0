"""A table of the future: known covariates, and target values that are known or supposed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from distdiff.data.covariates import Planned, one_row_per_step
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, option, unknown
from distdiff.forecast.reading.cells import plain
from distdiff.forecast.reading.number_parsing import filled_cells, parse_numbers
from distdiff.forecast.reading.readings import Observations, Reading
from distdiff.forecast.reading.targets import COUNTER_NAME
from distdiff.forecast.reading.times.zones import on_clock_of
from distdiff.forecast.reading.values import without


def _on_clock(panel: Panel, data: Observations) -> Observations:
    return replace(data, times=on_clock_of(panel.starts, data.times, data.groups, data.rows))


def _by_step(
    panel: Panel, data: Observations, values: pd.DataFrame, owners: np.ndarray, rows: np.ndarray
) -> pd.DataFrame:
    """Index these rows of the values by their owner and tick. Several may still share a step."""
    times = data.times[rows]
    timed = values.set_axis(pd.MultiIndex.from_arrays([owners, times]))
    distinct = ~timed.reset_index().duplicated().to_numpy()
    if (clash := timed.index[distinct].duplicated()).any():
        at = rows[distinct][clash][0]
        raise DistdiffError(
            f"The table of future values has different rows for {data.times[at]}, one in row "
            f"{data.rows[at]:,}. Keep one row per step, or add the column that names the series."
        )
    steps = pd.MultiIndex.from_arrays([owners, panel.calendar.ticks(times)])
    # A plan for every day says nothing of Monday by its Sunday.
    closed = panel.calendar.closed_at(times)
    return values.set_axis(steps)[distinct & ~(closed & steps.isin(steps[~closed]))]


def _with_new(panel: Panel, data: Observations, new: np.ndarray, groups: np.ndarray) -> Panel:
    """Add these series of the table to the planned ones."""
    before = panel.planned or Planned([], groups[:0], None)
    ids = [*before.ids, *((data.ids or [])[i] for i in new)]
    keys = None if data.keys is None else pd.concat([before.keys, data.keys.take(new)])
    return replace(panel, planned=Planned(ids, np.append(before.groups, groups), keys))


def with_covariates(panel: Panel, data: Observations) -> Panel:
    """A table without keys holds for every series."""
    if (own := panel.covariates) is None or not len(data.covariates.columns):
        return panel
    data = _on_clock(panel, data)
    if own.names is None or data.ids is None:
        count, length = len(own.names or [""]), len(data.times)
        groups, rows = np.arange(count).repeat(length), np.tile(np.arange(length), count)
    else:
        names = pd.Index([*dict.fromkeys([*own.names, *map(str, data.ids)])])
        places = names.get_indexer([str(name) for name in data.ids])
        groups, rows = places[data.groups], np.arange(len(data.groups))
        if len(new := np.flatnonzero(places >= len(own.names))):
            panel, own = _with_new(panel, data, new, places[new]), replace(own, names=tuple(names))
    facts = one_row_per_step(_by_step(panel, data, data.covariates.iloc[rows], groups, rows))
    return replace(panel, covariates=replace(own, facts=facts.combine_first(own.facts)))


def _series_of(panel: Panel, data: Observations, column: str) -> np.ndarray:
    """The series that each row's value in that column belongs to, or -1.

    The table may be laid out as the data was, with a column per series, or as a forecast is.
    """
    names, targets = pd.Index(panel.names), panel.reading.get("targets") or ()
    lone = column == "y" or [column] == list(targets)
    if data.ids is None:
        found = np.array([0]) if lone and len(panel) == 1 else names.get_indexer([column])
    else:
        found = names.get_indexer([f"{name}/{column}" for name in data.ids])
        found = np.maximum(
            found, names.get_indexer([str(name) for name in data.ids]) if lone else -1
        )
    return found[data.groups]


def target_columns(panel: Panel, reading: Reading, data: Observations) -> list[str]:
    """The columns that belong to a series, and hold anything but empty cells."""
    cells, targets = reading.table.cells, {"y", *(panel.reading.get("targets") or ())}
    return [
        name
        for name in data.unused
        if ((data.ids and name in targets) or (_series_of(panel, data, name) >= 0).any())
        and len(filled_cells(cells[name]))
    ]


def refuse_stray_columns(
    panel: Panel, reading: Reading, data: Observations, columns: list[str]
) -> None:
    """Numbers under a name that the data does not have were meant for a misspelt series."""
    cells = reading.table.cells
    for name in () if columns == ["y"] else data.unused:
        known = name in columns or name in panel.columns or COUNTER_NAME.fullmatch(plain(name))
        if not known and name in reading.table.numeric and cells[name].count():
            choices = panel.reading.get("targets") or panel.names
            raise DistdiffError(f"In the table of given values: {unknown('series', name, choices)}")


def _given_in(
    panel: Panel, reading: Reading, data: Observations, column: str, values: np.ndarray
) -> pd.Series:
    """One column's values by their series and tick. A cell that cannot be used is refused."""
    series, options = _series_of(panel, data, column), reading.options
    if len(unread := filled_cells(reading.table.cells[column][~np.isfinite(values)])):
        raise DistdiffError(
            f"The given value {unread.iloc[0]!r} in column {column!r}, row {unread.index[0]:,}, is "
            "no number. Correct it, or leave the cell empty."
        )
    rows = np.flatnonzero(~np.isnan(without(values, data.choices["missing"] or ())))
    if len(lost := rows[series[rows] < 0]):
        error = unknown("series", (data.ids or [])[data.groups[lost[0]]], panel.names)
        raise DistdiffError(f"In row {data.rows[lost[0]]:,} of the given values: {error}")
    times = data.times[rows]
    if len(closed := times[panel.calendar.closed_at(times)]):
        raise DistdiffError(
            f"A value is given for {closed[0]}, which is no step of {panel.frequency}."
        )
    if options.aggregate:  # as in the data, a step then collects the rows from its beginning on
        since = panel.calendar.units(times) - panel.calendar.units(panel.starts)[series[rows]]
        ticks = panel.clocks[series[rows]] + since // panel.calendar.size
        return pd.Series(values[rows]).groupby([series[rows], ticks]).agg(options.aggregate)
    steps = _by_step(panel, data, pd.DataFrame({"y": values[rows]}), series[rows], rows)["y"]
    if steps.index.has_duplicates:
        raise DistdiffError(
            f"Column {column!r} has several given values within one step of {panel.frequency}. "
            f"Give one for each step, or say how to join them with {option('reading.aggregate')}."
        )
    return steps


def with_targets(panel: Panel, reading: Reading, data: Observations, columns: list[str]) -> Panel:
    """Add the given target values.

    Without any times, the first row is the forecast's first step.
    """
    parsed = parse_numbers(reading.table, columns, reading.options.decimal)
    data = _on_clock(panel, data)
    steps = pd.concat([_given_in(panel, reading, data, name, parsed[name]) for name in columns])
    owners, ticks = (steps.index.get_level_values(level).to_numpy() for level in (0, 1))
    if reading.axis is None and data.times[0] == 0:
        ticks = ticks + panel.ends[owners]
    given = steps.set_axis(pd.MultiIndex.from_arrays([pd.Index(panel.names)[owners], ticks]))
    return replace(panel, given=given if panel.given is None else given.combine_first(panel.given))
