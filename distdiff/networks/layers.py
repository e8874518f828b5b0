"""The blocks of a diffusion transformer with adaptive layer normalisation."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config.schema import ModelConfig
from distdiff.networks.constants import constant, numbers
from distdiff.networks.dropout import Dropout

MOST_ATTENTION_ROWS = 65_535  # flash attention puts the batch in a dimension of the CUDA grid
_PACKED_KEYS = 64  # of all heads together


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


def modulate(x: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    """Normalise [rows, tokens, width], then apply [rows or 1, 1, width] FiLM."""
    if len(shift) == 1:  # one modulation for all rows folds into the normalisation's own pass
        return F.layer_norm(x, x.shape[-1:], (1 + scale).flatten().to(x), shift.flatten().to(x))
    # A CPU normalises faster with an affine map than without one.
    one, zero = (numbers((value,) * x.shape[-1], x.device) for value in (1.0, 0.0))
    return torch.addcmul(shift, F.layer_norm(x, x.shape[-1:], one.to(x), zero.to(x)), 1 + scale)


def fused_attention(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    q, k, v = (
        rearrange(x, "row token (head d) -> row head token d", head=heads)
        for x in (query, key, value)
    )
    # Flash attention's backward pass indexes a buffer of this size per row with 32 bits.
    buffer = heads * _round_up(q.shape[2], 128) * _round_up(q.shape[3], 32)
    rows = max(1, min(MOST_ATTENTION_ROWS, (2**31 - 1) // buffer))
    if len(q) <= rows:
        attended = F.scaled_dot_product_attention(q, k, v)
    else:
        pieces = zip(q.split(rows), k.split(rows), v.split(rows), strict=True)
        attended = torch.cat([F.scaled_dot_product_attention(*piece) for piece in pieces])
    return rearrange(attended, "row head token d -> row token (head d)")


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@constant
def _own_head(heads: int, queries: int, keys: int, dtype: torch.dtype) -> Tensor:
    return torch.eye(heads, dtype=dtype).log().repeat(queries, keys)


def packed_attention(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    """The same, with all heads in one masked product per row.

    Over a handful of keys a CPU spends its time starting products, not computing them.
    """
    size = query.shape[-1] // heads
    q, k, v = (x.view(len(x), -1, size) for x in (query, key, value))  # [rows, token · head, size]
    mask = _own_head(heads, query.shape[1], key.shape[1], q.dtype)
    weights = torch.baddbmm(mask, q, k.mT, alpha=q.shape[-1] ** -0.5).softmax(-1)
    return (weights @ v).view(query.shape)


def attend(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    """[rows, tokens, width] multi-head attention, in the way that is fastest on the device."""
    if not query.is_cpu:
        return fused_attention(query, key, value, heads)
    if heads * key.shape[1] <= _PACKED_KEYS:
        return packed_attention(query, key, value, heads)
    with full_precision(query):  # in bfloat16, a CPU's backward pass takes several times as long
        return fused_attention(query.float(), key.float(), value.float(), heads).to(query.dtype)


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.out = (nn.Linear(width, width) for _ in range(4))

    def forward(self, x: Tensor, source: Tensor) -> Tensor:
        return self.out(attend(self.query(x), self.key(source), self.value(source), self.heads))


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


def full_precision(like: Tensor) -> torch.autocast:
    """Suspends mixed precision on the tensor's device."""
    return torch.autocast("cuda" if like.is_cuda else "cpu", enabled=False)


def sine_frequencies(horizon: int, device: torch.device) -> Tensor:
    return math.pi * (torch.arange(horizon, device=device) + 0.5) / (horizon + 0.5)


@constant
def sine_waves(horizon: int, device: torch.device) -> Tensor:
    """[horizon, waves] an orthonormal basis that starts from zero at the origin and ends freely."""
    leads = torch.arange(1.0, horizon + 1, device=device)
    frequencies = sine_frequencies(horizon, device)
    return (leads[:, None] * frequencies).sin() * math.sqrt(2 / (horizon + 0.5))
