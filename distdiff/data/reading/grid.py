"""Place observations on a regular grid, as a panel."""

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import Calendar, microseconds, time_order
from distdiff.data.panel import Panel
from distdiff.data.reading.layout import Observations
from distdiff.data.reading.times.frequency import infer_frequency
from distdiff.data.reading.times.zones import in_zone, with_daylight_saving
from distdiff.data.reading.values import cleaned
from distdiff.errors import DistdiffError, counted, listing

MOST_VALUES = 500_000_000
MOST_STEPS_PER_ROW = 200
_ALWAYS_ALLOWED_STEPS = 10_000


def _calendar(times: pd.Index, groups: np.ndarray, options: ReadingConfig) -> Calendar:
    frequency = options.frequency or infer_frequency(times, groups)
    if frequency is None:
        raise DistdiffError("The times follow no regular step. Give one with --frequency.")
    calendar = Calendar.of(frequency)
    if (calendar.unit == "count") == isinstance(times, pd.DatetimeIndex):
        wanted = "an alias such as h or D" if calendar.unit == "count" else "a whole number"
        raise DistdiffError(f"--frequency {frequency} does not suit these times. Give {wanted}.")
    return calendar


def _positions(
    times: pd.Index, groups: np.ndarray, firsts: np.ndarray, calendar: Calendar, *, given: bool
) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """Each row's step from its group's start, those starts, and which rows lay off the grid."""
    units, size = calendar.units(times), calendar.size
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
        raise DistdiffError("The times follow no regular step. Give one with --frequency.")
    one_unit = Calendar(calendar.frequency, calendar.unit, 1, calendar.month_end)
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
        f"{times[stray]} in row {rows[stray]:,}: correct it, or give a coarser --frequency."
    )


def _note_repeats(
    repeated: np.ndarray,
    times: pd.Index,
    rows: pd.Index,
    conflicts: int,
    given: bool,
    notes: list[str],
) -> None:
    at = int(repeated.argmax())
    repeats = counted(int(repeated.sum()), "repeated timestamp")
    where = f"Found {repeats}, first {times[at]} in row {rows[at]:,}"
    if conflicts > max(5, 0.3 * len(rows)) and not given:
        raise DistdiffError(
            f"{where}. Name the column that tells the series apart with --id-column, or give "
            "--frequency to average the rows in each step."
        )
    notes.append(f"{where}; the values at each were averaged.")


def _placed(slots: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    grid = np.full(size, np.nan)
    grid[slots] = values
    return grid


def _averaged(slots: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(slots[known], values[known], size) / np.bincount(
            slots[known], None, size
        )


def to_panel(data: Observations, options: ReadingConfig, notes: list[str]) -> Panel:
    times, guessed_zone, given = data.times, False, options.frequency is not None
    if isinstance(times, pd.DatetimeIndex) and options.timezone:
        times = in_zone(times, data.groups, data.rows, options.timezone)
    elif isinstance(times, pd.DatetimeIndex) and times.tz is None:
        times = with_daylight_saving(times, data.groups, notes)
        guessed_zone = times.tz is not None
    instants = microseconds(times) if isinstance(times, pd.DatetimeIndex) else times.to_numpy()
    order = time_order(instants, data.groups)
    times, groups, rows = times[order], data.groups[order], data.rows[order]

    calendar = _calendar(times, groups, options)
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    positions, starts, off_grid = _positions(times, groups, firsts, calendar, given=given)
    lengths = np.maximum.reduceat(positions, firsts) + 1
    size = sum(lengths.tolist())
    _check_size(positions, size, len(data.targets), times, rows, calendar.frequency)
    if off_grid.any():
        at = int(off_grid.argmax())
        notes.append(
            f"Moved {counted(int(off_grid.sum()), 'time')} onto the steps of {calendar.frequency}, "
            f"first {times[at]} in row {rows[at]:,}."
        )
    offsets = np.cumsum(lengths) - lengths
    slots = offsets[groups] + positions
    repeated = np.diff(slots, prepend=-1) == 0
    if repeated.any():
        values = next(iter(data.targets.values()))[order]
        conflicts = int((repeated & (np.abs(np.diff(values, prepend=0)) > 0)).sum())
        _note_repeats(repeated, times, rows, conflicts, given, notes)

    names, pieces, owners, skipped, empty = [], [], [], [], []
    place = _averaged if repeated.any() else _placed
    for target, values in cleaned(data, options.missing, notes):
        grid = place(slots, values[order], size)
        for group, (offset, length) in enumerate(zip(offsets, lengths, strict=True)):
            parts = [] if data.ids is None else [str(data.ids[group])]
            name = "/".join(parts if parts and len(data.targets) == 1 else [*parts, target])
            known = np.flatnonzero(~np.isnan(grid[offset : offset + length]))
            if not len(known):
                empty.append(name)
                continue
            names.append(name)
            pieces.append(grid[offset + known[0] : offset + known[-1] + 1])
            owners.append(group)
            skipped.append(known[0])
    if not names:
        raise DistdiffError(f"There are no values in {listing(empty)}.")
    if empty:
        notes.append(f"Left out series without any value: {listing(empty)}.")
    typed = data.ids is not None and len(data.targets) == 1 and not isinstance(data.ids[0], str)
    return Panel(
        tuple(names),
        np.concatenate(pieces),
        np.array([len(piece) for piece in pieces]),
        calendar.shift(starts.take(owners), skipped),
        calendar.frequency,
        ids=tuple(data.ids[group] for group in owners) if typed and data.ids else None,
        guessed_zone=guessed_zone,
    )
