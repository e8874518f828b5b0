"""Start the network's linear parts from closed-form fits to the training split."""

import numpy as np
import pandas as pd
import torch

from distdiff.data.dataset import Dataset
from distdiff.evaluation.baselines import LinearMap, fitting_rows
from distdiff.model.denoiser import Denoiser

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
    if network.profile is not None:
        for i, end in enumerate(dataset.borders[:, 0]):
            values = (panel.series(i)[:end] - scaler.mean[i]) / scaler.std[i]
            profile = _profile(values, panel.local_ticks(i)[:end], network.season)
            network.profile.weight[i + 1] = torch.tensor(profile)
    if network.skip is not None:
        batch = dataset.train.gather(fitting_rows(dataset.train))
        seasonal = network.seasonal(batch.identity, batch.clock)
        past, future = seasonal.split([network.context, network.horizon], dim=1)
        network.skip.weight.copy_(LinearMap.fit(batch.context - past, batch.target - future).weight)
