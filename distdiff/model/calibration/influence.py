"""Bound what one series' errors can do to a calibration that all series share.

Each error is kept within a factor of the typical series' error of the same rank. So the pooled
quantiles stay within that factor too, however wild or calm a minority of the series has been.
"""

import math
from statistics import NormalDist

import numpy as np

_FACTOR = 1.25  # for one of two series; with more company, it may differ by more
_MOST_RAISED = 4.0  # an outcome past a flat end of its quantiles has a score without bound
_RANKS = np.array([0.1, 0.25, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 0.999])
NORMAL_SIZES = np.array([NormalDist().inv_cdf((1 + rank) / 2) for rank in _RANKS])


def bounded(
    scores: np.ndarray, series: np.ndarray, expected: np.ndarray = NORMAL_SIZES
) -> tuple[np.ndarray, np.ndarray]:
    """Errors as normal scores, after that bound, and the typical size at each of `_RANKS`.

    The typical size is the median over the series. Of two middle ones, it is that which is nearer
    to the `expected` size.
    """
    if not len(scores):
        return scores, expected
    sizes, counts = np.abs(scores.astype(float)), np.bincount(series)
    order, counts = np.argsort(series + sizes / (2 + 2 * sizes)), counts[counts > 0]
    starts, ordered = np.cumsum(counts) - counts, sizes[order]
    each = ordered[starts[:, None] + (_RANKS * counts[:, None]).astype(int)]
    # A series with few errors says nothing of the highest ranks, unless none has more.
    told = (counts[:, None] * (1 - _RANKS) >= 0.5) | (counts == counts.max())[:, None]
    low, high = (
        np.nanquantile(np.where(told, each, np.nan), 0.5, axis=0, method=method)
        for method in ("lower", "higher")
    )
    typical = np.where(low * high > expected**2, low, high)
    ranks = (np.arange(len(sizes)) - starts.repeat(counts) + 0.5) / counts.repeat(counts)
    usual, factor = np.interp(ranks, _RANKS, typical), _FACTOR ** math.sqrt(len(counts) / 2)
    sizes[order] = ordered.clip(np.minimum(usual / factor, _MOST_RAISED), usual * factor)
    return np.copysign(sizes, scores) if len(counts) > 1 else scores, typical
