"""Outliers: lone readings that must be faults, and series that break with their past."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.config.schema import DataConfig
from distdiff.data.batch import History
from distdiff.data.panel import Panel

_RANGES = 3  # a spike lies this many times the range of the other values outside that range
_FAULT_RANGES = 30  # one that lies so far out would also set its series' scale
_MOST, VALUES_PER_OUTLIER, _LEAST_VALUES = 8, 200, 12


def _shifted(mask: Tensor, steps: int) -> Tensor:
    """True where `mask` is, that many steps earlier or later."""
    padded = F.pad(mask, (steps, steps))
    return padded[:, : mask.shape[1]] | padded[:, 2 * steps :]


def excess(values: Tensor, rank: Tensor, most: int) -> Tensor:
    """Measure how far each of [..., steps] values lies outside the others, in their range.

    The others are all but the `rank` highest and lowest, which must be fewer than `most`. Where
    they are all equal, nothing counts as outside. Every mask of outliers is a bound on this.
    """
    most = min(most, values.shape[-1])
    rank = rank.clamp(max=most - 1)
    high = values.nan_to_num(-math.inf).topk(most).values.gather(-1, rank)
    low = -(-values).nan_to_num(-math.inf).topk(most).values.gather(-1, rank)
    return ((values - high).maximum(low - values) / (high - low)).where(high > low, 0)


def spikes(history: History) -> Tensor:
    """[rows, context]. A peak that comes back a season later is no spike, nor is a rare sale."""
    context, count = history.context, (~history.context.isnan()).sum(1, keepdim=True)
    outside = excess(context, 1 + count // VALUES_PER_OUTLIER, _MOST + 1)
    sparse = 2 * (context == history.zero).sum(1, keepdim=True) > count
    judged = (count >= _LEAST_VALUES) & ~sparse
    unusual = outside > 1
    echoed = _shifted(unusual, 1)
    for season in history.seasons:
        echoed |= _shifted(unusual | _shifted(unusual, 1), round(season))
    if "cycles" in history.extras:  # nor is one that its series' own cycle foretells
        cycles = history.extras["cycles"][:, : context.shape[1], 0].abs()
        echoed |= 2 * cycles > cycles.amax(1, keepdim=True)
    # Nor is the largest of a long tail, which has others between it and the rest.
    tailed = ((outside > 0.5) & (outside <= _RANGES)).sum(1, keepdim=True) >= 2
    return (outside > _RANGES + tailed * _FAULT_RANGES) & judged & ~echoed


def without_faults(panel: Panel) -> Panel:
    """Mask error codes and fill values, so that they set no scale and hide no cycle."""
    low, high = (one.reduceat(panel.values, panel.offsets) for one in (np.fmin, np.fmax))
    suspects = []
    for block in panel.blocks():  # where all but a few values crowd into a sliver of the range
        owners, starts = block.owners, block.starts
        moves = np.abs(np.diff(panel.values[block.values], prepend=np.nan))
        far = np.add.reduceat(moves > (high - low)[owners] / _FAULT_RANGES, starts, dtype=int)
        suspects += (np.flatnonzero(far <= 2 * _MOST + 1) + block.series.start).tolist()
    faults = []
    for index in suspects:
        own = torch.tensor(panel.series(index))
        if (count := int((~own.isnan()).sum())) >= _LEAST_VALUES:
            out = excess(own, torch.tensor([max(count // 25, 1)]), _MOST + 1) > _FAULT_RANGES
            faults += (panel.offsets[index] + np.flatnonzero(out.numpy())).tolist()
    if not faults:
        return panel
    values = panel.values.copy()
    values[faults] = np.nan
    return replace(panel, values=values)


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
