"""Infer the time step from the times themselves."""

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from distdiff.data.calendar import MONDAY, Calendar, microseconds
from distdiff.data.week import DAY, MINUTE, spell_slots
from distdiff.errors import DistdiffError

_STRAY_SHARE = 0.03  # of the rows, which may lie outside a working week
_LEAST_CLOSED = 0.1  # of the week; a shorter break is a gap
_OPEN_AT_TIMES = 0.1  # of the closed steps; if more have a row, the others' rows were lost
_PROBED_ROWS, _PROBED_SERIES = 100_000, 500
_SECOND = 1_000_000
_ROUND_STEPS = _SECOND * np.array(
    [0.001, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200]
    + [1800 * halves for halves in (1, 2, 4, 6, 8, 12, 16, 24, 48)]
)


def _usual_step(units: np.ndarray, neighbours: np.ndarray) -> tuple[int, float]:
    """The commonest gap, or a frequent smaller one that divides it; and the share it explains."""
    gaps = np.diff(units)[neighbours]
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    if not len(sizes):
        raise DistdiffError("No series has two different times, so there is nothing to forecast.")
    dividing = (sizes[counts.argmax()] % sizes == 0) & (counts >= counts.max() / 10)
    step = int(sizes[dividing][0])
    return step, float(counts[sizes % step == 0].sum() / counts.sum())


def _monthly(local: pd.DatetimeIndex, neighbours: np.ndarray) -> str:
    step, _ = _usual_step(Calendar.of("MS").units(local), neighbours)
    days = local.normalize()
    edges = ("MS", "ME", "BMS", "BME")
    fits = {edge: np.mean(Calendar.of(edge).shift(days, 0 * days.day) == days) for edge in edges}
    fits["MS"] = np.mean(days.day == np.bincount(days.day).argmax())
    edge = max(fits, key=lambda name: fits[name])
    letter, months = ("Y", 12) if step % 12 == 0 else ("Q", 3) if step % 3 == 0 else ("M", 1)
    anchor = (
        ""
        if months == 1
        else "-"
        + ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"][
            (local[0].month - 1) % months + (12 - months) * edge.endswith("E")
        ]
    )
    return f"{step // months}{edge.replace('M', letter)}{anchor}"


def _daily(local: pd.DatetimeIndex, neighbours: np.ndarray) -> str | None:
    days = Calendar.of("D").units(local)
    gaps = np.diff(days)[neighbours]
    if np.quantile(gaps[gaps > 0], 0.1) >= 26 and not (gaps % 7 == 0).all():
        months = np.median(gaps[gaps > 0]) / 30.44
        if (
            abs(months - round(months)) < 0.1
            and len(np.unique(gaps[gaps > 0])) > 1 - (local.day == local.day[0]).all()
        ):
            return _monthly(local, neighbours)
    step, share = _usual_step(days, neighbours)
    if step % 7 == 0:
        return f"{step // 7}W-{local[0].day_name()[:3].upper()}"
    if step == 1 and (local.day_of_week < 5).all() and np.ptp(days) >= 7:
        return "B"
    return f"{step}D" if share > 0.8 else None


def _half_monthly(local: pd.DatetimeIndex) -> str | None:
    days = local.normalize().unique()
    for alias in ("SMS-15", "SMS-16", "SME-15"):
        calendar = Calendar.of(alias)
        on_step = calendar.shift(days, 0 * days.day) == days
        filled = len(days) / (np.ptp(calendar.units(days)) + 1)
        if len(days) >= 5 and on_step.all() and filled > 0.7:
            return alias
    return None


def _working_week(local: pd.DatetimeIndex, frequency: str) -> str:
    """The frequency, narrowed to the slots of the week that have data if the others have none."""
    base = Calendar.of("D" if frequency == "B" else frequency)
    step = base.size * (DAY if base.unit == "day" else 1)
    if base.unit not in ("elapsed", "day") or DAY % step or step % MINUTE:
        return frequency
    since = microseconds(local) - MONDAY
    size, ticks = 7 * DAY // step, since // step
    first, span = ticks.min(), np.ptp(ticks) + 1
    if span < (4 if step == DAY else 1.5) * size or span > 50 * len(ticks):
        return frequency
    weeks = np.bincount(np.arange(first, first + span) % size)
    share = (
        np.bincount((first + np.flatnonzero(np.bincount(ticks - first))) % size, None, size) / weeks
    )
    used = share > 0.25 * np.quantile(share, 0.9)
    strays = (share * weeks)[~used].sum()
    # A gap in one week of two or three is no calendar; nights without data on every day are.
    repeated = span >= 3 * size or (step < DAY and not used.reshape(7, -1).any(0).all())
    if used.mean() > 1 - _LEAST_CLOSED or share[used].mean() < 0.7 or not repeated:
        return frequency
    lost = strays > max(2, _OPEN_AT_TIMES * weeks[~used].sum())
    if lost or strays > _STRAY_SHARE * (share * weeks).sum():
        return frequency
    phase = int(np.median(since % step))
    slots = (np.flatnonzero(used) * step + phase - phase % MINUTE).tolist()
    if step == DAY and np.flatnonzero(used).tolist() == [0, 1, 2, 3, 4]:
        return "B"
    return f"{base.frequency} {spell_slots(slots, step)}"


def _some_series(times: pd.Index, groups: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """Take an even share of very many series, which shows the step as well as all do."""
    every = min(len(times) // _PROBED_ROWS, int(groups[-1]) // _PROBED_SERIES) if len(times) else 0
    if every < 2:
        return times, groups
    kept = np.isin(groups, np.arange(groups[0], groups[-1] + 1, every), kind="table")
    return times[kept], groups[kept]


def infer_frequency(times: pd.Index, groups: np.ndarray) -> str | None:
    """The step of times that are sorted within their groups, or None if they are irregular."""
    frequency = _even_step(*(probed := _some_series(times, groups)))
    if not isinstance(times, pd.DatetimeIndex):
        return frequency
    local = times.tz_localize(None)
    if frequency is None or (frequency[-1] == "D" or "W" in frequency):
        frequency = _half_monthly(local) or frequency
    if frequency and _explains(Calendar.of(frequency), *probed):
        return _working_week(local, frequency)
    # Times such as Tuesdays, Thursdays and Saturdays are a working week of a finer step.
    finest = _spelt(int(np.gcd.reduce(microseconds(local) - microseconds(local[:1]), initial=DAY)))
    if (narrowed := _working_week(local, finest)) != finest:
        return narrowed
    return frequency and _working_week(local, frequency)


def _explains(calendar: Calendar, times: pd.Index, groups: np.ndarray) -> bool:
    """Whether nearly all gaps within a series are whole steps."""
    gaps = np.diff(calendar.units(times))[np.diff(groups) == 0]
    return bool(np.mean(gaps % calendar.size == 0) > 1 - _STRAY_SHARE)


def _spelt(step: int) -> str:
    return "D" if step == DAY else str(to_offset(pd.Timedelta(step, "us")).freqstr)


def _even_step(times: pd.Index, groups: np.ndarray) -> str | None:
    neighbours = np.diff(groups) == 0
    if not isinstance(times, pd.DatetimeIndex):
        step, share = _usual_step(times.to_numpy(), neighbours)
        return str(step if share == 1 else 1)
    micros = microseconds(times)
    step, share = _usual_step(micros, neighbours)
    gaps = np.diff(micros)[neighbours]
    typical = np.median(gaps[gaps > 0])
    nearest = int(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / typical)).argmin()])
    if step >= DAY * 23 // 24 and (step % DAY in (0, DAY * 23 // 24) or share < 1):
        return _daily(times.tz_localize(None), neighbours)
    if share < 0.9 or step < typical / 20:  # a logger's clock jitters around a round step
        step = nearest
    if step == DAY:
        return _daily(times.tz_localize(None), neighbours)
    return _spelt(step)
