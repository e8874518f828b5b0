"""Tables and arrays in memory, to a table of cells."""

from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from distdiff.errors import DistdiffError
from distdiff.forecast.reading.cells import as_text
from distdiff.forecast.reading.table import Table


def _as_pandas(data: Any) -> pd.DataFrame | pd.Series:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, list | tuple) or (
        hasattr(data, "__array__") and not hasattr(data, "to_pandas")
    ):
        with suppress(TypeError, ValueError):
            values: np.ndarray = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
            return pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
        raise DistdiffError("An array must hold numbers, as [time] or as [time, series].")
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame | nw.Series):
        raise DistdiffError(f"Expected a path, a DataFrame or an array, not {type(data).__name__}.")
    return frame.to_pandas()


def _even(index: pd.Index) -> bool:
    steps = np.diff(index.to_numpy(np.int64))
    return bool(len(steps) and steps[0] > 0 and (steps == steps[0]).all())


def _plain_type(column: pd.Series) -> pd.Series:
    """Numbers, times or trimmed text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    return column if column.dtype.kind in "biufM" else as_text(column)


def table_of_frame(source: Any) -> Table:
    data = _as_pandas(source)
    frame = data.to_frame("y" if data.name in (None, "") else data.name) if data.ndim == 1 else data
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(["/".join(map(str, parts)) for parts in frame.columns], axis=1)
    index = frame.index
    counts = not any(index.names) and pd.api.types.is_integer_dtype(index)
    if not counts:
        drop = index.nlevels == 1 and index.name in frame.columns
        frame = frame.reset_index(drop=drop, allow_duplicates=True)
    cells = frame.set_axis(pd.RangeIndex(len(frame)))
    table = Table(cells, cells.notna().to_numpy(bool).any(1)).name_columns(frame.columns)
    for name, dtype in cells.dtypes.items():
        if dtype.kind not in "biufM":
            cells[name] = _plain_type(cells[name])
    table.index = index if counts and _even(index) else None
    return table
