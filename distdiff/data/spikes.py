"""Lone readings so far from all others that they must be faults."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.data.panel import Panel

_RANGES = 3  # a spike lies this many times the range of the other values outside that range
_FAULT_RANGES = 30  # one that lies so far out would also set its series' scale
_MOST, _VALUES_PER_SPIKE, _LEAST_VALUES = 8, 200, 12


def _shifted(mask: Tensor, steps: int) -> Tensor:
    """True where `mask` is, that many steps earlier or later."""
    padded = F.pad(mask, (steps, steps))
    return padded[:, : mask.shape[1]] | padded[:, 2 * steps :]


def spikes(history: History) -> Tensor:
    """[rows, context]. A peak that comes back a season later is no spike, nor is a rare sale."""
    context, count = history.context, (~history.context.isnan()).sum(1, keepdim=True)
    most = min(_MOST + 1, context.shape[1])
    rank = (1 + count // _VALUES_PER_SPIKE).clamp(max=most - 1)
    high, low = (
        sign * (sign * context).nan_to_num(-math.inf).topk(most).values.gather(1, rank)
        for sign in (1, -1)
    )
    excess = (context - high).maximum(low - context) / (high - low)
    sparse = 2 * (context == history.zero).sum(1, keepdim=True) > count
    judged = (high > low) & (count >= _LEAST_VALUES) & ~sparse
    unusual = excess > 1
    echoed = _shifted(unusual, 1)
    for season in history.seasons:
        echoed |= _shifted(unusual | _shifted(unusual, 1), round(season))
    if history.cycles is not None:  # nor is one that its series' own cycle foretells
        cycles = history.cycles[:, : context.shape[1]].abs()
        echoed |= 2 * cycles > cycles.amax(1, keepdim=True)
    # Nor is the largest of a long tail, which has others between it and the rest.
    tailed = ((excess > 0.5) & (excess <= _RANGES)).sum(1, keepdim=True) >= 2
    return (excess > _RANGES + tailed * _FAULT_RANGES) & judged & ~echoed


def without_faults(panel: Panel) -> Panel:
    """With gaps for error codes and fill values, so that they set no scale and hide no cycle."""
    low, high = (one.reduceat(panel.values, panel.offsets) for one in (np.fmin, np.fmax))
    suspects = []
    for block in panel.blocks():  # where all but a few values crowd into a sliver of the range
        owners, starts = block.owners, block.starts
        moves = np.abs(np.diff(panel.values[block.values], prepend=np.nan))
        far = np.add.reduceat(moves > (high - low)[owners] / _FAULT_RANGES, starts, dtype=int)
        suspects += (np.flatnonzero(far <= 2 * _MOST + 1) + block.series.start).tolist()
    faults = []
    for index in suspects:
        values = panel.series(index)
        if len(ordered := np.sort(values[~np.isnan(values)])) < _LEAST_VALUES:
            continue
        rank = min(max(1 + len(ordered) // _VALUES_PER_SPIKE, len(ordered) // 25), _MOST)
        least, most = ordered[rank], ordered[-1 - rank]
        out = np.maximum(values - most, least - values) > _FAULT_RANGES * (most - least)
        faults += (panel.offsets[index] + np.flatnonzero(out & (most > least))).tolist()
    if not faults:
        return panel
    values = panel.values.copy()
    values[faults] = np.nan
    return replace(panel, values=values)
