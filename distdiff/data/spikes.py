"""Lone readings so far from all others that they must be faults."""

import math

from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History

_RANGES = 3  # a spike lies this many times the range of the other values outside that range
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
    return (excess > _RANGES) & judged & ~echoed
