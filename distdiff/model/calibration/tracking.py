"""Intervals that follow their recent misses: adaptive conformal prediction.

In each series, each central interval of each group of leads has a log width θ. As outcomes become
known, θ ← θ + (elapsed / memory) · (share missed - share that should be) / slope, where the slope
is how fast a normal law's misses fall with θ.
"""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.model.calibration.intervals import on_floor
from distdiff.networks.quantiles import LEVELS, MEDIAN, NORMAL_SCORES

_MEMORY_HORIZONS, _LEAST_MEMORY = 3, 300
_LEAST_SLOPE, _LIMIT = 0.3, 1.5
_MISSES = 2 * np.array(LEVELS[:MEDIAN])
_SLOPES = np.array(
    [max(-2 * z * NormalDist().pdf(z), _LEAST_SLOPE) for z in NORMAL_SCORES[:MEDIAN]]
)


class Tracker:
    """Must see forecasts in the order of their origins."""

    def __init__(self, series: int, horizon: int) -> None:
        self.group = np.log2(1 + np.arange(horizon) / 8).astype(np.int64)  # leads 1-8, 9-24, ...
        self.memory = max(_MEMORY_HORIZONS * horizon, _LEAST_MEMORY)
        self.log_widths = np.zeros((series, self.group[-1] + 1, MEDIAN))
        self.now: int | None = None
        # A ring over the coming steps. For each series and group it holds a count of forecasts,
        # and then the misses of each interval.
        self.pending = np.zeros((horizon, *self.log_widths.shape[:2], 1 + MEDIAN), dtype=np.int16)

    def _advance(self, origin: int) -> None:
        """Learn from the outcomes that lie before this origin."""
        if self.now is not None and origin <= self.now:
            return
        if self.now is not None:
            passed = np.arange(self.now, origin)[: len(self.pending)] % len(self.pending)
            known, self.pending[passed] = self.pending[passed].sum(0), 0
            count, missed = known[..., :1], known[..., 1:]
            excess = (missed - _MISSES * count) / count.clip(min=1)
            self.log_widths += len(passed) / self.memory * excess / _SLOPES
            self.log_widths = self.log_widths.clip(-_LIMIT, _LIMIT)
        self.now = origin

    def _widened(self, quantiles: Tensor, series: np.ndarray) -> Tensor:
        leads = np.minimum(np.arange(quantiles.shape[1]), len(self.group) - 1)
        widths = quantiles.new_tensor(np.exp(self.log_widths[series]))[:, self.group[leads]]
        factors = torch.cat([widths, torch.ones_like(widths[..., :1]), widths.flip(2)], 2)
        median = quantiles[..., MEDIAN, None]
        return (median + (quantiles - median) * factors).sort(-1).values

    def _note(self, quantiles: Tensor, target: Tensor, series: np.ndarray, origin: int) -> None:
        counts = ~(target.isnan() | on_floor(quantiles))
        low, high = quantiles[..., :MEDIAN], quantiles[..., MEDIAN + 1 :].flip(-1)
        missed = (target[..., None] < low) | (target[..., None] > high)
        marks = torch.cat([counts[..., None], missed & counts[..., None]], -1).cpu().numpy()
        leads = np.arange(min(target.shape[1], len(self.group)))
        places = (leads + origin) % len(self.pending), series[:, None], self.group[leads]
        self.pending[places] += marks[:, leads]

    def __call__(self, quantiles: Tensor, batch: Batch) -> Tensor:
        """Widen [rows, horizon, levels] quantiles, and keep their misses until those are known."""
        origins, counts = (
            part.tolist() for part in batch.history.clock.unique_consecutive(return_counts=True)
        )
        pieces = []
        parts = (part.split(counts) for part in (quantiles, batch.target, batch.series.cpu()))
        for origin, own, target, series in zip(origins, *parts, strict=True):
            self._advance(origin)
            pieces.append(self._widened(own, series.numpy()))
            self._note(pieces[-1], target, series.numpy(), origin)
        return torch.cat(pieces)
