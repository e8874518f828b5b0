"""Move the network's centre towards simple forecasts, as far as validation asks.

A linear map errs differently from the network, above all on little data, so a mix often beats both.

Where a series is close to a random walk, a network can win one validation period by luck and lose
the next, so it gets no weight until its skill stands clear of the noise. Once it does, it keeps
the largest weight that validation allows: it was fitted on several times as much data.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from distdiff.calibration.simple import LinearMap, repeat

_LINEAR_SHARES = [sixteenths / 16 for sixteenths in range(9)]  # the network keeps at least half
_CLEAR = 2.0  # standard errors; trust starts here, and is whole at twice as many


@dataclass(frozen=True)
class Centre:
    """centre = trust · ((1 - share) · network + share · linear) + (1 - trust) · naive."""

    linear: LinearMap | None = None
    linear_share: float = 0.0
    naive_period: int = 1
    trust: float = 1.0
    """Weight of the mix of network and linear map against the naive forecast."""

    def __call__(self, context: Tensor, centre: Tensor) -> Tensor:
        if self.linear:
            centre = centre.lerp(self.linear(context), self.linear_share)
        if self.trust < 1:
            centre = repeat(context, centre.shape[1], self.naive_period).lerp(centre, self.trust)
        return centre


def fit_linear_share(centre: Tensor, linear: Tensor, target: Tensor) -> float:
    """The share with the least MSE times MAE, as for the choice of an epoch."""

    def loss(share: float) -> float:
        error = centre.lerp(linear, share) - target
        return float(error.square().nanmean() * error.abs().nanmean())

    return min(_LINEAR_SHARES, key=loss)


def _variance(influence: Tensor, clusters: Tensor) -> float:
    """The cluster-robust variance of a sum, or 0 where there is only one cluster."""
    sums = torch.bincount(clusters.expand_as(influence).flatten(), influence.flatten())
    count = int(sums.count_nonzero())
    return float(sums.square().sum()) * count / (count - 1) if count > 1 else 0.0


class Skill(NamedTuple):
    """The least-squares weight of the network's move off the naive forecast: Σ m·o / Σ m²."""

    weight: float
    variance: float

    @classmethod
    def of(cls, move: Tensor, outcome: Tensor, periods: Tensor, series: Tensor) -> "Skill":
        """`outcome` is the truth's move, and `periods` numbers horizon-long stretches of time.

        All are [rows, horizon], but `series` is [rows].
        """
        move, outcome = move.double() * ~outcome.isnan(), outcome.double().nan_to_num()
        energy = move.square().sum()
        if energy == 0:
            return cls(1.0, 0.0)
        weight = float((move * outcome).sum() / energy)
        influence = move * (outcome - weight * move) / energy
        variance = max(_variance(influence, periods), _variance(influence, series[:, None]))
        return cls(weight, variance)

    def trust(self, least_variance: float = 0.0) -> float:
        """With margin m = 2 standard errors: clip(weight / m - 1, 0, 1) · min(weight + m, 1)."""
        margin = max(_CLEAR * max(self.variance, least_variance) ** 0.5, 1e-12)
        if self.weight <= margin:
            return 0.0
        return min(self.weight / margin - 1, 1.0) * min(self.weight + margin, 1.0)
