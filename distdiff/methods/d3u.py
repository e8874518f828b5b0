"""D3U (Li et al., 2025), reimplemented.

A point forecaster, SparseVQ, is trained and frozen. A patch transformer then diffuses its errors.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.samplers import Level
from distdiff.methods.base import Draw, Method, Stage
from distdiff.networks.attention import Attention
from distdiff.networks.dropout import Dropout
from distdiff.networks.layers import Block, modulate, sinusoids, stack, start_at_zero
from distdiff.networks.revin import fill_forward, moments

_PATCH, _STRIDE, _RECENT, _STEP_CODE = 16, 8, 96, 256
_LIMIT = 10.0  # deviations; if the recent steps are flat, the older ones lie hundreds away
_DENSITY, _COMMITMENT, _ORTHOGONALITY = 0.1, 0.2, 0.8


def _patches(values: Tensor) -> Tensor:
    """Overlapping ones, after the last value has been repeated for a stride."""
    padding = max(_STRIDE + -values.shape[-1] % _STRIDE, _PATCH - values.shape[-1])
    last = values[..., -1:].expand(*values.shape[:-1], padding)
    return torch.cat([values, last], -1).unfold(-1, _PATCH, _STRIDE)


def _tokens(steps: int) -> int:
    return len(_patches(torch.zeros(steps)))


class _QuantisedLayer(nn.Module):
    """Attention over tokens that are moved by their nearest code. It has no feed-forward part."""

    kept: Tensor

    def __init__(self, width: int, heads: int, codes: int, dropout: float) -> None:
        super().__init__()
        self.codes = nn.Parameter(torch.randn(codes, width) / width**0.5)
        self.sparse = nn.Linear(width, width, bias=False)
        self.register_buffer("kept", (torch.rand(width, width) < _DENSITY).float())
        self.attention, self.dropout = Attention(width, heads), Dropout(dropout)
        self.norm = nn.BatchNorm1d(width)

    def forward(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The new tokens, and each row's penalty."""
        moves = self.codes + F.linear(self.codes, self.sparse.weight * self.kept)
        nearest = (self.codes.square().sum(1) - 2 * h.detach() @ self.codes.T).argmin(-1)
        move, units = F.embedding(nearest, moves), F.normalize(self.codes, dim=1)
        q = h + move.detach()
        h = self.norm((h + self.dropout(self.attention(q, q))).flatten(0, 1)).view(h.shape)
        overlap = (units @ units.T - torch.eye(len(units), device=h.device)).square().mean()
        return h, _COMMITMENT * (move.square().mean((1, 2)) + _ORTHOGONALITY * overlap)


class _SparseVQ(nn.Module):
    def __init__(self, config: Config, width: int, codes: int) -> None:
        super().__init__()
        model, tokens = config.model, _tokens(config.context)
        self.embed, self.dropout = nn.Linear(_PATCH, width), Dropout(model.dropout)
        self.positions = nn.Parameter(0.02 * torch.randn(tokens, width))
        self.layers = nn.ModuleList(
            _QuantisedLayer(width, model.heads, codes, model.dropout)
            for _ in range(model.encoder_layers)
        )
        self.head = nn.Linear(tokens * width, config.data.horizon)

    def forward(self, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forecast, the flattened tokens, and the last layer's penalty."""
        context = fill_forward(context)
        mean, deviation = moments(context[:, -_RECENT:].detach())
        normalised = ((context - mean) / deviation).clamp(-_LIMIT, _LIMIT)
        h = self.dropout(self.embed(_patches(normalised)) + self.positions)
        penalty = h.new_zeros(())
        for layer in self.layers:
            h, own = layer(h)
            penalty = own + 0 * penalty  # DDP waits for the device if a weight has no gradient
        return mean + deviation * self.head(h.flatten(1)), h.flatten(1), penalty


class D3U(Method):
    """`model.width` is the denoiser's, and `point_width` is rounded up to suit `model.heads`."""

    stages = (
        Stage("point", ("point",), denoises=False),
        Stage("diffusion", ("read", "step", "embed", "blocks", "modulation", "head"), 2),
    )

    def __init__(self, config: Config, point_width: int = 512, codes: int = 256) -> None:
        super().__init__()
        model, horizon = config.model, config.data.horizon
        width, point_width = model.width, point_width + -point_width % model.heads
        self.point = _SparseVQ(config, point_width, codes)
        self.read = nn.Linear(_tokens(config.context) * point_width, width)
        self.step = stack([_STEP_CODE, width, width], nn.SiLU)
        self.embed = nn.Linear(_PATCH, width, bias=False)
        self.blocks = nn.ModuleList(Block(model, cross=False) for _ in range(model.decoder_layers))
        self.modulation = nn.Linear(width, 2 * width)
        self.head = nn.Linear(_tokens(horizon) * width, horizon)
        start_at_zero(self.head, self.modulation, *(block.modulation for block in self.blocks))

    def condition(self, history: History) -> Condition:
        """The errors are diffused as they are, with no scale of their window."""
        forecast, tokens, penalty = self.point(history.context)
        read = self.read(tokens)
        return Condition(forecast, forecast.new_ones(len(forecast), 1), (read, penalty))

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        embedding = F.silu(
            self.step(sinusoids(level.t.flatten(), _STEP_CODE)) + condition.features[0]
        )
        x = self.embed(_patches(noisy))
        positions = sinusoids(torch.arange(x.shape[2], device=x.device), x.shape[3])
        x = (x + positions.to(x)).flatten(1, 2)
        for block in self.blocks:
            x = block(x, embedding, samples=noisy.shape[1])
        x = modulate(x, *self.modulation(embedding)[:, None].chunk(2, dim=-1))
        return self.head(x.reshape(*noisy.shape[:2], -1)).float()

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        losses = super().losses(batch, condition, draw, stage)
        return losses if stage.denoises else losses | {"codebook": condition.features[1]}
