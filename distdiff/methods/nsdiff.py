"""NsDiff (Ye, Xu and Gui, 2025), reimplemented.

Its chain is meant to end at N(f, g), where f is a point forecast and g a forecast of the variance.
On the way, the noise has a blend of g and of v, the future's own rolling variance.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import observed_mean
from distdiff.diffusion.processes import Process
from distdiff.diffusion.samplers import Level, Transition
from distdiff.methods.base import Draw, Method, Stage, clean_future
from distdiff.networks.layers import stack
from distdiff.networks.nonstationary import NonStationaryTransformer
from distdiff.networks.revin import fill_forward
from distdiff.networks.stepwise import StepwiseMLP

_FLOOR = 1e-7  # of every variance


class Variances(NamedTuple):
    forecast: Tensor  # [rows, 1, horizon] g
    recent: Tensor  # [rows, window - 1] the end of the context, which v reaches back into


def _rolling_variance(values: Tensor, window: int) -> Tensor:
    return values.unfold(-1, window, 1).var(-1, correction=0) + _FLOOR


def own_variance(clean: Tensor, condition: Condition) -> Tensor:
    """v: at each lead, the variance of the window that ends there."""
    recent = condition.features.recent[:, None].expand(-1, clean.shape[1], -1)
    values = torch.cat([recent, condition.restore(clean)], 2).detach()
    return _rolling_variance(values, recent.shape[2] + 1)


class NsDiffProcess(Process):
    """y_t = √ᾱ y_0 + √(u_t g + w_t v) ε. The network's output is its estimate of ε and of v."""

    weights: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.table = [(0.0, 0.0)]
        for earlier, later in pairwise(self.levels(config.diffusion)[0].square().tolist()):
            (u, w), a = self.table[-1], later / earlier
            self.table.append((a * u + (1 - a) ** 2, a * (w + 1 - a)))
        self.register_buffer("weights", torch.tensor(self.table), persistent=False)

    def variance(self, t: Tensor, own: Tensor, condition: Condition) -> Tensor:
        u, w = self.weights[t].unbind(-1)
        return u * condition.features.forecast + w * own

    def posterior_variance(self, t: Tensor, own: Tensor, condition: Condition) -> Tensor:
        """Give the variance of y_(t-1), given y_t and y_0.

        At t = 1 the authors take that to be v.
        """
        a = (self.alpha[t] / self.alpha[t - 1]).square()
        added = (1 - a) ** 2 * condition.features.forecast + a * (1 - a) * own
        before = self.variance(t - 1, own, condition) + own * (t == 1)
        return added * before / (a * before + added)

    def noise(
        self, clean: Tensor, noise: Tensor, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        variance = self.variance(level.t, own_variance(clean, condition), condition)
        return level.alpha * clean + variance.sqrt() * noise

    def estimate(
        self,
        noisy: Tensor,
        output: tuple[Tensor, Tensor],
        level: Level[Tensor],
        condition: Condition,
    ) -> Tensor:
        noise, own = output
        return (noisy - self.variance(level.t, own, condition).sqrt() * noise) / level.alpha

    def start(self, noise: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        return condition.features.forecast.sqrt() * noise

    def step(self, transition: Transition, condition: Condition) -> Tensor:
        """A draw from the exact posterior, over any number of timesteps."""
        now, following = transition.now, transition.following
        forecast, own = condition.features.forecast, transition.output[1]
        (u, w), (later_u, later_w) = self.table[following.t], self.table[now.t]
        a = (now.alpha / following.alpha) ** 2
        before = u * forecast + w * own
        added = (later_u - a * u) * forecast + (later_w - a * w) * own
        total = a * before + added
        mean = following.alpha * added * transition.clean + a**0.5 * before * transition.noisy
        return mean / total + (added * before / total).sqrt() * transition.noise()


class NsDiff(Method):
    """The `model.*` sizes are the transformer's. `window` is cut to half of the context."""

    mixes_series, process_type = True, NsDiffProcess
    process: NsDiffProcess

    def __init__(
        self,
        config: Config,
        series: int,
        window: int = 96,
        hidden: int = 128,
        variance_hidden: int = 512,
    ) -> None:
        super().__init__()
        context, horizon = config.context, config.data.horizon
        self.window = max(min(window, context // 2), 2)
        self.point = NonStationaryTransformer(config.model, series, context, context // 2)
        self.spread = stack([context - self.window + 1, *[variance_hidden] * 2, horizon], nn.ReLU)
        self.denoiser = StepwiseMLP(series, 3, 2, hidden, config.diffusion.steps)

    def condition(self, history: History) -> Condition:
        context = fill_forward(history.context)
        forecast = self.point.decode(self.point.encode(history))
        variance = F.softplus(self.spread(_rolling_variance(context, self.window)).float()) + _FLOOR
        features = Variances(variance[:, None], context[:, 1 - self.window :])
        return Condition(forecast, forecast.new_ones(len(forecast), 1), features)

    def denoise(
        self, noisy: Tensor, level: Level[Tensor], condition: Condition
    ) -> tuple[Tensor, Tensor]:
        given = condition.restore(noisy), condition.location[:, None], condition.features.forecast
        noise, own = self.denoiser(level.t, *given)
        return noise, F.softplus(own) + _FLOOR

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        clean, forecast = clean_future(batch.target, condition), condition.location
        moving = clean + (forecast.detach() - forecast)[:, None]  # the authors detach nothing
        noisy = self.process.noise(moving, draw.noise, draw.level, condition)
        (noise, guess) = self.denoise(noisy, draw.level, condition)
        own = own_variance(clean, condition)
        true, guessed = (
            self.process.posterior_variance(draw.level.t, v, condition) for v in (own, guess)
        )
        terms = {
            "denoising": (noise - draw.noise).square(),
            "posterior": true / guessed - (true / guessed).log(),
            "point": (forecast - batch.target.nan_to_num()).square()[:, None],
            "variance": (condition.features.forecast.sqrt() - own.sqrt()).square(),
        }
        return {name: observed_mean(term[:, 0], batch.target) for name, term in terms.items()}
