"""Which rows each step trains on, as a function of the step's number."""

import math
from typing import Protocol

from torch import Tensor

from distdiff.config.schema import TrainingConfig
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.runtime.keyed import derive


def _golden_stride(count: int) -> int:
    """Stepping by it visits all of `count` rows once, and spreads any run of them evenly."""
    stride = max(1, round(count * (math.sqrt(5) - 1) / 2))
    while math.gcd(stride, count) > 1:
        stride += 1
    return stride


class Batches(Protocol):
    def __call__(self, step: int, slots: Tensor) -> Batch:
        """The rows at these places of the step's global batch."""


class Passes:
    """Every row of the windows once, then again."""

    def __init__(self, windows: Windows, training: TrainingConfig) -> None:
        self.windows, self.training = windows, training
        self.stride = _golden_stride(len(windows))

    def __call__(self, step: int, slots: Tensor) -> Batch:
        count = len(self.windows)
        visit = (derive(self.training.seed, "order") + step * self.training.batch_size) % count
        return self.windows.gather((visit + slots) % count * self.stride % count)
