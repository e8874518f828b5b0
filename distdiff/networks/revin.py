"""Reversible instance normalisation over values that may be missing (NaN)."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

VARIANCE_FLOOR = 1e-5


def fill_forward(values: Tensor) -> Tensor:
    """Carry the last value through each gap of [rows, time]; a leading gap takes the mean."""
    steps = torch.arange(values.shape[1], device=values.device)
    latest = (steps * ~values.isnan()).cummax(dim=1).values
    filled = values.gather(1, latest)
    mean = values.detach().nanmean(dim=1, keepdim=True).nan_to_num()  # no gradient through 0 / 0
    return filled.where(~filled.isnan(), mean)


def moments(context: Tensor) -> tuple[Tensor, Tensor]:
    """[rows, 1] mean and deviation of the observed values, with a floor for flat contexts."""
    mean = context.nanmean(dim=1, keepdim=True).nan_to_num()
    variance = (context - mean).square().nanmean(dim=1, keepdim=True).nan_to_num()
    return mean, (variance + VARIANCE_FLOOR).sqrt()


class AffineRevin(nn.Module):
    """Each series' gain · (x - mean) / deviation + shift, as another mean and deviation.

    The gain is learnt as its logarithm, so that it can always be inverted.
    """

    def __init__(self, series: int) -> None:
        super().__init__()
        self.terms = nn.Parameter(torch.zeros(series, 2))

    def forward(self, mean: Tensor, deviation: Tensor, identity: Tensor) -> tuple[Tensor, Tensor]:
        log_gain, shift = F.embedding(identity, self.terms).split(1, dim=1)
        scale = deviation / log_gain.exp()
        return mean - shift * scale, scale
