"""TMDM (Li et al., 2024), reimplemented.

Its chain ends at N(f, I), where f is a transformer's point forecast. That is plain DDPM on y - f.
"""

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import observed_mean
from distdiff.diffusion.samplers import Level
from distdiff.methods.base import Draw, Method, Stage, clean_future, denoising_loss
from distdiff.networks.layers import stack
from distdiff.networks.nonstationary import NonStationaryTransformer
from distdiff.networks.stepwise import StepwiseMLP

_LATENT_NOISE = 0.1  # the authors average 100 draws of the latent


class TMDM(Method):
    """The `model.*` sizes are the transformer's, and `hidden` is the denoiser's width."""

    mixes_series = True

    def __init__(
        self, config: Config, series: int, label: int = 48, hidden: int = 128, kl: float = 0.01
    ) -> None:
        super().__init__()
        self.point = NonStationaryTransformer(config.model, series, config.context, label)
        sizes, self.kl = [config.model.width] * 3, kl
        self.mean, self.log_variance, self.recall = (stack(sizes, nn.ReLU) for _ in range(3))
        self.denoiser = StepwiseMLP(series, 2, 1, hidden, config.diffusion.steps)

    def condition(self, history: History) -> Condition:
        """The features are each row's KL divergence of the latent from a standard normal."""
        encoded = self.point.encode(history)
        mean, log_variance = self.mean(encoded.memory), self.log_variance(encoded.memory).float()
        spread = _LATENT_NOISE * (log_variance / 2).exp()
        latent = mean + spread * torch.randn_like(spread) if self.training else mean
        forecast = self.point.decode(encoded._replace(memory=self.recall(latent)))
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).mean((1, 2)) / 2
        scale = torch.ones_like(encoded.mean)
        return Condition(forecast, scale, divergence.repeat_interleave(self.rows_per_window))

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        return self.denoiser(level.t, condition.restore(noisy), condition.location[:, None])[0]

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        clean, forecast = clean_future(batch.target, condition), condition.location
        # The authors do not detach f, so the denoising loss trains it too.
        moving = clean + (forecast.detach() - forecast)[:, None]
        noisy = self.process.noise(moving, draw.noise, draw.level, condition)
        output = self.denoise(noisy, draw.level, condition)
        return {
            "denoising": denoising_loss(self, output, clean, batch, condition, draw),
            "point": observed_mean((forecast - batch.target.nan_to_num()).square(), batch.target)
            / 2,
            "latent": self.kl * condition.features,
        }
