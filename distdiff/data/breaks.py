"""Series that break with their past in a held-out period, and would outvote all others there."""

import math

import numpy as np

from distdiff.config.schema import DataConfig
from distdiff.data.panel import Panel

_ROUGHER = (
    4.0  # in mean squared change, for one of two series; with more company, it counts for less
)


def broken_series(panel: Panel, first: np.ndarray, end: np.ndarray, data: DataConfig) -> np.ndarray:
    """Which series change far more over a horizon between these positions than they did before,
    and than the typical series does. Without the guard, none counts as broken."""
    growth, horizon = np.full(len(panel), np.nan), data.horizon
    for series, span, starts, owners, positions in panel.blocks() if data.guard else ():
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
