"""A table of the future: known covariates, and target values that are known or supposed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from distdiff.data.covariates import Planned, one_row_per_step
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError
from distdiff.reading.number_parsing import parse_numbers
from distdiff.reading.readings import Observations, Reading
from distdiff.reading.times.zones import in_zone


def _ticks(panel: Panel, data: Observations) -> np.ndarray:
    times = data.times
    if isinstance(times, pd.DatetimeIndex) != isinstance(panel.starts, pd.DatetimeIndex):
        raise DistdiffError("The table of future values must tell the time as the data does.")
    if isinstance(times, pd.DatetimeIndex) and (zone := panel.starts.tz) is not None:
        times = (
            times.tz_convert(zone)
            if times.tz
            else in_zone(times, data.groups, data.rows, str(zone))
        )
    elif isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    return panel.calendar.ticks(times)


def _by_step(
    panel: Panel, data: Observations, values: pd.DataFrame, owners: np.ndarray, rows: np.ndarray
) -> pd.DataFrame:
    """These rows of the values, each by its owner and tick."""
    steps = pd.MultiIndex.from_arrays([owners, _ticks(panel, data)[rows]])
    added = values.set_axis(steps)
    distinct = added[~added.reset_index().duplicated().to_numpy()]
    clash = distinct.index.duplicated()
    if clash.any() and pd.MultiIndex.from_arrays([owners, data.times[rows]]).has_duplicates:
        at = rows[added.index.get_indexer_for(distinct.index[clash][:1])[-1]]
        raise DistdiffError(
            f"The table of future values has different rows for {data.times[at]}, one in row "
            f"{data.rows[at]:,}. Keep one row per step, or add the column that names the series."
        )
    return one_row_per_step(added)


def _with_new(panel: Panel, data: Observations, new: np.ndarray, groups: np.ndarray) -> Panel:
    """With these series of the table among the planned ones."""
    before = panel.planned or Planned([], groups[:0], None)
    ids = [*before.ids, *((data.ids or [])[i] for i in new)]
    keys = None if data.keys is None else pd.concat([before.keys, data.keys.take(new)])
    return replace(panel, planned=Planned(ids, np.append(before.groups, groups), keys))


def with_covariates(panel: Panel, data: Observations) -> Panel:
    """A table without keys holds for every series."""
    if (own := panel.covariates) is None or not len(data.covariates.columns):
        return panel
    if own.names is None or data.ids is None:
        count, length = len(own.names or [""]), len(data.times)
        groups, rows = np.arange(count).repeat(length), np.tile(np.arange(length), count)
    else:
        names = pd.Index([*dict.fromkeys([*own.names, *map(str, data.ids)])])
        places = names.get_indexer([str(name) for name in data.ids])
        groups, rows = places[data.groups], np.arange(len(data.groups))
        if len(new := np.flatnonzero(places >= len(own.names))):
            panel, own = _with_new(panel, data, new, places[new]), replace(own, names=tuple(names))
    facts = _by_step(panel, data, data.covariates.iloc[rows], groups, rows)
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
    """Those that hold any value of a series."""
    cells = reading.table.cells
    return [
        name
        for name in data.unused
        if name in reading.table.numeric
        and (cells[name].notna().to_numpy() & (_series_of(panel, data, name) >= 0)).any()
    ]


def with_targets(panel: Panel, reading: Reading, data: Observations, columns: list[str]) -> Panel:
    """Without any times, a table's first row is the first step of the forecast."""
    parsed = parse_numbers(reading.table, columns, reading.options.decimal)
    values = np.concatenate([parsed[name] for name in columns])
    series = np.concatenate([_series_of(panel, data, name) for name in columns])
    kept = np.flatnonzero((series >= 0) & np.isfinite(values))
    kept = kept[~np.isin(values[kept], reading.options.missing)]
    rows = kept % len(data.times)
    steps = _by_step(panel, data, pd.DataFrame({"y": values[kept]}), series[kept], rows)["y"]
    owners, ticks = (steps.index.get_level_values(level).to_numpy() for level in (0, 1))
    if reading.axis is None and data.times[0] == 0:
        ticks = ticks + (panel.clocks + panel.lengths)[owners]
    given = steps.set_axis(pd.MultiIndex.from_arrays([pd.Index(panel.names)[owners], ticks]))
    return replace(panel, given=given if panel.given is None else given.combine_first(panel.given))
