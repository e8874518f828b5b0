"""Intervals that follow their recent misses: adaptive conformal prediction.

Each central interval of each group of leads has a log width θ. As outcomes become known,
θ ← θ + (elapsed / memory) · (share missed - share that should be) / slope, where the slope is how
fast a normal law's misses fall with θ. All series share it.
"""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from distdiff.calibration.intervals import on_floor
from distdiff.data.batch import Batch
from distdiff.networks.quantiles import LEVELS, MEDIAN, NORMAL_SCORES

_MEMORY_HORIZONS, _LEAST_MEMORY = 3, 300
_LEAST_SLOPE, _LIMIT = 0.3, 1.5
_MISSES = 2 * np.array(LEVELS[:MEDIAN])
_SLOPES = np.array(
    [max(-2 * z * NormalDist().pdf(z), _LEAST_SLOPE) for z in NORMAL_SCORES[:MEDIAN]]
)


class Tracker:
    """Must see forecasts in the order of their origins."""

    def __init__(self, horizon: int) -> None:
        self.group = np.log2(1 + np.arange(horizon) / 8).astype(np.int64)  # leads 1-8, 9-24, ...
        self.memory = max(_MEMORY_HORIZONS * horizon, _LEAST_MEMORY)
        self.log_widths = np.zeros((self.group[-1] + 1, MEDIAN))
        self.now: int | None = None
        # For each of the coming steps and each group: a count, then the misses of each interval.
        self.pending = np.zeros((horizon, len(self.log_widths), 1 + MEDIAN))

    def _advance(self, origin: int) -> None:
        """Learn from the outcomes that lie before this origin."""
        if self.now is not None and origin <= self.now:
            return
        elapsed = 0 if self.now is None else min(origin - self.now, len(self.pending))
        known = self.pending[:elapsed].sum(0)
        self.pending = np.concatenate([self.pending[elapsed:], 0 * self.pending[:elapsed]])
        count, missed = known[:, :1], known[:, 1:]
        excess = (missed - _MISSES * count) / count.clip(min=1)
        self.log_widths = (self.log_widths + elapsed / self.memory * excess / _SLOPES).clip(
            -_LIMIT, _LIMIT
        )
        self.now = origin

    def _widened(self, quantiles: Tensor) -> Tensor:
        leads = np.minimum(np.arange(quantiles.shape[1]), len(self.group) - 1)
        widths = np.exp(self.log_widths[self.group[leads]])
        factors = quantiles.new_tensor(
            np.hstack([widths, np.ones((len(widths), 1)), widths[:, ::-1]])
        )
        median = quantiles[..., MEDIAN, None]
        return (median + (quantiles - median) * factors).sort(-1).values

    def _note(self, quantiles: Tensor, target: Tensor) -> None:
        leads = min(target.shape[1], len(self.group))
        counts = ~(target.isnan() | on_floor(quantiles))
        low, high = quantiles[..., :MEDIAN], quantiles[..., MEDIAN + 1 :].flip(-1)
        missed = (target[..., None] < low) | (target[..., None] > high)
        sums = torch.cat([counts[..., None], missed & counts[..., None]], -1).sum(0)
        self.pending[np.arange(leads), self.group[:leads]] += sums[:leads].cpu().numpy()

    def __call__(self, quantiles: Tensor, batch: Batch) -> Tensor:
        """Widen [rows, horizon, levels] quantiles, and keep their misses until those are known."""
        origins, counts = (
            part.tolist() for part in batch.history.clock.unique_consecutive(return_counts=True)
        )
        pieces = []
        for origin, own, target in zip(
            origins, quantiles.split(counts), batch.target.split(counts), strict=True
        ):
            self._advance(origin)
            pieces.append(self._widened(own))
            self._note(pieces[-1], target)
        return torch.cat(pieces)
