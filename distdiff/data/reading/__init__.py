"""Read a table as people save it: cells -> columns' roles -> times and numbers -> a grid."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from distdiff.config import Config, changed
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.data.reading.files import read_table
from distdiff.data.reading.grid import to_panel
from distdiff.data.reading.layout import observations
from distdiff.data.reading.table import Table
from distdiff.errors import DistdiffError, warn

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | Panel


def _inherit(options: ReadingConfig, earlier: ReadingConfig, table: Table) -> ReadingConfig:
    """Fill unset options from an earlier reading, except for columns that this table lacks."""
    present = {name.casefold() for name in table.cells}
    kept = earlier.model_dump()
    for key in ("time_column", "id_column"):
        kept[key] = kept[key] if str(kept[key]).casefold() in present else None
    kept["targets"] = tuple(t for t in kept["targets"] or () if t.casefold() in present) or None
    return ReadingConfig(**kept | options.model_dump(exclude_defaults=True))


def read_panel(
    source: Source, options: ReadingConfig, earlier: ReadingConfig | None = None
) -> Panel:
    """The panel carries its warnings; nothing is printed."""
    if isinstance(source, Panel):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        table = Table.from_frame(source)
    elif isinstance(source, str | os.PathLike):
        table = read_table(Path(source).expanduser(), options)
    else:
        raise DistdiffError(f"Expected a path or a pandas DataFrame, not {type(source).__name__}.")
    options = _inherit(options, earlier, table) if earlier else options
    panel = to_panel(observations(table, options), options, table.notes)
    return replace(panel, warnings=tuple(table.notes))


def read_and_warn(
    source: Source, options: ReadingConfig, earlier: ReadingConfig | None = None
) -> Panel:
    panel = read_panel(source, options, earlier)
    if panel is not source:
        for warning in panel.warnings:
            warn(warning)
    return panel


def read_series(source: Source, **options: Any) -> Panel:
    """Read a file or a DataFrame, wide or long, into series on a regular time grid.

    All is detected unless given. The options are the config's `reading` section: `time_column`,
    `id_column`, `targets`, `frequency`, `timezone`, `date_order`, `decimal`, `encoding`, `sheet`
    and `missing`. The result goes to any `Forecaster` method; its `to_frame()` gives the long form.
    """
    return read_and_warn(source, changed(Config(), {"reading": options}).reading)
