"""Where training, validation and test end in each series, and series on shared times."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from distdiff.config.catalogue import benchmarks
from distdiff.config.schema import Border, DataConfig
from distdiff.data.panel import Panel, ranges
from distdiff.errors import DistdiffError, TooShortError, cli_or_python, listing, option, warn


def on_shared_times(panel: Panel) -> Panel:
    """Every series runs from the earliest start to the latest end, with gaps where it did not."""
    lead = panel.clocks - panel.clocks.min()
    length = int((ends := lead + panel.lengths).max())
    if (panel.lengths == length).all():
        return panel
    if (apart := (lead >= np.median(ends)) | (ends <= np.median(lead))).any():
        raise DistdiffError(
            "This network mixes series, so they must share their times, but "
            f"{listing(np.array(panel.names)[apart])} and most others have none in common. Give "
            "only series that overlap."
        )
    values = np.full(length * len(panel), np.nan)
    values[ranges(np.arange(len(panel)) * length + lead, panel.lengths)] = panel.values
    starts = panel.starts.take(np.full(len(panel), lead.argmin()))
    return replace(panel, values=values, lengths=np.full(len(panel), length), starts=starts)


def in_order_of(names: tuple[str, ...], panel: Panel) -> Panel:
    """Exactly the series that a model was trained on, in that order."""
    if len(names) == len(panel) == 1:
        return panel
    places, known = {name: index for index, name in enumerate(panel.names)}, set(names)
    faults = {
        "lacks": [name for name in names if name not in places],
        "also has": [name for name in panel.names if name not in known],
    }
    if found := [f"{fault} {listing(some)}" for fault, some in faults.items() if some]:
        raise DistdiffError(
            f"This model mixes the {len(names):,} series that it was trained on, but the data "
            f"{' and '.join(found)}. Give exactly those series, or fit a new model."
        )
    return panel.select(np.array([places[name] for name in names]))


_SPARE = 4  # steps that training needs beyond one horizon


def _by_length(lengths: np.ndarray, data: DataConfig) -> np.ndarray:
    """Cut each series at the fractions of its own length."""
    # A held-out part takes a whole horizon if it can, else what training can spare.
    parts = 2 if data.test_fraction else 1
    spare = lengths - data.horizon - _SPARE
    least = np.minimum(data.horizon, spare // parts)
    test = np.maximum((data.test_fraction * lengths).astype(int), least) * (parts - 1)
    test = np.minimum(test, spare - least)
    train_fraction = round(1 - data.validation_fraction - data.test_fraction, 9)
    validation = np.maximum(lengths - (train_fraction * lengths).astype(int) - test, least)
    validation = np.minimum(validation, spare - test)
    return np.stack([lengths - test - validation, lengths - test, lengths], axis=1)


def _by_date(panel: Panel, data: DataConfig) -> np.ndarray:
    """Series that overlap in time, even through others, are cut where their median one is."""
    starts, ends = panel.clocks, panel.ends
    order = np.argsort(starts, kind="stable")
    apart = starts[order][1:] >= np.maximum.accumulate(ends[order])[:-1]
    groups = np.empty(len(panel), dtype=np.int64)
    groups[order] = np.append(0, apart.cumsum())
    spans = pd.DataFrame({"end": ends, "length": panel.lengths}).groupby(groups)
    end, length = spans.quantile(0.5, interpolation="higher").to_numpy().T
    cuts = (end - length)[:, None] + _by_length(length, data)
    cuts[:, 2 if data.test_fraction else 1 :] = ends.max()
    return np.clip(cuts[groups] - starts[:, None], 0, panel.lengths[:, None])


def _tick(panel: Panel, border: Border) -> int:
    """Place a border on the panel's clock. Steps are counted from the earliest start."""
    if isinstance(border, int):
        return int(panel.clocks.min()) + border
    if panel.calendar.unit == "count":
        raise DistdiffError(f"This data has no dates, so give the border {border!r} as a number.")
    try:
        time, zone = pd.Timestamp(datetime.fromisoformat(str(border))), panel.starts.tz
    except ValueError:
        raise DistdiffError(
            f"Cannot read the border {border!r}. Write it like 2024-03-01 or 2024-03-01T06:00."
        ) from None
    if time.tz is None:
        time = time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    else:
        time = time.tz_convert(zone) if zone else time.tz_localize(None)
    return int((panel.clocks + panel.steps_before(pd.DatetimeIndex([time])))[0])


def _at_borders(panel: Panel, given: Sequence[Border]) -> np.ndarray:
    first, end = int(panel.clocks.min()), int(panel.ends.max())
    ticks = np.array([*(_tick(panel, border) for border in given), end][:3])
    if not first < ticks[0] < ticks[1] <= ticks[2] <= end:
        steps = ", ".join(f"{tick - first:,}" for tick in ticks[: len(given)])
        raise DistdiffError(
            f"The borders {listing(given)} must rise and lie within the data. They fall after "
            f"{steps} of its {end - first:,} steps."
        )
    return np.clip(ticks - panel.clocks[:, None], 0, panel.lengths[:, None])


def split_borders(panel: Panel, data: DataConfig) -> np.ndarray:
    """[series, 3] positions at which training, validation and test end."""
    benchmark = benchmarks().get(data.dataset or "")
    match data.borders or (benchmark and benchmark.borders):
        case (float(first), float(second)) if 0 < first < second <= 1:
            shares = {"validation_fraction": second - first, "test_fraction": round(1 - second, 9)}
            return _by_length(panel.lengths, data.model_copy(update=shares))
        case tuple(given):
            return _at_borders(panel, given)
    counted = panel.calendar.unit == "count"
    return _by_length(panel.lengths, data) if counted else _by_date(panel, data)


def split(panel: Panel, data: DataConfig) -> tuple[Panel, np.ndarray]:
    """The series that can be split, and their borders. The others are named in a warning."""
    panel = on_shared_times(panel) if data.whole_windows else panel
    needed = 2 * data.horizon + _SPARE
    usable, borders = panel.lengths >= needed, np.zeros((len(panel), 3), dtype=np.int64)
    if usable.any():
        borders[usable] = split_borders(panel.select(np.flatnonzero(usable)), data)
        usable &= panel.observed(borders[:, 0]) >= _SPARE
    if usable.all():
        return panel, borders
    counts = panel.observed(panel.lengths)
    short = listing(f"{panel.names[i]} ({counts[i]} values)" for i in np.flatnonzero(~usable))
    problem = (
        f"Too short to train on: {short}. At horizon {data.horizon} a series needs {needed} "
        f"steps, with at least {_SPARE} values in its training part."
    )
    if not usable.any():
        longest = (int(panel.lengths.max()) - _SPARE) // 2
        if 0 < longest < data.horizon:
            problem += f" This data allows {option('data.horizon', longest)} at most."
        untrained = cli_or_python("distdiff forecast --data FILE", "Forecaster.pretrained")
        raise TooShortError(f"{problem} {untrained} needs no training.")
    if data.whole_windows:
        raise DistdiffError(
            f"{problem} This network mixes series, so all are split on the same dates. Leave these "
            "series out, or give only a period that all of them cover."
        )
    warn(f"{problem} They are left out of the held-out scores, but can be forecast.")
    return panel.select(np.flatnonzero(usable)), borders[usable]
