"""Propose the column, or columns, that tell the time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.errors import DistdiffError, counted, option
from distdiff.reading.cells import plain, sample_cells
from distdiff.reading.number_detection import is_numeric, looks_numeric
from distdiff.reading.table import Table
from distdiff.reading.times.parsing import CLOCK, format_of_numbers, looks_dated, parse_times
from distdiff.reading.times.parts import Parts, joined, part_candidates, part_of

_TIME_NAME = re.compile(
    r"(period_|start_|end_|unix_)?(ds|t|ts|date|datum|fecha|time|zeit|date_?time|time_?stamp|epoch"
    r"|period|step|time_?step|year|jahr|month|quarter|week|day|start|end)(_(utc|local|ms|s|start|end))?"
)
_FIRST_COLUMNS = 40
_KEYS = ("time_column", "time_format", "date_order")
_USUAL_PARTS = ("%Y", "%m", "%d", "%H", "%M", "%S")
_END_NAME = re.compile(r"(^|_)(end|ende|to|until|bis|stop)(_|$)")


def _is_dated(column: pd.Series) -> bool:
    if column.dtype != TEXT or is_numeric(column):
        return column.dtype.kind == "M"
    return bool(looks_dated(sample_cells(column)).mean() >= 0.5)


def _is_axis(column: pd.Series) -> bool:
    """Whether numbers under a time-like name are times, and not, say, a temperature called T."""
    numbers = pd.to_numeric(
        sample_cells(column).astype(TEXT).str.replace(",", "."), errors="coerce"
    )
    if numbers.isna().mean() > 0.2 or numbers.nunique() < 2:
        return False
    if numbers.min() >= 10_000:
        return plain(str(column.name)) not in ("t", "ts") or numbers.min() >= 1e8
    steps = pd.to_numeric(column.head(500), errors="coerce").dropna()
    ordered = max((steps.diff() >= 0).mean(), (steps.diff() <= 0).mean()) > 0.8
    named = plain(str(column.name)) in ("ds", "year", "step")
    return bool((numbers.dropna() % 1 == 0).all() and (ordered or named))


def _with_clock(table: Table, name: str) -> tuple[pd.Series, list[str]]:
    """Join a column of dates with one that holds the time of day, if there is one."""
    column = table.cells[name]
    dates = sample_cells(column).astype(TEXT).str.removesuffix(" 00:00:00")
    if contains(dates, "[:時时]").any() or not column.duplicated().any():
        return column, [name]
    others = [name for name in table.cells if name not in table.numeric or part_of(name) == "%H"]
    for other in sorted(others, key=lambda other: bool(_END_NAME.search(plain(other)))):
        cells, suffix = sample_cells(table.cells[other]).astype(TEXT).str.lower(), None
        if contains(cells, f"^{CLOCK}(?:$|\\s*[-–])").mean() > 0.8:
            suffix = ""
        elif part_of(other) == "%H" and fullmatch(cells, r"\d\d?").all():
            suffix = ":00"
        if other != name and suffix is not None:
            clock = table.cells[other].astype(TEXT).str.replace(r"\s*[-–].*", "", regex=True)
            day = column.astype(TEXT).str.removesuffix(" 00:00:00")
            return (day + " " + clock + suffix).rename(name), [name, other]
    return column, [name]


def _choose(table: Table) -> tuple[str | None, list[str]]:
    """The best column of times, and the numeric ones that are named like times."""
    cells = table.cells
    axes = [n for n in cells if _TIME_NAME.fullmatch(plain(n)) and n in table.numeric]
    axes = [name for name in axes if _is_axis(cells[name])]
    dated = [name for name in cells if name not in table.numeric and _is_dated(cells[name])]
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


class TimeAxis(NamedTuple):
    times: pd.Index  # missing where a row has none
    columns: list[str]
    form: str
    sure: bool  # its name or its spelling says that it is the time, so no other reading is tried
    lookalikes: list[str]  # other columns that only count time
    notes: list[str]


def _axis(
    table: Table, source: str | Parts, options: ReadingConfig, sure: bool, lookalikes: list[str]
) -> TimeAxis:
    if isinstance(source, Parts):
        used, form = source.columns, source.pattern
        cells, parsed_as = joined(table, source)
    else:
        cells, used = (
            (table.cells[source], [source]) if options.time_format else _with_clock(table, source)
        )
        numeric = len(used) == 1 and source in table.numeric
        form = parsed_as = options.time_format or (format_of_numbers(cells) if numeric else "date")
    notes: list[str] = []
    times = parse_times(cells, parsed_as, options.date_order, notes)
    return TimeAxis(times, used, form, sure, lookalikes, notes)


def _given(table: Table, names: list[str], options: ReadingConfig) -> str | Parts:
    if len(names) == 1 or (
        options.time_format in (None, "date") and _is_dated(table.cells[names[0]])
    ):
        return names[0]
    codes = [part_of(name) or usual for name, usual in zip(names, _USUAL_PARTS, strict=False)]
    return Parts(names, options.time_format or " ".join(codes).replace("%Y %V", "%G %V"), True)


def time_candidates(table: Table, options: ReadingConfig) -> Iterator[TimeAxis]:
    """The likeliest first. They end with the first that is sure."""
    if options.time_column is not None:
        if names := table.find_all(options.time_column, "time_column"):
            source = _given(table, names, options)
            plain_dates = len(names) > 1 and isinstance(source, str)
            yield _axis(
                table,
                source,
                options.model_copy(update={"time_format": None}) if plain_dates else options,
                True,
                [],
            )
        return
    name, axes = _choose(table)
    if name is None or name in table.numeric:
        for parts in part_candidates(table):
            yield _axis(
                table,
                parts._replace(pattern=options.time_format or parts.pattern),
                options,
                parts.named,
                axes,
            )
    # Digits that can only be dates are worth more than a name such as `month` over 1 to 12.
    if name is None or (
        name in table.numeric
        and not options.time_format
        and format_of_numbers(table.cells[name]) == "count"
    ):
        taken = (*(options.targets or ()), *options.covariates)
        for other in islice(table.numeric, _FIRST_COLUMNS):
            form = options.time_format or format_of_numbers(sample_cells(table.cells[other]))
            if form not in ("count", "serial") and other not in taken and len(table.numeric) > 1:
                with suppress(DistdiffError):
                    yield _axis(table, other, options, False, axes)
    if name is None and options.time_format:
        name = next(iter(table.cells))
    if name is not None:
        yield _axis(table, name, options, True, axes)


def dated_rows(table: Table, axis: TimeAxis, options: ReadingConfig) -> np.ndarray:
    """Which rows have a time. A total, a note or a repeated header may lack one; data may not."""
    dated = ~axis.times.isna()
    if not (lost := ~dated & table.filled).any():
        return dated
    cells = table.cells[axis.columns[0]][lost].astype(TEXT).fillna("")
    numbers = table.cells.loc[
        lost, [n for n in islice(table.numeric, _FIRST_COLUMNS) if n not in axis.columns]
    ]
    valued = numbers.apply(lambda column: looks_numeric(column.astype(TEXT))).any(axis=1)
    inside = (dated.cumsum() > 0) & (dated[::-1].cumsum()[::-1] > 0)
    data = (
        valued.to_numpy() & (contains(cells, r"^\W*\d") | ((cells == "") & inside[lost])).to_numpy()
    )
    many = len(cells) > max(5, 0.05 * len(dated)) or not dated.any()
    if many or (data.any() and not options.skip_bad_times):
        shown = cells if many else cells[data]
        remedy = (
            f"Correct them, or leave their rows out with {option('reading.skip_bad_times', True)}."
        )
        if many:
            remedy = "Check {}, {} and {}.".format(*(option(f"reading.{key}") for key in _KEYS))
        raise DistdiffError(
            f"Column {axis.columns[0]!r} has {counted(len(shown), 'cell')} without a valid time, "
            f"first {shown.iloc[0]!r} in row {shown.index[0]:,}. {remedy}"
        )
    axis.notes.append(
        f"Left out {counted(len(cells), 'row')} without a valid time, first {cells.iloc[0]!r} in "
        f"row {cells.index[0]:,}."
    )
    return dated
