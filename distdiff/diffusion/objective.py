"""The training loss as a module, so that DDP sees the whole forward pass."""

import math

import torch
from torch import Tensor, nn

from distdiff.config.schema import TrainingConfig
from distdiff.data.batch import Batch, History
from distdiff.diffusion.loss import denoising_loss, pinball_loss
from distdiff.diffusion.schedules import Schedule
from distdiff.model.denoiser import Condition, Denoiser
from distdiff.model.levels import typical_step
from distdiff.model.prior import floor_of
from distdiff.model.quantiles import LEVELS, MEDIAN
from distdiff.model.revin import fill_forward

_REVIN_LIMIT = 30.0  # a jump after a flat context is hundreds of deviations


_TYPICAL_LOSS = 3.0


def _naive_error(history: History) -> Tensor:
    """[rows] mean error, within the context, of the better of the naive and the seasonal naive."""
    context = history.context
    error = typical_step(context)
    if history.seasons and int(history.seasons[0]) < context.shape[1]:
        error = error.fmin(typical_step(context, int(history.seasons[0])))
    return error[:, 0].nan_to_num(1.0) + 1e-3


def scale_free_loss(condition: Condition, batch: Batch, lead_decay: float = 0) -> Tensor:
    """Pinball loss plus the median's error, over the error of a naive forecast, as in MASE."""
    assert condition.quantiles is not None
    target, unit, floor = batch.target, _naive_error(batch.history), floor_of(batch.history)
    # A quantile under the floor is raised to it, so it is right if the outcome lies there too.
    quantiles = condition.quantiles.maximum(floor.where(target == floor, -math.inf)[..., None])
    pinball = pinball_loss(quantiles, target, target.new_tensor(LEVELS))
    median = denoising_loss(quantiles[..., MEDIAN], target, "none", lead_decay)
    # The logarithm keeps a row whose future breaks with its past from drowning the others.
    return _TYPICAL_LOSS * ((pinball + median / 2) / unit / _TYPICAL_LOSS).log1p()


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
        normalised = condition.normalise(batch.target).detach()
        clean = fill_forward(normalised).clamp(-_REVIN_LIMIT, _REVIN_LIMIT)
        signal = alpha_bar.sqrt()
        # The forward process: y_t = √ᾱ_t y_0 + √(1 - ᾱ_t) ε.
        noisy = signal[:, None] * clean + (1 - alpha_bar).sqrt()[:, None] * noise
        estimate, features = network(noisy[:, None], t, signal, condition)

        if condition.quantiles is not None:
            target = clean.masked_fill(normalised.isnan(), torch.nan)
            loss = denoising_loss(estimate[:, 0], target, self.fourier)
            return loss, scale_free_loss(condition, batch, self.lead_decay)
        estimate = condition.restore(estimate)[:, 0]
        loss = denoising_loss(estimate, batch.target, self.fourier, self.lead_decay)
        if (offsets := network.offsets(features)) is None:
            return loss, torch.zeros_like(loss)
        # Quantiles are of the future given the context alone, so only pure noise may train them.
        residual = (batch.target - estimate.detach()) / condition.scale
        pinball = pinball_loss(offsets, residual, self.levels)
        return loss, pinball * condition.scale[:, 0] * (t >= self.pure_noise)
