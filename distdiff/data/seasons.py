"""The cycles of a panel: the calendar's, or for counted rows those that the values show."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from distdiff.config.schema import LONGEST_SEASON, DataConfig
from distdiff.data.panel import Panel

_PROBED_SERIES, _PROBED_STEPS, _LONGEST_PERIOD = 200, 2000, 400


def strongest_period(panel: Panel, ends: np.ndarray, chosen: Iterable[int]) -> tuple[float, ...]:
    """The shortest lag at which the chosen series' changes clearly repeat, if there is one."""
    sums, counts = np.zeros(_LONGEST_PERIOD + 2), np.zeros(_LONGEST_PERIOD + 2)
    for index in chosen:
        values = pd.Series(panel.series(index)[: ends[index]][-_PROBED_STEPS:])
        slow = values.rolling(max(len(values) // 4, 2), center=True, min_periods=1).mean()
        wave = (values - slow).fillna(0).to_numpy()
        if (lags := min(len(wave) // 3, len(sums))) > 3 and wave.any():
            power = np.abs(np.fft.rfft(wave, 2 * len(wave))) ** 2
            sums[:lags] += np.fft.irfft(power)[:lags] / (wave @ wave) * len(wave)
            counts[:lags] += len(wave)
    correlation = (sums / counts.clip(min=1))[counts > 0]
    if len(correlation) < 4:
        return ()
    # A peak counts by how far it rises from the trough before it.
    rise = correlation - np.minimum.accumulate(correlation)
    inner = correlation[1:-1]
    peaks = 1 + np.flatnonzero((inner > correlation[:-2]) & (inner >= correlation[2:]))
    peaks = peaks[(rise[peaks] > 0.25) & (correlation[peaks] > 0.1 + 2 / np.sqrt(counts[peaks]))]
    if not len(peaks):
        return ()
    return (float(peaks[correlation[peaks] > 0.8 * correlation[peaks].max()][0]),)


def seasons_of(
    panel: Panel, data: DataConfig, ends: np.ndarray, longest: int = LONGEST_SEASON
) -> tuple[float, ...]:
    """Take the seasons that are set, or the calendar's.

    Undated values before `ends` show their own.
    """
    if data.seasons is not None:
        return tuple(sorted(data.seasons))
    if panel.calendar.unit != "count":
        return panel.calendar.seasons_up_to(longest)
    chosen = np.linspace(0, len(panel) - 1, min(len(panel), _PROBED_SERIES)).astype(int)
    return strongest_period(panel, ends, chosen)


def season_of(panel: Panel, data: DataConfig, ends: np.ndarray) -> int:
    """What a seasonal naive forecast repeats, or 1 for nothing."""
    if panel.calendar.unit != "count":
        return panel.calendar.season
    return round(min(seasons_of(panel, data, ends), default=1))
