"""The 95% interval of a mean over forecast windows, which overlap and so are not independent."""

from typing import NamedTuple

import numpy as np

_LEVEL = 0.95
_SPANS_PER_TERM = 2  # a cosine's period is then at least four horizons


class Interval(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def student_quantile(freedom: int) -> float:
    """The two-sided one at `_LEVEL`. For t = √ν tan θ, the density of θ goes with cos^(ν-1) θ."""
    angles = np.linspace(0, np.pi / 2, 4001)
    density = np.cos(angles) ** (freedom - 1)
    mass = np.append(0, (density[1:] + density[:-1]).cumsum())
    return float(np.sqrt(freedom) * np.tan(np.interp(_LEVEL * mass[-1], mass, angles)))


def mean_over_windows(sums: np.ndarray, counts: np.ndarray, spans: float) -> Interval:
    """From [windows, n] sums over [windows] values each, in the order of time.

    `spans` is how many horizons the windows cover. The variance is the equal-weighted cosine
    estimate of Lazarus, Lewis, Stock and Watson (2018): slow cosines of a dependent series are
    nearly independent, so Student's t applies to them. One window gives no interval, but NaN.
    """
    sums, counts = sums[counts > 0].astype(float), counts[counts > 0].astype(float)
    if (windows := len(counts)) < 2:
        mean = sums[0] / counts[0] if windows else np.full(sums.shape[1], np.nan)
        return Interval(mean, mean * np.nan, mean * np.nan)
    mean = sums.sum(0) / counts.sum()
    departures = (sums - counts[:, None] * mean) / counts.mean()
    terms = max(int(min(0.4 * windows ** (2 / 3), spans / _SPANS_PER_TERM)), 1)
    cosines = np.cos(np.pi * np.outer(np.arange(terms) + 1, np.arange(windows) + 0.5) / windows)
    error = np.sqrt(2 * np.square(cosines @ departures).mean(0)) / windows
    reach = student_quantile(terms) * error
    return Interval(mean, mean - reach, mean + reach)
