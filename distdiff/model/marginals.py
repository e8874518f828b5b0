"""The forecast of each lead by itself."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from distdiff.networks.quantiles import sample_quantiles


class Forecast(NamedTuple):
    mean: Tensor  # [rows, horizon]
    samples: Tensor  # [rows, horizon, samples], ascending
    quantiles: Tensor  # [rows, horizon, levels]
    median: Tensor | None = None  # what MAE scores, unless `mean` is the one point forecast


def even_levels(samples: int) -> list[float]:
    """The levels at which S ascending samples stand: (i - 1/2) / S."""
    return [(i + 0.5) / samples for i in range(samples)]


def from_samples(samples: Tensor, levels: Sequence[float]) -> Forecast:
    """Summarise [rows, samples, horizon] paths. Quantiles lie on lines through `even_levels`."""
    ordered = samples.transpose(1, 2).sort(dim=-1).values
    return Forecast(samples.mean(1), ordered, sample_quantiles(ordered, levels))
