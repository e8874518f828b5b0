"""Series that break with their past in a held-out period, and would outvote all others there."""

import math

import numpy as np

from distdiff.config.schema import DataConfig
from distdiff.data.panel import Panel

# In mean squared change, for one of two series. With more company, it may differ by more.
_ROUGHER = 4.0


def broken_series(panel: Panel, first: np.ndarray, end: np.ndarray, data: DataConfig) -> np.ndarray:
    """Which series change far more over a horizon between these positions than they did before,
    and than the typical series does. Without the guard, none counts as broken."""
    if not data.guard or len(panel) < 2:
        return np.zeros(len(panel), dtype=bool)
    growth, horizon = np.empty(len(panel)), data.horizon
    for series, span, starts, owners, positions in panel.blocks():
        values = panel.values[span]
        squares = np.square(values - np.roll(values, horizon))
        usable = (positions >= horizon) & (positions < end[owners]) & ~np.isnan(squares)
        later = positions >= first[owners]
        with np.errstate(all="ignore"):
            before, after = (
                np.add.reduceat(np.where(usable & part, squares, 0), starts)
                / np.add.reduceat(usable & part, starts, dtype=np.int64)
                for part in (~later, later)
            )
            growth[series] = after / before
    if not len(known := growth[~np.isnan(growth)]):
        return np.zeros(len(panel), dtype=bool)
    typical = max(np.quantile(known, 0.5, method="lower"), 1)
    return np.asarray(growth > _ROUGHER * math.sqrt(len(known) / 2) * typical)
