"""Layers that let the series of a window inform each other, at a cost linear in their number."""

from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.networks.revin import fill_forward

_FACTORS, _PENALTY = 16, 0.05
_EDGES = (0, 1, 2, 3, 4, 5, 6, 9, 12, 24)  # steps before the origin


class SeriesMap(nn.Module):
    """Gives each series a learnt combination of all series, by way of a few factors."""

    def __init__(self, series: int) -> None:
        super().__init__()
        factors = min(series, _FACTORS)
        self.down, self.up = (nn.Parameter(torch.zeros(series, factors)) for _ in range(2))

    @torch.no_grad()
    def start_from(self, errors: Tensor) -> None:
        """The principal components of [rows, horizon] errors, each by how far it stands out."""
        by_series = errors.nan_to_num().unflatten(0, (-1, len(self.down))).transpose(0, 1)
        axes, sizes, _ = torch.linalg.svd(F.normalize(by_series.flatten(1)), full_matrices=False)
        kept = min(len(sizes), self.down.shape[1])
        self.down[:, :kept] = axes[:, :kept]
        self.up[:, :kept] = (axes * (sizes.square() - 1) / (sizes.square() + 1))[:, :kept]

    def forward(self, values: Tensor) -> Tensor:
        """[rows, ...] -> [rows, ...]."""
        windows = values.reshape(-1, len(self.down), values[0].numel())
        return (self.up @ (self.down.T @ windows)).view(values.shape)


class Neighbours(nn.Module):
    """A shift of each series' forecast: a ridge regression on the latest values of all series.

    It reads them through their principal components, and older steps as means over longer spans.
    """

    down: Tensor
    weight: Tensor

    def __init__(self, series: int, context: int, horizon: int) -> None:
        super().__init__()
        edges = sorted({min(edge, context) for edge in _EDGES})
        self.spans, factors = list(pairwise(edges)), min(series, _FACTORS)
        self.register_buffer("down", torch.zeros(series, factors))
        self.register_buffer("weight", torch.zeros(factors * len(self.spans), series * horizon))

    def _latest(self, context: Tensor) -> Tensor:
        """[windows, spans, series]."""
        back = fill_forward(context)[:, -self.spans[-1][1] :].flip(1)
        means = torch.stack([back[:, first:end].mean(1) for first, end in self.spans], 1)
        return means.unflatten(0, (-1, len(self.down))).mT

    def fit(self, context: Tensor, errors: Tensor) -> Self:
        """Fit the weights to the [rows, horizon] errors that a forecast of each series alone has
        made."""
        latest = self._latest(context)
        axes = torch.linalg.svd(latest[:, 0], full_matrices=False).Vh[: self.down.shape[1]]
        self.down.zero_()[:, : len(axes)] = axes.T
        x = (latest @ self.down).flatten(1)
        gram, cross = x.T @ x, x.T @ errors.nan_to_num().view(len(x), -1)
        gram.diagonal().add_(_PENALTY * len(x))
        self.weight.copy_(torch.linalg.solve(gram.double(), cross.double()))
        return self

    def forward(self, context: Tensor) -> Tensor:
        return ((self._latest(context) @ self.down).flatten(1) @ self.weight).view(len(context), -1)
