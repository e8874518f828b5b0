"""Calendar dates as people spell them, without a time of day."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from itertools import product
from typing import Literal

import numpy as np
from babel.dates import get_month_names

from distdiff.errors import DistdiffError, option

_LANGUAGES = "en de de_AT fr es es_PE it pt nl sv da nb fi pl cs ro tr ru"
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}|st|nd|rd|th|of|de|er")
_WIDTHS: tuple[Literal["abbreviated", "wide"], ...] = "abbreviated", "wide"
_CONTEXTS: tuple[Literal["format", "stand-alone"], ...] = "format", "stand-alone"
_ORDERS = ("dmy", "mdy", "ymd")
SEASONS = {"djfmamjjasondj"[month - 1 : month + 2]: month for month in range(1, 13)}
"""Three months by their initials, such as `djf`, stand for the middle one."""


@dataclass
class DateOrder:
    """The order of day, month and year in a column: given, or else noted once its dates show it."""

    name: str | None


def _unaccented(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


@cache
def _months() -> dict[str, int]:
    """Names and their beginnings. Of two meanings, that of the earlier language holds."""
    months = SEASONS | {"mrz": 3}  # as German spreadsheets write March
    for language, width, context in product(_LANGUAGES.split(), _WIDTHS, _CONTEXTS):
        for month, name in get_month_names(width, context, language).items():
            word = _unaccented(name.lower().rstrip("."))
            months = {word[:end]: month for end in range(3, len(word) + 1)} | months
    return months


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) > 68 else 2000)


def week_start(year: int, week: int) -> date:
    """The Monday of an ISO week. Other countings have a week 0, or a 53rd in other years."""
    if not 0 <= week <= 53:
        raise ValueError(week)
    return date.fromisocalendar(year, 1, 1) + timedelta(weeks=week - 1)


def _with_word(word: str, numbers: list[str], order: str) -> date:
    if len(numbers[-1]) == 4 or (len(numbers[0]) < 4 and len(numbers) == 2 and order != "ymd"):
        numbers = numbers[::-1]
    year, rest = _year(numbers[0]), [int(number) for number in numbers[1:]]
    if len(word) > 2 and word != "week":
        (day,) = rest or [1]
        return date(year, _months()[word], day)
    (part,) = rest
    if word in ("w", "kw", "week"):
        return week_start(year, part)
    return date(year, (part - 1) * {"m": 1, "q": 3, "h": 6}[word] + 1, 1)


def _from_numbers(numbers: list[str], order: str) -> date:
    if len(numbers) == 1 and len(numbers[0]) in (4, 6, 8):
        digits = numbers[0]
        return date(int(digits[:4]), int(digits[4:6] or 1), int(digits[6:] or 1))
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        return date(_year(year if len(year) == 4 else ""), int(month), 1)
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return date(_year(fields["y"]), int(fields["m"]), int(fields["d"]))


def read_date(text: str, order: str) -> date | None:
    """Lower-case text as a date; `order` applies only where the spelling leaves it open."""
    unaccented = _unaccented(re.sub("[年月日년월일]", "-", text))
    numbers = re.findall("[0-9]+", unaccented)
    words = [word for word in re.findall(r"[^\W\d_]+", unaccented) if not _FILLER.fullmatch(word)]
    with suppress(ValueError, KeyError, OverflowError):
        if numbers and len(words) <= 1:
            return _with_word(words[0], numbers, order) if words else _from_numbers(numbers, order)
    return None


def is_date(text: str) -> bool:
    return any(read_date(text, order) for order in _ORDERS)


def _density(days: np.ndarray, within_days: bool) -> float:
    """The share of a regular grid over the days' range that they fill."""
    gaps = np.diff(np.unique(days[~np.isnat(days)]).astype(np.int64))
    return float((1 if within_days else np.median(gaps)) / gaps.mean()) if len(gaps) else 1.0


def read_dates(
    texts: Sequence[str], order: DateOrder, notes: list[str], *, within_days: bool
) -> np.ndarray:
    """Distinct spellings as days, all in one order of day, month and year; NaT for the rest.

    A series that steps `within_days` is expected to visit every day.
    """
    readings = {
        candidate: np.array([read_date(text, candidate) for text in texts], dtype="M8[D]")
        for candidate in ([order.name] if order.name else _ORDERS)
    }
    fewest = min(np.isnat(days).sum() for days in readings.values())
    valid = {name: days for name, days in readings.items() if np.isnat(days).sum() == fewest}
    first = next(iter(valid.values()))
    differ = np.any(
        [days.view(np.int64) != first.view(np.int64) for days in valid.values()], axis=0
    )
    if differ.any():
        name = _likeliest(valid, texts[int(differ.argmax())], notes, within_days=within_days)
        valid = {name: valid[name]}
    if len(valid) == 1:
        order.name = next(iter(valid))
    return next(iter(valid.values()))


def _likeliest(
    valid: dict[str, np.ndarray], example: str, notes: list[str], *, within_days: bool
) -> str:
    """Choose among orders that give different dates for the example, or refuse to."""
    # A short year leads only with hyphens.
    names = [name for name in valid if name != "ymd" or re.fullmatch(r"\d\d-\d\d-\d\d", example)]
    if "dmy" in names and re.search("[a-z]", example):
        return "dmy"
    density = {name: _density(valid[name], within_days) for name in names}
    best, *others = sorted(names, key=lambda name: -density[name])
    if not others:
        return best
    if density[best] > 2 * density[others[0]]:
        notes.append(
            f"Dates such as {example!r} were read as {best}, the only order that gives a regular "
            f"series. {option('reading.date_order')} overrides this."
        )
        return best
    if "dmy" in names and "." in example:
        return "dmy"
    flags = " or ".join(option("reading.date_order", name) for name in names)
    raise DistdiffError(f"The date {example!r} may have its day or its month first. Give {flags}.")
