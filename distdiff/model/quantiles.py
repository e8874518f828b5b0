"""The head that predicts quantiles around the clean estimate."""

from statistics import NormalDist

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.model.layers import full_precision

LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
NORMAL_SCORES = tuple(NormalDist().inv_cdf(level) for level in LEVELS)
MEDIAN = LEVELS.index(0.5)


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
