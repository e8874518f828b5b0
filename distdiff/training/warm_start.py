"""Start the seasonal profiles from the training split's averages."""

import numpy as np
import torch

from distdiff.data.dataset import Dataset
from distdiff.data.panel import Block
from distdiff.model.denoiser import Denoiser
from distdiff.model.patches import PatchDenoiser

_LEAST_CYCLES = 4


def _profiles(values: np.ndarray, block: Block, phases: np.ndarray, season: int) -> np.ndarray:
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


@torch.no_grad()
def warm_start(network: Denoiser, dataset: Dataset) -> None:
    if not isinstance(network, PatchDenoiser) or network.profile is None:
        return
    panel, scaler, season = dataset.panel, dataset.scaler, network.season
    for block in panel.blocks():
        owners = block.owners
        values = (panel.values[block.values] - scaler.mean[owners]) / scaler.std[owners]
        values[block.positions >= dataset.borders[owners, 0]] = np.nan
        phases = panel.ticks_at(block.positions, owners) % season
        network.profile.weight[1:][block.series] = torch.tensor(
            _profiles(values, block, phases, season)
        )
