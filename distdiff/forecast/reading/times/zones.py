"""Time zones: given, written as offsets, or betrayed by daylight-saving gaps and repeats."""

from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from itertools import product
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from distdiff.data.calendar import microseconds, time_order
from distdiff.data.week import DAY
from distdiff.errors import DistdiffError, option, unknown

OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# One zone for each widespread rule and offset.
_DAYLIGHT_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "America/Halifax", "America/Anchorage"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Santiago"),
)
_HOUR = DAY // 24


def named_zone(name: str) -> tzinfo:
    zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() not in zones:
        raise unknown("time zone", name, [*_DAYLIGHT_ZONES, *sorted(zones.values())])
    return ZoneInfo(zones[name.lower()])


def from_offsets(
    local: pd.DatetimeIndex, minutes: np.ndarray, notes: list[str]
) -> pd.DatetimeIndex:
    """Times in the zone that their offsets from UTC follow."""
    instants = (local - minutes.astype("m8[m]")).tz_localize("UTC")
    known = ~local.isna()
    offsets = np.unique(minutes[known])
    if len(offsets) == 1:
        return instants.tz_convert(timezone(timedelta(minutes=int(offsets[0]))))
    for zone in _DAYLIGHT_ZONES:
        if (instants.tz_convert(zone).tz_localize(None) == local)[known].all():
            return instants.tz_convert(zone)
    notes.append(
        f"The offsets follow no known zone, so times are in UTC ({option('reading.timezone')})."
    )
    return instants


def _localise(
    times: pd.DatetimeIndex, series: np.ndarray, zone: tzinfo | str, lag: int = 0
) -> pd.DatetimeIndex:
    """Put times into a zone, or NaT if it skips them. A repeated hour is summer time at first.

    Times that name the end of their step go by the clock of its beginning, `lag` earlier.
    """
    descending = len(times) > 1 and (np.diff(microseconds(times)) < 0).mean() > 0.9
    rows = pd.DataFrame({"series": series, "time": times})
    summer = ~rows.duplicated(keep="last" if descending else "first").to_numpy()
    step = pd.Timedelta(lag, "us")
    return (times - step).tz_localize(zone, ambiguous=summer, nonexistent="NaT") + step


def _steps(times: pd.DatetimeIndex, series: np.ndarray) -> np.ndarray:
    instants = microseconds(times)
    order = time_order(instants, series)
    return np.diff(instants[order])[np.diff(series[order]) == 0]


def _best_clock(
    times: pd.DatetimeIndex, series: np.ndarray, zones: Sequence[tzinfo | str]
) -> tuple[tzinfo | str, int] | None:
    """The zone and the lag that explain the most gaps and repeats, if any explains one."""
    longest = series == np.bincount(series).argmax()
    probe, one = times[longest], series[longest]
    steps = _steps(probe, one)
    usual = int(np.median(steps)) if len(steps) > 1 else 0
    if not 0 < usual <= _HOUR or not np.isin(steps, (0, usual + _HOUR)).any():
        return None
    faults, best = (steps != usual).sum(), None
    for lag, zone in product((0, usual), zones):
        zoned = _localise(probe, one, zone, lag)
        if not zoned.hasnans and (left := (_steps(zoned, one) != usual).sum()) < faults:
            faults, best = left, (zone, lag)
    return best


def in_zone(
    times: pd.DatetimeIndex, series: np.ndarray, rows: pd.Index, zone: tzinfo
) -> pd.DatetimeIndex:
    if times.tz is not None:
        return times.tz_convert(zone)
    zoned = _localise(times, series, *_best_clock(times, series, [zone]) or (zone,))
    if zoned.hasnans:
        at = int(zoned.isna().argmax())
        raise DistdiffError(
            f"{times[at]} in row {rows[at]:,} does not exist in {zone}, whose clocks skip it. "
            f"Check {option('reading.timezone')}, or leave it out."
        )
    return zoned


def on_clock_of(main: pd.Index, times: pd.Index, series: np.ndarray, rows: pd.Index) -> pd.Index:
    """Times that go with those of the `main` table, in its zone."""
    if isinstance(times, pd.DatetimeIndex) != isinstance(main, pd.DatetimeIndex):
        kind = "dates" if isinstance(main, pd.DatetimeIndex) else "numbers of steps"
        raise DistdiffError(f"The future's times must be {kind}, as those of the data are.")
    if not isinstance(times, pd.DatetimeIndex):
        return times
    return in_zone(times, series, rows, main.tz) if main.tz else times.tz_localize(None)


def with_daylight_saving(
    times: pd.DatetimeIndex, series: np.ndarray, notes: list[str]
) -> pd.DatetimeIndex:
    """Put clock readings in a zone if its changes of time explain their gaps and repeats."""
    best = _best_clock(times, series, _DAYLIGHT_ZONES)
    if best is None or (zoned := _localise(times, series, *best)).hasnans:
        return times
    notes.append(
        f"The times skip or repeat an hour when daylight saving does in {best[0]}, and were read "
        f"as such a local clock. {option('reading.timezone')} names the zone."
    )
    return zoned
