"""The columns of a table of forecasts."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError
from distdiff.model.marginals import Forecast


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
