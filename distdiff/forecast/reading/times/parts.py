"""Times whose parts stand in columns of their own, from a year or a date to ever finer parts."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import pairwise, repeat
from typing import NamedTuple

import pandas as pd

from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.errors import DistdiffError
from distdiff.forecast.reading.cells import names_a_key, names_an_end, plain, sample_cells
from distdiff.forecast.reading.number_detection import as_numbers
from distdiff.forecast.reading.table import Table
from distdiff.forecast.reading.times import tiles
from distdiff.forecast.reading.times.dates import DateOrder
from distdiff.forecast.reading.times.parsing import looks_dated, parse_times, with_serial_days

FIRST_COLUMNS, DATE = 40, "%F"
_PROBED_ROWS = 20_000
# Headings settle what values cannot: a part that covers only some of its range.
_NAMES = {
    "%Y": "year|yr|yy|yyyy|jahr|ano|año|année|annee|anno|年|iso_?year|epi_?year",
    "%m": "month|mo|mon|mm|mnth|monat|mes|mois|mese|月",
    "%d": "day|dy|dd|tag|dia|día|jour|giorno|日|day_of_month",
    "%j": "doy|day_?of_?(the_)?year|yday|julian(_day)?|jday",
    "%V": "(iso_?|epi_?|mmwr_?)?(week|wk)(_?(no|nr|number|of_year))?|kw|woche|semana|semaine",
    "%q": "quarter|qtr|quartal|trimestre",
    "%H": "hour|hr|hh|stunde|hora|heure|時",
    "%M": "minute|min|mi",
    "%S": "second|sec|ss",
}
_NEXT = {"%Y": ["%m", "%j", "%V", "%q"], "%m": ["%d"], "%H": ["%M"], "%M": ["%S"]}
_NEXT |= {"%d": ["%H"], "%j": ["%H"], DATE: ["%H"]}
_JOINTS = {"%m": "-", "%d": "-", "%M": ":", "%S": ":"}


class Parts(NamedTuple):
    columns: list[str]
    codes: list[str]  # as in strftime
    sure: bool = True  # headings or words say so, and not just the range of some numbers

    def plus(self, column: str, code: str, sure: bool = True) -> "Parts":
        return Parts([*self.columns, column], [*self.codes, code], self.sure and sure)


def part_of(name: str) -> str | None:
    word = plain(name)
    return next((code for code, names in _NAMES.items() if re.fullmatch(names, word)), None)


def _sample(table: Table, name: str) -> pd.Series:
    return sample_cells(table.cells[name]).astype(TEXT).str.removesuffix(" 00:00:00")


def lead_code(table: Table, name: str) -> str | None:
    """Whether a column holds years, or dates without a time of day."""
    if table.cells[name].dtype.kind == "M":
        times = pd.DatetimeIndex(sample_cells(table.cells[name]))
        return DATE if times.tz is None and times.is_normalized else None
    cells = with_serial_days(_sample(table, name))
    if fullmatch(cells, r"1[7-9]\d\d|20\d\d|2100").mean() > 0.8:
        return "%Y"
    dated = not contains(cells, "[:時时]").any() and looks_dated(cells).mean() > 0.8
    return DATE if dated else None


def _by_heading(table: Table, parts: Parts, free: list[str]) -> Parts | None:
    named = {code: name for name in reversed(free) if (code := part_of(name))}
    following = _NEXT[parts.codes[-1]]
    if parts.codes[0] == DATE:  # beside a date, `HR` may be a pulse and `Min` a temperature
        hours = "%H" in named and tiles.counts(table.cells[named["%H"]]).max() <= 25
        following = following[: hours and parts.codes == [DATE]]
    elif parts.codes == ["%Y"] and "%d" not in named and {"%V", "%j"} & set(named):
        following = following[1:]  # a month beside a week says nothing more
    elif parts.codes == ["%Y"] and "%d" in named and "%m" not in named:
        named["%j"] = named["%d"]
    return next((parts.plus(named[code], code) for code in following if code in named), None)


def _by_words(table: Table, parts: Parts, free: list[str]) -> Parts | None:
    """Months and the like after a year, months before quarters; a clock after a day."""
    words = {name: _sample(table, name) for name in free if name not in table.numeric}
    if parts.codes == ["%Y"]:
        found = [name for name, cells in words.items() if tiles.spell_a_year(cells)]
        return parts.plus(max(found, key=lambda n: words[n].nunique()), "%m") if found else None
    found = [name for name, cells in words.items() if tiles.is_clock(cells).mean() > 0.8]
    daily = _NEXT[parts.codes[-1]] == ["%H"]
    return parts.plus(min(found, key=names_an_end), "%T") if found and daily else None


def _ranks_in_time(table: Table, parts: Parts) -> pd.Series:
    """Each row's place among the times that these parts give, in whatever order the rows come."""
    steps = table.cells.groupby(parts.columns, sort=False, dropna=False).ngroup()
    cells, form, _ = joined(table.rows(~steps.duplicated().to_numpy()), parts)
    with suppress(DistdiffError):  # whether the day or the month leads is settled later
        times = parse_times(cells, form, DateOrder(None), [])
        return steps.map(pd.Series(times).rank(method="first"))
    return steps


def _runs_on(table: Table, parts: Parts, name: str) -> bool:
    measures = [n for n in table.cells.columns[:FIRST_COLUMNS] if n in table.numeric]
    if not (measures := [n for n in measures if n not in (*parts.columns, name)]):
        return False
    steps = _ranks_in_time(table, parts).reset_index(drop=True).nsmallest(_PROBED_ROWS).sort_index()
    rows = table.cells.iloc[steps.index].set_axis(steps.index)
    values = as_numbers(rows[max(measures, key=lambda n: rows[n].nunique())])
    values = values.where(values.abs() < float("inf"))
    numbers = rows[name].astype(TEXT).map(tiles.counts(rows[name]))
    in_order = (numbers.diff() != 0).sum() > 1.5 * numbers.nunique()
    return tiles.runs_on(values.groupby([steps, numbers]).mean().unstack(), in_order=in_order)


def _by_range(table: Table, parts: Parts, free: list[str]) -> Parts | None:
    """Numbers that tile the step. Those of a calendar stand beside the part before them."""
    place = table.cells.columns.get_loc
    for name in sorted(free, key=lambda name: abs(place(name) - place(parts.columns[-1]) - 0.5)):
        if names_a_key(name) or not fullmatch(_sample(table, name), tiles.COUNTED).mean() > 0.9:
            continue
        numbers = tiles.counts(table.cells[name])
        beside = abs(place(name) - place(parts.columns[-1])) == 1
        for code in _NEXT[parts.codes[-1]]:
            fits = part_of(name) in (None, code) and tiles.tile(numbers, code)
            if fits and (_runs_on(table, parts, name) if code in tiles.MINUTES_IN else beside):
                return parts.plus(name, code, sure=False)
    return None


def finer_parts(table: Table, parts: Parts, taken: Collection[str]) -> Iterator[Parts]:
    """The finest first, down to the first that is sure. `taken` columns have another role."""
    free = [name for name in table.cells.columns[:FIRST_COLUMNS] if name not in parts.columns]
    finer = None
    if parts.codes[-1] in _NEXT:
        order = (_by_words, _by_heading) if parts.codes == [DATE] else (_by_heading, _by_words)
        finer = order[0](table, parts, free) or order[1](table, parts, free)
        finer = finer or _by_range(table, parts, [name for name in free if name not in taken])
    if finer:
        yield from finer_parts(table, finer, taken)
    if len(parts.columns) > 1 and not (finer and finer.sure):
        yield parts


def given_parts(table: Table, names: list[str], pattern: str | None) -> Parts:
    if pattern and "%" in pattern:
        return Parts(names, pattern.replace("%G %V", "%Y %V").split(" "))
    parts = Parts(names[:1], [lead_code(table, names[0]) or part_of(names[0]) or "%Y"])
    for name in names[1:]:
        following, numbers = _NEXT.get(parts.codes[-1], ["%S"]), tiles.counts(table.cells[name])
        tiled = next((code for code in following if tiles.tile(numbers, code)), following[0])
        parts = parts.plus(name, tiled if parts.codes[0] == DATE else part_of(name) or tiled)
    return parts


def _spelt(column: pd.Series, code: str) -> pd.Series:
    """A part as it stands in an ISO 8601 time, though a month may be a word and an hour 24."""
    cells = column.astype(TEXT).str.removesuffix(".0")
    if code in tiles.MINUTES_IN and len(numbers := tiles.counts(cells)):
        since = tiles.minutes(numbers, code, named=part_of(str(column.name)) == code)
        clock = since.map(lambda m: f"{m // 60:02}:{m % 60:02}" if code == "%H" else str(m))
        cells = cells.map(clock).astype(TEXT)
    return cells.str.replace(r"(:.*?)\s*[-–].*", r"\1", regex=True).str.zfill(2)


def joined(table: Table, parts: Parts) -> tuple[pd.Series, str, str]:
    """The parts in one column, the format to parse that with, and the format of the parts."""
    (text, *rest), codes = (table.cells[name] for name in parts.columns), parts.codes
    text = with_serial_days(text).str.removesuffix(" 00:00:00")
    pattern = " ".join(codes).replace("%Y %V", "%G %V")
    in_order = all(code in (*_NEXT.get(before, ()), "%T") for before, code in pairwise(codes))
    iso = in_order and codes[0] in ("%Y", DATE) and len(codes) == len(parts.columns)
    iso = iso and not {"%j", "%V", "%q"} & set(codes)
    for column, code in zip(rest, codes[1:] if iso else repeat(""), strict=False):
        text = text.str.removesuffix(":00") if code == "%M" else text
        cells = _spelt(column, code) if iso else column.astype(TEXT).str.removesuffix(".0")
        text = text + _JOINTS.get(code, " ") + cells
    return text, "date" if iso else pattern, "date" if codes[0] == DATE else pattern
