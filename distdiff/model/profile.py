"""How strongly a context shows its series' seasonal profile."""

import torch
from torch import Tensor

_FLOOR = 1e-6


def profile_gain(context: Tensor, profile: Tensor) -> Tensor:
    """[rows, 1] least-squares factor of a [rows, context] profile, never negative.

    It is drawn towards 1 by the share of the context that the profile leaves unexplained, so that
    a faint profile is not fitted to noise.
    """
    profile = profile.masked_fill(context.isnan(), torch.nan)
    values, shape = ((v - v.nanmean(1, keepdim=True)).nan_to_num() for v in (context, profile))
    energy = shape.square().sum(1, keepdim=True) + _FLOOR
    shared = (values * shape).sum(1, keepdim=True)
    unexplained = (values - shared / energy * shape).square().sum(1, keepdim=True)
    return ((shared + unexplained + _FLOOR) / (energy + unexplained)).clamp(min=0)
