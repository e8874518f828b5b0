"""A fitted calibration, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from distdiff.calibration.centre import Centre
from distdiff.calibration.factors import Factors
from distdiff.calibration.simple import LinearMap
from distdiff.model.quantiles import LEVELS


@dataclass(frozen=True)
class Calibration:
    """What validation data adds to a network."""

    corrections: Tensor
    """[horizon, levels], for `corrected`."""
    centre: Centre
    noise_share: float = 0.0
    """For `with_noise`. It is stored under the key `blend`."""
    factors: Factors | None = None

    @classmethod
    def none(cls) -> Self:
        """Leaves the network's forecast as it is."""
        return cls(torch.zeros(1, len(LEVELS)), Centre())

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """As tensors and a JSON record."""
        linear = self.centre.linear
        tensors = {"corrections": self.corrections} | ({"linear": linear.weight} if linear else {})
        tensors |= vars(self.factors) if self.factors else {}
        weights = {key: value for key, value in vars(self.centre).items() if key != "linear"}
        return tensors, weights | {"blend": self.noise_share}

    @classmethod
    def restored(cls, tensors: Mapping[str, Tensor], record: Mapping[str, Any]) -> Self:
        linear = LinearMap(tensors["linear"]) if "linear" in tensors else None
        weights = {key: value for key, value in record.items() if key != "blend"}
        factors = Factors(tensors["loadings"], tensors["leads"]) if "leads" in tensors else None
        return cls(tensors["corrections"], Centre(linear, **weights), record["blend"], factors)
