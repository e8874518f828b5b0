"""Times whose parts stand in columns of their own: year and month, week or day, and so on."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from distdiff.data.text import TEXT
from distdiff.reading.cells import names_a_key, plain, sample_cells
from distdiff.reading.table import Table

_FIRST_COLUMNS = 40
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
_NEXT = {
    "%Y": ("%m", "%j", "%V", "%q"),
    "%m": ("%d",),
    "%d": ("%H",),
    "%j": ("%H",),
    "%H": ("%M",),
    "%M": ("%S",),
}
_LARGEST = {
    "%q": (4, 4),
    "%m": (12, 12),
    "%V": (52, 53),
    "%j": (365, 366),
    "%d": (28, 31),
    "%H": (12, 24),
    "%M": (30, 59),
    "%S": (30, 59),
}


class Parts(NamedTuple):
    columns: list[str]
    pattern: str
    named: bool  # the headings say so, and not just the values


def part_of(name: str) -> str | None:
    word = plain(name)
    return next((code for code, names in _NAMES.items() if re.fullmatch(names, word)), None)


def _range(column: pd.Series) -> tuple[float, float]:
    """Of whole numbers; NaN if the column holds anything else."""
    numbers = pd.to_numeric(pd.Series(column.dropna().unique()), errors="coerce").astype(float)
    whole = len(numbers) and (numbers % 1 == 0).mean() > 0.9
    return (numbers.min(), numbers.max()) if whole else (np.nan, np.nan)


def _could_be(code: str, column: pd.Series) -> bool:
    """Whether an unnamed column runs through all the values of that part."""
    if part_of(str(column.name)) or names_a_key(str(column.name)):
        return False
    low, high = _range(column)
    return 0 <= low <= 1 and _LARGEST[code][0] <= high <= _LARGEST[code][1]


def part_candidates(table: Table) -> Iterator[Parts]:
    """By their names first, then by their values, from the year to ever finer parts."""
    columns = list(table.cells.columns[:_FIRST_COLUMNS])
    named = {code: name for name in reversed(columns) if (code := part_of(name))}
    years = (n for n in columns if n in table.numeric and _is_year(table.cells[n]))
    if (year := named.get("%Y") or next(years, None)) is None:
        return
    used, codes, sure = [year], ["%Y"], True
    found = []
    while following := _NEXT.get(codes[-1]):
        if "%d" not in named and "%m" in following and {"%V", "%j"} & set(named):
            following = following[1:]  # a month beside a week says nothing more
        if "%d" in named and "%m" not in named and codes[-1] == "%Y":
            named["%j"] = named.pop("%d")
        step = next(((code, named[code]) for code in following if code in named), None)
        if step is None:
            at = columns.index(used[-1])
            beside = [
                n for n in columns[at + 1 : at + 2] + columns[max(at - 1, 0) : at] if n not in used
            ]
            step = next(
                ((c, n) for n in beside for c in following if _could_be(c, table.cells[n])), None
            )
            sure = False
        if step is None:
            break
        codes.append(step[0])
        used.append(step[1])
        pattern = " ".join(codes).replace("%Y %V", "%G %V")
        found.append(Parts(list(used), pattern, sure))
    # The finest reading comes first; a coarser one that is named remains for when it is not clean.
    yield from (parts for parts in found[::-1] if not parts.named)
    yield from [parts for parts in found if parts.named][-1:]


def _is_year(column: pd.Series) -> bool:
    low, high = _range(sample_cells(column))
    return 1700 <= low <= high <= 2100


def joined(table: Table, parts: Parts) -> tuple[pd.Series, str]:
    """The parts in one column, and its format. A month may be a word, and an hour may be 24."""
    year, *rest = (table.cells[name].astype(TEXT).str.removesuffix(".0") for name in parts.columns)
    codes = parts.pattern.split()
    if codes == ["%Y", "%m", "%d", "%H", "%M", "%S"][: len(codes)] and len(codes) == len(
        parts.columns
    ):
        for joint, part in zip("-- ::", rest, strict=False):
            year = year + joint + part.str.zfill(2)
        return (year + ":00" * (len(codes) == 4)).rename(parts.columns[0]), "date"
    for part in rest:
        year = year + " " + part
    return year.rename(parts.columns[0]), parts.pattern
