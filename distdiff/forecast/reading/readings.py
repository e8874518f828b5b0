"""Weigh whole readings of a table, and take the first under which it is a clean panel."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, listing, option
from distdiff.forecast.reading.cells import plain
from distdiff.forecast.reading.keys import Keys, Regularity, find_keys, series_of
from distdiff.forecast.reading.layouts.across import grid, row_per_series
from distdiff.forecast.reading.layouts.records import with_dates
from distdiff.forecast.reading.number_parsing import parse_numbers
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.targets import read_targets
from distdiff.forecast.reading.times.columns import (
    TimeAxis,
    dated_rows,
    refuse_unread_dates,
    time_candidates,
)
from distdiff.forecast.reading.values import find_markers, note_infinities, without

_TRUTHS = dict.fromkeys(("true", "yes", "y", "t"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "f"), 0.0
)


@dataclass(frozen=True)
class Observations:
    """One entry per row. A wide table is a single group with many targets."""

    rows: pd.Index
    times: pd.Index
    groups: np.ndarray
    ids: list[Any] | None
    keys: pd.DataFrame | None
    """A row per group, where several columns name it."""
    targets: dict[str, np.ndarray]
    covariates: pd.DataFrame
    choices: dict[str, Any]
    """The options that would give this reading."""
    columns: pd.Index
    unused: list[str]


@dataclass(frozen=True)
class Reading:
    """A layout, a time and keys, on the rows that have a time."""

    table: Table
    layout: str
    options: ReadingConfig
    axis: TimeAxis | None
    keys: Keys

    @cached_property
    def clean(self) -> bool:
        if self.axis is None:
            return False
        fit = Regularity.of(self.axis.times, self.keys.groups)
        return (
            fit.repeats_rarely(len(self.keys.groups))
            and fit.regular
            and (self.axis.sure or fit.even > 0.7)
        )


def _free(table: Table, axis: TimeAxis | None, options: ReadingConfig) -> list[str]:
    """The columns that have no role yet."""
    taken = {
        *(axis.columns if axis else ()),
        *table.find_all((*options.known, *options.observed), "known"),
    }
    taken |= set(axis.lookalikes) if axis and not options.targets else set()
    return [name for name in table.cells if name not in taken]


def _reading(table: Table, layout: str, axis: TimeAxis | None, options: ReadingConfig) -> Reading:
    if axis is None:  # in a lone column, an empty row is a missing value
        table = table.rows(table.filled | (table.cells.shape[1] == 1))
    elif not (dated := dated_rows(table, axis, options)).all():
        table, axis = table.rows(dated), axis._replace(times=axis.times[dated])
    if table.cells.empty:
        raise DistdiffError("The table has no rows of data.")
    targets = table.find_all(options.targets or (), "targets")
    free = [name for name in _free(table, axis, options) if name not in targets]
    return Reading(
        table, layout, options, axis, find_keys(table, axis and axis.times, free, options)
    )


def _by_time(table: Table, layout: str, options: ReadingConfig) -> Reading | None:
    """Read the table by the first time that is sure or gives a clean panel."""
    # What a layout or a format states about its own columns stands above the user's names.
    stated = {
        k: v
        for k, v in table.implied.items()
        if k in ("time_column", "targets") or getattr(options, k) is None
    }
    options = options.model_copy(update=stated)
    for axis in time_candidates(table, options):
        if axis.sure:
            return _reading(table, layout, axis, options)
        if len(axis.columns) > 1 or not (axis.times.isna() & table.filled).any():
            with suppress(DistdiffError):
                if (reading := _reading(table, layout, axis, options)).clean:
                    return reading
    return None


def best_reading(table: Table, options: ReadingConfig) -> Reading:
    if table.cells.empty:
        raise DistdiffError("The table has no rows of data.")
    table, layout = with_dates(table, options), options.layout
    if layout is None and (options.time_column or options.targets or table.implied):
        layout = "columns"

    def across(
        name: str, reshape: Callable[[Table, ReadingConfig], Table | None]
    ) -> Reading | None:
        long = reshape(table, options) if layout in (None, name) else None
        if long is None and layout == name:
            raise DistdiffError(f"The table does not suit {option('reading.layout', name)}.")
        return _by_time(long, name, options) if long else None

    if tiled := across("grid", grid):
        return tiled
    columns = None if layout == "rows" else _by_time(table, "columns", options)
    if columns and (layout or columns.clean):
        return columns
    rows = across("rows", row_per_series)
    return rows or columns or _reading(table, "columns", None, options)


def _counted(reading: Reading, groups: np.ndarray) -> pd.Index:
    table, options = reading.table, reading.options
    if table.index is not None and not reading.keys.columns and table.index[0]:
        return table.index
    if options.time_column is None and not table.follows:
        free = _free(table, None, options)
        refuse_unread_dates(table, [name for name in free if name not in reading.keys.columns])
        table.notes.append(
            f"No column of times was found ({option('reading.time_column')}), so rows are counted."
        )
    return pd.Index(pd.Series(groups).groupby(groups).cumcount())


def _covariates(table: Table, options: ReadingConfig) -> pd.DataFrame:
    """Numbers as floats, and all else as text, under the names that the user gave."""
    columns = {}
    for role in ("known", "observed", "static"):
        for given in getattr(options, role):
            cells = table.cells[name := table.find(given, role)]
            if name in table.numeric:
                columns[given] = parse_numbers(table, [name], options.decimal)[name]
                continue
            text = cells.astype(TEXT).mask(
                cells.astype(TEXT).isin(["NA", "N/A", "n/a", "#N/A", "NULL", "null"])
            )
            truth = text.str.lower().map(_TRUTHS)
            columns[given] = truth.to_numpy(float) if truth.count() == text.count() else text.array
    return pd.DataFrame(columns, pd.RangeIndex(len(table.cells)))


def observations(reading: Reading, *, with_targets: bool = True) -> Observations:
    table, options, axis, keys = reading.table, reading.options, reading.axis, reading.keys
    table.notes.extend(axis.notes if axis else ())
    groups, ids, key_values = keys.groups, None, None
    if keys.columns:
        groups, ids, key_values = series_of(table, keys, axis and axis.times)
    times = axis.times if axis else _counted(reading, groups)
    if not isinstance(times, pd.DatetimeIndex):
        times = times.astype(np.int64)

    covariates, time_columns = _covariates(table, options), axis.columns if axis else []
    used = {*keys.columns, *table.find_all(options.covariates, "static")}
    free = [name for name in _free(table, axis, options) if name not in used]
    long = bool(keys.columns) or [plain(name) for name in time_columns] == ["ds"]
    targets = read_targets(table, free, times, groups, options, long=long) if with_targets else {}
    note_infinities(targets, table.cells.index, table.notes)
    numbers = {name: column.to_numpy() for name, column in covariates.select_dtypes(float).items()}
    missing = find_markers(targets | numbers, options.missing, table.notes)
    targets = {name: without(values, missing) for name, values in targets.items()}
    for name, values in numbers.items():
        covariates[name] = without(values, missing)
    used |= {*time_columns, *targets}
    unused = [name for name in table.cells if name not in used]
    if with_targets and unused:
        roles = ", ".join(option(f"reading.{role}") for role in ("known", "observed"))
        table.notes.append(
            f"Columns not used: {listing(unused, 12)}. {roles} and "
            f"{option('reading.static')} make them covariates."
        )
    own = reading.layout == "columns"
    choices = {
        "header_row": table.header_row,
        "layout": reading.layout,
        "time_column": time_columns if own else None,
        "time_format": axis.form if axis else None,
        "date_order": axis.order if axis else None,
        "decimal": table.decimal,
        "missing": missing or options.missing,
        "id_column": keys.columns,
        "targets": list(targets) if own else None,
    }
    rows, columns = table.cells.axes
    return Observations(
        rows, times, groups, ids, key_values, targets, covariates, choices, columns, unused
    )
