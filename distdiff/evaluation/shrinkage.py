"""How far to trust the network against the best naive forecast.

Where a series is close to a random walk, a network can win one validation period by luck and lose
the next, so it gets no weight until its skill stands clear of the noise. Once it does, it keeps
the largest weight that validation allows: it was fitted on several times as much data.
"""

import torch
from torch import Tensor

_CLEAR = 2.0  # standard errors; trust starts here, and is whole at twice as many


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
    margin = max(_CLEAR * variance**0.5, 1e-12)
    return min(max(weight / margin - 1, 0.0), 1.0) * min(weight + margin, 1.0)
