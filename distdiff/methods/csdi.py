"""CSDI (Tashiro, Song, Song and Ermon, 2021), reimplemented.

Forecasting is imputation on the grid of series by steps, of which the context is observed.
"""

import math

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.samplers import Level
from distdiff.methods.base import Draw, Method, Stage, clean_future, denoising_loss
from distdiff.networks.attention import Attention
from distdiff.networks.compiling import compilable
from distdiff.networks.dropout import Dropout
from distdiff.networks.layers import LayerNorm, mlp, sinusoids

_STEP_CODE, _POSITION_CODE, _SERIES_CODE = 128, 128, 16


def _per_cell(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.kaiming_normal_(layer.weight)
    return layer


class _TransformerLayer(nn.Module):
    """Post-norm, along the last axis but one."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        model = config.model
        self.attention, self.dropout = Attention(model.width, model.heads), Dropout(model.dropout)
        self.mlp = mlp(model.width, model.feedforward, model.width, model.dropout)
        self.first_norm, self.second_norm = (LayerNorm(model.width) for _ in range(2))

    def forward(self, cells: Tensor) -> Tensor:
        x = cells.flatten(0, -3).contiguous()
        x = self.first_norm(x + self.dropout(self.attention(x, x)))
        return self.second_norm(x + self.dropout(self.mlp(x))).view(cells.shape)


class _ResidualBlock(nn.Module):
    def __init__(self, config: Config, series: int) -> None:
        super().__init__()
        width = config.model.width
        self.step, self.along_time = nn.Linear(_STEP_CODE, width), _TransformerLayer(config)
        self.along_series = _TransformerLayer(config) if series > 1 else None
        self.side = _per_cell(_POSITION_CODE + _SERIES_CODE + 1, 2 * width)
        self.middle, self.out = _per_cell(width, 2 * width), _per_cell(width, 2 * width)

    @compilable
    def forward(self, state: Tensor, step: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """The next [windows, samples, series, steps, width] state, and a skip."""
        x = self.along_time(state + self.step(step)[:, None, None, None])
        if self.along_series is not None:
            x = self.along_series(x.transpose(2, 3)).transpose(2, 3)
        gate, value = (self.middle(x) + self.side(side)[:, None]).chunk(2, -1)
        residual, skip = self.out(gate.sigmoid() * value.tanh()).chunk(2, -1)
        return (state + residual) / math.sqrt(2), skip


class CSDI(Method):
    """`model.decoder_layers` counts its blocks. A window trains on at most `most_series`."""

    mixes_series = True

    def __init__(self, config: Config, series: int, most_series: int = 64) -> None:
        super().__init__()
        width, blocks = config.model.width, config.model.decoder_layers
        self.most_series = max(most_series, 1)
        self.embed_series = nn.Parameter(torch.randn(series, _SERIES_CODE))
        self.embed_cells = _per_cell(2, width)
        self.step_layers = nn.ModuleList(nn.Linear(_STEP_CODE, _STEP_CODE) for _ in range(2))
        self.blocks = nn.ModuleList(_ResidualBlock(config, series) for _ in range(blocks))
        self.hidden, self.head = _per_cell(width, width), nn.Linear(width, 1)
        nn.init.zeros_(self.head.weight)

    def condition(self, history: History) -> Condition:
        """No window is scaled by itself. The features are the context and each row's series."""
        context = history.context
        series = torch.arange(len(context), device=context.device) % self.rows_per_window
        zero = context.new_zeros(len(context), 1)
        return Condition(zero, zero + 1, (context, series))

    def _impute(self, noisy: Tensor, t: Tensor, context: Tensor, series: Tensor) -> Tensor:
        """All arguments begin with [windows, series], as does the result."""
        leads, device = noisy.shape[3], noisy.device
        observed = F.pad(~context.isnan(), (0, leads)).float()
        known = F.pad(context.nan_to_num(), (0, leads))[:, :, None]
        channels = torch.broadcast_tensors(known, F.pad(noisy, (context.shape[2], 0)))
        state = F.relu(self.embed_cells(torch.stack(channels, -1).transpose(1, 2)))

        positions = sinusoids(torch.arange(observed.shape[2], device=device), _POSITION_CODE)
        codes = positions, self.embed_series[series][:, :, None], observed[..., None]
        side = torch.cat([code.expand(*observed.shape, -1) for code in codes], -1)
        angles = (t[:, :1] - 1) * torch.logspace(0, 4, _STEP_CODE // 2, device=device)
        step = torch.cat([angles.sin(), angles.cos()], 1)
        for layer in self.step_layers:
            step = F.silu(layer(step))

        skips = []
        for block in self.blocks:
            state, skip = block(state, step, side)
            skips.append(skip[:, :, :, -leads:])
        summed = sum(skips[1:], skips[0]) / math.sqrt(len(skips))
        output = self.head(F.relu(self.hidden(summed)))
        return rearrange(output, "window n series lead 1 -> window series n lead").float()

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        parts = noisy, level.t.flatten(), *condition.features
        windows = (part.unflatten(0, (-1, self.rows_per_window)) for part in parts)
        return self._impute(*windows).flatten(0, 1)

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        if (series := self.rows_per_window) <= self.most_series:
            return super().losses(batch, condition, draw, stage)
        clean = clean_future(batch.target, condition)
        noisy = self.process.noise(clean, draw.noise, draw.level, condition)
        chosen = draw.normal().view(-1, series).argsort(1)[:, : self.most_series]
        rows = chosen + series * torch.arange(len(chosen), device=chosen.device)[:, None]
        parts = noisy, draw.level.t.flatten(), *condition.features
        own = self._impute(*(part[rows] for part in parts)).flatten(0, 1)
        output = torch.zeros_like(noisy).index_copy(0, rows.flatten(), own)
        weights = noisy.new_zeros(len(noisy)).index_fill(
            0, rows.flatten(), series / self.most_series
        )
        return {"denoising": weights * denoising_loss(self, output, clean, batch, condition, draw)}
