"""Regular time grids: timestamps to whole steps and back."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from distdiff.config.schema import LONGEST_SEASON
from distdiff.data.week import DAY, MINUTE, parse_slots, spell_slots
from distdiff.errors import DistdiffError

MONDAY = -3 * DAY  # 1970 began on a Thursday
_MONTHS_IN = {"MS": 1, "ME": 1, "QS": 3, "QE": 3, "YS": 12, "YE": 12}
_RETIRED_ALIASES = {"H": "h", "T": "min", "S": "s", "M": "MS", "Q": "QS", "Y": "YS", "A": "YS"}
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
    unit: Literal[
        "count", "elapsed", "day", "business_day", "month", "business_month", "half_month", "slots"
    ]
    size: int
    month_end: bool = False
    slots: tuple[int, ...] = ()
    """The times of a week at which data occurs, or the middle day of a month of two halves."""

    @classmethod
    def of(cls, frequency: str) -> Self:
        """Make one from a pandas alias, or from a whole number for series that are counted."""
        if frequency.isdigit() and int(frequency) > 0:
            return cls(frequency, "count", int(frequency))
        step, _, week = frequency.strip().partition(" ")
        if week and not step.isdigit():
            return cls._weekly(cls.of(step), week)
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
            if code in ("SMS", "SME"):
                return cls(alias, "half_month", count, code == "SME", (offset.day_of_month,))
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

    @classmethod
    def _weekly(cls, base: "Calendar", week: str) -> Self:
        step = base.size * (DAY if base.unit == "day" else 1)
        with suppress(ValueError):
            if base.unit in ("elapsed", "day") and DAY % step == 0 and step % MINUTE == 0:
                slots = parse_slots(week, step)
                return cls(f"{base.frequency} {spell_slots(slots, step)}", "slots", 1, slots=slots)
        raise DistdiffError(
            f"Cannot use the calendar {base.frequency} {week}. Write it like 'D Mon-Sat' or "
            "'h Mon-Fri 09:00-16:00; Sat 09:00-12:00'."
        )

    @property
    def season(self) -> int:
        """Steps in the shortest natural cycle, or 1 if there is none."""
        if self.unit == "slots":
            per_day = set(Counter(slot // DAY for slot in self.slots).values())
            return min(per_day) if len(per_day) == 1 and min(per_day) > 1 else len(self.slots)
        cycles = {
            "count": (),
            "elapsed": (DAY, DAY // 24, DAY // 1440),
            "day": (7, 364),
            "business_day": (5,),
            "half_month": (24,),
        }.get(self.unit, (12,))
        steps = (cycle // self.size for cycle in cycles if cycle % self.size == 0)
        return next((count for count in steps if 1 < count <= LONGEST_SEASON), 1)

    @property
    def seasons(self) -> tuple[float, ...]:
        return self.seasons_up_to(LONGEST_SEASON)

    def seasons_up_to(self, longest: int) -> tuple[float, ...]:
        """Steps in the natural cycles: the shortest, and the week or year above it."""
        short = self.season
        if self.unit == "elapsed":
            cycles = [short, 7 * DAY / self.size if short * self.size == DAY else 0]
        elif self.unit == "day":
            cycles = [7 * (self.size == 1), YEAR_DAYS / self.size]
        elif self.unit == "business_day":
            cycles = [short, YEAR_DAYS * 5 / 7 / self.size]
        elif self.unit == "slots":
            week = len(self.slots)
            cycles = [short, week if week > short else week * YEAR_DAYS / 7]
        else:
            cycles = [short]
        return tuple(cycle for cycle in cycles if 2 <= cycle <= longest)

    def differs_in_week_only(self, other: "Calendar") -> bool:
        ours, theirs = (c.frequency.split()[0].replace("B", "D") for c in (self, other))
        return ours == theirs and "slots" in (self.unit, other.unit) and not self.steps_like(other)

    def steps_like(self, other: "Calendar") -> bool:
        return (self.unit, self.size, self.slots) == (other.unit, other.size, other.slots)

    def units(self, times: pd.Index) -> np.ndarray:
        """The times in this calendar's unit, counted from 1970."""
        if self.unit == "count":
            return times.to_numpy(np.int64)
        if self.unit == "elapsed":
            return microseconds(times)
        local = times.tz_localize(None).to_numpy()
        if self.unit == "slots":
            weeks, within = np.divmod(local.astype("M8[us]").astype(np.int64) - MONDAY, 7 * DAY)
            return weeks * len(self.slots) + np.searchsorted(self.slots, within, "right") - 1
        if self.unit == "half_month":
            months, day = local.astype("M8[M]"), pd.DatetimeIndex(local).day.to_numpy()
            second = day > self.slots[0] if self.month_end else day >= self.slots[0]
            return 2 * months.astype(np.int64) + second
        if self.unit == "business_day":
            return np.busday_count(np.datetime64("1970-01-01"), local.astype("M8[D]"))
        return local.astype("M8[D]" if self.unit == "day" else "M8[M]").astype(np.int64)

    def ticks(self, times: pd.Index) -> np.ndarray:
        """The times in whole steps from 1970: a clock that all series and files share."""
        return self.units(times) // self.size

    def closed_at(self, times: pd.Index) -> np.ndarray:
        """Which times lie outside a working week."""
        if self.unit == "business_day":
            return np.asarray(times.day_of_week > 4)
        if self.unit != "slots":
            return np.zeros(len(times), dtype=bool)
        return np.asarray(abs(microseconds(self.shift(times, 0)) - microseconds(times)) > MINUTE)

    def shift(self, starts: pd.Index, steps: Any) -> pd.Index:
        """Each start moved on by its number of steps."""
        units = np.asarray(steps, dtype=np.int64) * self.size
        if self.unit == "count":
            return starts + units
        if self.unit == "elapsed":
            return starts + pd.TimedeltaIndex(units.astype("m8[us]"))
        local = starts.tz_localize(None).as_unit("us").to_numpy()
        days = local.astype("M8[D]")
        if self.unit == "slots":
            weeks, slot = np.divmod(self.units(starts) + units, len(self.slots))
            moved = pd.DatetimeIndex(
                (MONDAY + weeks * 7 * DAY + np.take(self.slots, slot)).astype("M8[us]")
            )
        elif self.unit == "half_month":
            moved = pd.DatetimeIndex(self._half_months(self.units(starts) + units) + (local - days))
        else:
            moved = pd.DatetimeIndex(self._shift_days(days, units) + (local - days))
        summer = np.ones(len(moved), dtype=bool)
        return moved.tz_localize(starts.tz, ambiguous=summer, nonexistent="shift_forward")

    def _half_months(self, halves: np.ndarray) -> np.ndarray:
        months = (halves // 2).astype("M8[M]")
        first, middle = months.astype("M8[D]"), months.astype("M8[D]") + self.slots[0] - 1
        early, late = (
            (middle, (months + 1).astype("M8[D]") - 1) if self.month_end else (first, middle)
        )
        return np.where(halves % 2, late, early)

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


def instants_of(times: pd.Index) -> np.ndarray:
    """Numbers in the order of the times, whether those are dates or counts."""
    return microseconds(times) if isinstance(times, pd.DatetimeIndex) else times.to_numpy()
