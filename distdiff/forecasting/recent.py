"""Intervals that have tracked their misses on the latest outcomes."""

from dataclasses import replace

import numpy as np

from distdiff.calibration.tracking import Tracker
from distdiff.data.panel import Panel
from distdiff.data.windows import Windows, coprime_stride
from distdiff.forecasting.alignment import align_to_model, identities
from distdiff.forecasting.trained import TrainedModel

_MOST_WINDOWS, _RECENT_SHARE = 200, 0.3


def _windows(model: TrainedModel, panel: Panel, first: np.ndarray) -> Windows:
    """The windows from `first` on. The last ones have only a part of their horizon in the data."""
    ends, horizon = panel.lengths, model.config.data.horizon
    first = np.minimum(np.maximum(first, model.least_history), ends)
    tensors, _ = align_to_model(model, panel, ends)
    return Windows(tensors, first, ends - 1, ends, model.context_for(panel), horizon)


def _last_part(panel: Panel) -> np.ndarray:
    return panel.lengths - np.ceil(_RECENT_SHARE * panel.lengths).astype(np.int64)


def steps_seen(model: TrainedModel, panel: Panel) -> np.ndarray:
    """How many steps of each series lie before the end of fitting."""
    until = np.append(model.fitted_until.max(), model.fitted_until)
    return panel.steps_until(until[identities(model, panel)])


def tracking(model: TrainedModel, panel: Panel) -> Tracker:
    """A tracker that has followed the model's forecasts since it was fitted."""
    windows = _windows(model, panel, steps_seen(model, panel) if model.names else _last_part(panel))
    stride = coprime_stride(windows.windows / _MOST_WINDOWS, model.calendar.season)
    windows, tracker = windows.strided(stride), Tracker(len(panel), windows.horizon)
    predictor = replace(model.predictor(), tracker=tracker).under(sampler="calibrated", samples=1)
    for batch in predictor.chunks(windows, windows.by_time()[0]):
        predictor.quantiles(batch, tails=False)
    return tracker
