"""Quantiles around a point forecast: their levels, their loss, and a head that predicts them."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.networks.constants import numbers
from distdiff.runtime.hardware import full_precision

LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
NORMAL_SCORES = tuple(NormalDist().inv_cdf(level) for level in LEVELS)
LOW, MEDIAN, HIGH = map(LEVELS.index, (0.1, 0.5, 0.9))


class Marginals(NamedTuple):
    """A forecast of each lead by itself."""

    centre: Tensor  # [rows, horizon]
    offsets: Tensor | None = None  # [rows, horizon, levels] from it; None for a point forecast


def normal_offsets(centre: Tensor) -> Tensor:
    return numbers(NORMAL_SCORES, centre.device).expand(*centre.shape, -1)


def sample_quantiles(ordered: Tensor, levels: Sequence[float]) -> Tensor:
    """Read quantiles off [..., samples] ascending values, of which the i-th stands at level (i -
    1/2) / S."""
    last = ordered.shape[-1] - 1
    place = (ordered.new_tensor(levels) * (last + 1) - 0.5).clamp(0, last)
    below, above = ordered[..., place.floor().long()], ordered[..., place.ceil().long()]
    return below.lerp(above, place.frac())


def deviation_of(quantiles: Tensor) -> Tensor:
    """Give the deviation of the normal law with the same 80% interval as the [..., levels]
    quantiles."""
    return (quantiles[..., HIGH] - quantiles[..., LOW]) / (NORMAL_SCORES[HIGH] - NORMAL_SCORES[LOW])


def pinball(over: Tensor, levels: Tensor) -> Tensor:
    """Average twice the pinball loss over the levels of [levels, a, b] quantile less outcome."""
    return 2 * torch.addcmul(over.relu(), over, levels[:, None, None], value=-1).mean(0)


def pinball_loss(quantiles: Tensor, target: Tensor) -> Tensor:
    """Twice each row's mean pinball loss. A NaN target counts for nothing."""
    observed = ~target.isnan()
    over = quantiles.permute(2, 0, 1) - target.nan_to_num()  # levels first: long inner loops
    loss = pinball(over, numbers(LEVELS, target.device))
    return (loss * observed).sum(1) / observed.sum(1).clamp(min=1)


class QuantileHead(nn.Module):
    """Predicts the median and the positive gaps between levels, so quantiles cannot cross."""

    sums: Tensor

    def __init__(self, width: int, patch: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(width, width)
        self.out = nn.Linear(width, patch * len(LEVELS))
        # sums[gap, level] adds up the gaps from the median out to the level; with equal raw
        # outputs the quantiles are a normal law's.
        gap, level = torch.arange(len(LEVELS) - 1)[:, None], torch.arange(len(LEVELS))
        signs = (gap < level).float() - (gap < MEDIAN).float()
        widths = torch.tensor(NORMAL_SCORES).diff()[:, None]
        self.register_buffer("sums", signs * widths, persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        """[rows, tokens, width] -> [rows, tokens * patch, levels] offsets in RevIN space."""
        raw = self.out(F.gelu(self.hidden(features)))
        raw = rearrange(raw, "row token (level step) -> level (row token step)", level=len(LEVELS))
        with full_precision(raw):
            median, gaps = raw.float().split([1, len(LEVELS) - 1])
            # A smooth ramp like softplus, at a fraction of its cost on a CPU.
            offsets = torch.addmm(median, self.sums.T / 2, gaps + (gaps.square() + 1).sqrt())
        return rearrange(offsets, "level (row lead) -> row lead level", row=len(features))
