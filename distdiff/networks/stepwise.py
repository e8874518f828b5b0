"""The denoiser of CARD (Han, Zheng and Zhou, 2022). It reads one lead of all series at a time."""

from itertools import pairwise

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

_LAYERS = 3


class StepwiseMLP(nn.Module):
    """Each hidden layer is softplus(u_t · (W h + c)), with a learnt vector u_t per timestep."""

    def __init__(self, series: int, inputs: int, outputs: int, hidden: int, steps: int) -> None:
        """`inputs` and `outputs` count the numbers per series."""
        super().__init__()
        self.series, sizes = series, [inputs * series, *[hidden] * _LAYERS]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.gains = nn.Parameter(torch.rand(steps + 1, _LAYERS, hidden))
        self.head = nn.Linear(hidden, outputs * series)

    def forward(self, t: Tensor, *inputs: Tensor) -> Tensor:
        """[outputs, rows, samples, horizon], from inputs of a shape that broadcasts to that."""
        joined, series = torch.stack(torch.broadcast_tensors(*inputs)), self.series
        h = rearrange(joined, "k (window series) n lead -> window n lead (k series)", series=series)
        gains = self.gains[t.flatten()[::series], None, None].unbind(-2)
        for layer, gain in zip(self.layers, gains, strict=True):
            h = F.softplus(layer(h) * gain)
        pattern = "window n lead (k series) -> k (window series) n lead"
        return rearrange(self.head(h), pattern, series=series).float()
