"""Where a score curve bends: the paper's two-segment least-squares fit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

MARGIN = 0.1  # share of the grid at each end that cannot be a breakpoint


def candidates(count: int) -> range:
    """Indices into a descending grid of `count` steps that may end the high-noise segment."""
    margin = min(math.ceil(MARGIN * count), (count - 1) // 2)
    return range(margin, count - margin)


def _line(t: Tensor, curves: Tensor) -> Tensor:
    centred = t - t.mean()
    slope = (curves * centred).sum(-1, keepdim=True) / centred.square().sum().clamp(min=1e-12)
    return curves.mean(-1, keepdim=True) + slope * centred


def _two_segments(grid: Sequence[int], curves: Tensor, index: int) -> Tensor:
    """Fitted values of [..., steps] curves; the step at `index` joins the high-noise segment."""
    t, split = torch.tensor(grid, dtype=curves.dtype, device=curves.device), index + 1
    high, low = _line(t[:split], curves[..., :split]), _line(t[split:], curves[..., split:])
    return torch.cat([high, low], dim=-1)


def breakpoints(grid: Sequence[int], curves: Tensor) -> Tensor:
    """The best breakpoint of each of [n, steps] curves over a descending grid, on the CPU."""
    curves, indices = curves.cpu().double(), candidates(len(grid))
    errors = [(_two_segments(grid, curves, i) - curves).square().sum(-1) for i in indices]
    return torch.tensor(grid)[indices.start + torch.stack(errors).argmin(0)]


def median_step(steps: Tensor) -> int:
    """The median, taking the higher of two middle values so that it stays on the grid."""
    return int(steps.sort().values[len(steps) // 2])
