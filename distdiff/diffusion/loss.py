"""Training losses, one value per row. A NaN target is missing and counts for nothing."""

import torch
from torch import Tensor


def _error(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    observed = ~target.isnan()
    return (prediction.float() - target.nan_to_num()) * observed, observed.sum(1).clamp(min=1)


def denoising_loss(estimate: Tensor, target: Tensor, fourier: str, decay: float = 0) -> Tensor:
    """L1 plus the mean magnitude, or squared magnitude, of the error's orthonormal FFT.

    The L1 term weighs lead k in proportion to k ** -decay.
    """
    error, count = _error(estimate, target)  # float32: the FFT has no general half precision
    weights = torch.arange(1.0, target.shape[1] + 1, device=target.device) ** -decay
    loss = (error.abs() * (weights / weights.mean())).sum(1) / count
    if fourier == "none":
        return loss
    # A gap lowers the spectrum's power in proportion; this gives it back.
    error = error * (target.shape[1] / count[:, None]).sqrt()
    magnitude = torch.fft.fft(error, norm="ortho").abs()
    return loss + (magnitude.square() if fourier == "squared" else magnitude).mean(1)


def pinball_loss(offsets: Tensor, residual: Tensor, levels: Tensor) -> Tensor:
    """Twice the mean pinball loss of [rows, horizon, levels] offsets from the centre."""
    observed = ~residual.isnan()
    over = offsets.permute(2, 0, 1) - residual.nan_to_num()  # levels first: long inner loops
    loss = (over.relu() - over * levels[:, None, None]).mean(0)
    return 2 * (loss * observed).sum(1) / observed.sum(1).clamp(min=1)
