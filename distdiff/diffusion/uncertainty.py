"""Is a gain real? The uncertainty of a mean over forecast windows, which are not independent."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_SPANS_PER_TERM = 2  # a cosine's period is then at least four horizons


class Interval(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def student_quantile(freedom: int) -> float:
    """Give the number of standard errors that a two-sided 95% interval reaches."""
    from scipy.special import stdtrit  # it is `scipy.stats.t.ppf`, and far quicker to import

    return float(stdtrit(freedom, 0.975))


def standard_error(values: Tensor, clusters: Tensor) -> float:
    """Estimate that of a mean of paired differences, which depend on each other within a cluster.

    It is the cluster-robust estimate, and 0 where there is only one cluster.
    """
    sums = torch.bincount(clusters.unique(return_inverse=True)[1], values - values.mean())
    return float(sums.var() * len(sums)) ** 0.5 / len(values) if len(sums) > 1 else 0.0


def mean_over_windows(sums: np.ndarray, counts: np.ndarray, spans: float) -> Interval:
    """Estimate a mean from [windows, n] sums over [windows] values each, in the order of time.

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
