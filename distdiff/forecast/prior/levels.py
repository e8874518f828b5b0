"""What a context without its seasons says of level, trend and noise, in units of its own steps."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.networks.constants import constant, numbers
from distdiff.networks.layers import asinh
from distdiff.networks.revin import fill_forward

_EDGES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 384, 768)  # ages, in steps
_SLOPES = (4, 6, 8, 10, 13)  # indices of the edges over which a slope is taken
_LAGS, _RAW_LAGS = 48, 24
_LIMIT = 1e3
FEATURES = 2 * _LAGS + _RAW_LAGS + 4 * (len(_EDGES) - 1) + 5
SHIFTS = len(_EDGES)
MOVES = SHIFTS + len(_SLOPES)


class Trend(NamedTuple):
    anchor: Tensor  # [rows, 1] the last value
    step: Tensor  # [rows, 1] the mean absolute change, the unit of all that follows
    features: Tensor  # [rows, FEATURES]
    shifts: Tensor  # [rows, n] from the anchor to zero, and to the mean of ever more of the past
    slopes: Tensor  # [rows, n] over ever more of the past

    def moves(self, leads: Tensor) -> Tensor:
        """[rows, horizon, MOVES] simple forecasts, as moves from the anchor."""
        shifts = self.shifts[:, None].expand(-1, len(leads), -1)
        return torch.cat([shifts, self.slopes[:, None] * leads[:, None]], dim=2)


def newest_first(values: Tensor, count: int) -> Tensor:
    newest = values[:, -count:].flip(1)
    return (
        F.pad(newest, (0, count - newest.shape[1]), value=torch.nan)
        if count > newest.shape[1]
        else newest
    )


@constant
def recency(length: int, device: torch.device) -> Tensor:
    """Each age's weight in the typical step."""
    return (1 + torch.arange(length, device=device) / _LAGS) ** -2


@constant
def _bins(length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """[length, 3 · bins] each age's bin, times 1, the age and its square; and the bins' sizes."""
    ages, edges = torch.arange(length, device=device)[:, None], numbers(_EDGES, device)
    bins = ((ages >= edges[:-1]) & (ages < edges[1:])).float()
    return torch.cat([bins, bins * ages, bins * ages**2], 1), edges.diff()


def read_level(adjusted: Tensor, history: History) -> Trend:
    """`adjusted` is the history's context less its seasonal profiles."""
    length = min(max(adjusted.shape[1], _LAGS + 1), _EDGES[-1])
    moments, sizes = _bins(length, adjusted.device)
    weights = recency(length, adjusted.device)[:, None]
    bins, raw = moments[:, : len(sizes)], newest_first(history.context, length) - history.zero
    seen = (raw * 0 + 1).nan_to_num()
    filled = newest_first(fill_forward(adjusted[:, -length:]), length).nan_to_num()
    anchor, change = filled[:, :1], F.pad(filled[:, :-1] - filled[:, 1:], (0, 1))
    count = seen.sum(1, keepdim=True)
    changed = seen * (count - seen.cumsum(1)).clamp(max=1)  # the oldest value follows nothing
    mean = raw.nansum(1, keepdim=True) / count
    width = ((raw - mean).abs().nansum(1, keepdim=True) / count).nan_to_num()
    step = (change.detach().abs() * changed) @ weights / (changed @ weights).clamp(1e-6)
    step = step + 2e-3 * width + 1e-6
    z = ((filled - anchor) * (seen / step)).clamp(-_LIMIT, _LIMIT)
    change = (change * (changed / step)).clamp(-_LIMIT, _LIMIT)

    # A line through the values up to each edge, by least squares.
    counts, ages, squares = (seen @ moments).chunk(3, 1)
    sums, products = (z @ moments[:, : 2 * len(sizes)]).chunk(2, 1)
    per_bin, so_far = counts.clamp(min=1), counts.cumsum(1).clamp(min=1)
    means, mean_age, mean_product, mean_square = (
        torch.stack([sums, ages, products, squares]).cumsum(2) / so_far
    )
    slopes = (means * mean_age - mean_product) / (mean_square - mean_age**2 + 0.1)
    slopes = slopes.index_select(1, numbers(_SLOPES, slopes.device) - 1)

    height = ((anchor - history.zero) / step).clamp(-_LIMIT, _LIMIT)
    at_zero = (raw == 0).float()
    latest = ((raw[:, :_RAW_LAGS] - raw[:, :1]) / (4 * step)).nan_to_num().clamp(-_LIMIT, _LIMIT)
    signed = z[:, :_LAGS] / 4, change[:, :_LAGS] / 2, latest, sums / per_bin / 4, height
    lags, changes, latest, binned, above = asinh(torch.cat(signed, 1)).split(
        [x.shape[1] for x in signed], 1
    )
    features = [
        *(lags, changes, latest / 2, binned),
        (change.abs() @ bins / per_bin).log1p(),
        counts / sizes / 2,
        at_zero @ bins / per_bin,
        above / 3,
        (width / step).log1p() / 2,
        (raw < 0).any(1, keepdim=True).float(),
        at_zero.sum(1, keepdim=True) / so_far[:, -1:],
        so_far[:, -1:].log() / 3,
    ]
    to_zero = -height * (-height.detach().abs() / 8).exp()  # only matters within a few steps of it
    return Trend(anchor, step, torch.cat(features, 1), torch.cat([to_zero, means], 1), slopes)
