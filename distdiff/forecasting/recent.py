"""What the recent past of the data in hand adds to a forecast."""

from dataclasses import replace

import numpy as np

from distdiff.calibration.fitting import fit_factors
from distdiff.calibration.tracking import Tracker
from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.sizes import context_within
from distdiff.data.windows import Windows, coprime_stride
from distdiff.diffusion.sampling import Sampling
from distdiff.forecasting.alignment import aligned, identities, least_history
from distdiff.forecasting.trained import TrainedModel

_MOST_WINDOWS, _RECENT_SHARE = 200, 0.3


def _windows(model: TrainedModel, config: Config, panel: Panel, first: np.ndarray) -> Windows:
    """From each origin on, down to the last, whose outcome is a single step."""
    ends = panel.lengths
    first = np.minimum(np.maximum(first, least_history(model)), ends)
    tensors, _ = aligned(model, config, panel, ends)
    return Windows(
        tensors, first, ends - 1, ends, context_within(config, panel), config.data.horizon
    )


def _last_part(panel: Panel) -> np.ndarray:
    return panel.lengths - np.ceil(_RECENT_SHARE * panel.lengths).astype(np.int64)


def tracking(model: TrainedModel, config: Config, panel: Panel) -> Tracker:
    """A tracker that has followed the model's forecasts since it was fitted."""
    first = _last_part(panel)
    if model.names:
        until = np.append(model.fitted_until.max(), model.fitted_until)
        first = panel.steps_until(until[identities(model, panel)])
    tracker, windows = Tracker(config.data.horizon), _windows(model, config, panel, first)
    windows = windows.strided(
        coprime_stride(windows.windows / _MOST_WINDOWS, model.calendar.season)
    )
    predictor = replace(model.predictor(config), tracker=tracker)
    for batch in predictor.chunks(windows, windows.by_time()[0], "calibrated", 1):
        predictor.knots(batch)
    return tracker


def with_dependence(
    model: TrainedModel, config: Config, panel: Panel, ends: np.ndarray
) -> TrainedModel:
    """A prior knows no series, so it learns how they move together from the steps before `ends`."""
    if model.names or not config.model.joint:
        return model
    past = panel.between(0 * ends, ends)
    sampling = Sampling.of(model.network, config)
    factors = fit_factors(
        model.calibration, sampling, _windows(model, config, past, _last_part(past)), None
    )
    calibration = replace(model.calibration, factors=factors)
    return replace(
        model,
        calibration=calibration,
        names=panel.names,
        scaler=Scaler.fit(panel, ends),
        fitted_until=panel.ticks_at(ends - 1),
    )
