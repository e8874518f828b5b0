"""What repeats in one series beside the calendar's seasons: waves of any period, and days of the
month. Each series is searched by itself, and most have none."""

import numpy as np
import pandas as pd

from distdiff.data.device import StepTable
from distdiff.data.panel import Panel, ranges

_LEAST_STEPS, _MOST_STEPS, _BLOCK = 48, 2200, 256
_FINER = 4  # frequencies tried per bin, which is one cycle in the whole stretch
_NEIGHBOURS = 3, 14  # bins; the spectrum at this distance from a line is its background
_LEAST_CYCLES = 5
# A line's power over its background. Noise reaches the first in one series of a few hundred.
_CLEAR_LINE, _CLEAR_HARMONIC = 22.0, 6.0
_MOST_LINES, _MOST_DAYS, _HARMONICS = 24, 8, 16
_PERIODS_TRIED, _SHARPER = 41, 0.7  # a profile must leave this share of the waves' squared misses
_CLEAR_REPEAT = 0.3  # the autocorrelation by which a lag must beat zero and every season
_CLEAR_DAY, _LEAST_MONTHS = 4.5, 4  # standard errors, and occurrences


def _less_phase_means(values: np.ndarray, period: int) -> np.ndarray:
    length = values.shape[1]
    folded = np.pad(values, ((0, 0), (0, -length % period))).reshape(len(values), -1, period)
    phases = np.arange(length) % period
    return values - (folded.sum(1) / np.bincount(phases))[:, phases]


def _window_sums(values: np.ndarray, reach: int, mode: str) -> np.ndarray:
    sums = np.pad(values, ((0, 0), (reach + 1, reach)), mode).cumsum(1)  # type: ignore[call-overload]
    return np.asarray(sums[:, 2 * reach + 1 :] - sums[:, : -2 * reach - 1])


def _power(values: np.ndarray) -> np.ndarray:
    length = values.shape[1]
    return np.abs(np.fft.rfft(values * np.hanning(length), _FINER * length)) ** 2


def _prominence(values: np.ndarray, seasons: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum without the seasons, and how far each of its peaks stands above the rest."""
    length, rest = values.shape[1], values
    for period in seasons:
        if period % 1 == 0 and 3 * period <= length:
            rest = _less_phase_means(rest, int(period))
    power, (near, far) = _power(rest), (_FINER * bins for bins in _NEIGHBOURS)
    around = _window_sums(power, far, "reflect") - _window_sums(power, near, "reflect")
    floor = 1e-9 * np.square(values).sum(1, keepdims=True) * length + 1e-30
    ratio = power / (around.clip(min=0) / (2 * (far - near)) + floor)
    padded, bins = np.pad(power, ((0, 0), (1, 1)), "reflect"), np.arange(power.shape[1]) / _FINER
    own = (power > padded[:, :-2]) & (power >= padded[:, 2:]) & (bins >= _LEAST_CYCLES)
    for index, period in enumerate(seasons):
        harmonic = (bins * period / length).round()
        apart = np.abs(bins - harmonic * length / period)
        if index:  # so many harmonics would leave no room between them
            own &= (apart > 1) | (harmonic > 6)
        else:  # a season that changes has weaker lines close to its own
            at = (harmonic * length / period * _FINER).round().astype(int).clip(max=len(bins) - 1)
            own &= (apart > 4) | ((apart > 0.5) & (power > _power(values)[:, at]))
    return power, ratio * own


def _waves(frequencies: list[float], positions: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * positions[:, None] * np.array(frequencies))


def _repeats(changes: np.ndarray, seasons: tuple[float, ...]) -> np.ndarray:
    """[series] the shortest lag at which each clearly repeats better than by the calendar, or 0.

    A sharp cycle has many weak lines, and those may lie too close to a season's to be seen.
    """
    length = changes.shape[1]
    sums = np.fft.irfft(np.abs(np.fft.rfft(changes, 2 * length)) ** 2)[:, :length]
    likeness = sums / (sums[:, :1] + 1e-30) * length / np.arange(length, 0, -1)
    lags = [round(period) for period in seasons if 2 * period <= length]
    usual = likeness[:, lags].max(1, initial=0)
    rises = np.minimum(likeness, likeness - np.minimum.accumulate(likeness, 1))
    best = (rises := rises[:, : length // _LEAST_CYCLES + 1]).max(1)
    return np.asarray((rises >= 0.9 * best[:, None]).argmax(1) * (best > usual + _CLEAR_REPEAT))


def _profile(
    changes: np.ndarray, memory: float, phases: int, positions: np.ndarray
) -> tuple[float, np.ndarray]:
    """The mean cycle of the best period near this one, which keeps edges that waves would blur.

    Returns the summed squared misses when each value is left out, and the cycle at the positions.
    """
    steps = np.flatnonzero(~np.isnan(changes))
    values = changes[steps]

    def places(at: np.ndarray, frequency: float) -> np.ndarray:
        return np.asarray(np.floor(at * frequency * phases + 0.5) % phases, dtype=int)

    def folded(frequency: float) -> tuple[float, float, np.ndarray]:
        at = places(steps, frequency)
        counts = np.bincount(at, minlength=phases)
        means = np.bincount(at, values, phases) / counts.clip(1)
        misses = (values - means[at]) * (counts / (counts - 1).clip(0.5))[at]
        return misses @ misses, frequency, means

    near = 1 / (phases + np.linspace(-0.5, 0.5, _PERIODS_TRIED))
    misses, frequency, means = min(map(folded, near), key=lambda found: found[0])
    spectrum, turns = np.fft.rfft(means), np.arange(1, phases // 2 + 1) / phases
    spectrum = np.append(0, spectrum[1:] / (1 - memory * np.exp(-2j * np.pi * turns)))
    return misses, np.fft.irfft(spectrum, phases)[places(positions, frequency)]


def _lines(
    changes: np.ndarray, memory: float, seasons: tuple[float, ...], lag: int, positions: np.ndarray
) -> np.ndarray:
    """One series' waves, or its profile at about that `lag` if that fits clearly better.

    The changes are each value less `memory` times the value before, or NaN.
    """
    length, seen = len(changes), ~np.isnan(changes)
    frequencies: list[float] = []
    rest, sizes = np.nan_to_num(changes), np.zeros(0)
    while len(frequencies) < _MOST_LINES:
        (power,), (ratio,) = _prominence(rest[None], seasons)
        multiples = np.outer(frequencies, np.arange(2, _HARMONICS)).ravel()
        near = np.abs(multiples - multiples.round())[:, None] * _FINER * length + (-1, 0, 1)
        ratio[near.round().astype(int).clip(0, len(ratio) - 1)] *= _CLEAR_LINE / _CLEAR_HARMONIC
        for known in frequencies:
            ratio[np.abs(np.arange(len(ratio)) / _FINER - known * length) < 2] = 0
        if ratio[peak := int(ratio.argmax())] < _CLEAR_LINE:
            break
        before, at, after = np.log(np.pad(power, 1, "reflect")[peak : peak + 3] + 1e-300)
        frequencies.append(
            (peak + (after - before) / (4 * at - 2 * before - 2 * after)) / _FINER / length
        )
        waves = _waves(frequencies, np.arange(length)[seen]).view(float)
        sizes = np.linalg.lstsq(waves, changes[seen], rcond=1e-3)[0]
        rest[seen] = changes[seen] - waves @ sizes
    if lag:
        misses, profile = _profile(changes, memory, lag, positions)
        if misses < _SHARPER * (rest @ rest):
            return profile
    undone = 1 - memory * _waves(frequencies, np.array([-1]))
    return np.asarray((_waves(frequencies, positions) / undone).view(float) @ sizes)


def _days_of_month(times: pd.Index) -> np.ndarray:
    """[steps, marks] each day by its date, and by its place among working days or its weekday's."""
    days = times.tz_localize(None).to_numpy().astype("M8[D]")
    first, end = ((days.astype("M8[M]") + ahead).astype("M8[D]") for ahead in (0, 1))
    date, left = (days - first).astype(int), (end - days).astype(int) - 1
    weekday, working = days.astype(int) % 7, np.is_busday(days)
    counts = [
        (date, 30),
        (left, 3),
        (np.where(working, np.busday_count(first, days), -1), 5),
        (np.where(working, np.busday_count(days, end) - 1, -1), 3),
        (date // 7 * 7 + weekday, 28),
        (np.where(left < 7, weekday, -1), 7),
    ]
    return np.hstack([count[:, None] == np.arange(size) for count, size in counts]).astype(float)


def _month_effects(values: np.ndarray, marks: np.ndarray, week: int) -> np.ndarray:
    """[series, marks] of the days that stand clear of the noise in most months."""
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    level = _window_sums(values, week, "constant") / _window_sums(seen, week, "constant").clip(1)
    rest = _less_phase_means((values - level) * seen, week) * seen
    counts = seen @ marks
    effects = np.zeros((len(seen), marks.shape[1]))
    rows = np.arange(len(seen))
    for _ in range(_MOST_DAYS):
        sums, squares = rest @ marks, np.square(rest)
        clear = sums**2 / (counts * squares.sum(1)[:, None] / seen.sum(1)[:, None].clip(1) + 1e-9)
        usual = sums**2 > np.minimum(0.6 * counts, _CLEAR_DAY**2) * (squares @ marks)
        clear *= usual & (counts >= _LEAST_MONTHS)
        best = clear.argmax(1)
        if not (found := clear[rows, best] > _CLEAR_DAY**2).any():
            break
        sizes = found * sums[rows, best] / counts[rows, best].clip(1)
        effects[rows, best] += sizes
        rest = _less_phase_means(rest - sizes[:, None] * marks.T[best] * seen, week) * seen
    return effects


def _search(
    panel: Panel, series: np.ndarray, ends: np.ndarray, seasons: tuple[float, ...], ahead: int
) -> dict[int, np.ndarray]:
    """The cycles of those that have any, among series whose latest stretches lie alike."""
    length = min(int(ends[0]), _MOST_STEPS)
    starts, calendar = ends - length, panel.calendar
    values = panel.values[(panel.offsets[series] + starts)[:, None] + np.arange(length)]
    seen = (~np.isnan(values)).sum(1, keepdims=True).clip(1)
    values = values - np.nansum(values, 1, keepdims=True) / seen
    values = values / (np.sqrt(np.nansum(values**2, 1, keepdims=True) / seen) + 1e-100)
    places = [
        np.arange(n + ahead) - first for n, first in zip(panel.lengths[series], starts, strict=True)
    ]
    found: dict[int, np.ndarray] = {}

    if calendar.frequency.split()[0] in ("D", "B"):
        back, span = int(starts.max()), np.arange(-starts.max(), max(p[-1] for p in places) + 1)
        marks = _days_of_month(panel.times(series[:1].repeat(len(span)), starts[0] + span))
        effects = _month_effects(values, marks[back : back + length], calendar.season)
        values = values - effects @ marks[back : back + length].T
        found = {
            i: marks[back + places[i]] @ effects[i] for i in np.flatnonzero(effects.any(1)).tolist()
        }

    # Taking off what each value repeats of the one before keeps slow movements from hiding a line.
    memory = (np.nansum(values[:, 1:] * values[:, :-1], 1) / seen[:, 0]).clip(0, 1)
    changes = values[:, 1:] - memory[:, None] * values[:, :-1]
    changes -= np.nansum(changes, 1, keepdims=True) / seen
    whole = np.nan_to_num(changes)
    lags, lined = _repeats(whole, seasons), _prominence(whole, seasons)[1].max(1) >= _CLEAR_LINE
    for i in np.flatnonzero(lined | (lags > 0)).tolist():
        found[i] = found.get(i, 0) + _lines(changes[i], memory[i], seasons, lags[i], places[i] - 1)
    return {int(series[i]): cycles for i, cycles in found.items()}


def own_cycles(
    panel: Panel, ends: np.ndarray, seasons: list[tuple[float, ...]], ahead: int
) -> StepTable | None:
    """Find each series' cycles before its end position, and continue them `ahead` steps past it."""
    groups: dict[tuple, list[int]] = {}
    for index in np.flatnonzero(ends >= _LEAST_STEPS).tolist():
        alike = min(ends[index], _MOST_STEPS), panel.clocks[index] + ends[index], seasons[index]
        groups.setdefault(alike, []).append(index)
    found: dict[int, np.ndarray] = {}
    for (*_, periods), members in groups.items():
        for some in np.split(np.array(members), range(_BLOCK, len(members), _BLOCK)):
            found |= _search(panel, some, ends[some], periods, ahead)
    if not found:
        return None
    lengths, owners = panel.lengths + ahead, np.array(list(found))
    starts, values = np.cumsum(lengths) - lengths, np.zeros(lengths.sum(), dtype=np.float32)
    values[ranges(starts[owners], lengths[owners])] = np.concatenate(list(found.values()))
    return StepTable(values[:, None], starts)
