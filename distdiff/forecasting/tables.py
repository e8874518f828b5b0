"""Forecasts past the end of each series, as tables in the data's own units and times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, warn
from distdiff.forecasting.alignment import aligned, check_frequency, long_enough
from distdiff.forecasting.marginals import Forecast
from distdiff.forecasting.trained import TrainedModel

_SCALING_CONTEXTS = 8  # history that gives an unseen series its scale


def checked_levels(quantiles: Sequence[float | str] | float) -> list[float]:
    """Distinct levels, in rising order."""
    try:
        levels = sorted({float(level) for level in np.atleast_1d(np.asarray(quantiles))})
    except (TypeError, ValueError):
        levels = [np.nan]
    if not all(0 < level < 1 for level in levels):
        raise DistdiffError(
            f"Quantile levels must lie strictly between 0 and 1, such as 0.05; got {quantiles}."
        )
    return levels


def keys_of(panel: Panel, series: np.ndarray, origins: np.ndarray, horizon: int) -> dict:
    """The `unique_id` and `ds` of every lead of the given rows."""
    each = np.repeat(series, horizon)
    positions = (origins[:, None] + np.arange(horizon)).ravel()
    return {"unique_id": panel.labels(each), "ds": panel.times(each, positions)}


def stacked(forecast: Forecast) -> Tensor:
    """[rows, horizon, 1 + levels]. The running maximum undoes any crossing by rounding."""
    return torch.cat([forecast.mean[..., None], forecast.quantiles.cummax(-1).values], -1).cpu()


def columns_of(values: np.ndarray, levels: Sequence[float]) -> dict[str, np.ndarray]:
    names = ["mean", *(np.format_float_positional(level) for level in levels)]
    return dict(zip(names, values.reshape(-1, len(names)).T, strict=True))


@dataclass(frozen=True)
class NextHorizon:
    """One window per series, starting after its last value."""

    model: TrainedModel
    config: Config
    panel: Panel
    scaler: Scaler
    windows: Windows
    floors: np.ndarray

    @classmethod
    def of(cls, model: TrainedModel, config: Config, panel: Panel, *, non_negative: bool) -> Self:
        check_frequency(model, panel)
        panel = long_enough(model, panel)
        floors = np.full(len(panel), -np.inf)
        if non_negative:
            floors[np.fmin.reduceat(panel.values, panel.offsets) >= 0] = 0
        if config.evaluation.sampler != "calibrated":
            warn(
                f"The {config.evaluation.sampler} sampler's spread is not calibrated, and is "
                "usually far too narrow. `distdiff evaluate` measures its coverage."
            )
        panel = panel.tail(_SCALING_CONTEXTS * config.context)
        ends = panel.lengths
        tensors, scaler = aligned(model, panel, ends)
        windows = Windows(tensors, ends, ends, ends, config.context, config.data.horizon)
        return cls(model, config, panel, scaler, windows, floors)

    def _restored(self, pieces: list[Tensor]) -> np.ndarray:
        values = self.scaler.restore(torch.cat(pieces).numpy(), np.arange(len(self.panel)))
        return np.maximum(values, self.floors[:, None, None])

    def _keys(self, copies: int) -> dict:
        series = np.repeat(np.arange(len(self.panel)), copies)
        return keys_of(self.panel, series, self.panel.lengths[series], self.windows.horizon)

    def quantiles(self, levels: Sequence[float]) -> pd.DataFrame:
        predictor, settings = self.model.predictor(self.config), self.config.evaluation
        sampler = settings.sampler
        samples = 1 if sampler == "calibrated" else settings.samples
        batches = predictor.chunks(self.windows, torch.arange(len(self.panel)), sampler, samples)
        pieces = [stacked(predictor.forecast(batch, sampler, samples, levels)) for batch in batches]
        return pd.DataFrame(self._keys(1) | columns_of(self._restored(pieces), levels))

    def paths(self) -> pd.DataFrame:
        predictor, settings = self.model.predictor(self.config), self.config.evaluation
        sampler, samples, rows = settings.sampler, settings.samples, torch.arange(len(self.panel))
        batches = predictor.chunks(self.windows, rows, sampler, samples, paths=True)
        values = self._restored([predictor.paths(b, sampler, samples).cpu() for b in batches])
        numbers = np.broadcast_to(np.arange(samples)[:, None], values.shape)
        return pd.DataFrame(self._keys(samples) | {"sample": numbers.ravel(), "y": values.ravel()})
