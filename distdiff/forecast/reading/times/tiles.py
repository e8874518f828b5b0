"""Whether values tile a step: months a year, days a month, hours or periods a day."""

import numpy as np
import pandas as pd

from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.forecast.reading.times.dates import SEASONS, is_date, read_date
from distdiff.forecast.reading.times.parsing import CLOCK

COUNTED = r"(?i)(?:h|he|hr|hour)?[\s_]*(\d{1,4})(?:\.0)?"
MINUTES_IN = {"%H": 1440, "%M": 60, "%S": 60}  # the step that they tile; for %S, in seconds
_LARGEST = {"%q": [4], "%m": [12], "%V": [52, 53], "%j": [365, 366], "%d": [28, 29, 30, 31]}
_HOURS = 24


def is_clock(cells: pd.Series) -> pd.Series:
    return contains(cells, f"(?i)^{CLOCK}(?:$|\\s*[-–])")


def days_in_year(words: pd.Series) -> pd.Series:
    """When `March`, `M03`, `Q2` or `W09` begins in a year; missing for any other text."""
    days = {
        word: read_date(f"2001 {word.lower()}", "ymd")
        for word in words.unique()
        if not (word.isdigit() or is_date(word.lower()))
    }
    months = {word: day for word, day in days.items() if day and word.lower() not in SEASONS}
    # Seasons beside the months only sum them up.
    return pd.to_datetime(words.map(months if len(months) >= 12 else days)).dt.day_of_year


def spell_a_year(words: pd.Series) -> bool:
    """`M1` to `M4` are machines, so codes must reach through the year. Names need not."""
    days = days_in_year(words)
    reach = days.nunique() in (2, 4, 12, 52, 53) and days.min() == 1 and days.max() >= 182
    return bool(days.notna().mean() > 0.8 and (reach or not contains(words, r"\d").any()))


def counts(cells: pd.Series) -> pd.Series:
    """The number in each distinct cell, in rising order. Empty if many cells hold none."""
    times = cells.dropna().astype(TEXT).value_counts()
    text = pd.Series(times.index, dtype=TEXT)
    whole = text[fullmatch(text, COUNTED)]
    numbers = whole.str.replace(COUNTED, r"\1", regex=True).astype(int).set_axis(whole)
    total = (times[whole] == 1) & (numbers > 3 * numbers[times[whole] > 1].max())  # of a last row
    return numbers[~total].sort_values()[: len(whole) * (len(whole) > 0.9 * len(text))]


def minutes(numbers: pd.Series, code: str, *, named: bool) -> pd.Series:
    """How far into the step each lies, be they hours, `hhmm` or periods counted from 0 or 1."""
    span, unit = MINUTES_IN[code], 60 if code == "%H" else 1
    if numbers.max() > MINUTES_IN["%H"]:
        return numbers // 100 * 60 + numbers % 100
    periods = numbers.nunique()
    counted = numbers.min() <= 1 and numbers.max() - numbers.min() == periods - 1
    if periods % (_HOURS + 1) == 0:  # the day on which the clocks go back
        periods -= periods // (_HOURS + 1)
    natural = periods == span // unit or (named and numbers.max() <= span // unit)
    if counted and span % periods == 0 and not natural:
        return (numbers - numbers.min()) * span // periods
    return numbers * unit


def tile(numbers: pd.Series, code: str) -> bool:
    """Whether the numbers run through all the values of that part."""
    if numbers.nunique() < 2:
        return False
    if code in _LARGEST:
        return numbers.min() <= 1 and numbers.max() in _LARGEST[code]
    gaps, span = np.diff(minutes(numbers, code, named=False).unique()), MINUTES_IN[code]
    # A few numbers from 1 on would tile anything, and are far more often series.
    few = numbers.nunique() < (_HOURS if code == "%H" else 4) and np.ptp(numbers) <= len(gaps)
    reach = gaps.sum() + gaps[0]
    return not few and np.ptp(gaps) == 0 and reach in (span, span + span // _HOURS)


def runs_on(block: pd.DataFrame, *, in_order: bool) -> bool:
    """Whether [steps, parts] values read row by row are one series, and not one in each column.

    Mere noise shows neither. It counts as one series only if it fills a day `in_order` of time.
    """
    along, down = (block.diff(axis=axis).abs().mean(axis=None) for axis in (1, 0))
    between = (block.iloc[:, 0] - block.iloc[:, -1].shift()).abs().mean()
    profile = pd.Series(block.sub(block.mean(axis=1), axis=0).to_numpy().ravel())
    smooth = (profile * profile.shift()).mean() > 0.4 * (profile**2).mean()
    slack = 1.5 if in_order and block.shape[1] >= _HOURS else 0.8
    return bool(not between > 3 * along and (smooth or along < slack * down))
