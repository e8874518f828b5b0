"""Layers that let the series of a window inform each other, at a cost linear in their number."""

import torch
from torch import Tensor, nn

from distdiff.networks.layers import asinh, mlp, start_at_zero
from distdiff.networks.revin import fill_forward

_FACTORS, _VIEWS, _RECENT, _HIDDEN = 16, 4, 12, 64


class SeriesMap(nn.Module):
    """Gives each series several learnt combinations of all series, by way of a few factors."""

    def __init__(self, series: int, views: int, *, zero: bool = False) -> None:
        super().__init__()
        factors = min(series, _FACTORS)
        self.down = nn.Parameter(nn.init.orthogonal_(torch.empty(series, factors)))
        self.up = nn.Parameter(torch.randn(series, views, factors) * (not zero) / factors**0.5)

    def forward(self, values: Tensor) -> Tensor:
        """[rows, ...] -> [rows, views, ...]."""
        windows = values.reshape(-1, len(self.down), values[0].numel())
        mixed = self.up.flatten(0, 1) @ (self.down.T @ windows)
        return mixed.reshape(len(values), -1, *values.shape[1:])


class Neighbours(nn.Module):
    """A shift of each series' forecast, from how far the others' latest values lie from its own.

    It starts at zero, and a series that is alone learns nothing of its own level from it.
    """

    def __init__(self, series: int, context: int, horizon: int) -> None:
        super().__init__()
        self.views, self.recent = SeriesMap(series, _VIEWS), min(context, _RECENT)
        inputs = (_VIEWS + 1) * self.recent
        self.straight, self.curved = nn.Linear(inputs, horizon), mlp(inputs, _HIDDEN, horizon)
        start_at_zero(self.straight, self.curved[-1])

    def forward(self, context: Tensor) -> Tensor:
        latest, series = fill_forward(context)[:, -self.recent :], len(self.views.down)
        mean = latest.unflatten(0, (-1, series)).mean(1).repeat_interleave(series, 0)
        apart = asinh(latest - mean)
        x = torch.cat([apart, self.views(apart).flatten(1)], 1)
        return (self.straight(x) + self.curved(x)).float()
