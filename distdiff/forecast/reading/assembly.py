"""Observations on their grid, to a panel."""

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.covariates import Covariates, Planned, one_row_per_step
from distdiff.data.panel import Panel, ranges
from distdiff.errors import TooShortError, listing
from distdiff.forecast.reading.doubts import (
    check_absent_steps,
    check_far_times,
    check_repeats,
    note_totals,
)
from distdiff.forecast.reading.grid import Steps
from distdiff.forecast.reading.readings import Observations


def _covariates(data: Observations, grid: Steps, owners: np.ndarray) -> Covariates | None:
    if not len(data.covariates.columns):
        return None
    ticks = (grid.calendar.ticks(grid.starts) - grid.offsets)[grid.groups] + grid.slots
    facts = data.covariates.iloc[grid.order].set_axis(
        pd.MultiIndex.from_arrays([grid.groups, ticks])
    )
    return Covariates(
        one_row_per_step(facts), tuple(map(str, data.ids)) if data.ids else None, owners
    )


def to_panel(
    data: Observations, options: ReadingConfig, notes: list[str], whole: Panel | None
) -> Panel:
    grid = Steps.of(data, options, notes, whole)
    check_repeats(grid, data, options, notes)
    check_far_times(grid, notes, trusted=bool(whole or options.frequency))
    check_absent_steps(grid, data.ids or (), options, notes)

    labels = [""] if data.ids is None else [str(name) for name in data.ids]
    names: list[str] = []
    pieces, owners, skipped, lengths, empty = [], [], [], [], []
    offsets = grid.offsets
    for target, values in data.targets.items():
        steps = grid.place(values, options)
        own = (
            [target]
            if data.ids is None
            else labels
            if len(data.targets) == 1
            else [f"{label}/{target}" for label in labels]
        )
        first, end = offsets, offsets + grid.lengths
        if np.isnan(steps).any():  # a series runs from its first value to its last
            known = np.flatnonzero(~np.isnan(steps))
            first, end = np.searchsorted(known, first), np.searchsorted(known, end)
            empty += [name for name, none in zip(own, first == end, strict=True) if none]
            kept = np.flatnonzero(first < end)
            first, end = known[first[kept]], known[end[kept] - 1] + 1
            steps = steps[ranges(first, end - first)]
        else:
            kept = np.arange(len(own))
        names += [own[group] for group in kept]
        pieces.append(steps)
        owners.append(kept)
        skipped.append(first - offsets[kept])
        lengths.append(end - first)
    if not names:
        raise TooShortError(f"There are no values in {listing(empty)}.")
    groups, planned = np.concatenate(owners), None
    if empty and options.related and data.ids and len(data.targets) == 1:
        new = np.setdiff1d(np.arange(len(data.ids)), groups)
        planned = Planned(
            [data.ids[i] for i in new], new, None if data.keys is None else data.keys.take(new)
        )
    elif empty:
        notes.append(f"Left out series without any value: {listing(empty)}.")
    typed = data.ids is not None and len(data.targets) == 1 and not isinstance(data.ids[0], str)
    panel = Panel(
        tuple(names),
        pieces[0] if len(pieces) == 1 else np.concatenate(pieces),
        np.concatenate(lengths),
        grid.calendar.shift(grid.starts.take(groups), np.concatenate(skipped)),
        grid.calendar.frequency,
        ids=tuple(data.ids[group] for group in groups) if typed and data.ids else None,
        guessed_zone=grid.guessed_zone,
        keys=None if data.keys is None else data.keys.take(groups).reset_index(drop=True),
        covariates=_covariates(data, grid, groups),
        planned=planned,
        reading=data.choices | {"frequency": grid.calendar.frequency},
        rows_until=int((grid.calendar.ticks(grid.starts) + grid.lengths).max()),
        values_until=grid.values_until,
        columns=tuple(data.columns),
    )
    note_totals(panel, notes)
    return panel
