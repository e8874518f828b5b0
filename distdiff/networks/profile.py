"""A series' seasonal profile: its starting values, and how strongly a context shows it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset
    from distdiff.data.panel import SeriesBlock

_FLOOR, _LEAST_CYCLES = 1e-6, 4


def _profiles(
    values: np.ndarray, block: SeriesBlock, phases: np.ndarray, season: int
) -> np.ndarray:
    """[series, season] mean departures from a centred moving average, by phase."""
    seen, at = ~np.isnan(values), np.arange(len(values))
    series = block.owners - block.series.start
    edges = np.append(block.starts, len(values))
    first = np.maximum(at - season // 2, edges[series])
    end = np.minimum(at + (season + 1) // 2, edges[series + 1])
    sums, counts = (np.append(0, part.cumsum()) for part in (np.nan_to_num(values), seen))
    count = counts[end] - counts[first]
    known = seen & (count > season // 2)
    departures = (values - (sums[end] - sums[first]) / count.clip(min=1))[known]
    cells, size = (series * season + phases)[known], len(block.starts) * season
    cycles = np.bincount(cells, minlength=size)
    means = np.bincount(cells, departures, size) / cycles.clip(min=1)
    return np.where(cycles >= _LEAST_CYCLES, means, 0).reshape(-1, season)


def starting_profiles(dataset: Dataset, season: int) -> Tensor:
    """[series, season] averages of the training split."""
    panel, scaler, profiles = dataset.panel, dataset.scaler, []
    for block in panel.blocks():
        owners = block.owners
        values = (panel.values[block.values] - scaler.mean[owners]) / scaler.std[owners]
        values[block.positions >= dataset.borders[owners, 0]] = np.nan
        phases = panel.ticks_at(block.positions, owners) % season
        profiles.append(_profiles(values, block, phases, season))
    return torch.from_numpy(np.concatenate(profiles))


def profile_gain(context: Tensor, profile: Tensor) -> Tensor:
    """[rows, 1] least-squares factor of a [rows, context] profile, never negative.

    It is drawn towards 1 by the share of the context that the profile leaves unexplained, so that
    a faint profile is not fitted to noise.
    """
    profile = profile.masked_fill(context.isnan(), torch.nan)
    values, shape = ((v - v.nanmean(1, keepdim=True)).nan_to_num() for v in (context, profile))
    energy = shape.square().sum(1, keepdim=True) + _FLOOR
    shared = (values * shape).sum(1, keepdim=True)
    unexplained = (values - shared / energy * shape).square().sum(1, keepdim=True)
    return ((shared + unexplained + _FLOOR) / (energy + unexplained)).clamp(min=0)
