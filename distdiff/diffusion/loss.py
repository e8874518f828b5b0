"""The training loss, one value per row. A NaN target is missing and counts for nothing."""

import torch
from torch import Tensor


def denoising_loss(estimate: Tensor, target: Tensor, fourier: str, decay: float = 0) -> Tensor:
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
