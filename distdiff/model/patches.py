"""The channel-independent patch DiT that predicts the clean future."""

import math

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config.schema import ModelConfig
from distdiff.data.batch import History
from distdiff.model.denoiser import Condition, Denoiser
from distdiff.model.layers import Block, mlp, modulate, sinusoids
from distdiff.model.profile import profile_gain
from distdiff.model.quantiles import QuantileHead
from distdiff.model.revin import fill_forward, moments

_HARMONICS = 4


class PatchDenoiser(Denoiser):
    """Series are numbered from 1; 0 stands for any series that training did not see."""

    uncounted = ("embed_scale", "embed_clock")  # one vector a row; stored runs were planned so

    def __init__(
        self, config: ModelConfig, context: int, horizon: int, series: int, cycles: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.config, self.context, self.horizon, self.cycles = config, context, horizon, cycles
        self.season = season = cycles[-1]
        self.patch = patch = config.patch or 1
        width = config.width
        sizes = width, config.heads, config.feedforward, config.dropout

        self.time = mlp(width, width, width)
        self.embed_context = nn.Linear(patch, width)
        self.embed_missing = nn.Linear(patch, width, bias=False)
        self.embed_future = nn.Linear(patch, width)
        self.context_positions = nn.Parameter(torch.empty(math.ceil(context / patch), width))
        self.future_positions = nn.Parameter(torch.empty(math.ceil(horizon / patch), width))
        self.encoder = nn.ModuleList(
            Block(*sizes, cross=False) for _ in range(config.encoder_layers)
        )
        self.decoder = nn.ModuleList(
            Block(*sizes, cross=True) for _ in range(config.decoder_layers)
        )
        self.modulation = nn.Linear(width, 2 * width)
        self.head = mlp(width, width, patch)

        self.embed_series = nn.Embedding(series + 1, width) if config.series_embedding else None
        self.embed_scale = nn.Linear(1, width, bias=False) if config.scale_embedding else None
        clocked = config.clock_embedding and season > 1
        seasonal = config.seasonal_profile and season > 1
        waves = 2 * _HARMONICS * len(cycles)
        self.embed_clock = nn.Linear(waves, width, bias=False) if clocked else None
        self.profile = nn.Embedding(series + 1, season, padding_idx=0) if seasonal else None
        self.quantile_head = QuantileHead(width, patch) if config.quantile_head else None
        self._initialise()

    def _initialise(self) -> None:
        """Modulations and additions start at zero, where they change nothing."""
        for positions in (self.context_positions, self.future_positions):
            nn.init.normal_(positions, std=0.5)
        neutral = [
            *(block.modulation for block in (self, *self.encoder, *self.decoder)),
            *(self.head[-1], self.embed_missing, self.embed_series, self.profile),
            self.quantile_head and self.quantile_head.out,
        ]
        for module in neutral:
            if isinstance(module, nn.Module):
                for parameter in module.parameters():
                    nn.init.zeros_(parameter)

    def _patches(self, values: Tensor, *, pad_left: bool, fill: float = 0.0) -> Tensor:
        padding = -values.shape[-1] % self.patch
        padded = F.pad(values, (padding, 0) if pad_left else (0, padding), value=fill)
        return rearrange(padded, "... (token step) -> ... token step", step=self.patch)

    def seasonal(self, history: History) -> Tensor:
        """[rows, context + horizon] values of each series' seasonal profile."""
        if self.profile is None:
            return torch.zeros_like(history.steps, dtype=torch.float32)
        phases = (history.clock[:, None] + history.steps) % self.season
        return self.profile(history.identity).gather(1, phases)

    def read(self, history: History, embedding: Tensor | None) -> Condition:
        context, identity, clock = history.context, history.identity, history.clock
        past, future = self.seasonal(history).split([self.context, self.horizon], dim=1)
        if self.profile is not None and self.config.profile_gain:
            gain = profile_gain(context.detach(), past.detach())
            past, future = gain * past, gain * future
        mean, scale = moments((context - past).detach())
        normalised = (fill_forward(context - past) - mean) / scale
        missing = self._patches(context.isnan().float(), pad_left=True, fill=1.0)
        tokens = self.embed_context(self._patches(normalised, pad_left=True))
        tokens = tokens + self.embed_missing(missing) + self.context_positions.to(tokens)

        extras = [] if embedding is None else [embedding]
        if self.embed_series is not None:
            extras.append(self.embed_series(identity))
        if self.embed_scale is not None:
            extras.append(self.embed_scale(scale.log().clamp(max=2)))
        if self.embed_clock is not None:
            turns = torch.stack([clock % cycle / cycle for cycle in self.cycles], 1)[..., None]
            angles = 2 * math.pi * turns * torch.arange(1, _HARMONICS + 1, device=clock.device)
            extras.append(self.embed_clock(torch.cat([angles.sin(), angles.cos()], 1).flatten(1)))
        embedding = torch.stack(extras).sum(0) if extras else None
        return Condition(tokens, embedding, mean + future, scale)

    def forward(
        self, noisy: Tensor, t: Tensor, signal: Tensor, condition: Condition
    ) -> tuple[Tensor, Tensor]:
        """The context is encoded once for all of a row's samples."""
        samples = noisy.shape[1]
        embedding = self.time(sinusoids(t, self.config.width))
        if condition.embedding is not None:
            embedding = embedding + condition.embedding
        embedding = F.silu(embedding).to(condition.tokens)

        memory = condition.tokens
        for block in self.encoder:
            memory = block(memory, embedding)
        memory = F.layer_norm(memory, memory.shape[-1:])

        if self.config.precondition:
            noisy = signal[:, None, None] * noisy  # E[y_0 | y_t] if y_0 were white noise
        x = self.embed_future(self._patches(noisy, pad_left=False))
        x = rearrange(x + self.future_positions.to(x), "row sample token d -> row (sample token) d")
        for block in self.decoder:
            x = block(x, embedding, memory, samples)
        features = modulate(x, *self.modulation(embedding)[:, None].chunk(2, dim=-1))
        steps = rearrange(
            self.head(features),
            "row (sample token) step -> row sample (token step)",
            sample=samples,
        )
        estimate = steps[..., : self.horizon].float()
        return estimate + noisy if self.config.precondition else estimate, features

    def offsets(self, features: Tensor) -> Tensor | None:
        if self.quantile_head is None:
            return None
        return self.quantile_head(features[:, : len(self.future_positions)])[:, : self.horizon]

    def floats_per_row(self, samples: int) -> int:
        tokens = len(self.context_positions) + samples * len(self.future_positions)
        return tokens * (8 * self.config.width + 2 * self.config.feedforward)
