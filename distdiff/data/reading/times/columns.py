"""Find the column, or columns, that tell the time."""

import re

import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.reading.numbers import is_numeric
from distdiff.data.reading.table import Table, plain, sample_cells
from distdiff.data.reading.times.parsing import CLOCK, looks_dated, parse_times
from distdiff.errors import DistdiffError, counted

_TIME_NAME = re.compile(
    r"(period_|start_|end_|unix_)?(ds|t|ts|date|datum|fecha|time|zeit|date_?time|time_?stamp|epoch"
    r"|period|step|time_?step|year|jahr|month|quarter|week|day|start|end)(_(utc|local|ms|s|start|end))?"
)
_END_NAME = re.compile(r"(^|_)(end|ende|to|until|bis|stop)(_|$)")
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _is_dated(column: pd.Series) -> bool:
    if column.dtype != "str" or is_numeric(column):
        return column.dtype.kind == "M"
    return bool(looks_dated(sample_cells(column)).mean() >= 0.5)


def _is_axis(column: pd.Series) -> bool:
    """Whether numbers under a time-like name are times, and not, say, a temperature called T."""
    numbers = pd.to_numeric(
        sample_cells(column).astype("str").str.replace(",", "."), errors="coerce"
    )
    if numbers.isna().mean() > 0.2 or numbers.nunique() < 2:
        return False
    if numbers.min() >= 10_000:
        return plain(str(column.name)) not in ("t", "ts") or numbers.min() >= 1e8
    steps = pd.to_numeric(column.head(500), errors="coerce").dropna()
    ordered = max((steps.diff() >= 0).mean(), (steps.diff() <= 0).mean()) > 0.8
    named = plain(str(column.name)) in ("ds", "year", "step")
    return bool((numbers.dropna() % 1 == 0).all() and (ordered or named))


def _from_parts(table: Table) -> tuple[pd.Series, list[str]] | None:
    """Columns called year and month or quarter, and perhaps day, hour and so on."""
    names = {plain(name): name for name in table.cells}
    if "year" not in names or not {"month", "quarter"} & set(names):
        return None
    order = _PARTS if "month" in names else ("year", "quarter")
    count = next((i for i, part in enumerate(order) if part not in names), len(order))
    used = [names[part] for part in order[:count]]
    year, *rest = (table.cells[name].astype("str").str.removesuffix(".0") for name in used)
    if "month" not in names:
        return year + "q" + rest[0].str.lower().str.removeprefix("q"), used
    for joint, part in zip("-- ::", rest, strict=False):
        year = year + joint + part.str.zfill(2)
    return year + ":00" * (count == 4), used


def _with_clock(table: Table, name: str) -> tuple[pd.Series, list[str]]:
    """Join a column of dates with one that holds the time of day, if there is one."""
    column = table.cells[name]
    dates = sample_cells(column).astype("str").str.removesuffix(" 00:00:00")
    if dates.str.contains(":").any() or not column.duplicated().any():
        return column, [name]
    for other in sorted(table.cells, key=lambda other: bool(_END_NAME.search(plain(other)))):
        cells, suffix = sample_cells(table.cells[other]).astype("str").str.lower(), None
        if cells.str.match(f"{CLOCK}(?:$|\\s*[-–])").mean() > 0.8:
            suffix = ""
        elif plain(other) in ("hour", "hr", "stunde") and cells.str.fullmatch(r"\d\d?").all():
            suffix = ":00"
        if other != name and suffix is not None:
            clock = table.cells[other].astype("str").str.replace(r"\s*[-–].*", "", regex=True)
            day = column.astype("str").str.removesuffix(" 00:00:00")
            return (day + " " + clock + suffix).rename(name), [name, other]
    return column, [name]


def _choose(table: Table) -> tuple[str | None, list[str]]:
    """The best column of times, and the numeric ones that must not be taken for series."""
    cells = table.cells
    axes = [n for n in cells if _TIME_NAME.fullmatch(plain(n)) and is_numeric(cells[n])]
    axes = [name for name in axes if _is_axis(cells[name])]
    dated = [name for name in cells if _is_dated(cells[name])]
    found = dated or axes
    if len(found) < 2:
        return next(iter(found), None), axes

    def preference(name: str) -> tuple[bool, ...]:
        distinct = cells[name].nunique() > 0.9 * most
        word = plain(name)
        named = bool(_TIME_NAME.fullmatch(word)) and cells[name].nunique() > 1
        return word == "ds", not _END_NAME.search(word), named, distinct

    most = max(cells[name].nunique() for name in found)
    return max(found, key=preference), axes


def read_times(
    table: Table, options: ReadingConfig
) -> tuple[pd.Index | None, list[str], list[str]]:
    """Each row's time, the columns that gave it, and other columns that only count time."""
    name, axes = (table.find(options.time_column), []) if options.time_column else _choose(table)
    dated = name is not None and _is_dated(table.cells[name])
    if not dated and not options.time_column and (parts := _from_parts(table)):
        (cells, used), numeric = parts, False
    elif name is None:
        return None, [], []
    else:
        cells, used = _with_clock(table, name)
        numeric = not dated and len(used) == 1 and is_numeric(cells)
    times = parse_times(cells, numeric, options.date_order, table.notes)

    unread = times.isna()
    if unread.any():
        lost = cells[unread & table.cells.notna().any(axis=1).to_numpy()].fillna("")
        if len(lost):
            first = f"first {lost.iloc[0]!r} in row {lost.index[0]:,}"
            if len(lost) > max(5, 0.05 * len(cells)) or unread.all():
                raise DistdiffError(
                    f"{len(lost):,} cells of column {used[0]!r} are not times, {first}. Check "
                    "--time-column and --date-order."
                )
            table.notes.append(
                f"Left out {counted(len(lost), 'row')} without a valid time, {first}."
            )
    return times, used, axes
