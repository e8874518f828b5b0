"""What a context without its seasons says of level, trend and noise, in units of its own steps."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.models.revin import fill_forward

_EDGES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 384, 768)  # ages, in steps
_SLOPES = (4, 6, 8, 10, 13)  # indices of the edges over which a slope is taken
_LAGS, _RAW_LAGS = 48, 24
_LIMIT = 1e3
FEATURES = 2 * _LAGS + _RAW_LAGS + 4 * (len(_EDGES) - 1) + 5
MOVES = len(_EDGES) + len(_SLOPES)


class Level(NamedTuple):
    anchor: Tensor  # [rows, 1] the last value
    step: Tensor  # [rows, 1] the mean absolute change, the unit of all that follows
    features: Tensor  # [rows, FEATURES]
    shifts: Tensor  # [rows, n] from the anchor to zero, and to the mean of ever more of the past
    slopes: Tensor  # [rows, n] over ever more of the past

    def moves(self, leads: Tensor) -> Tensor:
        """[rows, horizon, MOVES] simple forecasts, as moves from the anchor."""
        shifts = self.shifts[:, None].expand(-1, len(leads), -1)
        return torch.cat([shifts, self.slopes[:, None] * leads[:, None]], dim=2)


def _newest_first(values: Tensor, count: int) -> Tensor:
    return F.pad(values.flip(1), (0, count - values.shape[1]), value=torch.nan)


def read_level(adjusted: Tensor, history: History) -> Level:
    """`adjusted` is the history's context less its seasonal profiles."""
    length = min(max(adjusted.shape[1], _LAGS + 1), _EDGES[-1])
    missing = _newest_first(history.context, length).isnan()
    seen = (~missing).float()
    filled = _newest_first(fill_forward(adjusted[:, -length:]), length).nan_to_num()
    anchor, ages = filled[:, :1], torch.arange(length, device=filled.device)
    change = F.pad(-filled.diff(dim=1), (0, 1))
    changed = seen * (seen.flip(1).cumsum(1).flip(1) > 1)  # the oldest value follows nothing
    recency = changed / (1 + ages / 48).square()
    raw = _newest_first(history.context, length) - history.zero
    width = (raw - raw.nanmean(1, keepdim=True)).abs().nanmean(1, keepdim=True).nan_to_num()
    step = (change.detach().abs() * recency).sum(1, keepdim=True) / recency.sum(1, True).clamp(1e-6)
    step = step + 2e-3 * width + 1e-6
    z, change = (((v / step).clamp(-_LIMIT, _LIMIT)) for v in (filled - anchor, change))
    z, change = z * seen, change * changed

    edges = torch.tensor(_EDGES, device=ages.device)
    bins = ((ages[:, None] >= edges[:-1]) & (ages[:, None] < edges[1:])).float()
    counts, sums = seen @ bins, z @ bins
    per_bin = counts.clamp(min=1)
    so_far = counts.cumsum(1).clamp(min=1)
    means, mean_age = sums.cumsum(1) / so_far, ((seen * ages) @ bins).cumsum(1) / so_far
    covariance = ((z * ages) @ bins).cumsum(1) / so_far - means * mean_age
    variance = ((seen * ages**2) @ bins).cumsum(1) / so_far - mean_age**2
    slopes = -(covariance / (variance + 0.1))[:, [edge - 1 for edge in _SLOPES]]

    height = ((anchor - history.zero) / step).clamp(-_LIMIT, _LIMIT)
    at_zero, latest = (raw == 0).float(), raw[:, :_RAW_LAGS]
    features = [
        (z[:, :_LAGS] / 4).asinh(),
        (change[:, :_LAGS] / 2).asinh(),
        ((latest - raw[:, :1]) / (4 * step)).nan_to_num().clamp(-_LIMIT, _LIMIT).asinh() / 2,
        (sums / per_bin / 4).asinh(),
        (change.abs() @ bins / per_bin).log1p(),
        counts / edges.diff() / 2,
        at_zero @ bins / per_bin,
        height.asinh() / 3,
        (width / step).log1p() / 2,
        (raw < 0).any(1, keepdim=True).float(),
        at_zero.sum(1, keepdim=True) / so_far[:, -1:],
        so_far[:, -1:].log() / 3,
    ]
    to_zero = -height * (-height.detach().abs() / 8).exp()  # only matters within a few steps of it
    return Level(anchor, step, torch.cat(features, 1), torch.cat([to_zero, means], 1), slopes)
