"""What a method takes from a history."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Condition(NamedTuple):
    """What a method computes once from a history, for all samples and timesteps.

    Diffusion runs on (future - location) / scale.
    """

    location: Tensor
    """[rows, 1 or horizon], such as the context's mean or a point forecast."""
    scale: Tensor
    """[rows, 1 or horizon], positive."""
    features: Any = None
    """Whatever else `denoise` and the process need."""
    quantiles: Tensor | None = None
    """[rows, horizon, 9] at `LEVELS`, if the method has a quantile head."""

    def restore(self, future: Tensor) -> Tensor:
        """[rows, samples, horizon] in the space of the diffusion -> standardised."""
        return torch.addcmul(self.location[:, None], future, self.scale[:, None])
