"""Read a table as people save it: cells -> the cleanest reading -> a grid -> a panel."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame

from distdiff.config import Config, changed
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, listing, warn
from distdiff.forecast.reading.assembly import to_panel
from distdiff.forecast.reading.files import read_table
from distdiff.forecast.reading.frames import table_of_frame
from distdiff.forecast.reading.future import (
    refuse_stray_columns,
    target_columns,
    with_covariates,
    with_targets,
)
from distdiff.forecast.reading.memory import MemoryLimit
from distdiff.forecast.reading.readings import Reading, best_reading, observations
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.times.dates import DateOrder
from distdiff.forecast.reading.times.parsing import parse_times
from distdiff.forecast.reading.times.zones import on_clock_of

Source: TypeAlias = (
    str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | Panel | IntoFrame
)


_OPENING = ("header_row", "sheet")


def _inherit(options: ReadingConfig, earlier: ReadingConfig, table: Table) -> ReadingConfig:
    """Fill unset options from an earlier reading, except for what this table does not have."""
    present = {name.casefold() for name in table.cells}
    kept = earlier.model_dump()
    for key in ("time_column", "id_column"):
        names = [kept[key]] if isinstance(kept[key], str) else kept[key] or ()
        if not all(name.casefold() in present or "," in name for name in names):
            kept[key] = None
    kept["targets"] = tuple(t for t in kept["targets"] or () if t.casefold() in present) or None
    if any(dtype.kind == "M" for dtype in table.cells.dtypes):
        kept |= {"layout": None, "time_format": None}
    return ReadingConfig(**kept | options.model_dump(exclude_defaults=True))


@dataclass(frozen=True)
class Part:
    """Some whole series of a table that is too large to be read at once."""

    rows: pd.DataFrame
    """Indexed by their numbers in that table."""
    keys: Sequence[str] = ()
    """Columns that are known to be among the keys."""
    whole: Panel | None = None
    """Once the table's reading has been decided, a panel that was read in that way."""


def _table(source: Source | Part, options: ReadingConfig, earlier: ReadingConfig | None) -> Table:
    if isinstance(source, str | os.PathLike):
        return _opened(Path(source).expanduser(), options, earlier)
    if not isinstance(source, Part):
        return table_of_frame(source)
    table = table_of_frame(source.rows.reset_index(drop=True))
    return replace(table, cells=table.cells.set_axis(source.rows.index), keys=source.keys)


def _reading(
    source: Source | Part, options: ReadingConfig, earlier: ReadingConfig | None
) -> Reading:
    table = _table(source, options, earlier)
    options = _inherit(options, earlier, table) if earlier else options
    if isinstance(source, Part) and source.whole:
        decided = {key: value for key, value in source.whole.reading.items() if key != "frequency"}
        decided["missing"] = decided["missing"] or ()
        options = ReadingConfig(**options.model_dump() | decided)
    return best_reading(table, options)


def _opened(path: Path, options: ReadingConfig, earlier: ReadingConfig | None) -> Table:
    """A file is opened as an earlier one was, unless that fails on it."""
    inherited = {
        key: getattr(earlier, key, None) for key in _OPENING if getattr(options, key) is None
    }
    if any(value is not None for value in inherited.values()):
        with suppress(DistdiffError):
            return read_table(path, options.model_copy(update=inherited), MemoryLimit(str(path)))
    return read_table(path, options, MemoryLimit(str(path)))


def key_columns(source: Source, options: ReadingConfig, earlier: ReadingConfig) -> list[str]:
    """Find the columns that name the series of a table with a row per series and time."""
    reading = _reading(source, options, earlier)
    return reading.keys.columns if reading.layout == "columns" and reading.axis else []


def read_panel(
    source: Source | Part, options: ReadingConfig, earlier: ReadingConfig | None = None
) -> Panel:
    """The panel carries its warnings; nothing is printed."""
    if isinstance(source, Panel):
        return source
    try:
        reading = _reading(source, options, earlier)
        data, notes = observations(reading), reading.table.notes
        whole = source.whole if isinstance(source, Part) else None
        panel = to_panel(data, reading.options, notes, whole)
        return replace(panel, warnings=tuple(dict.fromkeys(notes)))
    except MemoryError:
        name = str(source) if isinstance(source, str | os.PathLike) else "The table"
        raise MemoryLimit(name).exceeded("does not fit into memory") from None


def _second_reading(panel: Panel, source: Source, options: ReadingConfig) -> Reading:
    """Read a table that goes with a panel as the panel was, wherever its own cells are silent."""
    source = source.to_frame() if isinstance(source, Panel) else source
    table = _table(source, ReadingConfig(), options)
    table.follows, table.decimal = True, panel.reading.get("decimal")
    present = {name.casefold() for name in table.cells}
    choices = panel.reading.get("id_column"), ["unique_id"]
    keys = next((one for one in choices if one and {*map(str.casefold, one)} <= present), ())
    options = _inherit(ReadingConfig(), options, table).model_copy(
        update={
            "layout": "columns",
            "id_column": keys,
            "date_order": panel.reading.get("date_order") or options.date_order,
            "missing": panel.reading.get("missing") or options.missing,
            "targets": None,
            "observed": (),
            "static": tuple(
                n for n in options.static if options.related and n.casefold() in present
            ),
        }
    )
    reading = best_reading(table, options)
    if not keys and reading.axis and reading.axis.times.has_duplicates:  # keys under other names
        return best_reading(table, options.model_copy(update={"id_column": None}))
    return reading


def read_future(panel: Panel, source: Source, options: ReadingConfig) -> Panel:
    """The panel, with the known covariates of a table of their own, and any target values in it."""
    reading = _second_reading(panel, source, options)
    data = observations(reading, with_targets=False)
    panel = with_covariates(panel, data)
    if columns := target_columns(panel, reading, data):
        panel = with_targets(panel, reading, data, columns)
        steps = len(panel) * data.times.nunique()
        if options.known and panel.given is not None and len(panel.given) >= steps:
            raise DistdiffError(
                f"The table of future values holds {listing(columns)} for every step, which leaves "
                "nothing to forecast. Drop those columns, or empty the cells that are not known."
            )
        warn(f"The table of future values holds values of {listing(columns)}. They count as given.")
    elif not (options.known or panel.planned) or panel.covariates is None:
        raise DistdiffError(
            "This model has no known covariates, so it has no use for their future."
        )
    for note in dict.fromkeys(reading.table.notes):
        warn(f"In the table of future values: {note}")
    return panel


def read_given(panel: Panel, source: Source, options: ReadingConfig) -> Panel:
    """The panel, with the future target values of a table. None of them is left out."""
    reading = _second_reading(panel, source, options.model_copy(update={"known": ()}))
    data = observations(reading, with_targets=False)
    if not (columns := target_columns(panel, reading, data)):
        raise DistdiffError(
            f"The table of given values has none for {listing(panel.names)}. Lay it out as the "
            "data is, or with the columns unique_id, ds and y."
        )
    refuse_stray_columns(panel, reading, data, columns)
    panel = with_targets(panel, reading, data, columns)
    for note in dict.fromkeys(reading.table.notes):
        warn(f"In the table of given values: {note}")
    return panel


def read_time(panel: Panel, time: object, name: str) -> pd.Index:
    """Read one time as the panel's own were, or as a date in any usual spelling."""
    cells, counted = pd.Series([str(time).strip()], dtype=TEXT), panel.calendar.unit == "count"
    for form in ["count"] if counted else [panel.reading.get("time_format") or "date", "date"]:
        times = parse_times(cells, form, DateOrder(panel.reading.get("date_order")), [])
        if not times.hasnans:
            times = times.astype(np.int64) if counted else times
            return on_clock_of(panel.starts, times, np.zeros(1, int), pd.Index([1]))
    raise DistdiffError(f"{name} must be a time like the data's; got {time!r}.")


def read_and_warn(source: Source, options: ReadingConfig) -> Panel:
    return source if isinstance(source, Panel) else read_panel(source, options).warned()


def read_series(source: Source, **options: Any) -> Panel:
    """Read a table into series on a regular time grid, which any `Forecaster` method takes.

    Args:
        source: A path, a pandas, polars or Arrow table, or an array of [time] or [time, series].
        options: Any setting of the `reading` section, such as `id_column=["Store", "Dept"]`,
            `frequency="D"`, `aggregate="sum"` or `fill=0`. What is not given is detected.
    """
    return read_and_warn(source, changed(Config(), {"reading": options}).reading)
