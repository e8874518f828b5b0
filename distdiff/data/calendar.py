"""Regular time grids: timestamps to whole steps and back."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from distdiff.errors import DistdiffError

DAY = 86_400_000_000  # times are counted in microseconds
_MONTHS_IN = {"MS": 1, "ME": 1, "QS": 3, "QE": 3, "YS": 12, "YE": 12}
_RETIRED_ALIASES = {"H": "h", "T": "min", "S": "s", "M": "MS", "Q": "QS", "Y": "YS", "A": "YS"}
_LONGEST_SEASON = 1440
YEAR_DAYS = 365.25


def time_order(instants: np.ndarray, groups: np.ndarray) -> np.ndarray | slice:
    """What sorts the rows by group and time; most files need nothing."""
    steps = np.diff(groups)
    ascending = (steps > 0) | ((steps == 0) & (instants[1:] >= instants[:-1]))
    return slice(None) if ascending.all() else np.lexsort((instants, groups))


def microseconds(times: pd.DatetimeIndex) -> np.ndarray:
    """Since 1970: elapsed time for zoned times, the clock's reading for others."""
    return times.as_unit("us").asi8


@dataclass(frozen=True)
class Calendar:
    """A time step. Steps under a day follow elapsed time, longer ones the local clock."""

    frequency: str
    unit: Literal["count", "elapsed", "day", "business_day", "month", "business_month"]
    size: int
    month_end: bool = False

    @classmethod
    def of(cls, frequency: str) -> Self:
        """From a pandas alias, or from a whole number for series that are merely counted."""
        if frequency.isdigit() and int(frequency) > 0:
            return cls(frequency, "count", int(frequency))
        letters = frequency.lstrip("0123456789")
        try:
            offset = to_offset(frequency.replace(letters, _RETIRED_ALIASES.get(letters, letters)))
        except ValueError:
            offset = None
        if offset is not None and offset.n > 0:
            alias, count, code = offset.freqstr, offset.n, offset.rule_code.split("-")[0]
            if code.removeprefix("B") in _MONTHS_IN:
                size = count * _MONTHS_IN[code.removeprefix("B")]
                if code.startswith("B"):
                    return cls(alias, "business_month", size, code.endswith("E"))
                return cls(alias, "month", size, code.endswith("E"))
            if code in ("D", "W"):
                return cls(alias, "day", count * (7 if code == "W" else 1))
            if code == "B":
                return cls(alias, "business_day", count)
            if isinstance(offset, offsets.Tick) and offset.nanos >= 1000:
                return cls(alias, "elapsed", offset.nanos // 1000)
        raise DistdiffError(
            f"Cannot use the frequency {frequency!r}. Give a pandas alias such as "
            "10s, 15min, h, D, B, W, MS, QS or YS."
        )

    @property
    def season(self) -> int:
        """Steps in the shortest natural cycle, or 1 if there is none."""
        cycles = {
            "count": (),
            "elapsed": (DAY, DAY // 24, DAY // 1440),
            "day": (7, 364),
            "business_day": (5,),
        }.get(self.unit, (12,))
        steps = (cycle // self.size for cycle in cycles if cycle % self.size == 0)
        return next((count for count in steps if 1 < count <= _LONGEST_SEASON), 1)

    @property
    def seasons(self) -> tuple[float, ...]:
        """Steps in the natural cycles: the shortest, and the week or year above it."""
        short = self.season
        if self.unit == "elapsed":
            cycles = [short, 7 * DAY / self.size if short * self.size == DAY else 0]
        elif self.unit == "day":
            cycles = [7 * (self.size == 1), YEAR_DAYS / self.size]
        elif self.unit == "business_day":
            cycles = [short, YEAR_DAYS * 5 / 7 / self.size]
        else:
            cycles = [short]
        return tuple(cycle for cycle in cycles if 2 <= cycle <= _LONGEST_SEASON)

    def steps_like(self, other: "Calendar") -> bool:
        return (self.unit, self.size) == (other.unit, other.size)

    def units(self, times: pd.Index) -> np.ndarray:
        """The times in this calendar's unit, counted from 1970."""
        if self.unit == "count":
            return times.to_numpy(np.int64)
        if self.unit == "elapsed":
            return microseconds(times)
        local = times.tz_localize(None).to_numpy()
        if self.unit == "business_day":
            return np.busday_count(np.datetime64("1970-01-01"), local.astype("M8[D]"))
        return local.astype("M8[D]" if self.unit == "day" else "M8[M]").astype(np.int64)

    def ticks(self, times: pd.Index) -> np.ndarray:
        """The times in whole steps from 1970: a clock that all series and files share."""
        return self.units(times) // self.size

    def shift(self, starts: pd.Index, steps: Any) -> pd.Index:
        """Each start moved on by its number of steps."""
        units = np.asarray(steps, dtype=np.int64) * self.size
        if self.unit == "count":
            return starts + units
        if self.unit == "elapsed":
            return starts + pd.TimedeltaIndex(units.astype("m8[us]"))
        local = starts.tz_localize(None).as_unit("us").to_numpy()
        days = local.astype("M8[D]")
        moved = pd.DatetimeIndex(self._shift_days(days, units) + (local - days))
        summer = np.ones(len(moved), dtype=bool)
        return moved.tz_localize(starts.tz, ambiguous=summer, nonexistent="shift_forward")

    def _shift_days(self, days: np.ndarray, units: np.ndarray) -> np.ndarray:
        if self.unit == "day":
            return days + units
        if self.unit == "business_day":
            return np.busday_offset(days, units, roll="forward")
        months = days.astype("M8[M]")
        first = (months + units).astype("M8[D]")
        last = (months + units + 1).astype("M8[D]") - 1
        if self.unit == "business_month":
            if self.month_end:
                return np.busday_offset(last, 0, roll="backward")
            return np.busday_offset(first, 0, roll="forward")
        return last if self.month_end else np.minimum(first + (days - months), last)
