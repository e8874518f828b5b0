"""A fitted calibration."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from distdiff.networks.quantiles import LEVELS


@dataclass(frozen=True)
class Calibration:
    corrections: Tensor
    """[horizon, levels], for `corrected`."""

    @classmethod
    def none(cls) -> Self:
        """Leaves a forecast as it is."""
        return cls(torch.zeros(1, len(LEVELS)))
