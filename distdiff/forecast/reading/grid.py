"""Place rows on the steps of a calendar."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import MONDAY, Calendar, instants_of, time_order
from distdiff.data.panel import Panel, ranges
from distdiff.data.week import DAY, DAYS
from distdiff.errors import DistdiffError, counted, option
from distdiff.forecast.reading.readings import Observations
from distdiff.forecast.reading.times.frequency import infer_frequency
from distdiff.forecast.reading.times.zones import (
    in_zone,
    named_zone,
    on_clock_of,
    with_daylight_saving,
)

MOST_VALUES = 500_000_000
MOST_STEPS_PER_ROW = 200
_ALWAYS_ALLOWED_STEPS = 10_000


def adding_up() -> str:
    options = ("frequency", "D"), ("aggregate", "sum"), ("fill", 0)
    daily = " ".join(option(f"reading.{key}", value) for key, value in options)
    return (
        f"To add up rows such as order lines by day, give {daily}, and for one total also "
        f"{option('reading.id_column', [])}. "
        f"Measurements take {option('reading.aggregate', 'mean')}."
    )


def _irregular() -> DistdiffError:
    return DistdiffError(f"The times follow no regular step. {adding_up()}")


def _calendar(times: pd.Index, groups: np.ndarray, options: ReadingConfig) -> Calendar:
    frequency = options.frequency or infer_frequency(times, groups)
    if frequency is None:
        raise _irregular()
    calendar = Calendar.of(frequency)
    if (calendar.unit == "count") == isinstance(times, pd.DatetimeIndex):
        wanted = "an alias such as h or D" if calendar.unit == "count" else "a whole number"
        raise DistdiffError(
            f"{option('reading.frequency', frequency)} does not suit these times. Give {wanted}."
        )
    return calendar


Placement = tuple[np.ndarray, pd.Index, np.ndarray]


def _collected(
    times: pd.Index, groups: np.ndarray, firsts: np.ndarray, calendar: Calendar
) -> Placement:
    """Each row in the step that it falls into, which is named by its beginning."""
    units, (_, _, weekday) = calendar.units(times), calendar.frequency.partition("W-")
    phase = DAYS.index(weekday.title()) + MONDAY // DAY if weekday else 0
    ticks, beyond = np.divmod(units - phase, calendar.size)
    starts = times[firsts]
    if calendar.unit not in ("count", "elapsed"):
        starts = starts.normalize() if calendar.unit != "slots" else starts
        if calendar.unit == "month":
            starts = (
                starts.tz_localize(None) - pd.to_timedelta(starts.day - 1, unit="D")
            ).tz_localize(starts.tz)
    starts = replace(calendar, size=1).shift(starts, -beyond[firsts])
    return ticks - ticks[firsts][groups], starts, np.zeros(len(times), dtype=bool)


def _beside_strays(
    times: pd.Index, groups: np.ndarray, firsts: np.ndarray, calendar: Calendar
) -> Placement:
    """A row outside the working week takes the step before it, or else a free one after."""
    stray = calendar.closed_at(times)
    units = calendar.units(times) - (stray & (calendar.unit == "business_day"))
    same = np.diff(groups, prepend=-1, append=-1) == 0
    before = same[:-1] & (np.diff(units, prepend=0) == 0)
    after = same[1:] & (np.diff(units, append=0) <= 1)
    units = units + (stray & before & ~after)
    starts = calendar.shift(times[firsts], units[firsts] - calendar.units(times[firsts]))
    return units - units[firsts][groups], starts, stray


def _positions(
    times: pd.Index,
    groups: np.ndarray,
    firsts: np.ndarray,
    calendar: Calendar,
    options: ReadingConfig,
) -> Placement:
    """Each row's step from its group's start, those starts, and which rows lay off the grid."""
    units, size, given = calendar.units(times), calendar.size, options.frequency is not None
    if options.aggregate and given:
        return _collected(times, groups, firsts, calendar)
    if calendar.unit in ("business_day", "slots") and size == 1:
        return _beside_strays(times, groups, firsts, calendar)
    anchors = units[firsts]
    off_grid = (units - anchors[groups]) % size > 0
    if not off_grid.any():
        return (units - anchors[groups]) // size, times[firsts], off_grid
    phases, counts = np.unique(units % size, return_counts=True)
    phase = phases[counts.argmax()] if counts.max() > len(units) / 2 else 0
    # A step that the user chose collects the rows within it; one that was found takes the nearest.
    ticks = (units - phase + (0 if given else size // 2)) // size
    misses = units - phase - ticks * size
    if not given and (np.abs(misses) > size / 4).mean() > 0.2:
        raise _irregular()
    one_unit = replace(calendar, size=1)
    return (
        ticks - ticks[firsts][groups],
        one_unit.shift(times[firsts], -misses[firsts]),
        misses != 0,
    )


def _check_size(
    positions: np.ndarray, steps: int, targets: int, times: pd.Index, rows: pd.Index, step: str
) -> None:
    allowed = max(_ALWAYS_ALLOWED_STEPS, MOST_STEPS_PER_ROW * len(positions))
    if steps <= allowed and steps * targets <= MOST_VALUES:
        return
    after = int(np.diff(positions, prepend=0).argmax())
    resets = np.flatnonzero(np.diff(positions, prepend=1, append=-1) < 0)
    begin, end = resets[resets < after].max(initial=0), resets[resets > after].min()
    stray = after if end - after <= after - begin else after - 1
    raise DistdiffError(
        f"At frequency {step} the grid would hold {steps * targets:,} values, past the limit of "
        f"{MOST_STEPS_PER_ROW} steps per row and {MOST_VALUES:,} in all. The widest gap is at "
        f"{times[stray]} in row {rows[stray]:,}: correct it, or give a coarser "
        f"{option('reading.frequency')}."
    )


@dataclass(frozen=True)
class Steps:
    """The steps of all groups, end to end, and the rows in the order of their steps."""

    calendar: Calendar
    order: np.ndarray | slice
    times: pd.Index
    rows: pd.Index
    groups: np.ndarray
    slots: np.ndarray  # each row's step
    starts: pd.Index
    lengths: np.ndarray
    guessed_zone: bool
    values_until: int
    """The tick after the table's last value. Later rows hold only a plan."""

    @property
    def offsets(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @classmethod
    def of(
        cls, data: Observations, options: ReadingConfig, notes: list[str], whole: Panel | None
    ) -> Self:
        """The rows of a part take the clock, the calendar and the end of the `whole` table."""
        times, guessed_zone = data.times, False
        if whole:
            times = on_clock_of(whole.starts, times, data.groups, data.rows)
            guessed_zone = whole.guessed_zone
        elif isinstance(times, pd.DatetimeIndex) and options.timezone:
            times = in_zone(times, data.groups, data.rows, named_zone(options.timezone))
        elif isinstance(times, pd.DatetimeIndex) and times.tz is None:
            times = with_daylight_saving(times, data.groups, notes)
            guessed_zone = times.tz is not None
        order = time_order(instants_of(times), data.groups)
        times, groups, rows = times[order], data.groups[order], data.rows[order]
        calendar = whole.calendar if whole else _calendar(times, groups, options)
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        positions, starts, off_grid = _positions(times, groups, firsts, calendar, options)
        lengths, ticks = np.maximum.reduceat(positions, firsts) + 1, calendar.ticks(starts)
        valued = ~reduce(np.logical_and, map(np.isnan, data.targets.values()))[order]
        last = np.maximum.reduceat(np.where(valued, positions, -1), firsts)
        until = int((ticks + last + 1)[last >= 0].max(initial=ticks.min()))
        until = max(until, whole.values_until or until) if whole else until
        if options.fill is not None and calendar.unit != "count":  # none sold until the table ends
            lengths = np.maximum(lengths, until - ticks)
        _check_size(
            positions, sum(lengths.tolist()), len(data.targets), times, rows, calendar.frequency
        )
        if off_grid.any():
            at = int(off_grid.argmax())
            notes.append(
                f"Moved {counted(int(off_grid.sum()), 'time')} onto the steps of "
                f"{calendar.frequency}, first {times[at]} in row {rows[at]:,}."
            )
        slots = (np.cumsum(lengths) - lengths)[groups] + positions
        placed = order, times, rows, groups, slots, starts, lengths
        return cls(calendar, *placed, guessed_zone, until)

    @cached_property
    def repeated(self) -> np.ndarray:
        """The rows whose step an earlier row has."""
        return np.diff(self.slots, prepend=-1) == 0

    @property
    def filled(self) -> float:
        """The share of the steps that have a row."""
        return float((~self.repeated).sum() / self.lengths.sum())

    def place(self, values: np.ndarray, options: ReadingConfig) -> np.ndarray:
        """A value for each step, from one for each row of the table."""
        values, slots = values[self.order], self.slots
        size, how = self.lengths.sum(), options.aggregate or "mean"
        if self.repeated.any() and how == "mean":
            known = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                means = np.bincount(slots[known], values[known], size) / np.bincount(
                    slots[known], None, size
                )
            if options.fill is None:
                return means
            values = means[slots]
        elif self.repeated.any():
            rows = pd.Series(values).groupby(slots)
            joined = rows.sum(min_count=1) if how == "sum" else rows.agg(how)
            values, slots = joined.to_numpy(), joined.index.to_numpy()
        steps = np.full(size, np.nan)
        if options.fill is not None:
            past = (self.values_until - self.calendar.ticks(self.starts)).clip(0, self.lengths)
            steps[ranges(self.offsets, past)] = options.fill
        steps[slots] = values
        return steps
