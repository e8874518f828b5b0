"""A denoiser that gives each series its own dependence between leads.

An error starts from nothing at the origin and is free at the horizon's end. In the sine waves that
do the same, white noise and a random walk have independent coefficients, and the processes between
them nearly so. The network therefore predicts a series' spectrum, and denoises wave by wave.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.diffusion.samplers import Level
from distdiff.networks.constants import constant
from distdiff.networks.layers import mlp, sine_frequencies, sine_waves

_OCTAVES = 10  # of frequency; the lowest is that of the longest horizon
_LEAST_VARIANCE = 1e-5


@constant
def _waves(horizon: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """[horizon, waves] an orthonormal basis, and [octaves, waves] how far each lies above them."""
    frequencies = sine_frequencies(horizon, device)
    # A walk's spectrum is a straight line over this measure of frequency.
    octave = (frequencies / 2).sin().log2() + _OCTAVES
    above = (octave - torch.arange(_OCTAVES, device=device)[:, None]).clamp(0, 1)
    return sine_waves(horizon, device), above


class Spectrum(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.slopes = mlp(inputs, width, _OCTAVES)
        for parameter in self.slopes[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor, horizon: int) -> Tensor:
        """[rows, waves] variances, with a mean of 1."""
        logarithm = -self.slopes(features) @ _waves(horizon, features.device)[1]
        return horizon * F.softmax(logarithm, 1) + _LEAST_VARIANCE


def _posterior(noisy: Tensor, level: Level[Tensor], variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each clean coefficient, given the noisy one: Wiener's filter."""
    noise = level.sigma.square().clamp(min=_LEAST_VARIANCE**2)
    share = variance[:, None] / (level.alpha.square() * variance[:, None] + noise)
    return level.alpha * share * noisy, noise * share


def denoise(noisy: Tensor, level: Level[Tensor], variance: Tensor) -> Tensor:
    """[rows, samples, horizon] E[y_0 | y_t]."""
    basis = _waves(noisy.shape[2], noisy.device)[0]
    return _posterior(noisy @ basis, level, variance)[0] @ basis.T


def likelihood_loss(clean: Tensor, noisy: Tensor, level: Level[Tensor], variance: Tensor) -> Tensor:
    """How unlikely each row's y_0 is given y_t, whatever its overall size.

    The plain error would weigh only the strongest waves, and a path's steps lie in the weakest.
    """
    basis = _waves(clean.shape[2], clean.device)[0]
    mean, doubt = _posterior(noisy @ basis, level, variance)
    errors = (clean @ basis - mean).square() / doubt
    surprise = (errors.mean((1, 2)) + 1e-3).log() + doubt.log().mean((1, 2))
    return surprise + ((surprise / 2).exp() - surprise).detach()  # reported as a typical error
