"""The paper's method, a patch transformer for one series, with the default preset's additions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.processes import white_estimate
from distdiff.diffusion.samplers import Level
from distdiff.methods.base import (
    DENOISING,
    QUANTILES,
    Draw,
    Method,
    Stage,
    clean_future,
    denoising_loss,
)
from distdiff.methods.recipe import Extent, Recipe
from distdiff.networks.layers import Block, layer_norm, mlp, modulate, sinusoids, start_at_zero
from distdiff.networks.profile import profile_gain, starting_profiles
from distdiff.networks.quantiles import Marginals, QuantileHead, pinball_loss
from distdiff.networks.revin import AffineRevin, fill_forward, moments
from distdiff.runtime.hardware import full_precision
from distdiff.settings import Settings

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset

_HARMONICS = 4
_PATCHES, _LEAST_TOKENS = (1, 2, 4, 6, 12, 24, 48), 6


def _cycles(config: Config, season: int) -> tuple[int, ...]:
    """The season, and the week above it if that is asked for and holds whole seasons."""
    week = max(config.data.seasons or (), default=0) if config.model.weekly else 0
    return (season, int(week)) if 1 < season < week and week % season == 0 else (season,)


class PaperRecipe(Recipe):
    draws_globally = skips_weights = False

    def sizes(self, extent: Extent) -> Settings:
        sizes, config = super().sizes(extent), self.config
        steps = max(sizes["data.context"], config.data.horizon)
        fitting = [size for size in _PATCHES if size * _LEAST_TOKENS <= steps]
        sizes["model.patch"] = config.model.patch or max(fitting, default=1)
        return sizes | ({"data.seasons": extent.seasons} if config.model.weekly else {})

    def decays(self, name: str, weight: Tensor) -> bool:
        return super().decays(name, weight) and not name.startswith("profile")

    @property
    def covariate_width(self) -> int:
        return self.config.model.width


class PaperMethod(Method):
    """Series are numbered from 1; 0 stands for any series that training did not see."""

    recipe_type = PaperRecipe

    def __init__(self, config: Config, series: int, season: int) -> None:
        super().__init__()
        self.context, self.horizon = context, horizon = config.context, config.data.horizon
        self.cycles = cycles = _cycles(config, season)
        self.season = season = cycles[-1]
        model = config.model
        self.patch = patch = model.patch or 1
        width = model.width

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

        self.affine = AffineRevin(series + 1) if model.affine_revin else None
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
        start_at_zero(*neutral)

    def start_from_data(self, dataset: Dataset) -> None:
        if self.profile is not None:
            self.profile.weight.detach()[1:].copy_(starting_profiles(dataset, self.season))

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

    def condition(self, history: History) -> Condition:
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

        extras = [] if history.embedding is None else [history.embedding]
        if self.embed_series is not None:
            extras.append(self.embed_series(identity))
        if self.embed_scale is not None:
            extras.append(self.embed_scale(deviation.log().clamp(max=2)))
        if self.embed_clock is not None:
            turns = torch.stack([clock % cycle / cycle for cycle in self.cycles], 1)[..., None]
            angles = 2 * math.pi * turns * torch.arange(1, _HARMONICS + 1, device=clock.device)
            extras.append(self.embed_clock(torch.cat([angles.sin(), angles.cos()], 1).flatten(1)))
        embedding = torch.stack(extras).sum(0) if extras else None
        return Condition(mean + future, scale, (tokens, embedding))

    def _transform(
        self, noisy: Tensor, level: Level[Tensor], condition: Condition
    ) -> tuple[Tensor, Tensor]:
        """The prediction, and the last tokens. The context is encoded once for all samples."""
        (memory, extra), samples = condition.features, noisy.shape[1]
        t = level.t[: 1 if level.shared else None, 0, 0]
        embedding = self.time(sinusoids(t, self.config.model.width))
        embedding = F.silu(embedding if extra is None else embedding + extra).to(memory)

        for block in self.encoder:
            memory = block(memory, embedding)
        memory = layer_norm(memory)

        if self.config.model.precondition:
            noisy = white_estimate(noisy, level)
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

    def _offsets(self, tokens: Tensor) -> Tensor:
        """[rows, horizon, levels] quantiles less the first sample's estimate, in RevIN's units."""
        assert self.quantile_head is not None
        return self.quantile_head(tokens[:, : len(self.future_positions)])[:, : self.horizon]

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        return self._transform(noisy, level, condition)[0]

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        if self.quantile_head is None:
            return super().losses(batch, condition, draw, stage)
        clean = clean_future(batch.target, condition)
        noisy = self.process.noise(clean, draw.noise, draw.level, condition)
        estimate, tokens = self._transform(noisy, draw.level, condition)
        error = batch.target - condition.restore(estimate).detach()[:, 0]
        pinball = pinball_loss(self._offsets(tokens), error / condition.scale)
        return {
            DENOISING: denoising_loss(self, estimate, clean, batch, condition, draw),
            # Quantiles are of the future given the context alone, so only pure noise trains them.
            QUANTILES: pinball * condition.scale[:, 0] * draw.pure,
        }

    def marginals(self, condition: Condition, noise: Tensor, level: Level[Tensor]) -> Marginals:
        if self.quantile_head is None:
            return super().marginals(condition, noise, level)
        estimate, tokens = self._transform(noise, level, condition)
        with full_precision(estimate):
            offsets = self._offsets(tokens.float()) * condition.scale[..., None]
        return Marginals(condition.restore(estimate).mean(1), offsets)

    def has_quantile_head(self) -> bool:
        return self.quantile_head is not None
