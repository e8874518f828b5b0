"""How far to trust the network against the best naive forecast.

Where a series is close to a random walk, a network can win one validation period by luck and lose
the next. The weight on it is therefore cut by its own uncertainty.
"""

import torch
from torch import Tensor

_CAUTION = 4.0  # squared standard errors; the weight is zero until it stands two from zero


def _variance(influence: Tensor, clusters: Tensor) -> float:
    """The cluster-robust variance of a sum, or 0 where there is only one cluster."""
    sums = torch.bincount(clusters.expand_as(influence).flatten(), influence.flatten())
    count = int(sums.count_nonzero())
    return float(sums.square().sum()) * count / (count - 1) if count > 1 else 0.0


def fit_trust(move: Tensor, outcome: Tensor, periods: Tensor, series: Tensor) -> float:
    """The weight in [0, 1] of the network's `move` away from the naive forecast.

    `outcome` is the truth's move, and `periods` numbers horizon-long stretches of time; all are
    [rows, horizon]. `series` is [rows].
    """
    move, outcome = move.double() * ~outcome.isnan(), outcome.double().nan_to_num()
    energy = move.square().sum()
    if energy == 0:
        return 1.0
    weight = float((move * outcome).sum() / energy)
    if weight <= 0:
        return 0.0
    influence = move * (outcome - weight * move) / energy
    variance = max(_variance(influence, periods), _variance(influence, series[:, None]))
    return min(max(weight - _CAUTION * variance / weight, 0.0), 1.0)
