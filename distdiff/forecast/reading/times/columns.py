"""Propose the column, or columns, that tell the time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.errors import DistdiffError, counted, listing, option
from distdiff.forecast.reading.cells import names_an_end, plain, sample_cells
from distdiff.forecast.reading.number_detection import as_numbers, looks_numeric
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.times.dates import SEASONS, DateOrder
from distdiff.forecast.reading.times.parsing import (
    YEAR_POINT_MONTH,
    format_of_numbers,
    looks_dated,
    parse_times,
)
from distdiff.forecast.reading.times.parts import (
    DATE,
    FIRST_COLUMNS,
    Parts,
    finer_parts,
    given_parts,
    joined,
    lead_code,
    part_of,
)
from distdiff.forecast.reading.times.tiles import is_clock

_TIME_NAME = re.compile(
    r"(period_|start_|end_|unix_)?(ds|t|ts|date|datum|fecha|time|zeit|date_?time|time_?stamp|epoch"
    r"|period|step|time_?step|year|jahr|month|quarter|week|day|start|end)(_(utc|local|ms|s|start|end))?"
)
_LEAST_STEPS = 8  # fewer values may look like times by chance
_LIKE_A_DATE = r"\D{0,12}\d{1,4}(?:\D{1,20}\d{1,4}){1,6}\D{0,12}"
_KEYS = ("time_column", "time_format", "date_order")


def _is_dated(column: pd.Series) -> bool:
    if column.dtype != TEXT:
        return column.dtype.kind == "M"
    return bool(looks_dated(sample_cells(column)).mean() >= 0.5)


def _even(column: pd.Series) -> bool:
    """Whether all values are equally common, as the steps of series are in any order of rows."""
    counts = column.value_counts()
    return bool(len(counts) >= _LEAST_STEPS and counts.nunique() == 1)


def _is_axis(column: pd.Series) -> bool:
    """Whether numbers under a time-like name are times, and not, say, a temperature called T."""
    numbers = as_numbers(sample_cells(column))
    if numbers.isna().mean() > 0.2 or numbers.nunique() < 2:
        return False
    if numbers.min() >= 10_000:
        return plain(str(column.name)) not in ("t", "ts") or numbers.min() >= 1e8
    if format_of_numbers(numbers) == YEAR_POINT_MONTH:
        return True
    steps = pd.to_numeric(column.head(500), errors="coerce").dropna()
    ordered = max((steps.diff() >= 0).mean(), (steps.diff() <= 0).mean()) > 0.8
    named = plain(str(column.name)) in ("ds", "year", "step")
    return bool((numbers.dropna() % 1 == 0).all() and (ordered or named or _even(column)))


def _choose(table: Table) -> tuple[str | None, list[str]]:
    """The best column of times, and the numeric ones that are named like times."""
    cells = table.cells
    axes = [n for n in cells if _TIME_NAME.fullmatch(plain(n)) and n in table.numeric]
    axes = [name for name in axes if _is_axis(cells[name])]
    if "ds" in cells and cells["ds"].dtype.kind == "M":  # it would be preferred to any other
        return "ds", axes
    dated = [name for name in cells if name not in table.numeric and _is_dated(cells[name])]
    found = dated or axes
    if len(found) < 2:
        return next(iter(found), None), axes

    def preference(name: str) -> tuple[bool, ...]:
        distinct = cells[name].nunique() > 0.9 * most
        word = plain(name)
        named = bool(_TIME_NAME.fullmatch(word)) and cells[name].nunique() > 1
        full = cells[name].count() >= 0.98 * fullest
        return word == "ds", full, not names_an_end(name), named, distinct

    most, fullest = cells[found].nunique().max(), cells[found].count().max()
    return max(found, key=preference), axes


class TimeAxis(NamedTuple):
    times: pd.Index  # missing where a row has none
    columns: list[str]
    form: str
    order: str | None  # of day, month and year, unless the spelling needs none
    sure: bool  # its name or its spelling says that it is the time, so no other reading is tried
    lookalikes: list[str]  # other columns that only count time
    notes: list[str]


def _axes(
    table: Table, name: str, options: ReadingConfig, sure: bool, lookalikes: list[str]
) -> Iterator[TimeAxis]:
    """A column of times, first with any parts of its days."""
    cells = table.cells[name]
    if not options.time_format and lead_code(table, name) == DATE and cells.duplicated().any():
        for parts in finer_parts(table, Parts([name], [DATE]), _taken(table, options)):
            yield _of_parts(table, parts._replace(sure=sure and parts.sure), options, lookalikes)
    form = options.time_format or (format_of_numbers(cells) if name in table.numeric else "date")
    notes: list[str] = []
    times = parse_times(cells, form, order := DateOrder(options.date_order), notes)
    yield TimeAxis(times, [name], form, order.name, sure, lookalikes, notes)


def _of_parts(
    table: Table, parts: Parts, options: ReadingConfig, lookalikes: list[str]
) -> TimeAxis:
    cells, parsed_as, form = joined(table, parts)
    notes = [
        f"Read {listing(parts.columns)} together as the time. If one of them names series, use "
        f"{option('reading.id_column')}."
    ] * (parts.codes[0] == DATE and not parts.sure)
    order, form = DateOrder(options.date_order), options.time_format or form
    times = parse_times(cells.rename(parts.columns[0]), parsed_as, order, notes)
    return TimeAxis(times, parts.columns, form, order.name, parts.sure, lookalikes, notes)


def _taken(table: Table, options: ReadingConfig) -> list[str]:
    keys = table.find_all(options.id_column or (), "id_column")
    return [*keys, *(options.targets or ()), *options.covariates]


def time_candidates(table: Table, options: ReadingConfig) -> Iterator[TimeAxis]:
    """The likeliest first. They end with the first that is sure."""
    if options.time_column is not None:
        if len(names := table.find_all(options.time_column, "time_column")) > 1:
            yield _of_parts(table, given_parts(table, names, options.time_format), options, [])
        elif names:
            yield from _axes(table, names[0], options, True, [])
        return
    (name, axes), taken = _choose(table), _taken(table, options)
    numeric = list(islice(table.numeric, FIRST_COLUMNS))
    if name is None or name in table.numeric:
        named = (n for n in table.cells.columns[:FIRST_COLUMNS] if part_of(n) == "%Y")
        years = chain(named, (n for n in numeric if lead_code(table, n) == "%Y"))
        for year in islice(years, 1):
            for parts in finer_parts(table, Parts([year], ["%Y"]), taken):
                if options.time_format:
                    parts = given_parts(table, parts.columns, options.time_format)._replace(
                        sure=parts.sure
                    )
                yield _of_parts(table, parts, options, axes)
    # Digits that can only be dates are worth more than a name such as `month` over 1 to 12.
    if name is None or (
        name in table.numeric
        and not options.time_format
        and format_of_numbers(table.cells[name]) == "count"
    ):
        for other in numeric:
            form = options.time_format or format_of_numbers(sample_cells(table.cells[other]))
            if form not in ("count", "serial") and other not in taken and len(table.numeric) > 1:
                with suppress(DistdiffError):
                    yield from _axes(table, other, options, False, axes)
    if name is None and options.time_format:
        name = next(iter(table.cells))
    if name is not None:
        yield from _axes(table, name, options, True, axes)


def refuse_unread_dates(table: Table, free: list[str]) -> None:
    """Counting the rows would lose the gaps and the order that such a column tells of."""
    for name in (name for name in free[:FIRST_COLUMNS] if name not in table.numeric):
        cells = sample_cells(table.cells[name]).astype(TEXT)
        dated = cells[(fullmatch(cells, _LIKE_A_DATE) & ~is_clock(cells)).to_numpy()]
        if len(dated) > 0.8 * len(cells) and dated.nunique() >= max(_LEAST_STEPS, len(cells) / 10):
            raise DistdiffError(
                f"Column {name!r} seems to hold times, but {dated.iloc[0]!r} cannot be read as "
                f"one. Write them like 2024-03-01, give {option('reading.time_format')}, or count "
                f"the rows with {option('reading.time_column', [])}."
            )


def _restating(table: Table, axis: TimeAxis) -> np.ndarray:
    """The rows of years and quarters, where others are of their quarters or months."""
    cells, dated = table.cells[axis.columns[-1]], ~axis.times.isna()
    if not (
        dated.any() and cells.dtype == TEXT and contains(sample_cells(cells), "[JjMmQq]").any()
    ):
        return np.zeros(len(cells), dtype=bool)
    yearly = fullmatch(cells, r"(?i)\d{4}|.*m13|annual")
    quarterly = contains(cells, f"(?i)q0?[1-4]|{'|'.join(SEASONS)}")
    months = np.select([yearly, quarterly], [12, 3], 1)
    if (coarse := months > months[dated].min()).any():
        axis.notes.append(
            f"Left out {counted(int(coarse.sum()), 'row')} of longer periods than the others, "
            f"first {cells[coarse].iloc[0]!r} in row {cells.index[coarse][0]:,}."
        )
    return coarse


def dated_rows(table: Table, axis: TimeAxis, options: ReadingConfig) -> np.ndarray:
    """Which rows have a time. A total, a note or a repeated header may lack one; data may not."""
    restating = _restating(table, axis)
    dated = ~axis.times.isna() & ~restating
    if not (lost := ~dated & ~restating & table.filled).any():
        return dated
    cells = table.cells[axis.columns[0]][lost].astype(TEXT).fillna("")
    numbers = table.cells.loc[
        lost, [n for n in islice(table.numeric, FIRST_COLUMNS) if n not in axis.columns]
    ]
    valued = numbers.apply(lambda column: looks_numeric(column.astype(TEXT))).any(axis=1)
    inside = (dated.cumsum() > 0) & (dated[::-1].cumsum()[::-1] > 0)
    data = (
        valued.to_numpy() & (contains(cells, r"^\W*\d") | ((cells == "") & inside[lost])).to_numpy()
    )
    footnotes = ~valued.to_numpy() & (np.flatnonzero(lost) > np.flatnonzero(dated).max(initial=-1))
    many = (~footnotes).sum() > max(5, 0.05 * len(dated)) or not dated.any()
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
