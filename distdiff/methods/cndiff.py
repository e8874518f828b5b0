"""CNDiff (Rishi, Mothish and Subramani, 2025), reimplemented.

Its forward process noises a learnt transform G of the future, on the way to N(c, I), where c is a
linear map of the context. The denoiser predicts the future itself.
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import observed_mean
from distdiff.diffusion.processes import Process
from distdiff.diffusion.samplers import Level, Transition
from distdiff.methods.base import Draw, Method, Stage, clean_future, denoising_loss
from distdiff.networks.layers import Block, LayerNorm, sinusoids, stack, start_at_zero
from distdiff.networks.revin import fill_forward

_STEP_CODE = 256


class CNDiffProcess(Process):
    """y_t = √ᾱ G(y_0, t) + (1 - √ᾱ) c + √(1 - ᾱ) ε, where c is the condition's features."""

    def __init__(self, config: Config, series: int, horizon: int) -> None:
        super().__init__(config)
        self.offsets = stack([_STEP_CODE, series, series], nn.ReLU)
        self.mix_time, self.mix_series = nn.Linear(horizon, horizon), nn.Linear(series, series)
        start_at_zero(self.mix_time)  # the authors leave it uninitialised, which is often zeros

    def transform(self, clean: Tensor, t: Tensor) -> Tensor:
        """G, at the [rows, 1, 1] timesteps."""
        series = self.mix_series.in_features
        offsets = self.offsets(sinusoids(t.flatten()[::series], _STEP_CODE))
        mixed = self.mix_time(clean + offsets.view(-1, 1, 1)).unflatten(0, (-1, series))
        return self.mix_series(mixed.movedim(1, -1)).movedim(-1, 1).flatten(0, 1).float().tanh()

    def mean(self, clean: Tensor, t: Tensor, condition: Condition) -> Tensor:
        """Give the mean of y_t, given y_0."""
        return condition.features[:, None].lerp(self.transform(clean, t), self.alpha[t])

    def posterior(self, t: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        """The share of y_t's noise that the posterior keeps, and the variance that it adds."""
        kept = self.alpha[t] / self.alpha[following] * (self.sigma[following] / self.sigma[t]) ** 2
        return kept, (self.sigma[following] ** 2 - (kept * self.sigma[t]) ** 2).clamp(min=0)

    def noise(
        self, clean: Tensor, noise: Tensor, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        return self.mean(clean, level.t, condition) + level.sigma * noise

    def start(self, noise: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        return condition.features[:, None] + noise

    def step(self, transition: Transition, condition: Condition) -> Tensor:
        noisy, levels = transition.noisy, (transition.now, transition.following)
        t, following = (
            noisy.new_full((len(noisy), 1, 1), one.t, dtype=torch.long) for one in levels
        )
        now, then = (self.mean(transition.clean, one, condition) for one in (t, following))
        kept, variance = self.posterior(t, following)
        return then + kept * (noisy - now) + variance.sqrt() * transition.noise()


class _Unit(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.curved = stack([inputs, width, width], nn.Sigmoid)
        self.straight = nn.Linear(inputs, width)
        self.norm = LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.curved(x) + self.straight(x))


def _units(inputs: int, width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(_Unit(width if index else inputs, width) for index in range(count)))


class CNDiff(Method):
    """A token is a series, of twice `model.width`. `model.encoder_layers` counts the units that
    embed it, and `model.decoder_layers` the blocks."""

    mixes_series, process_type = True, CNDiffProcess
    process: CNDiffProcess

    def __init__(self, config: Config) -> None:
        super().__init__()
        model, horizon = config.model, config.data.horizon
        width, units = 2 * model.width, model.encoder_layers
        self.linear = nn.Linear(config.context, horizon)
        self.embed_noisy, self.embed_condition = (
            _units(horizon, model.width, units) for _ in range(2)
        )
        self.step = stack([_STEP_CODE, model.width, width], nn.ReLU)
        wide = model.model_copy(update={"width": width, "feedforward": width})
        blocks = [Block(wide, cross=False) for _ in range(model.decoder_layers)]
        self.blocks = nn.ModuleList(blocks)
        self.norm, self.modulation = LayerNorm(width), nn.Linear(width, 2 * width)
        self.head = _units(width, width, max(units - 1, 1)).append(nn.Linear(width, horizon))
        for block in blocks:
            block.mlp[1] = nn.Sigmoid()
        start_at_zero(self.modulation, *(block.modulation for block in blocks))

    def condition(self, history: History) -> Condition:
        """A window has its last value taken off, and is not divided by anything."""
        context = fill_forward(history.context)
        last = context[:, -1:]
        return Condition(last, torch.ones_like(last), self.linear(context - last).float())

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        series, samples = self.rows_per_window, noisy.shape[1]
        known = self.embed_condition(condition.features)[:, None].expand(-1, samples, -1)
        x = torch.cat([self.embed_noisy(noisy), known], 2)
        x = rearrange(x, "(window series) n d -> window (n series) d", series=series).contiguous()
        embedding = F.silu(self.step(sinusoids(level.t.flatten()[::series], _STEP_CODE)))
        for block in self.blocks:
            x = block(x, embedding, samples=samples)
        shift, scale = self.modulation(embedding)[:, None].chunk(2, dim=-1)
        future = self.head(self.norm(x) * (1 + scale) + shift).float()
        return rearrange(future, "window (n series) lead -> (window series) n lead", series=series)

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        process, t, clean = self.process, draw.level.t, clean_future(batch.target, condition)
        noisy = process.noise(clean, draw.noise, draw.level, condition)
        output = self.denoise(noisy, draw.level, condition)
        # How far the posterior's mean moves when the estimate stands in for the future.
        kept, variance = process.posterior(t, t - 1)
        now, then = (
            process.mean(clean, one, condition) - process.mean(output, one, condition)
            for one in (t, t - 1)
        )
        divergence = (then - kept * now).square() / (2 * variance).where(t > 1, torch.inf)
        last = torch.full_like(t, self.config.diffusion.steps)
        at_end = (process.mean(clean, last, condition) - condition.features[:, None]).square() / 2
        return {
            "denoising": denoising_loss(self, output, clean, batch, condition, draw),
            "posterior": observed_mean(divergence[:, 0], batch.target),
            "prior": observed_mean(at_end[:, 0], batch.target),
        }
