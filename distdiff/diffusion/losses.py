"""Training losses, one value per row. A NaN target is missing and counts for nothing."""

from collections.abc import Callable

import torch
from torch import Tensor

from distdiff.config.schema import TrainingConfig
from distdiff.errors import DistdiffError
from distdiff.named import Named


def paper_loss(estimate: Tensor, target: Tensor, fourier: str, decay: float = 0) -> Tensor:
    """L1 plus the mean magnitude, or squared magnitude, of the error's orthonormal FFT.

    The L1 term weighs lead k in proportion to k ** -decay.
    """
    observed = ~target.isnan()
    count = observed.sum(1).clamp(min=1)
    error = (estimate.float() - target.nan_to_num()) * observed  # the FFT needs full precision
    size = error.abs()
    if decay:
        weights = torch.arange(1.0, target.shape[1] + 1, device=target.device) ** -decay
        size = size * (weights / weights.mean())
    loss = size.sum(1) / count
    if fourier == "none":
        return loss
    # A gap lowers the spectrum's power in proportion; this gives it back.
    error = error * (target.shape[1] / count[:, None]).sqrt()
    magnitude = torch.fft.fft(error, norm="ortho").abs()
    return loss + (magnitude.square() if fourier == "squared" else magnitude).mean(1)


def mse(output: Tensor, wanted: Tensor) -> Tensor:
    return (output - wanted).square()


LOSSES: Named[Callable[..., Tensor]] = Named("training.loss", {"paper": paper_loss, "mse": mse})


def observed_mean(values: Tensor, target: Tensor) -> Tensor:
    """Each row's mean of [rows, horizon] values, over the leads whose target is not missing."""
    observed = ~target.isnan()
    return values.where(observed, 0.0).sum(1) / observed.sum(1).clamp(min=1)


def row_losses(output: Tensor, wanted: Tensor, training: TrainingConfig) -> Tensor:
    """The loss that `training.loss` names, of [rows, horizon] values."""
    if (loss := LOSSES[training.loss]) is paper_loss:  # its Fourier term is not a loss per value
        return paper_loss(output, wanted, training.fourier, training.lead_decay)
    # Missing values never reach the loss, as their NaN would spread to every gradient.
    observed = ~wanted.isnan()
    values = loss(output.float().where(observed, 1.0), wanted.where(observed, 1.0))
    if not isinstance(values, Tensor) or values.shape != wanted.shape:
        raise DistdiffError(
            f"The loss {training.loss!r} must return a loss for each value, of the shape "
            f'{list(wanted.shape)}. A loss of torch needs reduction="none".'
        )
    return observed_mean(values, wanted)
