"""The seasons, context and patch that suit a panel."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from distdiff.config import Config, changed
from distdiff.config.schema import DataConfig, ReadingConfig
from distdiff.data.panel import Panel

CONTEXT = 192
_PATCHES, _LEAST_TOKENS = (1, 2, 4, 6, 12, 24, 48), 6
_LEAST_CONTEXT, _MANY_STEPS = 4, 1008
_PROBED_SERIES, _PROBED_STEPS, _LONGEST_PERIOD = 200, 2000, 400


def _strongest_period(panel: Panel, ends: np.ndarray) -> tuple[float, ...]:
    """The shortest lag at which the series' changes clearly repeat, if there is one."""
    chosen = np.linspace(0, len(panel) - 1, min(len(panel), _PROBED_SERIES)).astype(int)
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


def seasons_of(panel: Panel, data: DataConfig, ends: np.ndarray) -> tuple[float, ...]:
    """As set, or as the frequency says; for counted rows, as the values before `ends` show."""
    if data.seasons is not None:
        return tuple(sorted(data.seasons))
    return (
        _strongest_period(panel, ends) if panel.calendar.unit == "count" else panel.calendar.seasons
    )


def _prior_context(seasons: Sequence[float], reading: ReadingConfig) -> int:
    """Six of the longest season, or a little over three where steps are many or dear."""
    period = max(seasons, default=0)
    return round(max(CONTEXT, 3.15 * period, min(6 * period, _MANY_STEPS) * (not reading.explains)))


def with_sizes(config: Config, panel: Panel, ends: np.ndarray) -> Config:
    """Fill in what the user has not, from the data before each series' end position."""
    data, seasons = config.data, seasons_of(panel, config.data, ends)
    if config.model.network == "prior":
        context = data.context or min(_prior_context(seasons, config.reading), data.longest_context)
        if config.reading.explains and not data.context:  # then even its padding costs time
            context = min(context, max(int(panel.lengths.max()), _LEAST_CONTEXT))
        return changed(config, {"data.context": context, "data.seasons": seasons})
    room = (int(np.median(ends)) - data.horizon) // 2
    wanted = max(CONTEXT, 48 * math.ceil(max(seasons, default=0) / 48))
    fits = wanted <= min(room, data.longest_context, _MANY_STEPS)
    context = data.context or int(
        np.clip(room, _LEAST_CONTEXT, wanted if fits else min(CONTEXT, data.longest_context))
    )
    fitting = [size for size in _PATCHES if size * _LEAST_TOKENS <= max(context, data.horizon)]
    patch = config.model.patch or max(fitting, default=1)
    sizes = {"data.context": context, "model.patch": patch}
    return changed(config, sizes | ({"data.seasons": seasons} if config.model.weekly else {}))


def context_within(config: Config, panel: Panel) -> int:
    """The prior's forecast is the same without the padding before the longest series."""
    if config.model.network == "prior" and not config.reading.explains:
        return min(config.context, max(int(panel.lengths.max()), 2))
    return config.context


def first_origins(config: Config, ends: np.ndarray) -> np.ndarray:
    """Where training starts. A short series has no whole context yet, and the rest is masked."""
    return np.minimum(config.context, (ends - config.data.horizon + 1) // 2).clip(
        min=np.minimum(ends, 1)
    )
