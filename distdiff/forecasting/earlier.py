"""The horizons just before a batch's origins, where a model's own errors can be seen."""

from dataclasses import dataclass

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.windows import Windows

_ORIGINS, _STEPS = (4, 40), 4096
_SAMPLED_ORIGINS = 16  # where each forecast is read from samples, and so is dear
_LEAST_HISTORY, _LEAST_SHARE = (
    8,
    0.25,
)  # with less of today's history, a forecast errs in other ways


def earlier_origins(horizon: int, *, sampled: bool = False) -> int:
    return min(max(_STEPS // horizon, _ORIGINS[0]), _SAMPLED_ORIGINS if sampled else _ORIGINS[1])


@dataclass(frozen=True)
class Earlier:
    """Rows to gather, as `Windows` has them. The horizons of one row lie end to end."""

    windows: Windows
    batch: Batch
    count: int

    @property
    def horizon(self) -> int:
        return self.batch.history.horizon

    @property
    def width(self) -> int:
        return self.windows.width

    @property
    def spans(self) -> float:
        return self.count

    @property
    def origins(self) -> Tensor:
        """[count, rows]."""
        back = torch.arange(self.count, 0, -1, device=self.batch.origin.device)
        return self.batch.origin - self.horizon * back[:, None]

    @property
    def usable(self) -> Tensor:
        """[count, rows]. The rows of a whole window share their origin."""
        return self.origins >= (self.batch.origin * _LEAST_SHARE).clamp(min=_LEAST_HISTORY)

    @property
    def indices(self) -> Tensor:
        return self.usable.flatten()[:: self.width].nonzero()[:, 0]

    def gather(self, rows: Tensor) -> Batch:
        rows = (self.width * rows[:, None] + torch.arange(self.width, device=rows.device)).flatten()
        series = self.batch.series[rows % len(self.batch.series)]
        return self.windows.at(series, self.origins.flatten()[rows], self.horizon)
