"""The training loss as a module, so that DDP sees the whole forward pass."""

import torch
from torch import Tensor, nn

from distdiff.config.schema import TrainingConfig
from distdiff.data.batch import Batch
from distdiff.diffusion.loss import denoising_loss, pinball_loss
from distdiff.diffusion.schedules import Schedule
from distdiff.model.denoiser import Denoiser
from distdiff.model.quantiles import LEVELS
from distdiff.model.revin import fill_forward

_REVIN_LIMIT = 30.0  # a jump after a flat context is hundreds of deviations


class TrainingLoss(nn.Module):
    alpha_bar: Tensor
    levels: Tensor

    def __init__(self, network: Denoiser, schedule: Schedule, training: TrainingConfig) -> None:
        super().__init__()
        self.network, self.pure_noise = network, schedule.start
        self.fourier, self.lead_decay = training.fourier, training.lead_decay
        self.register_buffer("alpha_bar", torch.tensor(schedule.alpha_bar), persistent=False)
        self.register_buffer("levels", torch.tensor(LEVELS), persistent=False)

    def forward(self, batch: Batch, t: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's denoising loss and quantile loss."""
        network, alpha_bar = self.network, self.alpha_bar[t]
        condition = network.condition(batch.history)
        clean = fill_forward(condition.normalise(batch.target).detach())
        clean = clean.clamp(-_REVIN_LIMIT, _REVIN_LIMIT)
        signal = alpha_bar.sqrt()
        # The forward process: y_t = √ᾱ_t y_0 + √(1 - ᾱ_t) ε.
        noisy = signal[:, None] * clean + (1 - alpha_bar).sqrt()[:, None] * noise

        estimate, features = network(noisy[:, None], t, signal, condition)
        estimate = condition.restore(estimate)[:, 0]
        loss = denoising_loss(estimate, batch.target, self.fourier, self.lead_decay)
        if (offsets := network.offsets(features)) is None:
            return loss, torch.zeros_like(loss)
        # Quantiles are of the future given the context alone, so only pure noise may train them.
        residual = (batch.target - estimate.detach()) / condition.scale
        pinball = pinball_loss(offsets, residual, self.levels)
        return loss, pinball * condition.scale[:, 0] * (t >= self.pure_noise)
