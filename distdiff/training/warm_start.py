"""Start the seasonal profiles from the training split's averages."""

import numpy as np
import pandas as pd
import torch

from distdiff.data.dataset import Dataset
from distdiff.model.denoiser import Denoiser
from distdiff.model.patches import PatchDenoiser

_LEAST_CYCLES = 4


def _profile(values: np.ndarray, ticks: np.ndarray, season: int) -> np.ndarray:
    """The mean departure from a moving average, at each step of the season."""
    series = pd.Series(values)
    departures = series - series.rolling(season, center=True, min_periods=season // 2 + 1).mean()
    phases = departures.groupby(ticks % season)
    return phases.mean()[phases.count() >= _LEAST_CYCLES].reindex(range(season)).fillna(0).values


@torch.no_grad()
def warm_start(network: Denoiser, dataset: Dataset) -> None:
    panel, scaler = dataset.panel, dataset.scaler
    if isinstance(network, PatchDenoiser) and network.profile is not None:
        for i, end in enumerate(dataset.borders[:, 0]):
            values = (panel.series(i)[:end] - scaler.mean[i]) / scaler.std[i]
            profile = _profile(values, panel.local_ticks(i)[:end], network.season)
            network.profile.weight[i + 1] = torch.tensor(profile)
