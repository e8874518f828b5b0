"""What is odd about a table that could be read: refused if it would mislead, else reported."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, counted, listing, option
from distdiff.forecast.reading.cells import names_a_total
from distdiff.forecast.reading.grid import Steps, adding_up
from distdiff.forecast.reading.readings import Observations

_OVERLAP_STEPS, _FAR_STEPS = 24, 60
_LEAST_FILLED = 0.1  # of the steps, below which rows are events and not a panel


def check_repeats(
    grid: Steps, data: Observations, options: ReadingConfig, notes: list[str]
) -> None:
    """A few rows that share a step are averaged. Many, or a long run of them, are other series."""
    if options.aggregate or not grid.repeated.any():
        return
    at = int(grid.repeated.argmax())
    repeats = counted(int(grid.repeated.sum()), "repeated timestamp")
    where = f"Found {repeats}, first {grid.times[at]} in row {grid.rows[at]:,}"
    differs = np.zeros(len(grid.rows), dtype=bool)
    for values in data.targets.values():
        with np.errstate(invalid="ignore"):
            differs |= np.abs(np.diff(values[grid.order], prepend=0)) > 0
    conflicts = grid.slots[grid.repeated & differs]
    steps = np.unique(conflicts)
    overlap = (steps[_OVERLAP_STEPS:] - steps[:-_OVERLAP_STEPS] == _OVERLAP_STEPS).any()
    # Events come at random, so they crowd some steps and miss others.
    many = len(conflicts) > max(5, (0.05 if grid.filled < 0.7 else 0.3) * len(grid.rows))
    if options.frequency is None and (many or overlap):
        spare = f", if that is {listing(data.unused, 4)}" if data.unused else ""
        raise DistdiffError(
            f"{where}. Name the column that tells the series apart with "
            f"{option('reading.id_column')}{spare}. {adding_up()}"
        )
    notes.append(f"{where}; the values at each were averaged ({option('reading.aggregate')}).")


def check_far_times(grid: Steps, notes: list[str], *, trusted: bool) -> None:
    """A row or two beyond a gap that is longer than half of all the rest: a mistyped year.

    After the end of the table it is refused, since the forecast would begin there.
    """
    gaps = np.diff(grid.slots)
    for before in np.flatnonzero(gaps > _FAR_STEPS)[:1000]:
        group = grid.groups[before]
        first, end = np.searchsorted(grid.groups, [group, group + 1])
        early, late = before + 1 - first, end - before - 1
        lone = 0 < min(early, late) <= 2 and max(early, late) >= 10
        if lone and 3 * gaps[before] > grid.lengths[group]:
            at = before + (late < early)
            doubt = (
                f"{grid.times[at]} in row {grid.rows[at]:,} lies {gaps[before]:,} steps from the "
                "rest of its series. If it is mistyped, correct it."
            )
            if not trusted and (grid.times > grid.times[before]).sum() == late < early:
                told = option("reading.frequency", grid.calendar.frequency)
                raise DistdiffError(f"{doubt} If it is right, give {told}.")
            notes.append(doubt)
            return


def check_absent_steps(
    grid: Steps, names: Sequence[Any], options: ReadingConfig, notes: list[str]
) -> None:
    present = np.bincount(grid.groups[~grid.repeated])
    told = options.id_column is not None or options.frequency or options.aggregate
    sporadic = len(names) > 1 and grid.filled < _LEAST_FILLED
    # Readings that come in runs are regular, however long the gaps between the runs.
    sporadic = sporadic and np.mean(np.diff(grid.slots)[np.diff(grid.groups) == 0] == 1) < 0.5
    if sporadic and not told and options.fill is None:
        raise DistdiffError(
            f"The rows would form {len(names):,} series with no row on {1 - grid.filled:.0%} of "
            f"their steps. {adding_up()}"
        )
    sparse = np.flatnonzero((present < grid.lengths / 2) & (present > 2))
    if len(sparse) and options.fill is None:
        share = 1 - present[sparse].sum() / grid.lengths[sparse].sum()
        whose = listing(names[i] for i in sparse.tolist()) if names else "the table"
        notes.append(
            f"{share:.0%} of the steps of {whose} have no row, and are taken as unknown. If no row "
            f"means zero, use {option('reading.fill', 0)}."
        )


def note_totals(panel: Panel, notes: list[str]) -> None:
    totals = list(filter(names_a_total, panel.names))
    if totals and len(panel) > 2:
        notes.append(
            f"{listing(totals)} is forecast as a series, so a sum over all would count it too."
        )
