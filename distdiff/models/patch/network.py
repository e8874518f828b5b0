"""The channel-independent patch DiT that predicts the clean future."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import History
from distdiff.models.denoiser import Condition, Denoiser, Extent
from distdiff.models.layers import Block, mlp, modulate, sinusoids
from distdiff.models.patch.profile import profile_gain, starting_profiles
from distdiff.models.quantiles import QuantileHead
from distdiff.models.revin import Affine, fill_forward, moments
from distdiff.settings import Settings

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset

_HARMONICS = 4
_PATCHES, _LEAST_TOKENS = (1, 2, 4, 6, 12, 24, 48), 6


def _cycles(config: Config, season: int) -> tuple[int, ...]:
    """The season, and the week above it if that is asked for and holds whole seasons."""
    week = max(config.data.seasons or (), default=0) if config.model.weekly else 0
    return (season, int(week)) if 1 < season < week and week % season == 0 else (season,)


class PatchDenoiser(Denoiser):
    """Series are numbered from 1; 0 stands for any series that training did not see."""

    draws_globally = False

    def __init__(self, config: Config, series: int, season: int) -> None:
        super().__init__()
        self.context, self.horizon = context, horizon = config.context, config.data.horizon
        self.cycles = cycles = _cycles(config, season)
        self.season = season = cycles[-1]
        model = config.model
        self.patch = patch = model.patch or 1
        self.covariate_width = width = model.width

        self.time = mlp(width, width, width)
        self.embed_context = nn.Linear(patch, width)
        self.embed_missing = nn.Linear(patch, width, bias=False)
        self.embed_future = nn.Linear(patch, width)
        self.context_positions = nn.Parameter(torch.empty(math.ceil(context / patch), width))
        self.future_positions = nn.Parameter(torch.empty(math.ceil(horizon / patch), width))
        self.encoder = nn.ModuleList(Block(model, cross=False) for _ in range(model.encoder_layers))
        self.decoder = nn.ModuleList(Block(model, cross=True) for _ in range(model.decoder_layers))
        self.modulation = nn.Linear(width, 2 * width)
        self.head = mlp(width, width, patch)

        self.affine = Affine(series + 1) if model.affine_revin else None
        self.embed_series = nn.Embedding(series + 1, width) if model.series_embedding else None
        self.embed_scale = nn.Linear(1, width, bias=False) if model.scale_embedding else None
        clocked = model.clock_embedding and season > 1
        seasonal = model.seasonal_profile and season > 1
        waves = 2 * _HARMONICS * len(cycles)
        self.embed_clock = nn.Linear(waves, width, bias=False) if clocked else None
        self.profile = nn.Embedding(series + 1, season, padding_idx=0) if seasonal else None
        self.quantile_head = QuantileHead(width, patch) if model.quantile_head else None
        self._start_neutral()

    def _start_neutral(self) -> None:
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

    @classmethod
    def sizes(cls, config: Config, extent: Extent) -> Settings:
        sizes = super().sizes(config, extent)
        steps = max(sizes["data.context"], config.data.horizon)
        fitting = [size for size in _PATCHES if size * _LEAST_TOKENS <= steps]
        sizes["model.patch"] = config.model.patch or max(fitting, default=1)
        return sizes | ({"data.seasons": extent.seasons} if config.model.weekly else {})

    def initialise(self, dataset: Dataset) -> None:
        if self.profile is not None:
            self.profile.weight.detach()[1:].copy_(starting_profiles(dataset, self.season))

    def decays(self, name: str, parameter: Tensor) -> bool:
        return super().decays(name, parameter) and not name.startswith("profile")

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
        if self.profile is not None and self.config.model.profile_gain:
            gain = profile_gain(context.detach(), past.detach())
            past, future = gain * past, gain * future
        mean, deviation = moments((context - past).detach())
        mean, scale = self.affine(mean, deviation, identity) if self.affine else (mean, deviation)
        normalised = (fill_forward(context - past) - mean) / scale
        missing = self._patches(context.isnan().float(), pad_left=True, fill=1.0)
        tokens = self.embed_context(self._patches(normalised, pad_left=True))
        tokens = tokens + self.embed_missing(missing) + self.context_positions.to(tokens)

        extras = [] if embedding is None else [embedding]
        if self.embed_series is not None:
            extras.append(self.embed_series(identity))
        if self.embed_scale is not None:
            extras.append(self.embed_scale(deviation.log().clamp(max=2)))
        if self.embed_clock is not None:
            turns = torch.stack([clock % cycle / cycle for cycle in self.cycles], 1)[..., None]
            angles = 2 * math.pi * turns * torch.arange(1, _HARMONICS + 1, device=clock.device)
            extras.append(self.embed_clock(torch.cat([angles.sin(), angles.cos()], 1).flatten(1)))
        embedding = torch.stack(extras).sum(0) if extras else None
        return Condition(tokens, embedding, mean + future, scale)

    def estimate(
        self, noisy: Tensor, t: Tensor, signal: Tensor, condition: Condition
    ) -> tuple[Tensor, Tensor | None]:
        """The context is encoded once for all of a row's samples."""
        samples = noisy.shape[1]
        embedding = self.time(sinusoids(t, self.config.model.width))
        if condition.embedding is not None:
            embedding = embedding + condition.embedding
        embedding = F.silu(embedding).to(condition.tokens)

        memory = condition.tokens
        for block in self.encoder:
            memory = block(memory, embedding)
        memory = F.layer_norm(memory, memory.shape[-1:])

        if self.config.model.precondition:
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
        return estimate + noisy if self.config.model.precondition else estimate, features

    def offsets(self, features: Tensor | None) -> Tensor | None:
        if self.quantile_head is None or features is None:
            return None
        return self.quantile_head(features[:, : len(self.future_positions)])[:, : self.horizon]

    def floats_per_row(self, samples: int) -> int:
        tokens = len(self.context_positions) + samples * len(self.future_positions)
        return tokens * (8 * self.config.model.width + 2 * self.config.model.feedforward)
