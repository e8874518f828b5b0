"""The blocks of a diffusion transformer with adaptive layer normalisation."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config.schema import ModelConfig
from distdiff.networks.attention import Attention
from distdiff.networks.compiling import compilable
from distdiff.networks.constants import constant, numbers
from distdiff.networks.dropout import Dropout
from distdiff.runtime.hardware import full_precision


def asinh(x: Tensor) -> Tensor:
    """torch's own is not vectorised on a CPU, where it takes ten times as long."""
    if not x.is_cpu:
        return x.asinh()
    sign = x.new_ones(()).copysign(x.detach())
    return sign * (sign * x + (x * x + 1).sqrt()).log()


@constant
def _frequencies(count: int, device: torch.device) -> Tensor:
    return 10_000 ** (-torch.arange(count, device=device) / count)


def sinusoids(t: Tensor, width: int) -> Tensor:
    """[n] timesteps -> [n, width]."""
    angles = t[:, None] * _frequencies(math.ceil(width / 2), t.device)
    return torch.cat([angles.cos(), angles.sin()], dim=1)[:, :width]


def mlp(inputs: int, hidden: int, outputs: int, dropout: float = 0.0) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, hidden), nn.GELU(), Dropout(dropout), nn.Linear(hidden, outputs)
    )


def stack(sizes: Sequence[int], activation: type[nn.Module]) -> nn.Sequential:
    """Linear layers from each size to the next, with the activation between them."""
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def start_at_zero(*modules: object) -> None:
    """Zero all weights of each module. A part that a network lacks, given as None, is skipped."""
    for module in modules:
        if isinstance(module, nn.Module):
            for weight in module.parameters():
                nn.init.zeros_(weight)


def layer_norm(x: Tensor, weight: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
    """Normalise the last axis, and keep the input's precision.

    CUDA's autocast would return float32, and so double the bytes of all that follows in a block.
    The kernel adds up in float32 either way.
    """
    weight, bias = (None if one is None else one.to(x) for one in (weight, bias))
    with full_precision(x) if x.is_cuda else nullcontext():
        return F.layer_norm(x, x.shape[-1:], weight, bias)


class LayerNorm(nn.LayerNorm):
    def forward(self, x: Tensor) -> Tensor:
        return layer_norm(x, self.weight, self.bias)


def modulate(x: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    """Normalise [rows, tokens, width], then apply [rows or 1, 1, width] FiLM."""
    if len(shift) == 1:  # one modulation for all rows folds into the normalisation's own pass
        return layer_norm(x, (1 + scale).flatten(), shift.flatten())
    # A CPU normalises faster with an affine map than without one.
    plain = [numbers((value,) * x.shape[-1], x.device) for value in (1.0, 0.0) if x.is_cpu]
    return torch.addcmul(shift, layer_norm(x, *plain), 1 + scale)


class Film(NamedTuple):
    """How the timestep steers a branch: x + gate · f((1 + scale) · norm(x) + shift)."""

    shift: Tensor
    scale: Tensor
    gate: Tensor


class Block(nn.Module):
    """Self-attention, cross-attention in the decoder, and an MLP, each modulated and gated."""

    def __init__(self, model: ModelConfig, *, cross: bool) -> None:
        super().__init__()
        width, heads, dropout = model.width, model.heads, model.dropout
        self.opening = 0 if model.zero_gates else 1  # of a gate whose modulation is zero
        self.attention = Attention(width, heads)
        self.cross_attention = Attention(width, heads) if cross else None
        self.mlp = mlp(width, model.feedforward, width, dropout)
        self.modulation = nn.Linear(width, (3 if cross else 2) * 3 * width)
        self.dropout = Dropout(dropout)

    @compilable
    def forward(
        self, x: Tensor, embedding: Tensor, memory: Tensor | None = None, samples: int = 1
    ) -> Tensor:
        """`x` is [rows, samples * tokens, width], so a row's samples share its `memory`."""
        parts = self.modulation(embedding)[:, None].split(x.shape[-1], dim=-1)
        own, *cross, last = (Film(*parts[i : i + 3]) for i in range(0, len(parts), 3))

        h = modulate(x, own.shift, own.scale)
        h = h.view(len(h) * samples, -1, h.shape[-1])  # a sample attends to its own tokens only
        x = self._add(x, self.attention(h, h).view(x.shape), own.gate)
        if self.cross_attention is not None:
            shift, scale, gate = cross[0]
            x = self._add(x, self.cross_attention(modulate(x, shift, scale), memory), gate)
        return self._add(x, self.mlp(modulate(x, last.shift, last.scale)), last.gate)

    def _add(self, x: Tensor, branch: Tensor, gate: Tensor) -> Tensor:
        return torch.addcmul(x, self.dropout(branch), self.opening + gate)


def sine_frequencies(horizon: int, device: torch.device) -> Tensor:
    return math.pi * (torch.arange(horizon, device=device) + 0.5) / (horizon + 0.5)


@constant
def sine_waves(horizon: int, device: torch.device) -> Tensor:
    """[horizon, waves] an orthonormal basis that starts from zero at the origin and ends freely."""
    leads = torch.arange(1.0, horizon + 1, device=device)
    frequencies = sine_frequencies(horizon, device)
    return (leads[:, None] * frequencies).sin() * math.sqrt(2 / (horizon + 0.5))
