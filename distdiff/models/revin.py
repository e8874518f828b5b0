"""Reversible instance normalisation over values that may be missing (NaN)."""

import torch
from torch import Tensor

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
