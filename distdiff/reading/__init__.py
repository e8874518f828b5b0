"""Read a table as people save it: cells -> the cleanest reading -> a grid -> a panel."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame

from distdiff.config import Config, changed
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, listing, warn
from distdiff.reading.assembly import to_panel
from distdiff.reading.files import read_table
from distdiff.reading.frames import table_of_frame
from distdiff.reading.future import target_columns, with_covariates, with_targets
from distdiff.reading.memory import Budget
from distdiff.reading.readings import Reading, best_reading, observations
from distdiff.reading.table import Table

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


def _reading(
    source: Source, options: ReadingConfig, earlier: ReadingConfig | None, with_targets: bool
) -> Reading:
    if isinstance(source, str | os.PathLike):
        table = _opened(Path(source).expanduser(), options, earlier)
    else:
        table = table_of_frame(source)
    options = _inherit(options, earlier, table) if earlier else options
    if not with_targets:
        present = {name.casefold() for name in table.cells}
        static = tuple(
            name for name in options.static if options.related and name.casefold() in present
        )
        options = options.model_copy(
            update={"targets": None, "observed": (), "static": static, "layout": "columns"}
        )
    return best_reading(table, options)


def _opened(path: Path, options: ReadingConfig, earlier: ReadingConfig | None) -> Table:
    """A file is opened as an earlier one was, unless that fails on it."""
    inherited = {
        key: getattr(earlier, key, None) for key in _OPENING if getattr(options, key) is None
    }
    if any(value is not None for value in inherited.values()):
        with suppress(DistdiffError):
            return read_table(path, options.model_copy(update=inherited), Budget(str(path)))
    return read_table(path, options, Budget(str(path)))


def key_columns(source: Source, options: ReadingConfig, earlier: ReadingConfig) -> list[str]:
    """Those that name the series of a table with a row per series and time."""
    reading = _reading(source, options, earlier, with_targets=True)
    return reading.keys.columns if reading.layout == "columns" and reading.axis else []


def read_panel(
    source: Source, options: ReadingConfig, earlier: ReadingConfig | None = None
) -> Panel:
    """The panel carries its warnings; nothing is printed."""
    if isinstance(source, Panel):
        return source
    try:
        reading = _reading(source, options, earlier, with_targets=True)
        data, notes = observations(reading), reading.table.notes
        return replace(to_panel(data, reading.options, notes), warnings=tuple(dict.fromkeys(notes)))
    except MemoryError:
        name = str(source) if isinstance(source, str | os.PathLike) else "The table"
        raise Budget(name).exceeded("does not fit into memory") from None


def _read_ahead(panel: Panel, source: Source, earlier: ReadingConfig) -> tuple[Panel, list[str]]:
    """The panel with all that a table says of its future, and that table's target columns."""
    source = source.to_frame() if isinstance(source, Panel) else source

    def added(keys: Any) -> tuple[Panel, list[str]]:
        reading = _reading(source, ReadingConfig(id_column=keys), earlier, with_targets=False)
        data = observations(reading, with_targets=False)
        known, columns = with_covariates(panel, data), target_columns(panel, reading, data)
        return with_targets(known, reading, data, columns) if columns else known, columns

    for keys in (panel.reading.get("id_column"), "unique_id"):
        with suppress(DistdiffError):
            if keys:
                return added(keys)
    with suppress(DistdiffError):
        return added(())
    return added(None)


def read_future(panel: Panel, source: Source, earlier: ReadingConfig) -> Panel:
    """The panel, with the known covariates of a table of their own, and any target values in it."""
    panel, columns = _read_ahead(panel, source, earlier)
    if columns:
        warn(f"The table of future values holds values of {listing(columns)}. They count as given.")
    elif not (earlier.known or panel.planned) or panel.covariates is None:
        raise DistdiffError(
            "This model has no known covariates, so it has no use for their future."
        )
    return panel


def read_given(panel: Panel, source: Source, earlier: ReadingConfig) -> Panel:
    """The panel, with the future target values of a table."""
    panel, columns = _read_ahead(panel, source, earlier.model_copy(update={"known": ()}))
    if not columns:
        raise DistdiffError(
            f"The table of given values has none for {listing(panel.names)}. Lay it out as the "
            "data is, or with the columns unique_id, ds and y."
        )
    return panel


def read_and_warn(
    source: Source, options: ReadingConfig, earlier: ReadingConfig | None = None
) -> Panel:
    panel = read_panel(source, options, earlier)
    if panel is not source:
        for warning in panel.warnings:
            warn(warning)
    return panel


def read_series(source: Source, **options: Any) -> Panel:
    """Read a table into series on a regular time grid, which any `Forecaster` method takes.

    Args:
        source: A path, a pandas, polars or Arrow table, or an array of [time] or [time, series].
        options: Any setting of the `reading` section, such as `id_column=["Store", "Dept"]`,
            `frequency="D"`, `aggregate="sum"` or `fill=0`. What is not given is detected.
    """
    return read_and_warn(source, changed(Config(), {"reading": options}).reading)
